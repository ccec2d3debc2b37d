"""Converts between an environment's observations and the flat vectors that learners see."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from pisrl_torch.errors import PisrlError

MAX_OBSERVATION_SIZE = 1024
FLOAT32_MAX = float(np.finfo(np.float32).max)
INTEGER_SPACES = (spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)

Path = tuple[Any, ...]


def _members(it: Any) -> list[tuple[Any, Any]] | None:
    """(key, member) of a container. Keys are sorted, whatever order they came in."""
    if isinstance(it, Mapping):
        return [(key, it[key]) for key in sorted(it)]
    if isinstance(it, spaces.Tuple) or (
        isinstance(it, tuple | list) and not all(map(np.isscalar, it))
    ):
        return list(enumerate(it))
    return None


def leaves(it: Any, path: Path = ()) -> list[tuple[Path, Any]]:
    """The arrays of an observation or space, each with the keys that lead to it."""
    if (members := _members(it)) is None:
        return [(path, it)]
    return [leaf for key, member in members for leaf in leaves(member, (*path, key))]


def layout(space: spaces.Space[Any]) -> dict[str, Any]:
    """Plain values from which `deploy.layout` rebuilds an observation."""
    found = leaves(space)
    described: dict[str, Any] = {"observation": [[list(k), list(it.shape)] for k, it in found]}
    if tuples := _tuples(space):
        described["tuples"] = tuples
    if whole := [at for at, (_, it) in enumerate(found) if isinstance(it, INTEGER_SPACES)]:
        described["whole_numbers"] = whole
    return described


def _tuples(space: Any, path: Path = ()) -> list[list[Any]]:
    inner = [it for key, member in _members(space) or () for it in _tuples(member, (*path, key))]
    return [list(path), *inner] if isinstance(space, spaces.Tuple) else inner


def flatten(observation: Any) -> NDArray[Any]:
    if isinstance(observation, np.ndarray):
        return observation.ravel()
    return np.concatenate([_values(part) for _, part in leaves(observation)])


def unflatten(values: NDArray[Any], like: Any) -> Any:
    """The first of `values`, in the form of the observation `like`."""
    if (members := _members(like)) is None:
        if hasattr(like, "detach"):
            return like.new_tensor(values[: like.numel()]).reshape(like.shape)
        old = np.asarray(like)
        new = values[: old.size].reshape(old.shape)
        new = (new if old.dtype.kind == "f" else new.round()).astype(old.dtype)
        return new if isinstance(like, np.ndarray) else new.tolist()
    parts, at = {}, 0
    for key, member in members:
        parts[key] = unflatten(values[at:], member)
        at += flatten(member).size
    return {key: parts[key] for key in like} if isinstance(like, Mapping) else tuple(parts.values())


def _values(part: Any) -> NDArray[Any]:
    return np.ravel(part.detach().cpu().numpy() if hasattr(part, "detach") else part)


def observation_size(space: spaces.Space[Any], name: str) -> int:
    size = 0
    for _, box in leaves(space):
        if not isinstance(box, (spaces.Box, *INTEGER_SPACES)):
            raise PisrlError(
                f"{name} observes {box}, but distances between states need a fixed count of "
                "numbers: Box, Discrete, MultiDiscrete or MultiBinary, alone or in a Dict or "
                "Tuple. Leave the rest out with a wrapper, and give the function that does so as "
                "domain.entry_point."
            )
        shape = box.shape or ()
        values = math.prod(shape)
        if len(shape) > 1 and (box.dtype == np.uint8 or values > MAX_OBSERVATION_SIZE):
            raise PisrlError(
                f"{name} observes images of shape {box.shape}, and distances between pixels do "
                "not tell which states are alike. Observe the system's state instead, such as "
                "positions and speeds."
            )
        size += values
    if not 0 < size <= MAX_OBSERVATION_SIZE:
        raise PisrlError(
            f"{name} observes {size} values, and a case base can use 1 to {MAX_OBSERVATION_SIZE}. "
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
    if not (space.low < space.high).all():
        raise PisrlError(
            f"{name} takes actions from {space}, which leaves an action no room to change. "
            "Give each action a low bound below its high one."
        )
    return space


def finite_bounds(bounds: NDArray[Any]) -> tuple[float, ...]:
    """Actions are float32, so its largest value clips as infinity does, and JSON can hold it."""
    return tuple(bounds.astype(np.float64).clip(-FLOAT32_MAX, FLOAT32_MAX).ravel().tolist())
