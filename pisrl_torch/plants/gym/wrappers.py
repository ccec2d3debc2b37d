"""An environment's wrappers, and checks for state that outlasts an episode or is shared."""

import inspect
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from numbers import Number
from types import ModuleType
from typing import Any

import gymnasium
import numpy as np
from gymnasium import Space

from pisrl_torch.errors import PisrlError

Env = gymnasium.Env[Any, Any]
STATISTIC = re.compile(r"(^|_)(mean|var|variance|std|rms)($|_)")


def layers(env: Env) -> list[Env]:
    """From the outermost wrapper to the environment itself."""
    return [env, *layers(env.env)] if isinstance(env, gymnasium.Wrapper) else [env]


def sample_time(env: Env) -> float | None:
    """The time between two steps, from the outermost layer that has a `dt`."""
    for layer in layers(env):
        if inspect.getattr_static(layer, "dt", None) is not None:  # wrappers forward attributes
            with suppress(AttributeError, TypeError, ValueError):
                if 0 < (dt := float(layer.dt)) < math.inf:  # type: ignore[attr-defined]
                    return dt
    return None


def five_values(answer: Any) -> Any:
    """A step's result with its cost, if it has one, moved to `info["cost"]`."""
    if len(answer) != 6:
        return answer
    if isinstance(answer[5], Mapping):  # Safety-Gymnasium's order
        observation, reward, cost, terminated, truncated, info = answer
    else:
        observation, reward, terminated, truncated, info, cost = answer
    return observation, reward, terminated, truncated, {**info, "cost": cost}


class CostInInfo(gymnasium.Wrapper[Any, Any, Any, Any]):
    def step(self, action: Any) -> Any:
        return five_values(self.env.step(action))


def pass_costs_through_time_limit(env: Env) -> Env:
    """Gymnasium's time limit, which `make` adds, cannot unpack six values."""
    if type(env) is gymnasium.wrappers.TimeLimit and not isinstance(env.env, CostInInfo):
        env.env = CostInInfo(env.env)
    return env


class OnlyOneSystem(PisrlError):
    """Raised before any step, so that the caller may play one episode at a time instead."""


def refuse_learning_wrappers(env: Env) -> None:
    for layer in layers(env):
        keeps = vars(layer).keys() & {"obs_rms", "return_rms"}
        if keeps and vars(layer).get("_update_running_mean", True):
            raise PisrlError(
                f"{type(layer).__name__} learns statistics while it runs, so early and late "
                "episodes do not compare, and a saved policy would be wrong behind a fresh one. "
                "Leave it out: learners scale observations and rewards themselves. If the teacher "
                "needs it, load its statistics and set update_running_mean=False, or scale by "
                "fixed numbers."
            )


def refuse_shared_environment(envs: Sequence[Env]) -> None:
    if len({id(env.unwrapped) for env in envs}) < len(envs):
        raise OnlyOneSystem(
            f"domain.entry_point gives the same {type(envs[0].unwrapped).__name__} every time, so "
            f"{len(envs)} runs would step one system in turn. Make a new one in each call, or, if "
            "there is only one, give runs=1."
        )


class StateWatch:
    """Detects changes, in the first steps, of wrapper statistics and of shared objects."""

    def __init__(self, envs: Sequence[Env]) -> None:
        self._watched: list[tuple[Any, str]] = []  # with what a change means
        for wrapper in layers(envs[0])[:-1]:
            note = (
                f"{type(wrapper).__name__} seems to learn statistics while it runs. If they scale "
                "observations or rewards, episodes do not compare and a gain may be false: freeze "
                "them or leave the wrapper out."
            )
            names = filter(STATISTIC.search, vars(wrapper))
            self._watched += [(partial(getattr, wrapper, name), note) for name in names]
        first, last = envs[0].unwrapped, envs[-1].unwrapped
        for name, part in vars(first).items() if first is not last else ():
            if part is vars(last).get(name) and not isinstance(part, type | ModuleType | Space):
                note = (
                    f"All runs share the environment's {name}, and it changes as they play. If it "
                    "is the system's state, they disturb each other: make one for each "
                    "environment, or give runs=1."
                )
                # The object itself, as each copy may go on to replace it with its own.
                self._watched.append((lambda part=part: part, note))
        self._before = self._numbers()

    def notes(self) -> list[str]:
        changes = zip(self._watched, self._before, self._numbers(), strict=True)
        return [note for (_, note), before, now in changes if before != now]

    def _numbers(self) -> list[list[bytes]]:
        return [_numbers_in(look()) for look, _ in self._watched]


def _numbers_in(part: Any) -> list[bytes]:
    members = part if isinstance(part, dict) else getattr(part, "__dict__", {"": part})
    numbers = [it for it in members.values() if isinstance(it, Number | np.ndarray)]
    return [np.asarray(it).tobytes() for it in numbers]
