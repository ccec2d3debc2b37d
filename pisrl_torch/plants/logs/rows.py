"""The data that a reader returns, and its remarks for the user."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Self

import numpy as np


@dataclass
class Report:
    remarks: list[str] = field(default_factory=list)
    # The first example of each kind of reason for leaving rows out.
    causes: dict[str, str] = field(default_factory=dict)
    left_out: int = 0

    def say(self, remark: str) -> None:
        if remark not in self.remarks:
            self.remarks.append(remark)

    def give_reason(self, kind: str, example: str) -> None:
        self.causes.setdefault(kind, example)

    def cases(self) -> str:
        return "; ".join(list(self.causes.values())[:4])


def first_index(flags: np.ndarray) -> list[int]:
    """The first index at which `flags` is set, if there is one."""
    return [int(flags.argmax())] if flags.any() else []


class Clock(NamedTuple):
    times: np.ndarray  # [rows] float64, NaN where a stamp is unreadable
    name: str
    # Dates are in seconds too. A number is a time whose unit the log does not give.
    kind: Literal["dates", "seconds", "number", "steps"]
    # The days, counted from 1970, on which stamps in local time may change with daylight saving.
    changeovers: tuple[int, ...] = ()


class Signal(NamedTuple):
    """A wanted column or tag."""

    name: str
    unit: str = ""
    unit_in_cells: bool = False
    first_blank: str = ""  # where its first empty cell is, for a message
    slower: bool = False  # it is known to be sampled less often than there are rows


class Rows(NamedTuple):
    values: np.ndarray  # [rows, observation + action, and 1 with rewards] float32, NaN for none
    blank: np.ndarray  # like `values`, bool: nothing is stored, as opposed to a bad value
    signals: tuple[Signal, ...]
    episodes: np.ndarray | None = None  # [rows] labels of any type, which change with the episode
    clock: Clock | None = None

    @property
    def time(self) -> Clock:
        """The clock of rows that are known to have one."""
        assert self.clock is not None
        return self.clock

    def at(self, times: np.ndarray) -> Self:
        return self._replace(clock=self.time._replace(times=times))

    def take(self, index: np.ndarray | slice) -> Self:
        return self._replace(
            values=self.values[index],
            blank=self.blank[index],
            episodes=None if self.episodes is None else self.episodes[index],
            clock=self.clock and self.clock._replace(times=self.clock.times[index]),
        )

    def new_episode(self) -> np.ndarray:
        """[rows - 1] bool: the next row begins another episode."""
        if self.episodes is None:
            return np.zeros(max(len(self.values) - 1, 0), bool)
        return np.asarray(self.episodes[1:] != self.episodes[:-1])

    def episode_numbers(self) -> np.ndarray:
        """[rows]: from 0, rising by one with each new episode."""
        return np.append(0, np.cumsum(self.new_episode()))
