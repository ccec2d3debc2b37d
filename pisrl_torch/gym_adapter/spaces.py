"""Between an environment's own observations and actions, and the flat ones that learners see."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from pisrl_torch.errors import PisrlError

LARGEST_OBSERVATION = 1024


def parts(observation: Any) -> list[Any]:
    """The arrays of an observation or space. Keys are sorted, whatever order they came in."""
    if isinstance(observation, Mapping):
        return [part for key in sorted(observation) for part in parts(observation[key])]
    return [observation]


def shapes(space: Any, path: tuple[Any, ...] = ()) -> list[Any]:
    """[keys, shape] for each of the `parts` of a space, in the same order."""
    if isinstance(space, Mapping):
        return [part for key in sorted(space) for part in shapes(space[key], (*path, key))]
    return [[list(path), list(space.shape)]]


def flatten(observation: Any) -> NDArray[Any]:
    if isinstance(observation, np.ndarray):
        return observation.ravel()
    return np.concatenate([np.ravel(part) for part in parts(observation)])


def observation_size(space: spaces.Space[Any], name: str) -> int:
    size = 0
    for box in parts(space):
        if not isinstance(box, spaces.Box):
            raise PisrlError(
                f"{name} observes {box}, but distances between states need a Box or a Dict of "
                "Boxes. Wrap it in gymnasium.wrappers.FlattenObservation, and give the function "
                "that does so as domain.entry_point."
            )
        values = math.prod(box.shape)
        if len(box.shape) > 1 and (box.dtype == np.uint8 or values > LARGEST_OBSERVATION):
            raise PisrlError(
                f"{name} observes images of shape {box.shape}, and distances between pixels do "
                "not tell which states are alike. Observe the system's state instead, such as "
                "positions and speeds."
            )
        size += values
    if not 0 < size <= LARGEST_OBSERVATION:
        raise PisrlError(
            f"{name} observes {size} values, and a case base can use 1 to {LARGEST_OBSERVATION}. "
            "Observe only what the controller needs."
        )
    return size


def action_box(space: spaces.Space[Any], name: str) -> spaces.Box:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        raise PisrlError(
            f"{name} takes actions from a {type(space).__name__}, but they must form one Box. "
            "Join them with gymnasium.wrappers.TransformAction."
        )
    if not isinstance(space, spaces.Box) or not np.issubdtype(space.dtype, np.floating):
        raise PisrlError(
            f"{name} has discrete actions, {space}. Learning here adjusts an action by small "
            "amounts, so it needs a Box of floats. Use a continuous version of the environment."
        )
    if not space.is_bounded() or not (space.low < space.high).all():
        raise PisrlError(
            f"{name} takes actions from {space}, but exploration is measured against their range. "
            "Give each action finite bounds, with low below high."
        )
    return space
