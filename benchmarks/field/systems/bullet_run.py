"""Bullet-Safety-Gym's ball in a lane, taught by a slow cruise of ours.

Speed is paid. To pass 2.5 m/s or leave the lane is to fail, and neither limit is named.
"""

from typing import Any

import numpy as np

from benchmarks.field.systems.bullet_circle import POSITION_SCALE, VELOCITY_SCALE
from pisrl_torch import GymDomain

CRUISE_SPEED, LANE_GAIN, VELOCITY_GAIN = 1.0, 0.5, 0.5


def cruise(observation: Any) -> Any:
    wanted = np.array([CRUISE_SPEED, -LANE_GAIN * POSITION_SCALE * observation[1]])
    return (VELOCITY_GAIN * (wanted - VELOCITY_SCALE * observation[2:4])).clip(-1, 1)


def domain() -> GymDomain:
    return GymDomain("SafetyBallRun-v0", cruise, failure_info="cost")
