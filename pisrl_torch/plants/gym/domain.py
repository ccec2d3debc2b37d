"""Any Gymnasium environment with continuous actions, and the controller that teaches on it."""

import copy
import inspect
import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, Self

import gymnasium
import torch

from pisrl_torch.config.checks import check_count
from pisrl_torch.control.blocks import Blocks
from pisrl_torch.control.pid import Pid, describe_pid
from pisrl_torch.control.tuning import Controller
from pisrl_torch.core.user_code import references
from pisrl_torch.core.user_code.blame import blame
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import Defaults, Domain, Notes, Spec
from pisrl_torch.plants.gym import spaces
from pisrl_torch.plants.gym.batch import GymBatch, Plant
from pisrl_torch.plants.gym.endings import Failure, FailureFunction, TimeLimit, move_own_limit
from pisrl_torch.plants.gym.observed import Observed, check_names, limits_given, names_given
from pisrl_torch.plants.gym.seeds import Seeding
from pisrl_torch.plants.gym.wrappers import Env, refuse_learning_wrappers, sample_time
from pisrl_torch.plants.pid import GymPid, InfoPid, pid_teacher, read_pid_for
from pisrl_torch.plants.teachers.calling import Teacher
from pisrl_torch.plants.teachers.checks import Repetition
from pisrl_torch.plants.teachers.copying import holds_another_environment
from pisrl_torch.plants.teachers.finding import Configured, find_teacher, is_model
from pisrl_torch.plants.teachers.gains import TunedTeacher, read_gains


class GymDomain(Domain):
    """An environment and its teacher. The arguments are the `domain.*` keys of `domain=gym`.

    id: a registered environment; `file.py:Name-v0` or `module:Name-v0` imports that code first.
    teacher: a function of one observation, a batched torch function, a class or object, or a
        Stable-Baselines3 model or its .zip. Parameters named `env` and `info` are filled in.
        Or a PID's gains, as {"kp": 0.6, "ki": 0.02, "measure": "temp", "bias": 50}, or as that by
        each action's name.
    gains: the attributes of a teacher that `retune` may tune, such as ["roll", "inner.kp"].
    entry_point: in place of `id`, a class or function that makes the environment.
    kwargs: keywords for making the environment.
    max_steps: the time limit, where the environment has none or you want another.
    failure: "terminated", "never", or a function (observation, reward, terminated, info) -> bool.
    failure_reward: a step fails if its reward is this or less.
    failure_info: a step fails if this key of its info is true or above 0.
    teacher_method: the method that gives an action, where that is in doubt.
    teacher_kwargs: keywords for a class's constructor, or for each call of any other teacher.
    observe_info: keys of info whose values learners see after the observation.
    observation_names, action_names: a name for each value, for messages, plots and `limits`.
    limits: [low, high] by an observed value's name or position, or by a key of info; None leaves
        a side open. Crossing one is a failure, and a learner that can hands over well before.

    Code is given as itself, or by name as `file.py:name` or `module:name`. With no test for
    failure given, termination is failure.
    """

    name = "gym"
    _longer: tuple[int, int] | None = None  # the usual and the new horizon, after `with_horizon`

    def __init__(
        self,
        id: str | None = None,
        teacher: Any = None,
        *,
        entry_point: str | Callable[..., Env] | None = None,
        kwargs: Mapping[str, Any] | None = None,
        max_steps: int | None = None,
        failure: str | FailureFunction | None = None,
        failure_reward: float | None = None,
        failure_info: str | None = None,
        teacher_method: str | None = None,
        teacher_kwargs: Mapping[str, Any] | None = None,
        observe_info: Sequence[str] | None = None,
        observation_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        limits: Mapping[Any, Sequence[float | None]] | None = None,
        gains: Sequence[str] | None = None,
    ) -> None:
        _check_given(id, teacher, entry_point, kwargs, max_steps)
        self._pid = _recorded(dict(teacher)) if isinstance(teacher, Mapping) else None
        self._gains = names_given("gains", gains)
        if self._pid is None:
            # First, as the teacher's file may be the one that registers the environment.
            self.teacher = find_teacher(teacher, teacher_method, teacher_kwargs)
        elif teacher_method or teacher_kwargs or gains:
            raise PisrlError(
                "A PID that is given by its gains takes no domain.teacher_method, "
                "domain.teacher_kwargs or domain.gains. Leave them out."
            )
        self._id, self._kwargs, self._max_steps = id, dict(kwargs or {}), max_steps
        if id is not None and ":" in id:
            references.load_module(id, "domain.id")
            self._id = id.rpartition(":")[2]
        self._entry_point: Any = entry_point
        if isinstance(entry_point, str):
            self._entry_point = references.load(entry_point, "domain.entry_point")
        self._failure = Failure(failure, failure_reward, failure_info)
        self._title = str(self._id or getattr(self._entry_point, "__name__", "The environment"))
        given = {"id": id, "teacher": teacher, "entry_point": entry_point, "failure": failure}
        # Plain values from which `domain_from_keys` makes the same domain in any folder.
        self.options: dict[str, Any] = {
            **{key: None if it is None else references.name_of(it) for key, it in given.items()},
            "kwargs": _recorded(self._kwargs),
            "max_steps": max_steps,
            "failure_reward": failure_reward,
            "failure_info": failure_info,
            "teacher_method": teacher_method,
            "teacher_kwargs": _recorded(dict(teacher_kwargs or {})),
            "observe_info": names_given("observe_info", observe_info),
            "observation_names": names_given("observation_names", observation_names),
            "action_names": names_given("action_names", action_names),
            "limits": limits_given(limits),
            "gains": self._gains,
        }
        if self._pid is not None:
            self.options["teacher"] = self._pid
        self._plain_keywords = repr([self._kwargs, dict(teacher_kwargs or {})]) == repr(
            [self.options["kwargs"], self.options["teacher_kwargs"]]
        )
        self.from_keys = False  # whether keys alone made it, so that no script changed its code
        self.notes: Notes = Notes()
        with closing(self._make()) as env:
            self._examine(env)

    def make_env(self, device: torch.device) -> GymBatch:
        return GymBatch(self._make, self._make_teacher(), self._plant, device)

    def with_horizon(self, steps: int) -> Self:
        """The environment's own time limits are lifted, unless it terminates at a hidden one."""
        longer, usual = copy.copy(self), self.spec.horizon
        longer.spec = replace(self.spec, horizon=steps)
        longer._longer = usual, steps
        longer.notes = Notes(self.notes)
        longer._plant = replace(
            self._plant,
            spec=longer.spec,
            time_limit=self._plant.time_limit.with_horizon(steps),
            notes=longer.notes,
            ignores_truncation=True,
        )
        return longer

    def describe(self) -> str:
        spec = self.spec
        return (
            f"{self._title} with the teacher {self._teacher_name}{self._method}: "
            f"{spec.observation_size} observed values, {spec.action_size} "
            f"action{'s' * (spec.action_size > 1)}, up to {spec.horizon} steps; "
            f"{self._failure.describe(self._plant.observed.crossings())}"
        )

    def can_be_remade(self, asked: bool) -> bool:
        names = references.named_code(self.options).values()
        failure = self.options["failure"] or ""
        named = all(map(references.is_importable, [*names, failure])) and self._plain_keywords
        return type(self) is GymDomain and named and (asked or self.from_keys) and not self._longer

    def _examine(self, env: Env) -> None:
        """Learn what resets can tell. No step is taken, so nothing can fail unlogged."""
        options = self.options
        self._actions = spaces.action_box(env.action_space, self._title)
        size = spaces.observation_size(env.observation_space, self._title)
        time_limit = TimeLimit(env, self._max_steps, self._title, self.notes)
        refuse_learning_wrappers(env)
        seeding = Seeding()
        observed = Observed(
            env.observation_space,
            seeding.reset(env, 0, 0)[1],
            options["observe_info"],
            options["observation_names"],
            options["limits"],
        )
        low, high = map(spaces.finite_bounds, (self._actions.low, self._actions.high))
        names = tuple(options["action_names"] or ())
        check_names("action_names", names, len(low))
        self.spec = Spec(
            observed.size, low, high, time_limit.horizon, observed.limits, observed.names, names
        )
        # Short episodes cost less, and tell less.
        self.defaults = Defaults(episodes=min(max(600_000 // self.spec.horizon, 1000), 3000))
        # Saved with a policy, so that it can act in the environment's own shapes.
        self.layout = {**spaces.layout(env.observation_space), "action": list(self._actions.shape)}
        if observed.info:
            self.layout["info"] = [list(value) for value in observed.info]
        self.sample_time = sample_time(env)
        self._teacher_name = options["teacher"]
        if self._pid is not None:
            loops = read_pid_for(self._pid, self.spec, self.sample_time or 1.0)
            self.teacher = pid_teacher(loops, self.sample_time or 1.0, observed)
            self._teacher_name = describe_pid(loops)
        self._plant = Plant(
            self.spec,
            self._actions,
            observed,
            self._failure,
            time_limit,
            seeding,
            self.notes,
            Repetition(self._make_teacher),
            make_tuned=partial(self._make_teacher, TunedTeacher),
        )
        teacher = self._make_teacher()
        trial = GymBatch(lambda: env, teacher, self._plant, torch.device("cpu"))
        trial.teach(trial.reset([0], [0]))
        self.tunable = self._read_gains(trial)
        self._method = "" if teacher.method in (None, "act") else f".{teacher.method}"
        self.teacher_reads_plant = teacher.asks_for_env or teacher.asks_for_info
        if teacher.dt is not None or (self.tunable and self.sample_time):
            self.layout["dt"] = teacher.dt or self.sample_time
        self.notes.add(*teacher.notes, observed.note())
        self.notes.add(seeding.adapt(env, observed.names[:size]))
        source = self.teacher.source if isinstance(self.teacher, Configured) else self.teacher
        if not (teacher.asks_for_env or is_model(source)) and holds_another_environment(
            source if inspect.isfunction(source) else self.teacher, env
        ):
            self.notes.add(
                f"The teacher holds a {type(env.unwrapped).__name__} that is not the one being "
                "played. That is fine for a model. If it reads the plant's state there, it reads "
                "a frozen one: give it a parameter named env, which gets the run's own."
            )

    def _read_gains(self, trial: GymBatch) -> Controller | None:
        """`trial` has asked the teacher once."""
        if isinstance(self.teacher, Configured) and self.teacher.source in (Pid, GymPid, InfoPid):
            unit = "s" if self._pid is None else "time unit" if self.sample_time else "step"
            given = self.teacher.keywords
            return Blocks(tuple(given["loops"]), given["dt"], time_unit=unit)
        if not self._gains:
            return None
        trial.tuned_teacher(0)(None, None)
        return read_gains(trial.tuned[0].controller, self._gains)

    def _make_teacher(self, kind: type[Any] = Teacher) -> Any:
        names = self.spec.observation_names
        return kind(self.teacher, self._actions.shape, self.sample_time, names, simulated=True)

    def _make(self) -> Env:
        try:
            if self._id is None:
                env = self._entry_point(**self._kwargs)
            else:
                limit = {"max_episode_steps": self._max_steps, "disable_env_checker": True}
                env = gymnasium.make(self._id, **{**limit, **self._kwargs})  # type: ignore[arg-type]
        except (gymnasium.error.UnregisteredEnv, gymnasium.error.DeprecatedEnv) as error:
            raise PisrlError(
                f"domain.id={self._id}: {error} If your own file registers it, give "
                f"domain.id=file.py:{self._id}."
            ) from error
        except Exception as error:
            raise blame(error, f"Making {self._title}") from error
        if not isinstance(env, gymnasium.Env):
            raise PisrlError(
                f"domain.entry_point gave a {type(env).__name__}. It must give one gymnasium.Env."
            )
        for space in ("observation_space", "action_space"):
            if not hasattr(env, space):
                raise PisrlError(f"{self._title} has no {space}. Set it in __init__.")
        return env if self._longer is None else move_own_limit(env, *self._longer)


def _check_given(id: Any, teacher: Any, entry_point: Any, kwargs: Any, max_steps: Any) -> None:
    if (id is None) == (entry_point is None):
        raise PisrlError(
            "Name the environment in one way: domain.id=Pendulum-v1 for a registered one, or "
            "domain.entry_point=file.py:name for a class or function that makes it."
        )
    if id is not None and not isinstance(id, str):
        raise PisrlError(
            f"domain.id must be a Gymnasium id, not {id}. Each run needs an environment of its "
            "own, so give a class or function that makes one as entry_point."
        )
    if teacher is None:
        raise PisrlError(
            "No teacher is given. Add domain.teacher=file.py:name. A teacher is needed even with "
            "demos or start_from: they cover only the states that they hold, and the teacher acts "
            "in every unknown state."
        )
    if kwargs is not None and not isinstance(kwargs, Mapping):
        raise PisrlError(f"domain.kwargs={kwargs} must be keywords, as in +domain.kwargs.g=9.81.")
    if max_steps is not None:
        check_count("domain.max_steps", max_steps, 1)


def _recorded(keywords: dict[str, Any]) -> Any:
    return json.loads(json.dumps(keywords, default=_plain, skipkeys=True))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    return value.tolist() if hasattr(value, "tolist") else f"<{type(value).__name__}>"
