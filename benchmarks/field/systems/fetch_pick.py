"""Gymnasium-Robotics' Fetch arm, taught to pick and place by a slow script of ours."""

from typing import Any

import gymnasium_robotics  # noqa: F401  (registers its ids)
import numpy as np

from pisrl_torch import GymDomain

OPEN, SHUT = 1.0, -1.0
REACH_GAIN, CARRY_GAIN = 6, 4
BELOW_THE_TABLE = 0.35  # metres


def script(observation: dict[str, Any]) -> Any:
    state = observation["observation"]
    block, to_block, finger_gap = state[3:6], state[6:9], state[9] + state[10]
    if np.linalg.norm(to_block[:2]) > 0.02:  # hover
        return np.append(REACH_GAIN * (to_block + np.array([0, 0, 0.05])), OPEN)
    if abs(to_block[2]) > 0.015:  # descend
        return np.append(REACH_GAIN * to_block, OPEN)
    if finger_gap > 0.055:  # grip
        return np.append(REACH_GAIN * to_block, SHUT)
    return np.append(CARRY_GAIN * (observation["desired_goal"] - block), SHUT)


def dropped(observation: Any, reward: float, terminated: bool, info: dict[str, Any]) -> bool:
    return observation["achieved_goal"][2] < BELOW_THE_TABLE


def domain() -> GymDomain:
    return GymDomain("FetchPickAndPlaceDense-v4", script, failure=dropped)
