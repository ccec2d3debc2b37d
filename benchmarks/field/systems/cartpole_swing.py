"""MuJoCo's cart-pole, paid for the square of its tilt, under an LQR that holds it upright.

The best policy rocks the pole just short of falling. Neither that limit nor the rail's is named.
"""

from typing import Any

import gymnasium

from pisrl_torch import GymDomain

SAMPLES = 200
FALLING_TILT, END_OF_RAIL = 0.2, 0.9  # radians, at which Gymnasium terminates, and metres
K_POSITION, K_TILT, K_SPEED, K_SPIN = 0.722, 6.83, 0.923, 1.084


class PaidForTilt(gymnasium.Wrapper):
    def __init__(self) -> None:
        super().__init__(gymnasium.make("InvertedPendulum-v5", max_episode_steps=SAMPLES))

    def step(self, action: Any) -> Any:
        observation, _, fallen, truncated, info = self.env.step(action)
        position, tilt = observation[:2].tolist()
        failed = bool(fallen) or abs(position) > END_OF_RAIL
        return observation, (tilt / FALLING_TILT) ** 2, failed, truncated, info


def upright(observation: Any) -> float:
    return float(observation @ (K_POSITION, K_TILT, K_SPEED, K_SPIN))


def domain() -> GymDomain:
    return GymDomain(teacher=upright, entry_point=PaidForTilt, max_steps=SAMPLES)
