"""Which columns of a log to read, and how much of it."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple, Self

from pisrl_torch.errors import PisrlError

MOST_BYTES = 1_000_000_000
MOST_ROWS = 5_000_000


def check_rows(rows: int) -> None:
    if rows > MOST_ROWS:
        raise PisrlError(
            f"it has {rows:,} rows, and the limit is {MOST_ROWS:,}. Keep fewer episodes, or every "
            "n-th row: rows that lie close together make only one case anyway."
        )


def plain(name: str) -> str:
    """A name without the case, spacing and punctuation in which people differ."""
    return re.sub(r"[\s_.#\[\]\ufeff-]", "", unicodedata.normalize("NFKC", name).casefold())


def places_of(name: str, header: Sequence[str]) -> list[int]:
    """Where `name` stands. An exact match wins, so that v and V can be told apart."""
    exact = [place for place, found in enumerate(header) if found.strip() == name.strip()]
    return exact or [place for place, found in enumerate(header) if plain(found) == plain(name)]


class Wanted(NamedTuple):
    """The columns of the observation, or those of the action."""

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
                    f"columns with {self.key}=[first,second,...]."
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
