"""Optimises the blocks on a replay, within bounds on sensitivity, travel and limited values."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from pisrl_torch.control.blocks import Blocks, Feedforward
from pisrl_torch.control.model import UNBOUNDED_SPAN, Model, path_between
from pisrl_torch.core.arrays import Array
from pisrl_torch.retune.margins import FrequencyResponse
from pisrl_torch.retune.objective import Objective
from pisrl_torch.retune.replay import Replay, Replayed

TRAVEL_FACTOR = 3.0  # times the teacher's
UNEVEN_TRAVEL = 1.5  # by default, one action may travel this much more than all of them may
OSCILLATING_PEAK = 3.0  # a sensitivity peak above which SIMC's travel is no reference
MIN_SAVING = 0.02  # the share of the cost that a block must save to be kept
SLACK = 0.03  # of the sensitivity peak and the travel, left for the model's error
LIMIT_MARGIN = 0.3  # of the room between a limit and the nearest that the teacher comes to it
REGULARISATION = 5e-4  # an L2 penalty that keeps parameters near the start if the cost ignores them
MAX_STEP = 4.0  # of each coordinate from the start: a factor of 55 on a gain
ITERATIONS = 40
DECOUPLING = 0.6  # the share of a static decoupler from which one optimisation starts
# The cost is scaled down, as the optimiser's first step is as long as the gradient.
COST_SCALE = 0.5
UNSTABLE = 10.0  # the cost and the violation of an unstable loop


def simc(model: Model, teacher: Blocks, slowness: float | Array = 1.0) -> Blocks:
    """Skogestad's PI rule (2003) for each loop, with tau_c = `slowness` [loop] dead times."""
    loops = []
    for action, loop in enumerate(teacher.loops):
        path = path_between(model, action, loop.measure)
        assert path is not None
        lag, delay = path.first_order()
        time = (1 + float(np.broadcast_to(slowness, len(teacher.loops))[action])) * delay
        kp = lag / path.gain / time
        loops.append(loop.with_gains(kp, kp / min(lag, 4 * time) / teacher.dt, 0.0, teacher.dt))
    return replace(teacher, loops=tuple(loops))


@dataclass(frozen=True)
class Candidate:
    blocks: Blocks
    cost: float
    margins: Array  # to each bound; negative where it is exceeded

    @property
    def keeps_bounds(self) -> bool:
        """As the user set them, without the slack."""
        return bool(self.margins.min() >= -SLACK)

    @property
    def rank(self) -> tuple[float, float]:
        """The violation of the bounds, and then the cost. Lower is better."""
        return max(-self.margins.min() - 0.1 * SLACK, 0.0), self.cost


class Tuner:
    def __init__(
        self,
        replay: Replay,
        objective: Objective,
        max_peak: float,
        travel_factor: float | None,
        limits: Sequence[tuple[int, int, float]] = (),
    ) -> None:
        """max_peak: the bound on each loop's sensitivity peak.
        travel_factor: the bound on travel, as a multiple of the teacher's. None allows 3
            times the teacher's in all, or SIMC's if that is more.
        limits: (position, side, limit) for each observed value that, times side, has a limit.
        """
        self._replay, self._objective = replay, objective
        self._model, self._teacher = replay.model, replay.teacher
        self._response = FrequencyResponse(replay.model, replay.teacher)
        self._max_peak = 1 + (max_peak - 1) * (1 - 2 * SLACK)
        baseline = replay(self._teacher.tables())
        spans = np.array([it.high - it.low for it in self._teacher.loops])
        self._shares = 1 / (spans if spans.max() < UNBOUNDED_SPAN else baseline.travel + 1e-30)
        self._max_travel = (travel_factor or TRAVEL_FACTOR) * self._travels(baseline)
        if travel_factor is None:
            rule = simc(self._model, self._teacher).tables()
            # Loops that are each tuned alone may oscillate together. That must not raise the bound.
            if self._response.peaks(rule).max() < OSCILLATING_PEAK:
                self._max_travel = np.maximum(self._max_travel, self._travels(replay(rule)))
            self._max_travel[1:] *= UNEVEN_TRAVEL
        self.travel_factor = float(self._max_travel[0] / self._travels(baseline)[0])
        self._teacher_cost = abs(objective(*baseline[1:])) + 1e-30
        self._limits = []  # each as (position, side, the furthest value, its scale)
        for at, side, limit in limits:
            values = side * baseline.observations[:, at]
            furthest = max(limit - LIMIT_MARGIN * (limit - values.max()), values.max())
            self._limits.append((at, side, furthest, np.ptp(values) + 1e-30))

    def tune(
        self, feedforward: bool = True, decoupler: bool = True, earlier: Blocks | None = None
    ) -> Blocks | None:
        """The best blocks, or None if none keep the bounds. Each extra block must save MIN_SAVING.

        feedforward, decoupler: whether such blocks may be added.
        earlier: a result on fewer records, which is one of the starts.
        """
        rules = [simc(self._model, self._teacher, 2.0**power) for power in range(10)]
        starts = sorted(map(self.evaluate, rules), key=lambda it: it.rank)[:1]
        known = replace(self._teacher, loops=(earlier or self._teacher).loops)
        if all(loop.kp and loop.ki for loop in known.loops):
            starts.append(self.evaluate(known))
        best = min(map(self._optimise, starts), key=lambda it: it.rank)
        # With a decoupler the cost has several minima, so it starts both from none and from some.
        pids = [(best.blocks, 0.0), (starts[0].blocks, DECOUPLING), (known, DECOUPLING)]
        extended = [
            self._with_every_block(*it, feedforward, decoupler) for it in pids[: 1 + len(starts)]
        ]
        if extended[0] != best.blocks:
            extended = extended if extended[0].decoupler else extended[:1]
            richer = [self._optimise(self.evaluate(it)) for it in [*extended, earlier] if it]
            pruned = self._pruned(min(richer, key=lambda it: it.rank))
            best = pruned if self._is_worth_it(pruned, best) else best
        plain = self._optimise(self.evaluate(_without_derivatives(best.blocks)), derivatives=False)
        best = best if self._is_worth_it(best, plain) else plain
        return None if best.rank[0] else best.blocks

    def evaluate(self, blocks: Blocks) -> Candidate:
        tables = blocks.tables()
        peaks = self._response.peaks(tables)
        if not np.isfinite(peaks).all():
            bounds = len(peaks) + len(self._max_travel) + len(self._limits)
            return Candidate(blocks, UNSTABLE, np.full(bounds, -UNSTABLE))
        replayed = self._replay(tables)
        margins = [
            *(self._max_peak / peaks - 1),
            *np.log((1 - SLACK) * self._max_travel / self._travels(replayed)).clip(max=UNSTABLE),
            *(
                (furthest - (side * replayed.observations[:, at]).max()) / scale
                for at, side, furthest, scale in self._limits
            ),
        ]
        # About the logarithm of the cost, which a price on the actions can make negative.
        cost = math.asinh(100 * self._objective(*replayed[1:]) / self._teacher_cost)
        return Candidate(blocks, cost, np.array(margins))

    def _travels(self, replayed: Replayed) -> Array:
        """[1 + action]: of all actions, each as a share of its range, and then of each."""
        return np.append(replayed.travel @ self._shares, replayed.travel) + 1e-30

    def _is_worth_it(self, richer: Candidate, simpler: Candidate) -> bool:
        return (richer.rank[0], richer.cost + MIN_SAVING) < simpler.rank

    def _with_every_block(
        self, blocks: Blocks, decoupling: float, forward: bool, decouple: bool
    ) -> Blocks:
        """Feedforward starts as the one that would cancel the load at each loop's own reading.

        The decoupler starts as the share `decoupling` of the one that would cancel the coupling.
        """
        size, feedforward, decoupler = len(blocks.loops), [], []
        for action, loop in enumerate(blocks.loops):
            own = path_between(self._model, action, loop.measure)
            assert own is not None
            for path in (it for it in self._model if it.target == loop.measure and it != own):
                (lead, early), (lag, late) = own.first_order(), path.first_order()
                # Between lags that are longer than the records, only the slopes are known.
                longest = max(len(it.actions) for it in self._replay.records) / 2
                gain = -path.gain / max(lag / longest, 1) / (own.gain / max(lead / longest, 1))
                if path.source < size:
                    decoupler += [(action, path.source, decoupling * gain)] * decouple
                    continue
                times = min(lead, longest), min(lag, longest), max(late - early, 0.0)
                feedforward += [
                    Feedforward(path.source - size, action, gain / size, *times)
                ] * forward
        return replace(blocks, feedforward=tuple(feedforward), decoupler=tuple(decoupler))

    def _pruned(self, candidate: Candidate) -> Candidate:
        """Without the blocks that save too little. The one that saves least goes first."""
        while candidate.blocks.feedforward or candidate.blocks.decoupler:
            fewer = [
                replace(candidate.blocks, **{kind: held[:place] + held[place + 1 :]})
                for kind in ("feedforward", "decoupler")
                for held in [getattr(candidate.blocks, kind)]
                for place in range(len(held))
            ]
            cheapest = min(map(self.evaluate, fewer), key=lambda it: it.cost + 3 * it.rank[0])
            if self._is_worth_it(candidate, simpler := self._optimise(cheapest)):
                break
            candidate = simpler
        return candidate

    def _optimise(self, start: Candidate, derivatives: bool = True) -> Candidate:
        """Sequential quadratic programming. It returns the best point that it evaluated."""
        coordinates = _Coordinates(start.blocks, self._model, derivatives)
        evaluated: dict[bytes, Candidate] = {}

        def at(point: Array) -> Candidate:
            if (key := point.tobytes()) not in evaluated:
                evaluated[key] = self.evaluate(coordinates.blocks(point))
            return evaluated[key]

        with suppress(np.linalg.LinAlgError):
            minimize(
                lambda point: COST_SCALE * (at(point).cost + REGULARISATION * point @ point),
                np.zeros(len(coordinates.lowest)),
                method="SLSQP",
                bounds=[(low, MAX_STEP) for low in coordinates.lowest],
                constraints={"type": "ineq", "fun": lambda point: at(point).margins},
                options={"maxiter": ITERATIONS, "ftol": 1e-4, "eps": 2e-3},
            )
        return min([start, *evaluated.values()], key=lambda it: it.rank)


def _without_derivatives(blocks: Blocks) -> Blocks:
    loops = tuple(it.with_gains(it.kp, it.ki, 0.0, blocks.dt) for it in blocks.loops)
    return replace(blocks, loops=loops)


class _Coordinates:
    """The parameters of some blocks as a vector, in which 0 is the start and 1 a large change."""

    def __init__(self, start: Blocks, model: Model, derivatives: bool) -> None:
        self._start, self._derivatives = start, derivatives
        paths = [path_between(model, at, it.measure) for at, it in enumerate(start.loops)]
        self._delays = [it.first_order()[1] for it in paths if it]  # the unit of a loop's times
        self._slopes = [abs(it.gain) / it.first_order()[0] for it in paths if it]
        self._cross = {
            (action, loop): abs(path.gain) / path.first_order()[0] / self._slopes[action]
            for action, loop, _ in start.decoupler
            if (path := path_between(model, loop, start.loops[action].measure))
        }
        self.lowest: list[float] = []
        for loop, unit in zip(start.loops, self._delays, strict=True):
            self.lowest += [-MAX_STEP] * 2 + [-loop.kd / loop.kp / start.dt / unit] * derivatives
        for it in start.feedforward:
            self.lowest += [-MAX_STEP] * 3 + [-it.delay / self._delays[it.action]]
        self.lowest += [-MAX_STEP] * len(start.decoupler)

    def blocks(self, point: Array) -> Blocks:
        start, dt, rest = self._start, self._start.dt, iter(point.tolist())
        loops = []
        for loop, unit in zip(start.loops, self._delays, strict=True):
            kp, ki = loop.kp * math.exp(next(rest)), loop.ki * math.exp(next(rest))
            time = loop.kd / loop.kp + unit * dt * next(rest) if self._derivatives else 0.0
            loops.append(loop.with_gains(kp, ki, kp * time if time > 1e-6 * dt else 0.0, dt))
        feedforward = [
            replace(
                it,
                gain=it.gain * (1 + next(rest) / 2),
                lead=it.lead * math.exp(next(rest) / 2),
                lag=it.lag * math.exp(next(rest) / 2),
                delay=max(it.delay + self._delays[it.action] * next(rest), 0.0),
            )
            for it in start.feedforward
        ]
        decoupler = [
            (i, j, gain + self._cross[i, j] * next(rest)) for i, j, gain in start.decoupler
        ]
        return Blocks(tuple(loops), dt, tuple(feedforward), tuple(decoupler), start.time_unit)
