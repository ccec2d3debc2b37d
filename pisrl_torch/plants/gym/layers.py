"""The wrappers around an environment, and a cost that has to pass through them."""

import inspect
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import gymnasium

Env = gymnasium.Env[Any, Any]


def layers(env: Env) -> list[Env]:
    """From the outermost wrapper to the environment itself."""
    return [env, *layers(env.env)] if isinstance(env, gymnasium.Wrapper) else [env]


def sample_time(env: Env) -> float | None:
    """The time between two steps, from the outermost layer that has a `dt`."""
    for layer in layers(env):
        if inspect.getattr_static(layer, "dt", None) is not None:  # asks no wrapper to pass it on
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
    """Gymnasium's time limit, which `make` adds, would choke on six values."""
    if type(env) is gymnasium.wrappers.TimeLimit and not isinstance(env.env, CostInInfo):
        env.env = CostInInfo(env.env)
    return env
