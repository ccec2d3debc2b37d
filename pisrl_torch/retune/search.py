"""Searches gains on the plant itself: PI-SRL in the space of parameters.

Gaussian processes model the return, the travel and the nearest approach to each fence, as in
SafeOpt (Sui and others, 2015). Each candidate is the most promising one in a trust region around
the best gains so far, which take over if it leaves the known space. A point is the logarithms of
the factors on the teacher's gains.
"""

import math
from typing import NamedTuple

import numpy as np

from pisrl_torch.control.model import Record
from pisrl_torch.control.tuning import LOOKAHEAD, Controller, Tuning
from pisrl_torch.core.arrays import Array
from pisrl_torch.core.state import saved_as
from pisrl_torch.retune.gaussian_process import GaussianProcess
from pisrl_torch.retune.known_space import KnownSpace, moved_by_actions

# The trust region, as the root mean square of a step between points.
FIRST_RADIUS, LEAST_RADIUS, MOST_RADIUS = 0.35, 0.1, 0.7
NOISY_RADIUS = 0.5  # the least where no seed repeats, as a smaller step would drown in luck
GROWTH, DECAY, RETREAT = 1.2, 0.9, 0.6  # after a new best, any other candidate, and a failure
CANDIDATES = 600
SEED_EPISODES = 5  # on one seed, of which the best gains play the first
# Of each value's known range. A harmless fall-back doubles it, and a failure sets it back.
LEAST_LEEWAY, FIRST_LEEWAY, MOST_LEEWAY = 0.25, 0.5, 2.0
# In standard deviations: for trying a candidate, for keeping it, and towards a bound.
OPTIMISM, SCEPTICISM, CAUTION = 0.7, 0.3, 1.0
FENCE_MARGIN = 0.1  # of the room between a fence and the nearest that the teacher came to it
DISASTER = 3.0  # usual differences: no episode counts as worse, so that one does not hide the rest
LEAST_ACTED = 0.9  # the share of an episode that gains must have played, to become the best
PATIENCE, NEGLIGIBLE = 4, 0.01  # episodes in a row that promise less than this share of the gain
MOST_EPISODES, EPISODES_PER_GAIN = 150, 15


@saved_as("retune_history", "points blends seeds totals failed acted travels lows highs contexts")
class History(NamedTuple):
    """A row for each episode."""

    points: Array  # [episodes, gains]
    blends: Array  # the same, with the fallback's weighed in by its share of the steps
    seeds: Array  # equal for episodes that had the same start and disturbances
    totals: Array
    failed: Array
    acted: Array  # the share of the steps before the fallback took over
    travels: Array  # in a step
    lows: Array  # [episodes, (as seen, carried forward as an envelope does), observation]
    highs: Array
    contexts: Array  # [episodes, any]: what an episode was dealt, whatever its gains

    @property
    def by_teacher(self) -> Array:
        return np.count_nonzero(self.points, axis=1) == 0

    def process(self, figures: Array) -> GaussianProcess:
        return GaussianProcess(self.blends, figures, self.seeds, self.contexts)

    def tempered_returns(self) -> Array:
        """With a failure or a collapse counted as bad, but not as very bad."""
        totals, lived = self.totals, ~self.failed
        if not lived.any():
            return totals
        usual = np.full(len(totals), np.median(totals[lived]))
        for own in self.seeds == np.unique(self.seeds)[:, None]:
            if own.sum() > 1 and (own & lived).any():
                usual[own] = totals[own & lived][0]
        differences = abs(totals - usual)[lived & (totals != usual)]
        floor = usual - DISASTER * (np.median(differences) if len(differences) else 1.0)
        return np.where(lived, np.maximum(totals, floor), floor)


class Bounds:
    """The travel and each fence: a process, and how far it may rise above the teacher's value."""

    def __init__(self, history: History, most_travel: float, known: KnownSpace) -> None:
        self._rooms = [(history.process(np.log(history.travels)), math.log(most_travel))]
        for at, side, limit in known.fences:
            for nearest in (history.highs if side > 0 else -history.lows)[:, :, at].T:
                lived = nearest[history.by_teacher & ~history.failed]
                if len(lived) and (room := (1 - FENCE_MARGIN) * (limit - lived.max())) > 0:
                    # The candidate went that far itself, even if the fallback had the rest.
                    process = history._replace(blends=history.points).process(nearest)
                    self._rooms.append((process, room))

    def excess(self, points: Array, caution: float) -> Array:
        """[points]: by how much the worst bound is broken, as a share of its room, or 0."""
        worst = np.zeros(len(points))
        for process, room in self._rooms:
            mean, spread = process.difference(points, np.zeros(points.shape[1]))
            worst = np.maximum(worst, (mean + caution * spread - room) / (abs(room) + 1e-9))
        return worst


@saved_as(
    "retune_search",
    "teacher most_travel horizon moved history played best safe next radius leeway idle",
    "start repeats age",
)
class Search:
    def __init__(
        self,
        teacher: Controller,
        most_travel: float,
        horizon: int,
        records: list[Record],
        failures: list[bool],
        follows_teacher: bool,
    ) -> None:
        """most_travel: as a multiple of the teacher's, whose episodes `records` are.
        follows_teacher: no episode lies between the last of those and the search.
        """
        self.teacher, self.most_travel, self.horizon = teacher, most_travel, horizon
        self.best = self.safe = np.zeros(teacher.gain_count)  # `safe` was the best before
        self.next = self.best + FIRST_RADIUS  # a cautious controller mostly wants more of all
        self.radius, self.leeway, self.played, self.idle = FIRST_RADIUS, FIRST_LEEWAY, 0, 0
        self.moved = moved_by_actions(records)
        alike = all(np.array_equal(it.observations, records[0].observations) for it in records)
        rows = [
            self._row(record, failed, 1.0, self.best, self.best, number * (not alike))
            for number, (record, failed) in enumerate(zip(records, failures, strict=True))
        ]
        self.history = History(*map(np.concatenate, zip(*rows, strict=True)))
        self.repeats = True  # until a seed gives another start than before
        self.start = records[-1].observations[0]  # of the present seed
        # The episodes that the present seed has had, or None if all episodes are alike.
        self.age = None if alike else int(follows_teacher and not failures[-1])

    @property
    def is_over(self) -> bool:
        most = min(EPISODES_PER_GAIN * (len(self.best) + 1), MOST_EPISODES)
        return self.played >= most or self.idle >= PATIENCE + len(self.best)

    @property
    def controller(self) -> Controller | None:
        """The best so far, unless that is the teacher."""
        return self._with(self.best) if self.best.any() else None

    def plan(self, known: KnownSpace) -> tuple[Tuning, int]:
        """The next episode's controller, and how many episodes back its seed was first played."""
        if self._opens_a_seed:
            envelope = known.envelope(math.inf, ())
            return Tuning(self._with(self.best), self._with(self.safe), envelope=envelope), 0
        history = self.history
        # A value that holds still within episodes, such as a target, is no doing of the gains.
        watched = np.flatnonzero((history.highs > history.lows)[:, 0].mean(axis=0) > 0.5).tolist()
        travel = 2 * self.most_travel * self.horizon * history.travels[history.by_teacher].max()
        envelope = known.envelope(self.leeway, watched, travel)
        tuning = Tuning(self._with(self.next), self._with(self.best), envelope=envelope)
        return tuning, (self.age or 0) * self.repeats

    def learn(
        self,
        record: Record,
        failed: bool,
        acted: float,
        known: KnownSpace,
        rng: np.random.Generator,
    ) -> None:
        """`acted` is the share of the steps before the fallback took over."""
        opened, start = self._opens_a_seed, record.observations[0]
        self.repeats &= opened or np.array_equal(start, self.start)
        seed = self.history.seeds[-1] + (opened or not self.repeats)
        points = (self.best, self.safe) if opened else (self.next, self.best)
        row = self._row(record, failed, acted, *points, seed)
        self.history = History(*map(np.concatenate, zip(self.history, row, strict=True)))
        self.start, self.played = start, self.played + 1
        self.age = None if self.age is None else (self.age + 1) % SEED_EPISODES
        if failed or acted < 1:
            self.leeway = LEAST_LEEWAY if failed else min(2 * self.leeway, MOST_LEEWAY)
        if self.history.by_teacher.all():
            return
        returns = self.history.process(self.history.tempered_returns())
        bounds = Bounds(self.history, self.most_travel, known)
        if not np.array_equal(best := self._best_so_far(returns, bounds), self.best):
            self.safe, self.best = 0 * best if failed else self.best, best
        if not opened:
            factor = RETREAT if failed else GROWTH if np.array_equal(best, self.next) else DECAY
            least = LEAST_RADIUS if self.repeats or self.history.failed.any() else NOISY_RADIUS
            self.radius = min(max(self.radius * factor, least), MOST_RADIUS)
        self._choose_next(returns, bounds, rng)

    @property
    def _opens_a_seed(self) -> bool:
        return self.repeats and self.age == 0

    @property
    def _crashes(self) -> Array:
        return self.history.points[self.history.failed & ~self.history.by_teacher]

    def _with(self, point: Array) -> Controller:
        return self.teacher.scaled(np.exp(point)) if point.any() else self.teacher

    def _row(
        self, record: Record, failed: bool, acted: float, point: Array, fallback: Array, seed: int
    ) -> History:
        seen, rewards = record.observations, record.rewards
        assert rewards is not None
        dealt = np.delete(seen, self.moved, axis=1)
        changes = abs(np.diff(dealt, axis=0))
        # A set-point or a load that jumps costs what the reward drops by, under any gains.
        jumps = (changes > 10 * np.median(changes, axis=0)).any(axis=1)
        drops = np.diff(rewards, append=rewards[-1])[jumps].sum()
        context = [rewards[0], rewards[0] + drops], seen[0], changes.sum(0), abs(dealt).mean(0)
        travel = abs(np.diff(record.actions, axis=0)).sum() / len(rewards) + 1e-30
        blend = point if failed else acted * point + (1 - acted) * fallback
        both = np.array([seen[1:], seen[1:] + LOOKAHEAD * np.diff(seen, axis=0)])
        figures = seed, rewards.sum(), failed, acted, travel, both.min(1), both.max(1)
        return History(
            *(np.array([it]) for it in (point, blend, *figures, np.concatenate(context)))
        )

    def _best_so_far(self, returns: GaussianProcess, bounds: Bounds) -> Array:
        history = self.history
        points, most = history.points, self.most_travel * history.travels[history.by_teacher].max()
        eligible = (bounds.excess(points, CAUTION / 2) == 0) & (history.acted >= LEAST_ACTED)
        eligible &= (history.travels <= most) & ~(points[:, None] == self._crashes).all(2).any(1)
        mean, spread = returns.difference(points, 0 * self.best)
        worth = np.where(eligible | history.by_teacher, mean - SCEPTICISM * spread, -np.inf)
        return points[worth.argmax()]

    def _choose_next(
        self, returns: GaussianProcess, bounds: Bounds, rng: np.random.Generator
    ) -> None:
        best, steps = self.best, rng.standard_normal((CANDIDATES, len(self.best)))
        lengths = self.radius * math.sqrt(len(best)) * rng.uniform(0.3, 1, (CANDIDATES, 1))
        steps *= lengths / np.linalg.norm(steps, axis=1, keepdims=True)
        broken = bounds.excess(best + steps, CAUTION)
        for away in self._crashes - best:  # no more than half way towards gains that failed
            broken += (steps @ away / (away @ away + 1e-30) - 0.5).clip(0)
        mean, spread = returns.difference(best + steps, best)
        promise, gained = mean + OPTIMISM * spread, returns.difference(best[None], 0 * best)[0][0]
        chosen = np.lexsort((-promise, broken))[0]
        self.next = best + steps[chosen]
        self.idle = self.idle + 1 if promise[chosen] < NEGLIGIBLE * gained else 0
