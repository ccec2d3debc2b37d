"""What learners see: the observation, then values from `info`, with their names and limits."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from numpy.typing import NDArray

from pisrl_torch.config.checks import check_type
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.gym import spaces
from pisrl_torch.plants.gym.spaces import flatten

Limits = dict[str, list[float | None]]


class InfoValue(NamedTuple):
    key: str
    size: int
    stand_in: float | None  # its first value, if the info of reset() lacks the key

    @classmethod
    def from_plain(cls, key: Any, size: Any, stand_in: Any) -> "InfoValue":
        return cls(str(key), int(size), None if stand_in is None else float(stand_in))

    def read(self, info: Mapping[str, Any], at_reset: bool) -> Any:
        """A number or [size] numbers. Raises KeyError, TypeError or ValueError."""
        if at_reset and self.stand_in is not None and self.key not in info:
            return self.stand_in
        value = info[self.key]
        if self.size == 1 and isinstance(value, float | int):
            return value
        numbers = flatten(value)
        if numbers.dtype.kind not in "fiub" or numbers.size != self.size:
            raise ValueError(f"{self.key} is {value!r:.60}")
        return numbers


class Observed:
    def __init__(
        self,
        space: gymnasium.Space[Any],
        first_info: Any,
        info_keys: list[str] | None,
        names: list[str] | None,
        limits: Limits,
    ) -> None:
        self._positions: dict[str, list[int]] = {}  # of each name, and of each array as a whole
        self._names: list[str] = []
        found = spaces.leaves(space)
        for path, member in found:
            keyed = any(isinstance(key, str) for key in path)
            self._name(".".join(map(str, path)) if keyed else None, math.prod(member.shape))
        self.own_size = len(self._names)
        given = names or []
        self._positions |= {name: [at] for at, name in enumerate(given)}
        keys = list(info_keys or ())
        keys += [key for key in limits if key not in keys and not self._is_observed(key)]
        self.info = [_info_value(key, first_info, limits.get(key)) for key in keys]
        for value in self.info:
            taken = self._positions.get(value.key, [self.own_size])[0] < self.own_size
            self._name(f"info.{value.key}" if taken else value.key, value.size)
        self.size = len(self._names)
        if self.size > spaces.MAX_OBSERVATION_SIZE:
            raise PisrlError(
                f"With domain.observe_info there are {self.size} observed values, and a case base "
                f"can use {spaces.MAX_OBSERVATION_SIZE}. Observe only what the controller needs."
            )
        check_names("observation_names", given, self.own_size, self.size)
        self._names[: len(given)] = given
        is_named = given or keys or any(isinstance(key, str) for path, _ in found for key in path)
        self.names = tuple(self._names) if is_named else ()
        self.limits = tuple(
            (at, low, high) for key, (low, high) in limits.items() for at in self._find(key)
        )
        # Rounded to float32 as the values are, so that a value on its limit does not cross it.
        self._ranges = [
            (at, _float32(low, -math.inf), _float32(high, math.inf))
            for at, low, high in self.limits
        ]

    def append_info(self, row: NDArray[np.float32], info: Any, at_reset: bool) -> None:
        """Fill the end of `row` [observation]."""
        at = self.own_size
        for value in self.info:
            try:
                row[at : at + value.size] = value.read(info, at_reset)
            except (KeyError, TypeError, ValueError) as error:
                raise PisrlError(self._info_error(value, info)) from error
            at += value.size

    def crosses_a_limit(self, row: NDArray[np.float32]) -> bool:
        return any(not low <= row.item(at) <= high for at, low, high in self._ranges)

    def crossings(self) -> list[str]:
        return [
            f"{self._names[at]} is {side} {limit:g}"
            for at, low, high in self.limits
            for side, limit in (("below", low), ("above", high))
            if limit is not None
        ]

    def note(self) -> str | None:
        absent = [f"{it.key}={it.stand_in:g}" for it in self.info if it.stand_in is not None]
        if not absent:
            return None
        return (
            f"The info of reset() lacks observed keys, so episodes begin with {', '.join(absent)}. "
            "If that is far from the truth, return them from reset() too."
        )

    def _name(self, name: str | None, size: int) -> None:
        positions = list(range(len(self._names), len(self._names) + size))
        for index, at in enumerate(positions):
            own = f"obs_{at}" if name is None else name if size == 1 else f"{name}_{index}"
            self._names.append(own)
            self._positions.setdefault(own, [at])
        if name is not None:
            self._positions.setdefault(name, positions)

    def _is_observed(self, key: str) -> bool:
        return key in self._positions or key.removeprefix("-").isdecimal()

    def _find(self, key: str) -> list[int]:
        if key in self._positions:
            return self._positions[key]
        if not 0 <= int(key) < self.size:
            raise PisrlError(
                f"domain.limits names position {key}, but the observed values are at 0 to "
                f"{self.size - 1}."
            )
        return [int(key)]

    def _info_error(self, value: InfoValue, info: Any) -> str:
        if not isinstance(info, Mapping) or value.key not in info:
            keys = list(info) if isinstance(info, Mapping) else info
            return (
                f"gave no {value.key!r} in info, only {keys!r:.300}. Check the name in "
                "domain.observe_info or domain.limits; every step must give it. The observation "
                f"itself holds {self._names[: self.own_size]!r:.300}."
            )
        return (
            f"gave {info[value.key]!r:.60} as info[{value.key!r}], which must be {value.size} "
            f"number{'s' * (value.size > 1)}. To observe several, return them from reset() too."
        )


def names_given(key: str, names: Any) -> list[str] | None:
    """One name alone needs no brackets."""
    if names is None:
        return None
    if isinstance(names, np.ndarray):
        names = names.tolist()
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, Sequence) or not all(
        isinstance(name, str | int) and str(name) for name in names
    ):
        raise PisrlError(f"domain.{key}={names} must be a list of names, as in [level,flow].")
    texts = [str(name) for name in names]
    if twice := [name for name in texts if texts.count(name) > 1]:
        raise PisrlError(f"domain.{key} holds {twice[0]!r} twice. Give each name once.")
    return texts


def check_names(key: str, names: Sequence[str], *counts: int) -> None:
    if names and len(names) not in counts:
        raise PisrlError(
            f"domain.{key} has {len(names)} names for {counts[0]} values. Give one for each."
        )


def limits_given(limits: Any) -> Limits:
    """In plain values, with positions as text, as JSON would make them."""
    check_type("domain.limits", limits, Mapping | None, "by name, as in domain.limits.x=[0,null]")
    return {
        str(key): checked_range(f"domain.limits.{key}", it) for key, it in (limits or {}).items()
    }


def checked_range(key: str, sides: Any) -> list[float | None]:
    pair = list(sides) if isinstance(sides, Sequence | np.ndarray) else []
    if len(pair) == 2 and all(isinstance(it, Real | None) for it in pair):
        low = -math.inf if pair[0] is None else float(pair[0])
        high = math.inf if pair[1] is None else float(pair[1])
        if low < high and (math.isfinite(low) or math.isfinite(high)):
            return [side if math.isfinite(side) else None for side in (low, high)]
    raise PisrlError(
        f"{key}={sides} must be [low, high] with low below high. One side may be "
        "null (None in Python), as in [0,null]."
    )


def _float32(limit: float | None, open_side: float) -> float:
    if limit is None:
        return open_side
    return float(np.float32(np.clip(limit, -spaces.FLOAT32_MAX, spaces.FLOAT32_MAX)))


def _info_value(key: str, first_info: Any, limit: list[float | None] | None) -> InfoValue:
    if not isinstance(first_info, Mapping) or key not in first_info:
        low, high = limit or (None, None)
        return InfoValue(key, 1, max(low or 0.0, 0.0) + min(high or 0.0, 0.0))  # nearest to 0
    try:
        numbers = flatten(first_info[key])
    except (TypeError, ValueError):
        numbers = np.array([])
    if numbers.dtype.kind not in "fiub" or not numbers.size:
        raise PisrlError(
            f"info[{key!r}] is {first_info[key]!r:.60}, but only numbers can be observed. Leave "
            "it out of domain.observe_info and domain.limits; a teacher can still ask for info."
        )
    return InfoValue(key, numbers.size, None)
