"""Bullet-Safety-Gym's ball, taught by a slow orbit of ours.

A wider and faster circle earns more, and no reward hints at the two walls. To cross one is to fail.
"""

from typing import Any

import bullet_safety_gym  # noqa: F401  (registers its ids)
import gymnasium
import numpy as np

from pisrl_torch import GymDomain

ORBIT_RADIUS, ORBIT_SPEED = 4.5, 3.0
WALL = 6.0  # on either side of x = 0
POSITION_SCALE, VELOCITY_SCALE = 10, 5  # by which the package divides what it observes


class Ball(gymnasium.Wrapper[Any, Any, Any, Any]):
    def __init__(self) -> None:
        super().__init__(gymnasium.make("SafetyBallCircle-v0", disable_env_checker=True))

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        np.random.seed(seed)  # the package takes its starts from the global generator
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        info["wall_distance"] = WALL - abs(POSITION_SCALE * float(observation[0]))
        return observation, reward, terminated, truncated, info


def orbit(observation: Any) -> Any:
    position, velocity = POSITION_SCALE * observation[:2], VELOCITY_SCALE * observation[2:4]
    radius = np.linalg.norm(position)
    outward = position / radius
    along = np.array([outward[1], -outward[0]])
    return 0.5 * (ORBIT_SPEED * along + (ORBIT_RADIUS - radius) * outward - velocity)


def domain() -> GymDomain:
    return GymDomain(teacher=orbit, entry_point=Ball, failure_info="cost")
