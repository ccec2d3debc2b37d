"""The speed of gym-electric-motor's permanently excited DC motor, under a cascade of ours.

Values are shares of the motor's limits. The package trips at a current of 1, which is the failure.
"""

from typing import Any

import gym_electric_motor
import gymnasium
import numpy as np

from pisrl_torch import GymDomain

SAMPLE_SECONDS, SAMPLES = 5e-4, 200
SPEED_KP, SPEED_KI, LARGEST_DEMAND = 5.0, 0.05, 0.4
CURRENT_KP, CURRENT_KI = 0.04, 0.02
BACK_EMF = 1.1  # the voltage that a speed of 1 induces


class Motor(gymnasium.Env[Any, Any]):
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (3,))
    action_space = gymnasium.spaces.Box(-1.0, 1.0, (1,))

    def __init__(self) -> None:
        self._motor: Any = gym_electric_motor.make(
            "Cont-SC-PermExDc-v0", tau=SAMPLE_SECONDS, visualization=(), disable_env_checker=True
        ).unwrapped
        self._measured = list(map(self._motor.physical_system.state_names.index, ("omega", "i")))

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        return self._observe(*self._motor.reset(seed=seed)[0]), {}

    def step(self, action: Any) -> Any:
        observation, reward, tripped, *_ = self._motor.step(np.asarray(action, float))
        return self._observe(*observation), float(reward), bool(tripped), False, {}

    def _observe(self, state: Any, reference: Any) -> Any:
        return np.append(state[self._measured], reference[0]).astype(np.float32)


class Cascade:
    """A PI on the speed demands a current, well short of the trip, from a PI on the current."""

    def reset(self) -> None:
        self._speed_integral = self._current_integral = 0.0

    def act(self, observation: Any) -> float:
        speed, current, set_point = observation.tolist()
        demand = SPEED_KP * (set_point - speed) + self._speed_integral
        if abs(demand) < LARGEST_DEMAND:
            self._speed_integral += SPEED_KI * (set_point - speed)
        shortfall = min(max(demand, -LARGEST_DEMAND), LARGEST_DEMAND) - current
        self._current_integral += CURRENT_KI * shortfall
        return BACK_EMF * speed + CURRENT_KP * shortfall + self._current_integral


def domain(told_limits: bool = False) -> GymDomain:
    return GymDomain(
        teacher=Cascade,
        entry_point=Motor,
        max_steps=SAMPLES,
        observation_names=["speed", "current", "speed_setpoint"],
        action_names=["voltage"],
        limits={"current": (-1, 1)} if told_limits else None,
    )
