"""The case base (Definition 2): the single owner of a run's cases."""

from typing import Any

import torch
from torch import Tensor

from pisrl_torch.core.state import saved_as


@saved_as("case_base", "scale size=_size next_serial=_next_serial columns=_columns")
class CaseBase:
    """Cases as rows of CPU tensors. Write to any column but `states`; indexes derive from that.

    Distances (Equation 1) are taken between keys, which are `states * scale` in float32.

    scale: [observation], by which states are multiplied.
    action_size: the length of an action.
    """

    def __init__(self, scale: Tensor, action_size: int) -> None:
        self.scale = scale.float()  # [observation]
        self._size = 0
        self._next_serial = 0
        self._columns = {
            "states": torch.empty(0, len(scale)),
            "actions": torch.empty(0, action_size),
            "values": torch.empty(0),
            "uses": torch.empty(0),
            "dangers": torch.empty(0),
            "serials": torch.empty(0, dtype=torch.int64),
        }

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, column: str) -> Tensor:
        return self._columns[column][: self._size]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_columns": {name: self[name] for name in self._columns}}

    @property
    def states(self) -> Tensor:
        """[cases, observation]"""
        return self["states"]

    @property
    def actions(self) -> Tensor:
        """[cases, action]"""
        return self["actions"]

    @property
    def values(self) -> Tensor:
        """[cases]"""
        return self["values"]

    @property
    def uses(self) -> Tensor:
        """[cases]: how often each was retrieved."""
        return self["uses"]

    @property
    def dangers(self) -> Tensor:
        """[cases]: from 0 to 1, how strongly each is tied to a failure."""
        return self["dangers"]

    @property
    def serials(self) -> Tensor:
        """[cases]: never reused, so an index finds the rows that changed by comparing them."""
        return self["serials"]

    def keys(self, rows: Tensor | slice = slice(None)) -> Tensor:
        """Returns [rows, observation]: the scaled states of `rows`, by default of all."""
        return self.states[rows] * self.scale

    def add_column(self, name: str, content: Tensor) -> None:
        """Adds the column `name`, which starts as `content` [cases, ...]."""
        column = content.new_empty(len(self._columns["states"]), *content.shape[1:])
        column[: self._size] = content
        self._columns[name] = column

    def add(self, states: Tensor, actions: Tensor, **columns: Tensor) -> None:
        """Appends `states` [n, observation] and `actions` [n, action]. Other `columns` [n, ...]
        that are not given start at zero."""
        start, end = self._size, self._size + len(states)
        if end == start:
            return
        if end > len(self._columns["states"]):
            self._reserve(end + end // 4)
        serials = torch.arange(self._next_serial, self._next_serial + len(states))
        given = {**columns, "states": states, "actions": actions, "serials": serials}
        for name, column in self._columns.items():
            column[start:end] = given.get(name, 0)
        self._size = end
        self._next_serial += len(states)

    def remove(self, rows: Tensor) -> None:
        """Drops distinct `rows`. The last cases fill the holes, so all others keep their row."""
        end = self._size - len(rows)
        survives = torch.ones(len(rows), dtype=torch.bool)
        survives[rows[rows >= end] - end] = False
        holes, movers = rows[rows < end], end + survives.nonzero()[:, 0]
        for column in self._columns.values():
            column[holes] = column[movers]
        self._size = end

    def copy(self) -> "CaseBase":
        """Returns a case base with the same rows, which shares only `scale` with this one."""
        duplicate = CaseBase(self.scale, self.actions.shape[1])
        duplicate._size, duplicate._next_serial = self._size, self._next_serial
        duplicate._columns = {name: self[name].clone() for name in self._columns}
        return duplicate

    def _reserve(self, capacity: int) -> None:
        for name, column in self._columns.items():
            larger = column.new_empty(capacity, *column.shape[1:])
            larger[: self._size] = column[: self._size]
            self._columns[name] = larger
