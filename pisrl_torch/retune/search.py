"""Safe Bayesian optimisation of gains on the plant itself: PI-SRL in the space of parameters.

Gaussian processes model the return, the travel and the peak of each limited value, as in SafeOpt
(Sui and others, 2015). Each candidate maximises an upper confidence bound in a trust region around
the best gains so far, which take over if it leaves the known space. A point holds the logarithms of
the factors on the teacher's gains.
"""

import math
from typing import NamedTuple

import numpy as np

from pisrl_torch.control.model import Record
from pisrl_torch.control.tuning import Controller, Tuning
from pisrl_torch.core.arrays import Array
from pisrl_torch.core.state import saved_as
from pisrl_torch.retune.gaussian_process import GaussianProcess, Inputs
from pisrl_torch.retune.known_space import KnownSpace
from pisrl_torch.retune.window_scores import window_scores

# The trust region's radius, as the root mean square of a step between points.
FIRST_RADIUS, MIN_RADIUS, MAX_RADIUS, RADIUS_AFTER_FAILURE = 0.35, 0.1, 0.45, 0.15
GROWTH, DECAY = 1.2, 0.9  # after a new best, and after any other candidate
SAMPLES = 600  # in the trust region, of which the most promising is the next candidate
SEED_EPISODES = 4  # candidates on one seed
# Beyond the known space, as a share of each value's range. A harmless fall-back doubles it.
MIN_MARGIN, FIRST_MARGIN, MAX_MARGIN = 0.25, 1.0, 2.0
MOVING = 0.8  # of the steps: a value that changes less often, such as a target, has no such margin
# Standard deviations that are added to a candidate's return, and taken off the best's.
OPTIMISM, PESSIMISM = 1.0, 0.3
TRAVEL_CAUTION, LIMIT_CAUTION = 1.0, 2.5  # standard deviations by which a candidate keeps a bound
TRAVEL_SLACK, LIMIT_SLACK = 0.95, 0.9  # the share of each bound that is used
OUTLIER = 3.0  # median differences: no return counts as lower, so that one does not hide the rest
MIN_SHARE = 0.9  # of an episode that gains must have played, to become the best
PATIENCE, NEGLIGIBLE = 4, 0.01  # episodes in a row that promise less than this share of the gain
MAX_EPISODES, EPISODES_PER_GAIN = 150, 15


@saved_as("retune_history", "points fallbacks shares seeds returns failed travels lows highs")
class History(NamedTuple):
    """A row for each episode. The first four fields are those of `Inputs`."""

    points: Array
    fallbacks: Array
    shares: Array
    seeds: Array  # the number of the run's first episode on that seed
    returns: Array
    failed: Array
    travels: Array  # in a step
    lows: Array  # [episodes, observation]
    highs: Array

    @property
    def by_teacher(self) -> Array:
        return np.count_nonzero(self.points, axis=1) == 0

    @property
    def failed_points(self) -> Array:
        return self.points[self.failed & ~self.by_teacher]

    def return_model(self) -> GaussianProcess:
        """A failure or a collapse counts as a low return, but not as an outlier."""
        returns, lived = self.returns, ~self.failed
        if lived.any():
            usual = np.full(len(returns), np.median(returns[lived]))
            for own in self.seeds == np.unique(self.seeds)[:, None]:
                if own.sum() > 1 and (own & lived).any():
                    usual[own] = returns[own & lived][0]
            differences = abs(returns - usual)[lived & (returns != usual)]
            floor = usual - OUTLIER * (np.median(differences) if len(differences) else 1.0)
            returns = np.where(lived, np.maximum(returns, floor), floor)
        inputs = Inputs(*self[:4])._replace(shares=np.where(lived, self.shares, 1.0))
        return GaussianProcess(inputs, returns)


class Constraints:
    """The travel and each limit: a model, and how far it may rise above the teacher's value."""

    def __init__(self, history: History, max_travel: float, known: KnownSpace) -> None:
        inputs, whole = Inputs(*history[:4]), ~history.failed | history.by_teacher
        # An unstable loop travels so far that it would hide the slope near the bound.
        ceiling = history.travels[history.by_teacher].max() * max(max_travel, 2) ** 2
        travels = np.log(history.travels[whole].clip(max=ceiling))
        model = GaussianProcess(Inputs(*(it[whole] for it in inputs)), travels)
        self._models = [(model, math.log(TRAVEL_SLACK * max_travel), TRAVEL_CAUTION)]
        for at, side, limit in known.limits:
            peaks = (history.highs if side > 0 else -history.lows)[:, at]
            lived = peaks[history.by_teacher & ~history.failed]
            if len(lived) and (room := LIMIT_SLACK * (limit - lived.max())) > 0:
                # The candidate caused the peak, even if the fallback had the rest of the episode.
                model = GaussianProcess(inputs._replace(fallbacks=inputs.points), peaks)
                self._models.append((model, room, LIMIT_CAUTION))

    def violation(self, points: Array, cautious: bool) -> Array:
        """[points]: by how much the worst bound is exceeded, as a share of its room, or 0."""
        worst = np.zeros(len(points))
        for model, room, caution in self._models:
            mean, std = model.difference(points, np.zeros(points.shape[1]))
            worst = np.maximum(worst, (mean + cautious * caution * std - room) / (abs(room) + 1e-9))
        return worst


@saved_as(
    "retune_search",
    "teacher max_travel horizon records moving history episodes best previous_best candidate",
    "radius margin played idle seed seed_plays unused_seeds repeats deterministic",
)
class Search:
    def __init__(
        self,
        teacher: Controller,
        max_travel: float,
        horizon: int,
        records: list[Record],
        failures: list[bool],
        episodes: int,
    ) -> None:
        """max_travel: as a multiple of the teacher's, whose episodes `records` are.
        episodes: those that the run has played so far, of which `records` are the first.
        """
        self.teacher, self.max_travel, self.horizon = teacher, max_travel, horizon
        self.best = self.previous_best = np.zeros(teacher.gain_count)
        self.candidate = self.best + FIRST_RADIUS  # a cautious controller's gains are mostly low
        self.radius, self.margin, self.played, self.idle = FIRST_RADIUS, FIRST_MARGIN, 0, 0
        self.episodes, self.records = episodes, list(records)  # a record for each row of `history`
        changes = np.concatenate([np.diff(it.observations, axis=0) for it in records])
        self.moving = np.flatnonzero((changes != 0).mean(axis=0) > MOVING).tolist()
        first = records[0].observations
        self.deterministic = all(np.array_equal(it.observations, first) for it in records)
        rows = [
            self._row(record, failed, 1.0, self.best, self.best, 0 if self.deterministic else seed)
            for seed, (record, failed) in enumerate(zip(records, failures, strict=True))
        ]
        self.history = History(*map(np.concatenate, zip(*rows, strict=True)))
        self.repeats = True  # until a seed gives another start than before
        # The teacher's seeds come first, as it has played them. The lowest return shows the most.
        order = self.history.seeds[np.argsort(self.history.returns)].tolist()
        self.unused_seeds = [seed for seed in order if not failures[seed]]
        self._change_seed()

    @property
    def is_over(self) -> bool:
        most = min(EPISODES_PER_GAIN * (len(self.best) + 1), MAX_EPISODES)
        return self.played >= most or self.idle >= PATIENCE + len(self.best)

    @property
    def controller(self) -> Controller | None:
        """The best so far, unless that is the teacher."""
        return self._with(self.best) if self.best.any() else None

    def plan(self, known: KnownSpace) -> tuple[Tuning, int]:
        """The next episode's controller, and how many episodes ago its seed was first played."""
        point, fallback = self._next_points
        if self._opens_seed:
            envelope = known.envelope(math.inf, ())
        else:
            travel = self.history.travels[self.history.by_teacher].max() * self.horizon
            envelope = known.envelope(self.margin, self.moving, 2 * self.max_travel * travel)
        tuning = Tuning(self._with(point), self._with(fallback), envelope=envelope)
        return tuning, (self.episodes - self.seed) * self.repeats

    def learn(
        self,
        record: Record,
        failed: bool,
        share: float,
        known: KnownSpace,
        rng: np.random.Generator,
    ) -> None:
        """`share` is that of the steps before the fallback took over."""
        opened, points, start = self._opens_seed, self._next_points, record.observations[0]
        for earlier in np.flatnonzero(self.history.seeds == self.seed)[:1].tolist():
            self.repeats &= np.array_equal(start, self.records[earlier].observations[0])
        row = self._row(record, failed, share, *points, self.seed)
        self.history = History(*map(np.concatenate, zip(self.history, row, strict=True)))
        self.records.append(record)
        if not self.repeats:
            self.history = self.history._replace(seeds=np.arange(len(self.records)))
        self.played, self.episodes = self.played + 1, self.episodes + 1
        self.seed_plays += 1
        if failed or share < 1:
            self.margin = MIN_MARGIN if failed else min(2 * self.margin, MAX_MARGIN)
        if not self.history.by_teacher.all():
            scored = self.history
            if not self.repeats:
                scored = scored._replace(returns=window_scores(self.records, scored.points))
            returns = scored.return_model()
            constraints = Constraints(self.history, self.max_travel, known)
            if not np.array_equal(best := self._best_played(returns, constraints), self.best):
                self.previous_best, self.best = 0 * best if failed else self.best, best
            if not opened:
                self.radius *= GROWTH if np.array_equal(best, self.candidate) else DECAY
            most = RADIUS_AFTER_FAILURE if len(self.history.failed_points) else MAX_RADIUS
            # Where seeds do not repeat, the effect of a small step is lost in the noise.
            self.radius = min(max(self.radius, MIN_RADIUS), most) if self.repeats else most
            self._choose_candidate(returns, constraints, rng)
        if not self.deterministic and (self.seed_plays > SEED_EPISODES or (opened and failed)):
            self._change_seed()

    @property
    def _opens_seed(self) -> bool:
        """The best gains play first on each seed, so that the candidates compare with them."""
        return self.repeats and self.seed_plays == 0

    @property
    def _next_points(self) -> tuple[Array, Array]:
        """The next episode's gains and their fallback."""
        return (self.best, self.previous_best) if self._opens_seed else (self.candidate, self.best)

    def _change_seed(self) -> None:
        self.seed = self.unused_seeds.pop(0) if self.unused_seeds else self.episodes
        self.seed_plays = int(self.seed < self.episodes and not self.best.any())

    def _with(self, point: Array) -> Controller:
        return self.teacher.scaled(np.exp(point)) if point.any() else self.teacher

    def _row(
        self, record: Record, failed: bool, share: float, point: Array, fallback: Array, seed: int
    ) -> History:
        seen, rewards = record.observations, record.rewards
        assert rewards is not None
        travel = abs(np.diff(record.actions, axis=0)).sum() / len(rewards) + 1e-30
        # The first steps weigh more than their number, as they hold the start's transient.
        inputs = point, fallback, max(share, 0.5), seed
        outcome = rewards.sum(), failed, travel, seen[1:].min(0), seen[1:].max(0)
        return History(*(np.array([it]) for it in (*inputs, *outcome)))

    def _best_played(self, returns: GaussianProcess, constraints: Constraints) -> Array:
        """Of the gains that have played a whole episode, never failed, and keep the bounds."""
        history, points = self.history, self.history.points
        whole = history.shares >= MIN_SHARE
        # [episodes]: the teacher's travel on the same seed, or 0 if it has not played that one.
        paired = (history.seeds[:, None] == history.seeds) & history.by_teacher & ~history.failed
        bounds = TRAVEL_SLACK * self.max_travel * (paired * history.travels).max(1)
        refuted = history.failed | (whole & (bounds > 0) & (history.travels > bounds))
        eligible = whole & ~((points[:, None] == points).all(2) @ refuted)
        eligible &= constraints.violation(points, cautious=False) == 0
        mean, std = returns.difference(points, 0 * self.best)
        lower = np.where(eligible | history.by_teacher, mean - PESSIMISM * std, -np.inf)
        return points[lower.argmax()]

    def _choose_candidate(
        self, returns: GaussianProcess, constraints: Constraints, rng: np.random.Generator
    ) -> None:
        best, steps = self.best, rng.standard_normal((SAMPLES, len(self.best)))
        lengths = (
            self.radius * math.sqrt(len(best)) * rng.uniform(0.3, 1.3, (SAMPLES, 1)).clip(0, 1)
        )
        steps *= lengths / np.linalg.norm(steps, axis=1, keepdims=True)
        violation = constraints.violation(best + steps, cautious=True)
        for away in self.history.failed_points - best:  # at most half way to gains that failed
            violation += (steps @ away / (away @ away + 1e-30) - 0.5).clip(0)
        mean, std = returns.difference(best + steps, best)
        upper, gained = mean + OPTIMISM * std, returns.difference(best[None], 0 * best)[0][0]
        chosen = np.lexsort((-upper, violation))[0]
        self.candidate = best + steps[chosen]
        self.idle = self.idle + 1 if upper[chosen] < NEGLIGIBLE * gained else 0
