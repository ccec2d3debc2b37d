"""Exact search in plain torch: one matrix product for all runs, on any device."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pisrl_torch.search.base import CaseGroup, Search

ROUNDING = 4 * torch.finfo(torch.float64).eps  # of a score, per axis and unit of squared length


class KeyTable:
    """Keys of several case bases. Vacant slots lie at infinity.

    |key - query|^2 ranks as |key|^2 - 2 key . query does. That form cancels badly, so it is taken
    in float64 and about an origin among the keys.
    """

    def __init__(self, origins: Tensor, slots: int) -> None:
        """`origins` is [bases, axes], on the device."""
        bases, axes = origins.shape
        self._origins = origins.double()[:, None]
        self._keys = self._origins.new_zeros(bases, slots, axes)
        self._squares = self._origins.new_full((bases, 1, slots), torch.inf)

    def fill(self, base: int, keys: Tensor) -> None:
        """Put `keys` [n, axes] in the first slots of one base."""
        offsets = keys - self._origins[base]
        self._keys[base, : len(keys)] = offsets
        self._squares[base, 0, : len(keys)] = offsets.square().sum(1)

    def put(self, slot: int, keys: Tensor, wanted: Tensor) -> None:
        """Put `keys` [bases, axes] in one slot of the `wanted` [bases] bases."""
        offsets = (keys - self._origins[:, 0]).where(wanted[:, None], 0.0)
        self._keys[:, slot] = offsets
        self._squares[:, 0, slot] = offsets.square().sum(1).where(wanted, torch.inf)

    def candidates(self, queries: Tensor, slots: int | None = None) -> Tensor:
        """[bases, n, axes] -> [bases, n, 2]: the best slot and the first as good, or -1."""
        offsets = queries - self._origins
        scores = torch.baddbmm(
            self._squares[..., :slots], offsets, self._keys[:, :slots].mT, alpha=-2
        )
        least, best = scores.min(dim=2, keepdim=True)
        length = offsets.square().sum(2, keepdim=True)
        tied = scores <= least + ROUNDING * queries.shape[2] * (length + least.abs())
        first = tied.view(torch.uint8).argmax(dim=2, keepdim=True)
        return torch.cat([best, first], dim=2).where(least < torch.inf, -1)


class TorchSearch(Search):
    def __init__(self, device: torch.device) -> None:
        self._device = device

    def begin(self, groups: Sequence[CaseGroup], batch: int) -> None:
        self._bases = 1 if len(groups) == 1 else batch
        rows = [[0]] if len(groups) == 1 else [group.rows for group in groups]
        origins = torch.zeros(self._bases, len(groups[0].cases.scale))
        for group, bases in zip(groups, rows, strict=True):
            origins[bases] = group.cases.keys(slice(1))
        self._table = KeyTable(origins.to(self._device), max(len(s.cases) for s in groups))
        for group, bases in zip(groups, rows, strict=True):
            keys = group.cases.keys().to(self._device)
            for base in bases:
                self._table.fill(base, keys)

    def candidates(self, keys: Tensor, alive: Tensor) -> Tensor:
        return self._table.candidates(keys.unflatten(0, (self._bases, -1))).flatten(0, 1)
