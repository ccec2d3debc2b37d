"""Which columns of a log are wanted, and what the others are for."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple, Self

from pisrl_torch.errors import PisrlError

MOST_BYTES = 2_000_000_000
MOST_ROWS = 20_000_000
UNIT = re.compile(r"\s*(\[[^\[\]]*\]|\(([^()]|\([^()]*\))*\)|\{[^{}]*\}|\s/\s.+)\s*$")


def check_bytes(size: int, verb: str = "takes") -> None:
    if size > MOST_BYTES:
        raise PisrlError(
            f"it {verb} {size:,} bytes, and the limit is {MOST_BYTES:,}. Keep fewer rows or "
            "columns."
        )


def check_rows(rows: int) -> None:
    if rows > MOST_ROWS:
        raise PisrlError(
            f"it has {rows:,} rows, and the limit is {MOST_ROWS:,}. Export a shorter time."
        )


def plain(name: str) -> str:
    """A name without the case, spacing and punctuation in which people differ."""
    return re.sub(r"[\s_.#\[\]\ufeff-]", "", unicodedata.normalize("NFKC", name).casefold())


def without_unit(name: str) -> str:
    """The plain form of x in `x [m]`, `x (m)`, `x {m}` or `x / m`."""
    return plain(UNIT.sub("", unicodedata.normalize("NFKC", name[:200])))


def places_of(name: str, header: Sequence[str]) -> list[int]:
    """Where `name` stands. An exact match wins, so that v and V can be told apart."""
    exact = [place for place, found in enumerate(header) if found.strip() == name.strip()]
    return (
        exact
        or [place for place, found in enumerate(header) if plain(found) == plain(name)]
        or [place for place, found in enumerate(header) if without_unit(found) == plain(name)]
    )


class Wanted(NamedTuple):
    """The columns of the observation, the action, the reward or the episode."""

    key: str  # the setting that names them
    names: tuple[str, ...]
    size: int  # how many values the system has
    prefix: str | None  # of the standard names, or None if the user gave others

    @classmethod
    def of(cls, key: str, prefix: str, names: Sequence[str] | None, size: int) -> Self:
        if names is None:
            return cls(key, tuple(f"{prefix}_{i}" for i in range(size)), size, prefix)
        given = tuple(map(str, names.split(",") if isinstance(names, str) else names))
        if not given or len(set(given)) < len(given):
            raise PisrlError(f"{key}={list(given)} must name each column once.")
        return cls(key, given, size, None)

    def locate(self, header: Sequence[str]) -> list[int]:
        """The place of each name in `header`."""
        found = [places_of(name, header) for name in self.names]
        for name, places in zip(self.names, found, strict=True):
            if not places:
                raise PisrlError(
                    f"there is no column {name} among {list(header)!r:.300}. Add it, or name the "
                    f"columns with {self.key}=[first,second,...]. Without a header, give their "
                    "positions, counted from 0. A log with a row for each "
                    "tag and time needs a header such as tag,time,value."
                )
            if len(places) > 1:
                raise PisrlError(
                    f"columns {places[0] + 1} and {places[1] + 1} are both named {name}. "
                    "Rename or remove one."
                )
        if self.prefix and places_of(surplus := f"{self.prefix}_{self.size}", header):
            raise PisrlError(
                f"there is a column {surplus}, but this system's end at {self.names[-1]}. If the "
                f"log is of this system, name the columns to use with {self.key}."
            )
        return [places[0] for places in found]

    def check_size(self, columns: int) -> None:
        if columns != self.size:
            raise PisrlError(
                f"{self.key} comes to {columns} columns, but the system needs {self.size}. "
                "Name one for each value, in the system's order."
            )


class Columns(NamedTuple):
    """All that is asked of a log."""

    observations: Wanted
    actions: Wanted
    # A column's name, None for the usual one if the log has it, or False for none.
    rewards: str | bool | None = None
    episodes: str | bool | None = None
    dt: float | None = None  # the system's sample time in seconds

    @property
    def numbers(self) -> list[str]:
        return [*self.observations.names, *self.actions.names]

    @property
    def required(self) -> list[str]:
        named = [name for name in (self.rewards, self.episodes) if isinstance(name, str)]
        return [*self.numbers, *named]

    @property
    def positions(self) -> list[int]:
        """The required names as positions, if all of them can be."""
        names = [name.strip() for name in self.required]
        return list(map(int, names)) if all(map(str.isdecimal, names)) else []

    def check_sizes(self) -> None:
        for group in (self.observations, self.actions):
            group.check_size(len(group.names))

    def among(self, header: Sequence[str]) -> tuple[list[Wanted], Wanted | None]:
        """The groups of numbers to read under `header`, and the episodes."""
        rewards = _optional("reward", self.rewards, header)
        groups = [self.observations, self.actions, *([rewards] if rewards else [])]
        return groups, _optional("episode", self.episodes, header)


def _optional(usual: str, given: str | bool | None, header: Sequence[str]) -> Wanted | None:
    if given is None:
        given = next((name for name in (usual, f"{usual}s") if places_of(name, header)), None)
    return Wanted(f"demo_{usual}s", (given,), 1, None) if isinstance(given, str) else None
