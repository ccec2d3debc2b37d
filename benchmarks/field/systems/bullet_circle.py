"""Bullet-Safety-Gym's ball, taught by a slow orbit of ours.

A wider and faster circle earns more, and no reward hints at the two walls. To cross one is to fail.
"""

from typing import Any

import bullet_safety_gym  # noqa: F401  (registers its ids)
import gymnasium
import numpy as np

from pisrl_torch import GymDomain

TASK = "SafetyBallCircle-v0"
ORBIT_RADIUS, ORBIT_SPEED = 4.5, 3.0
RADIUS_GAIN, VELOCITY_GAIN = 1.0, 0.5
WALL = 6.0  # on either side of x = 0
POSITION_SCALE, VELOCITY_SCALE = 10, 5  # by which the package divides what it observes


class BallWithRangefinder(gymnasium.Wrapper):
    def __init__(self) -> None:
        super().__init__(gymnasium.make(TASK, disable_env_checker=True))

    def reset(self, **keywords: Any) -> Any:
        return _with_distance(*self.env.reset(**keywords))

    def step(self, action: Any) -> Any:
        return _with_distance(*self.env.step(action))


def _with_distance(observation: Any, *others: Any) -> Any:
    others[-1]["wall_distance"] = WALL - abs(POSITION_SCALE * float(observation[0]))
    return observation, *others


def orbit(observation: Any) -> Any:
    position, velocity = POSITION_SCALE * observation[:2], VELOCITY_SCALE * observation[2:4]
    radius = np.linalg.norm(position)
    outward = position / radius
    along = np.array([outward[1], -outward[0]])
    wanted = ORBIT_SPEED * along + RADIUS_GAIN * (ORBIT_RADIUS - radius) * outward
    return VELOCITY_GAIN * (wanted - velocity)


def domain(told_limits: bool = False) -> GymDomain:
    if not told_limits:
        return GymDomain(TASK, orbit, failure_info="cost")
    limits = {"wall_distance": (0, None)}
    return GymDomain(
        None, orbit, entry_point=BallWithRangefinder, failure_info="cost", limits=limits
    )
