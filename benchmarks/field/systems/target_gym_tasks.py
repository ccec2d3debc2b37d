"""TargetGym's plants as the package scores them, each taught by its tuned PID.

The package terminates in a state from which there is no way back, which is the failure.
"""

from functools import cache
from typing import Any

import gymnasium
import jax
import numpy as np
from target_gym.registry import REGISTRY

from pisrl_torch import GymDomain


@cache
def _compiled(task: str) -> tuple[Any, Any, Any]:
    """The task's action space, reset and step. The package's own wrapper compiles neither."""
    plant, parameters = REGISTRY[task].make_env(), REGISTRY[task].make_test_params()
    reset = jax.jit(lambda key: plant.reset_env(key, parameters))
    step = jax.jit(lambda key, state, action: plant.step_env(key, state, action, parameters)[:4])
    return plant.action_space(parameters), reset, step


class Plant(gymnasium.Env[Any, Any]):
    def __init__(self, task: str) -> None:
        box, self._reset, self._step = _compiled(task)
        low, high = (np.full(box.shape, bound, np.float32) for bound in (box.low, box.high))
        self.action_space = gymnasium.spaces.Box(low, high)
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, self.reset()[0].shape)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self._key = jax.random.PRNGKey(seed or 0)
        observation, self._state = self._reset(self._key)
        return np.array(observation, np.float32), {}

    def step(self, action: Any) -> Any:
        observation, self._state, reward, ended = self._step(self._key, self._state, action)
        return np.array(observation, np.float32), float(reward), bool(ended), False, {}


def domain(task: str) -> GymDomain:
    return GymDomain(
        teacher=REGISTRY[task].make_pid(),
        entry_point=Plant,
        kwargs={"task": task},
        max_steps=int(REGISTRY[task].make_test_params().max_steps_in_episode),
    )
