"""Fits paths to recorded control by prediction error, and checks them on other data.

The fit is to the changes of a reading, whitened by an ARMA model of the disturbances. So it stays
unbiased under feedback and under loads that wander (Ljung, System Identification, chapter 13).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from pisrl_torch.control.model import INTEGRATOR, Model, Path, Record
from pisrl_torch.core.arrays import Array
from pisrl_torch.core.state import saved_as

Noise = tuple[float, float, float]  # the two zeros and the pole of the disturbances' model

# Starts for a load that steps, for one that comes through a lag, and for one that is integrated.
NOISES: tuple[Noise, ...] = ((0.8, 0.4, 0.5), (0.5, 0.1, 0.9), (0.9, 0.8, 0.97))
NOISE_FLOOR = 0.002  # of a reading's spread; without any noise, only the fastest mode would count
SHORTEST_LAG, LONGEST_DELAY = 0.05, 0.35  # in samples, and as a share of a record
# A further term must be this significant (chi-square), and remove this share of the error.
SIGNIFICANT, WORTHWHILE = 16.0, 0.015
MIN_SIGNAL = 6.0  # standard errors of a path's response, for a check to mean anything
# The relative error of the response. A loop with the default margins survives about this much.
MAX_MISMATCH = 0.5
PAST = 12  # samples of a reading, from which its next change is predicted without a model
SHAPES = 10  # delayed step responses, from which a check estimates the model's error
MIN_DAMPING = 0.03
START_UP = 0.15  # the share of a record that may be skipped as a start-up
START_UP_SIZE = 1.5  # times the largest later change
MOVED_SHARE = 0.1  # of a value's unexplained changes: if the actions explain more, it is no load


@saved_as("retune_check", "signal mismatch fit")
class Check(NamedTuple):
    """The validation of the paths to one reading, on a record."""

    signal: float  # the size of the response to the actions, in standard errors
    mismatch: float  # the response that the model misses, relative to the one that it predicts
    fit: float  # 1 - |reading - simulation| / |reading - its mean|, disturbances included

    @property
    def is_too_weak(self) -> bool:
        return self.signal < MIN_SIGNAL

    @property
    def passed(self) -> bool:
        return not self.is_too_weak and self.mismatch <= MAX_MISMATCH


@saved_as("retune_fit", "paths noise error")
class Fit(NamedTuple):
    paths: Model  # the first is the main one, from an action
    noise: Noise
    error: float  # the sum of squares


class Regression:
    """One reading in several records. Gains and starting states are solved for, given the rest.

    `at_rest` says that the plant was settled as each record began, so no state is fitted.
    `skip_start_up` leaves out a record's first steps if they move far more than any later ones.
    Such a start-up is mostly outside the linear range, and would dominate the sum of squares.
    """

    def __init__(
        self,
        records: Sequence[Record],
        target: int,
        at_rest: bool = False,
        skip_start_up: bool = False,
    ) -> None:
        self._records, self._at_rest, self.target = records, at_rest, target
        self._actions = len(records[0].before)
        self.steps = max(len(it.actions) for it in records)
        self._mask = self._padded([np.ones(len(it.actions)) for it in records])
        readings = [it.observations[:, target] for it in records]
        floor, rng = NOISE_FLOOR * np.concatenate(readings).std(), np.random.default_rng(0)
        self._reading = self._padded([np.diff(rng.normal(it, floor + 1e-30)) for it in readings])
        if skip_start_up:
            self._mask *= self._after_start_up()
        self.count = int(self._mask.sum())
        self._inputs: dict[int, Array] = {}
        self._pulse = np.eye(1, self.steps)[0]

    def fit(self, main: int, others: Sequence[int] = (), sign: float = 0.0) -> Fit:
        """The simplest paths that explain the reading.

        main: the action whose path is kept in any case. `sign` is its gain's, or 0 if unknown.
        others: signals whose paths are kept if they are significant.
        """
        if not sign:  # an inverse response begins like one of the other sign
            return min((self.fit(main, others, it) for it in (1, -1)), key=lambda it: it.error)
        first = [Path(it, self.target, 1.0, (self.steps / 10,), 0.0) for it in (main, *others)]
        best = self._solved(tuple(first), NOISES[0])
        for _ in range(2):  # the second sweep has the disturbances' model
            for place in range(len(first)):
                best = self._grid_search(best, place, sign)
            starts = [best, *(self._solved(best.paths, noise) for noise in NOISES[1:])]
            best = min((self._refined(it, []) for it in starts), key=lambda it: it.error)
            best = self._refined(best, range(len(first)))
        for place in range(len(first)):
            best = self._with_best_form(best, place)
        for place in reversed(range(1, len(first))):
            without = self._solved(best.paths[:place] + best.paths[place + 1 :], best.noise)
            best = best if self.is_better(best, without, terms=3) else without
        return self._refined(best, range(len(best.paths)))

    def refit(self, fit: Fit) -> Fit:
        """The same forms, with their numbers fitted to these records."""
        return self._refined(self._solved(fit.paths, fit.noise), range(len(fit.paths)))

    def signal_beyond_own_past(self, fit: Fit) -> float:
        """In standard errors: how much better `fit` predicts than the reading's past does alone.

        Under feedback alone the actions follow from that past, and so add nothing to it.
        """
        past = np.array([np.roll(self._reading, lag, axis=1) for lag in range(1, PAST + 1)])
        loads = [self._response(it) for it in fit.paths if it.source >= self._actions]
        slow = [Path(0, 0, 1.0, (PAST * it,), 0.0).filter()(past[0]) for it in (0.5, 2, 8)]
        known = [*past, *slow, *(np.roll(it, lag, axis=1) for it in loads for lag in range(4))]
        moves = [self._response(it) for it in fit.paths if it.source < self._actions]
        added = [np.roll(it, lag, axis=1) for it in moves for lag in range(4)]
        rows = (self._mask * (np.arange(self.steps) >= PAST)).astype(bool)
        reading, columns = self._reading[rows], np.array([*known, *added])[:, rows]
        without, both = (
            np.square(reading - coefficients(it, reading) @ it).sum()
            for it in (columns[: len(known)], columns)
        )
        return math.sqrt(max(len(reading) * math.log(without / both) - len(added), 0))

    def check(self, fit: Fit) -> Check:
        """Validates a `fit` that was made on other records.

        The model's error is the part of the residual that the actions still explain.
        """
        actions = [it for it in fit.paths if it.source < self._actions]
        columns = [self._reading, *map(self._response, fit.paths)]
        for source in range(self._actions):  # a basis of delayed steps spans any response
            like = next((it for it in actions if it.source == source), actions[0])
            width = min(3 * sum(like.first_order()), self.steps / 4) / SHAPES
            shapes = (Path(source, 0, 1.0, (width / 2,), k * width) for k in range(SHAPES))
            columns += [self._response(it) for it in shapes]
        reading, *parts = self._whitened(np.array(columns), fit.paths[0], fit.noise)
        response, residual = sum(parts[: len(actions)]), reading - sum(parts[: len(fit.paths)])
        flexible = np.array([*parts[: len(actions)], *parts[len(fit.paths) :]])
        left = residual - coefficients(flexible, residual) @ flexible
        variance = left @ left / max(self.count - len(flexible), 1) + 1e-200
        by_chance = len(flexible) + math.sqrt(2 * len(flexible))
        missed = residual @ residual - left @ left - by_chance * variance
        size = float(np.square(response).sum()) + 1e-300
        readings = [it.observations[1:, self.target] for it in self._records]
        error = np.concatenate(readings) - np.concatenate(self.simulate(fit))
        spread = np.concatenate([it - it.mean() for it in readings])
        share = 1 - np.linalg.norm(error) / (np.linalg.norm(spread) + 1e-300)
        return Check(math.sqrt(size / variance), math.sqrt(max(missed, 0) / size), float(share))

    def simulate(self, fit: Fit) -> list[Array]:
        """For each record, [steps]: the readings as simulated from the inputs alone."""
        forced, simulated = np.cumsum(sum(map(self._response, fit.paths)), axis=1), []
        starts = np.vstack([np.ones(self.steps), np.cumsum(self._modes(fit.paths[0]), axis=1)])
        for record, response in zip(self._records, forced, strict=True):
            reading = record.observations[1:, self.target]
            free, response = starts[:, : len(reading)], response[: len(reading)]
            simulated.append(response + coefficients(free, reading - response) @ free)
        return simulated

    def is_moved_by_actions(self) -> bool:
        """Granger's test: whether past actions predict the next change beyond its own past."""
        lags = [Path(0, 0, 1.0, (lag,), 0.0).filter() for lag in (0.1, 1, 3, 9, 27)]
        past = np.pad(self._reading, ((0, 0), (1, 0)))[:, :-1]
        sources = [past, *map(self._input, range(self._actions))]
        columns = np.array([self._mask, *(lag(it) for it in sources for lag in lags)])
        columns = (columns * self._mask).reshape(len(columns), -1)
        reading = self._reading.ravel()
        own, both = (
            np.square(reading - coefficients(it, reading) @ it).sum()
            for it in (columns[: 1 + len(lags)], columns)
        )
        return bool(own - both > own * max(MOVED_SHARE, 4 * len(columns) / self.count))

    def most_explanatory(self, sources: Sequence[int], most: int) -> list[int]:
        """At `most` so many `sources`: those that explain most of the reading alone."""

        def error(source: int) -> float:
            paths = (Path(source, 0, 1.0, (self.steps / it,), 0.0) for it in (60, 20, 6))
            return self._solved(tuple(paths), NOISES[0]).error

        return list(sources) if len(sources) <= most else sorted(sources, key=error)[:most]

    def _after_start_up(self) -> Array:
        """[records, steps]: true from twice the time of a record's last outsize early change."""
        early, times = int(START_UP * self.steps), np.arange(self.steps)
        outsize = abs(self._reading) > START_UP_SIZE * abs(self._reading[:, early:]).max()
        return times >= np.minimum(2 * (outsize * (times + 1)).max(axis=1, keepdims=True), early)

    def _padded(self, rows: Sequence[Array]) -> Array:
        return np.array([np.pad(row, (0, self.steps - len(row))) for row in rows])

    def _input(self, source: int) -> Array:
        if source not in self._inputs:
            changes = [it.changes(source) for it in self._records]
            self._inputs[source] = self._padded(changes)
        return self._inputs[source]

    def _response(self, path: Path) -> Array:
        return path.filter()(self._input(path.source))

    def _modes(self, main: Path) -> Array:
        """[modes, steps]: the free responses of the reading to a record's initial state."""
        if self._at_rest:
            return np.zeros((0, self.steps))
        modes = np.exp(-np.arange(self.steps) / np.array(main.complex_lags)[:, None])
        modes = modes.real + modes.imag
        return np.vstack([modes, replace(main, gain=1.0).filter()(self._pulse)])

    def _whitened(self, columns: Array, main: Path, noise: Noise) -> Array:
        """From [columns, records, steps] to [columns, records * steps], less the free responses."""
        whitening = (1, -noise[2]), (1, -noise[0] - noise[1], noise[0] * noise[1])
        columns = lfilter(*whitening, columns) * self._mask
        starts = lfilter(*whitening, np.vstack([self._pulse, self._modes(main)]))
        starts /= np.linalg.norm(starts, axis=1, keepdims=True) + 1e-300
        starts = starts * self._mask[:, None]  # [records, starts, steps]
        gram = starts @ starts.transpose(0, 2, 1) + 1e-9 * np.eye(starts.shape[1])
        weights = np.linalg.solve(gram, starts @ columns.transpose(1, 2, 0))
        columns -= (weights.transpose(0, 2, 1) @ starts).transpose(1, 0, 2)
        return columns.reshape(len(columns), -1)

    def _residual(self, paths: Model, noise: Noise) -> tuple[Array, Array]:
        """The whitened residual, and the factors on the paths' gains that minimise it."""
        columns = np.array([self._reading, *map(self._response, paths)])
        whitened = self._whitened(columns, paths[0], noise)
        factors = coefficients(whitened[1:], whitened[0])
        return whitened[0] - factors @ whitened[1:], factors

    def _solved(self, paths: Model, noise: Noise) -> Fit:
        paths = tuple(replace(it, gain=1.0) for it in paths)
        residual, gains = self._residual(paths, noise)
        paths = tuple(replace(it, gain=float(gain)) for it, gain in zip(paths, gains, strict=True))
        return Fit(paths, noise, float(residual @ residual))

    def _grid_search(self, fit: Fit, place: int, sign: float) -> Fit:
        """The error has many minima along the dead time, so a grid search comes first."""
        delays = np.unique(np.geomspace(1, 1 + LONGEST_DELAY * self.steps, 14).round()) - 0.7
        old = fit.paths[place]
        tried = [
            self._solved(_with_path(fit, place, replace(old, lags=(lag,), delay=delay)), fit.noise)
            for lag in (self.steps / 60, self.steps / 10, float(self.steps))
            for delay in delays.tolist()
        ]
        return min([fit, *tried], key=lambda it: (it.paths[0].gain * sign < 0, it.error))

    def _refined(self, fit: Fit, places: Sequence[int]) -> Fit:
        """Least squares on the disturbances' model and on the times of the paths at `places`."""
        lags = math.log(SHORTEST_LAG), math.log(30 * self.steps)
        values = [(it, 0.0, 0.995) for it in fit.noise]  # each with its bounds
        for path in (fit.paths[place] for place in places):
            if path.damping < 1:
                values += [(math.log(path.lags[0]), *lags), (path.damping, MIN_DAMPING, 0.999)]
            else:
                values += [(math.log(lag), *lags) for lag in path.lags if lag < INTEGRATOR]
            values.append((path.delay, 0.0, LONGEST_DELAY * self.steps))
            values += [(path.lead, -self.steps, self.steps)] * bool(path.lead)

        def unpack(vector: Array) -> tuple[Model, Noise]:
            rest, paths = iter(vector.tolist()), list(fit.paths)
            noise = next(rest), next(rest), next(rest)
            for place in places:
                paths[place] = _with_times(paths[place], rest)
            return tuple(paths), noise

        start, low, high = np.array(values).T
        scale = math.sqrt(fit.error) + 1e-300
        found = least_squares(
            lambda vector: self._residual(*unpack(vector))[0] / scale,
            start.clip(low + 1e-6, high - 1e-6),
            bounds=(low, high),
            x_scale="jac",
            ftol=0.2 / self.count,
            max_nfev=20,
        )
        refined = self._solved(*unpack(found.x))
        return refined if refined.paths[0].gain * fit.paths[0].gain > 0 else fit

    def _with_best_form(self, fit: Fit, place: int) -> Fit:
        """Tries a second lag, a zero, an oscillation, and an integrator for the slow lag."""

        def tried(*forms: Path) -> Fit:
            fits = (self._solved(_with_path(fit, place, it), fit.noise) for it in forms)
            return min((self._refined(it, [place]) for it in fits), key=lambda it: it.error)

        def better(richer: Fit, simpler: Fit, terms: int = 1) -> Fit:
            if self.is_better(richer, simpler, terms):  # perhaps only by its disturbances' model
                again = self._refined(self._solved(simpler.paths, richer.noise), [place])
                simpler = min(simpler, again, key=lambda it: it.error)
            return richer if self.is_better(richer, simpler, terms) else simpler

        path = fit.paths[place]
        (lag,), half = path.lags, path.delay / 2 + 0.3
        two = tried(replace(path, lags=(lag, half), delay=path.delay / 2))
        best = better(two, fit)
        if path.source < self._actions:
            inverse = replace(path, lags=(lag, half), delay=path.delay / 4, lead=-half)
            zero = tried(inverse, replace(path, lags=(2 * lag, lag / 3), lead=lag))
            lags, lead = zero.paths[place].lags, zero.paths[place].lead
            # Two lags can stand in for any other zero, which would only fit stiction or noise.
            if lead < 0 or (lead > 2 * min(lags) and not 0.5 < lead / max(lags) < 2):
                best = better(zero, best, terms=3)
        lags = (path := two.paths[place]).lags
        if max(lags) < 2 * min(lags):  # the nearest that two lags come to an oscillation
            damped = (replace(path, lags=(max(lags) * it,) * 2, damping=0.5) for it in (0.4, 0.8))
            best = better(tried(*damped), best)
        path = best.paths[place]
        if max(path.lags) > self.steps / 2:
            ramp = tried(replace(path, lags=(INTEGRATOR, *sorted(path.lags)[:-1]), damping=1.0))
            best = better(best, ramp)
        return best

    def is_better(self, richer: Fit, simpler: Fit, terms: int = 1) -> bool:
        needed = max(SIGNIFICANT * math.sqrt(terms) / self.count, WORTHWHILE)
        return richer.error < simpler.error * math.exp(-needed)


def _with_path(fit: Fit, place: int, path: Path) -> Model:
    return (*fit.paths[:place], path, *fit.paths[place + 1 :])


def _with_times(path: Path, values: Iterator[float]) -> Path:
    lags: tuple[float, ...]
    if path.damping < 1:
        lags, damping = (math.exp(next(values)),) * 2, next(values)
    else:
        lags = tuple(it if it >= INTEGRATOR else math.exp(next(values)) for it in path.lags)
        damping = 1.0
    delay, lead = next(values), next(values) if path.lead else 0.0
    return Path(path.source, path.target, 1.0, lags, delay, lead, damping)


def coefficients(columns: Array, values: Array) -> Array:
    """Least squares of `values` [rows] on `columns` [columns, rows], which may be dependent."""
    gram = columns @ columns.T
    sizes = np.sqrt(gram.diagonal()) + 1e-150
    gram = gram / sizes / sizes[:, None] + 1e-10 * np.eye(len(sizes))
    return np.linalg.solve(gram, columns @ values / sizes) / sizes
