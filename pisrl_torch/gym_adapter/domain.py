"""Any Gymnasium environment with continuous actions, and the controller that teaches on it."""

import inspect
import json
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

import gymnasium
import torch

from pisrl_torch.config.checks import check_choice, check_count
from pisrl_torch.domains.base import Defaults, Domain, Spec
from pisrl_torch.errors import PisrlError
from pisrl_torch.gym_adapter import spaces
from pisrl_torch.gym_adapter.batch import Env, GymBatch
from pisrl_torch.gym_adapter.failure import Failure, FailureFunction
from pisrl_torch.teachers.calling import find_teacher
from pisrl_torch.user_code import references
from pisrl_torch.user_code.blame import blame


class GymDomain(Domain):
    """An environment and its teacher. The arguments are the `domain.*` keys of `domain=gym`.

    id: a registered environment; `file.py:Name-v0` or `module:Name-v0` imports that code first.
    teacher: a function of one observation, a batched torch function, a class or object with
        `reset()`, or a Stable-Baselines3 model or its .zip.
    entry_point: in place of `id`, a class or function that makes the environment.
    kwargs: keywords for making the environment.
    max_steps: the time limit, where the environment has none or you want another.
    failure: "terminated", "never", or a function (observation, reward, terminated, info) -> bool.
    failure_reward: a step fails if its reward is this or less.
    failure_info: a step fails if this key of its info is true or above 0.

    Code is given as itself, or by name as `file.py:name` or `module:name`. With no test for
    failure given, termination is failure.
    """

    name = "gym"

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
    ) -> None:
        _check_given(id, teacher, entry_point, kwargs, max_steps)
        # First, as the teacher's file may be the one that registers the environment.
        self.teacher = find_teacher(teacher)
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
        # Plain values from which `make_gym_domain` makes the same domain in any folder.
        self.options: dict[str, Any] = {
            **{key: None if it is None else references.name_of(it) for key, it in given.items()},
            "kwargs": json.loads(json.dumps(self._kwargs, default=_plain, skipkeys=True)),
            "max_steps": max_steps,
            "failure_reward": failure_reward,
            "failure_info": failure_info,
        }
        with closing(self._make()) as env:
            self._actions = spaces.action_box(env.action_space, self._title)
            self.spec = Spec(
                spaces.observation_size(env.observation_space, self._title),
                tuple(self._actions.low.ravel().tolist()),
                tuple(self._actions.high.ravel().tolist()),
                max_steps or _time_limit(env, self._title),
            )
            # Short episodes cost less, and tell less.
            self.defaults = Defaults(episodes=min(max(600_000 // self.spec.horizon, 1000), 3000))
            # Saved with a policy, so that it can act in the environment's own shapes.
            self.layout = {
                "observation": spaces.shapes(env.observation_space),
                "action": list(self._actions.shape),
            }
            # Shows the teacher a first observation. No step is taken, so nothing can fail unlogged.
            trial = self._batch(lambda: env, torch.device("cpu"))
            trial.teach(trial.reset([0], [0]))

    def make_env(self, device: torch.device) -> GymBatch:
        return self._batch(self._make, device)

    def describe(self) -> str:
        spec = self.spec
        return (
            f"{self._title} with the teacher {self.options['teacher']}: {spec.observation_size} "
            f"observed values, {spec.action_size} action{'s' * (spec.action_size > 1)}, "
            f"up to {spec.horizon} steps; {self._failure}"
        )

    def _batch(self, make: Callable[[], Env], device: torch.device) -> GymBatch:
        return GymBatch(make, self.teacher, self._failure, self.spec, self._actions, device)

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
        return env


def make_gym_domain(**options: Any) -> GymDomain:
    """A domain from the `domain.*` keys, of which a misspelt one gets a clear message."""
    for key in options:
        check_choice("domain option", key, inspect.signature(GymDomain).parameters)
    return GymDomain(**options)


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


def _time_limit(env: Env, name: str) -> int:
    limits = [env.spec.max_episode_steps] if env.spec and env.spec.max_episode_steps else []
    while isinstance(env, gymnasium.Wrapper):
        if isinstance(env, gymnasium.wrappers.TimeLimit):
            limits.append(env._max_episode_steps)  # an unregistered environment has no spec
        env = env.env
    if not limits:
        raise PisrlError(
            f"{name} has no time limit, so an episode might never end. Give domain.max_steps=N."
        )
    return min(limits)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    return value.tolist() if hasattr(value, "tolist") else f"<{type(value).__name__}>"
