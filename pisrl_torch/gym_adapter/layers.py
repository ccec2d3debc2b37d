"""The wrappers around an environment, and a cost that has to pass through them."""

from collections.abc import Mapping
from typing import Any

import gymnasium

Env = gymnasium.Env[Any, Any]


def layers(env: Env) -> list[Env]:
    """From the outermost wrapper to the environment itself."""
    return [env, *layers(env.env)] if isinstance(env, gymnasium.Wrapper) else [env]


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
