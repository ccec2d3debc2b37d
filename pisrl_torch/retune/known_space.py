"""Where episodes of learning may go, from the states that were survived and from the limits."""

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
LAST_STEP_SHARE = 0.25  # a learned limit lies so far from the survived states to the failed one
MAX_CAUSES = 2  # values that one failure sets a limit on
SYMMETRIC = 0.15  # of its width: a range whose middle is nearer to 0 gets a limit on both sides


@saved_as("retune_limit", "position side limit")
class Limit(NamedTuple):
    """side * observation[position] must stay below limit."""

    position: int
    side: int
    limit: float


@saved_as("retune_known_space", "low high limits")
class KnownSpace:
    def __init__(self, spec: Spec) -> None:
        # [2, observation]: of each value, and of its extrapolation by LOOKAHEAD.
        self.low = np.full((2, spec.observation_size), np.inf)
        self.high = -self.low
        self.limits = [
            Limit(at, side, side * limit)
            for at, *sides in spec.limits
            for side, limit in zip((-1, 1), sides, strict=True)
            if limit is not None
        ]

    def add(self, record: Record, failed: bool) -> None:
        seen = record.observations
        if failed:
            self._learn_limits(seen)
            return
        parts = seen, np.vstack([seen, seen[1:] + LOOKAHEAD * np.diff(seen, axis=0)])
        self.low = np.minimum(self.low, [it.min(0) for it in parts])
        self.high = np.maximum(self.high, [it.max(0) for it in parts])

    def envelope(self, margin: float, positions: Sequence[int], travel: float = np.inf) -> Envelope:
        """margin: how far beyond the survived states, as a share of their range. It may be inf.
        positions: of the values that this holds for. Limits hold for any.
        """
        known = {-1: -self.low, 1: self.high}  # of side * value, as are the edges
        edges = {side: np.full(self.low.shape, np.inf) for side in known}
        if np.isfinite(self.low).all():  # or else every episode has failed
            widening = margin * (self.high[0] - self.low[0] + 1e-30)
            for side, edge in edges.items():
                edge[1, list(positions)] = (known[side][1] + widening)[list(positions)]
            for at, side, limit in self.limits:
                survived, predicted = known[side][:, at]
                room = LIMIT_ROOM * (limit - survived)
                # A value that rises fast and stops is predicted beyond its limit, without harm.
                own = survived + room, max(survived + room, predicted + room * (predicted >= limit))
                edges[side][:, at] = np.minimum(edges[side][:, at], own)
        return Envelope(-edges[-1], edges[1], travel)

    def _learn_limits(self, seen: Array) -> None:
        """Attributes a failure to the values that were furthest beyond all that was survived."""
        last = seen[-1]
        if any(side * last[at] > limit for at, side, limit in self.limits):
            return
        low = np.minimum(self.low[0], seen[:-1].min(0))
        high = np.maximum(self.high[0], seen[:-1].max(0))
        beyond = np.maximum(self.low[0] - last, last - self.high[0]) / (high - low + 1e-30)
        beyond[(low <= last) & (last <= high)] = 0  # this episode had been there and went on
        for at in np.argsort(-beyond)[:MAX_CAUSES].tolist():
            if 0 < beyond[at] < np.inf and beyond[at] >= beyond.max() / 2:
                side, survived = (1, high[at]) if last[at] > high[at] else (-1, -low[at])
                limit = float(survived + LAST_STEP_SHARE * (side * last[at] - survived))
                self.limits.append(Limit(at, side, limit))
                if abs(low[at] + high[at]) / 2 < SYMMETRIC * (high[at] - low[at]):
                    self.limits.append(Limit(at, -side, max(limit, -low[at], high[at])))


def moved_by_actions(records: Sequence[Record]) -> list[int]:
    """The positions of the observed values that respond to the actions."""
    positions = range(records[0].observations.shape[1])
    return [at for at in positions if Regression(records, at).is_moved_by_actions()]
