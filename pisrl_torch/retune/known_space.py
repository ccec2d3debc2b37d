"""Where episodes of learning may go, from the states that were survived and the limits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pisrl_torch.control.model import Record
from pisrl_torch.control.tuning import LOOKAHEAD, Envelope
from pisrl_torch.core.arrays import Array
from pisrl_torch.core.state import saved_as
from pisrl_torch.plants.base import Spec
from pisrl_torch.retune.identification import Regression

LIMIT_ROOM = 0.6  # the share of the way from the survived states to a limit that may be used
MOST_CAUSES = 2  # of one failure


@saved_as("retune_fence", "position side limit")
class Fence(NamedTuple):
    """side * value must stay below limit."""

    position: int
    side: int
    limit: float

    def nearest(self, record: Record) -> float:
        return float((self.side * record.observations[1:, self.position]).max())


@saved_as("retune_known_space", "low high ahead_low ahead_high fences")
class KnownSpace:
    def __init__(self, spec: Spec) -> None:
        self.low = self.ahead_low = np.full(spec.observation_size, np.inf)
        self.high = self.ahead_high = -self.low
        self.fences = [
            Fence(at, side, side * limit)
            for at, *sides in spec.limits
            for side, limit in zip((-1, 1), sides, strict=True)
            if limit is not None
        ]

    def add(self, record: Record, failed: bool) -> None:
        if failed:
            self._fence_off(record.observations)
            return
        seen = record.observations
        ahead = np.vstack([seen, seen[1:] + LOOKAHEAD * np.diff(seen, axis=0)])
        self.low, self.high = np.minimum(self.low, seen.min(0)), np.maximum(self.high, seen.max(0))
        self.ahead_low = np.minimum(self.ahead_low, ahead.min(0))
        self.ahead_high = np.maximum(self.ahead_high, ahead.max(0))

    def envelope(self, leeway: float, watched: Sequence[int], travel: float = np.inf) -> Envelope:
        """leeway: how far beyond the survived states, as a share of their range. It may be inf.
        watched: the positions that this holds for. Fences hold for any.
        """
        edges = {side: np.full(len(self.low), np.inf) for side in (-1, 1)}  # of side * value
        ahead = {-1: -self.ahead_low, 1: self.ahead_high}
        if not np.isfinite(self.low).all():  # every episode has failed
            return Envelope(-edges[-1], edges[1], travel)
        for side, edge in edges.items():
            edge[list(watched)] = (ahead[side] + leeway * (self.high - self.low + 1e-30))[
                list(watched)
            ]
        for at, side, limit in self.fences:
            survived = max(side * self.low[at], side * self.high[at])
            room = survived + LIMIT_ROOM * (limit - survived)
            edges[side][at] = min(edges[side][at], max(room, min(ahead[side][at], limit)))
        return Envelope(-edges[-1], edges[1], travel)

    def _fence_off(self, seen: Array) -> None:
        """Lays a failure on the values that were furthest beyond all that was survived."""
        if any(side * seen[-1, at] > limit for at, side, limit in self.fences):
            return
        low, high = np.minimum(self.low, seen[:-1].min(0)), np.maximum(self.high, seen[:-1].max(0))
        beyond = np.maximum(self.low - seen[-1], seen[-1] - self.high) / (high - low + 1e-30)
        beyond[(low <= seen[-1]) & (seen[-1] <= high)] = 0  # it had been there and lived
        for at in np.argsort(-beyond)[:MOST_CAUSES].tolist():
            if 0 < beyond[at] < np.inf and beyond[at] >= beyond.max() / 2:
                side = 1 if seen[-1, at] > high[at] else -1
                self.fences.append(Fence(at, side, float(max(side * low[at], side * high[at]))))


def moved_by_actions(records: Sequence[Record]) -> list[int]:
    """The positions of the observed values that answer to the actions."""
    positions = range(records[0].observations.shape[1])
    return [at for at in positions if Regression(records, at).is_moved_by_actions()]
