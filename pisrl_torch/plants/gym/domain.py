"""Any Gymnasium environment with continuous actions, and the controller that teaches on it."""

import copy
import inspect
import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, Self

import gymnasium
import torch

from pisrl_torch.config.checks import check_count, check_type
from pisrl_torch.control.blocks import Blocks
from pisrl_torch.control.pid import describe_pid
from pisrl_torch.control.tuning import Controller
from pisrl_torch.core.user_code import references
from pisrl_torch.core.user_code.blame import blame
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import Defaults, Domain, Notes, Spec
from pisrl_torch.plants.gym import spaces
from pisrl_torch.plants.gym.batch import GymBatch
from pisrl_torch.plants.gym.endings import Failure, FailureFunction, TimeLimit, move_own_limit
from pisrl_torch.plants.gym.observed import Observed, check_names, limits_given, names_given
from pisrl_torch.plants.gym.seeds import Seeding
from pisrl_torch.plants.gym.wrappers import Env, refuse_learning_wrappers, sample_time
from pisrl_torch.plants.pid import InfoPid, Pid, pid_teacher, read_pid_for
from pisrl_torch.plants.teachers.calling import Teacher
from pisrl_torch.plants.teachers.checks import RepeatabilityCheck
from pisrl_torch.plants.teachers.copying import holds_another_environment
from pisrl_torch.plants.teachers.finding import Configured, find_teacher, is_model
from pisrl_torch.plants.teachers.gains import read_gains


class GymDomain(Domain):
    """A Gymnasium environment and its teacher. The arguments are the keys of `domain=gym`.

    Code may be given as an object, or by name as `file.py:name` or `module:name`.

    Args:
        id: a registered environment. `file.py:Name-v0` imports that file first.
        teacher: a function of one observation, a batched torch function, a class or object, a
            Stable-Baselines3 model or its .zip, or a PID's gains such as {"kp": 0.6, "ki": 0.02}.
        entry_point: in place of `id`, a class or function that makes the environment.
        kwargs: keywords for making the environment.
        max_steps: the time limit, if the environment has none or you want another.
        failure: "terminated", "never", or a function (observation, reward, terminated, info) ->
            bool. If no test for failure is given, termination is failure.
        failure_reward: a step fails if its reward is this or less.
        failure_info: a step fails if this key of its info is true or above 0.
        teacher_method: the name of the teacher's method that gives an action.
        teacher_kwargs: keywords for a class's constructor, or for each call of any other teacher.
        observe_info: keys of info whose values are appended to the observation.
        observation_names, action_names: a name for each value, for messages, plots and `limits`.
        limits: [low, high] by an observed value's name or position, or by a key of info, with None
            for an open side. Crossing one is a failure.
        gains: the teacher's attributes that `retune` may tune, such as ["roll", "inner.kp"].
    """

    name = "gym"
    lengthened: tuple[int, int] | None = None  # the old and new horizon, after `with_horizon`
    from_keys = False  # made from config keys alone, so no script can have changed its code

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
        if (id is None) == (entry_point is None) or not isinstance(id, str | None):
            raise PisrlError(
                "Name the environment in one way: domain.id=Pendulum-v1 for a registered one, or "
                "domain.entry_point=file.py:name for a class or function that makes a new one."
            )
        if teacher is None:
            raise PisrlError(
                "No teacher is given. Add domain.teacher=file.py:name. It is needed even with "
                "demos or start_from, as it acts in every state that those do not cover."
            )
        check_type("domain.kwargs", kwargs, Mapping | None, "keywords, as in domain.kwargs.g=9.81")
        if max_steps is not None:
            check_count("domain.max_steps", max_steps, 1)
        self._pid = _recorded(dict(teacher)) if isinstance(teacher, Mapping) else None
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
        self.failure = Failure(failure, failure_reward, failure_info)
        self._name = str(self._id or getattr(self._entry_point, "__name__", "The environment"))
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
            "gains": names_given("gains", gains),
        }
        if self._pid is not None:
            self.options["teacher"] = self._pid
        self._plain_keywords = repr([self._kwargs, dict(teacher_kwargs or {})]) == repr(
            [self.options["kwargs"], self.options["teacher_kwargs"]]
        )
        self.notes: Notes = Notes()
        with closing(self._make()) as env:
            self._examine(env)

    def make_env(self, device: torch.device) -> GymBatch:
        return GymBatch(self, self._make, device)

    def with_horizon(self, steps: int) -> Self:
        """The environment's own time limits are lifted, unless it terminates at a hidden one."""
        longer = copy.copy(self)
        longer.spec, longer.notes = replace(self.spec, horizon=steps), Notes(self.notes)
        longer.lengthened = self.spec.horizon, steps
        longer.time_limit = self.time_limit.with_horizon(steps)
        return longer

    def describe(self) -> str:
        spec = self.spec
        return (
            f"{self._name} with the teacher {self._teacher_name}{self._method}: "
            f"{spec.observation_size} observed values, {spec.action_size} "
            f"action{'s' * (spec.action_size > 1)}, up to {spec.horizon} steps; "
            f"{self.failure.describe(self.observed.crossings())}"
        )

    def can_be_remade(self, asked: bool) -> bool:
        names = [*references.named_code(self.options).values(), self.options["failure"] or ""]
        named = all(map(references.is_importable, names)) and self._plain_keywords
        unchanged = type(self).__module__.startswith("pisrl_torch.") and not self.lengthened
        return named and unchanged and (asked or self.from_keys)

    def _examine(self, env: Env) -> None:
        """Inspect `env` and try the teacher. No step is taken, as a failure could not be logged."""
        options = self.options
        self.action_space = spaces.action_box(env.action_space, self._name)
        size = spaces.observation_size(env.observation_space, self._name)
        time_limit = self.time_limit = TimeLimit(env, self._max_steps, self._name, self.notes)
        refuse_learning_wrappers(env)
        seeding = self.seeding = Seeding()
        observed = self.observed = Observed(
            env.observation_space,
            seeding.reset(env, 0, 0)[1],
            options["observe_info"],
            options["observation_names"],
            options["limits"],
        )
        low, high = map(spaces.finite_bounds, (self.action_space.low, self.action_space.high))
        names = tuple(options["action_names"] or ())
        check_names("action_names", names, len(low))
        self.spec = Spec(
            observed.size, low, high, time_limit.horizon, observed.limits, observed.names, names
        )
        # About 600,000 steps of improvement.
        self.defaults = Defaults(episodes=min(max(600_000 // self.spec.horizon, 1000), 3000))
        # Saved with a policy, so that it can act in the environment's own shapes.
        self.layout = {
            **spaces.layout(env.observation_space),
            "action": list(self.action_space.shape),
        }
        if observed.info:
            self.layout["info"] = [list(value) for value in observed.info]
        self.sample_time = sample_time(env)
        self._teacher_name = options["teacher"]
        if self._pid is not None:
            dt, unit = self.sample_time or 1.0, "time unit" if self.sample_time else "step"
            loops = read_pid_for(self._pid, self.spec, dt)
            self.teacher = pid_teacher(Blocks(tuple(loops), dt, time_unit=unit), observed)
            self._teacher_name = describe_pid(loops)
        self.repeatability = RepeatabilityCheck(self.make_teacher)
        trial = GymBatch(self, lambda: env, torch.device("cpu"))
        trial.teach(trial.reset([0], [0]))
        teacher, self.tunable = trial.teacher, self._tunable(trial)
        self._method = "" if teacher.method in (None, "act") else f".{teacher.method}"
        self.teacher_reads_plant = teacher.asks_for("env") or teacher.asks_for("info")
        if teacher.dt is not None or (self.tunable and self.sample_time):
            self.layout["dt"] = teacher.dt or self.sample_time
        self.notes.add(*teacher.notes, observed.note())
        self.notes.add(seeding.adapt(env, observed.names[:size]))
        source = self.teacher.source if isinstance(self.teacher, Configured) else self.teacher
        if not (teacher.asks_for("env") or is_model(source)) and holds_another_environment(
            source if inspect.isfunction(source) else self.teacher, env
        ):
            self.notes.add(
                f"The teacher holds a {type(env.unwrapped).__name__} that is not the one being "
                "played. That is fine for a model. If it reads the plant's state there, it reads "
                "a frozen one: give it a parameter named env, which gets the run's own."
            )

    def _tunable(self, trial: GymBatch) -> Controller | None:
        """The teacher's gains, if they are known. `trial` has asked the teacher once."""
        if isinstance(self.teacher, Configured) and self.teacher.source in (Pid, InfoPid):
            return self.teacher.keywords["blocks"]
        if not self.options["gains"]:
            return None
        trial.tuned_teacher(0)(None, None)
        return read_gains(trial.tuned[0].controller, self.options["gains"])

    def make_teacher(self, kind: type[Any] = Teacher) -> Any:
        """A new caller of the teacher, of the class `kind`."""
        names = self.spec.observation_names
        return kind(self.teacher, self.action_space.shape, self.sample_time, names, simulated=True)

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
            raise blame(error, f"Making {self._name}") from error
        check_type("What domain.entry_point gives", env, gymnasium.Env, "one gymnasium.Env")
        for space in ("observation_space", "action_space"):
            if not hasattr(env, space):
                raise PisrlError(f"{self._name} has no {space}. Set it in __init__.")
        return env if self.lengthened is None else move_own_limit(env, *self.lengthened)


def _recorded(keywords: dict[str, Any]) -> Any:
    """In JSON's types. Any other object is replaced by the name of its type."""

    def convert(it: Any) -> Any:
        fallback = it.tolist() if hasattr(it, "tolist") else f"<{type(it).__name__}>"
        return dict(it) if isinstance(it, Mapping) else fallback

    return json.loads(json.dumps(keywords, default=convert, skipkeys=True))
