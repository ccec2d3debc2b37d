"""From a step test or a closed-loop record to a model and proposed gains, with no simulator."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path as FilePath
from typing import NamedTuple

import numpy as np

from pisrl_torch.control.blocks import Blocks
from pisrl_torch.control.model import INTEGRATOR, Model, Record, path_between
from pisrl_torch.control.pid import Loop
from pisrl_torch.core.arrays import Array
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.logs.columns import Columns, Wanted
from pisrl_torch.plants.logs.reading import read_log
from pisrl_torch.plants.logs.sampling import period_of
from pisrl_torch.plants.logs.steps import as_steps
from pisrl_torch.retune.identification import (
    MIN_SIGNAL,
    Check,
    Fit,
    Regression,
    coefficients,
)
from pisrl_torch.retune.margins import FrequencyResponse
from pisrl_torch.retune.objective import Objective
from pisrl_torch.retune.replay import Replay
from pisrl_torch.retune.tuner import OSCILLATING_PEAK, Tuner, simc

MIN_ROWS, MAX_ROWS, MAX_PIECES = 30, 3000, 4  # of a stretch; and pieces that are fitted
FINE_ENOUGH = 12  # samples of lag plus dead time, in a log that is thinned
FITTED_SHARE = 0.6  # of the log, where the rest is kept for the check
UNDER_FEEDBACK = 0.5  # the share of an action's moves that the measurement then explains
MAX_NOISE = 0.03  # of an action's range in the log, that noise may move it by in a sample
SLOWING, MAX_SLOWNESS = 10**0.1, 1100  # a factor on SIMC's tau_c, and its bound in dead times
TEST = (
    "With the loop in manual and settled, step {action} so that {measure} moves by at least ten "
    "times its noise, wait until it has settled or ramps steadily, and step back. In automatic, "
    "do the same with the set-point. Log from a while before the first step."
)


class Log(NamedTuple):
    """Observed values are the measurements, and then the loads."""

    records: list[Record]
    dt: float  # seconds
    names: list[str]  # of the signals
    units: list[str]
    remarks: list[str]


class Identified(NamedTuple):
    """The paths to one measurement. Their times are in samples of `stride` rows."""

    regression: Regression
    records: list[Record]
    stride: int
    fit: Fit
    check: Check
    held_out: bool  # whether the check is on rows that its model was not fitted to

    @property
    def paths(self) -> Model:
        """With times in rows."""
        return tuple(
            replace(
                it,
                gain=it.gain / self.stride if it.integrates else it.gain,
                lags=tuple(lag if lag >= INTEGRATOR else lag * self.stride for lag in it.lags),
                delay=it.delay * self.stride,
                lead=it.lead * self.stride,
            )
            for it in self.fit.paths
        )


def read(
    path: FilePath,
    actions: Sequence[str],
    observed: Sequence[str],
    dt: float | None,
    before: Sequence[float] | None,
) -> Log:
    """dt: the controller's sample time in seconds, or None for the log's own.
    before: the actions before the first row, for a log that begins with its step.
    """
    columns = (
        Wanted.of("--measure", "obs", observed, len(observed)),
        Wanted.of("--action", "action", actions, len(actions)),
    )
    try:
        rows, report = read_log(path, wanted := Columns(*columns, False, None, dt))
        steps = as_steps(rows, wanted, report)
    except OSError as error:
        raise PisrlError(f"{path} cannot be read: {error.strerror}.") from error
    except PisrlError as error:
        raise PisrlError(f"{path}: {error}") from error
    clock = rows.clock
    if dt is None:
        if clock is None or clock.kind == "steps":
            raise PisrlError(f"{path} has no times. Give the seconds between its rows with --dt.")
        times = np.sort(clock.times[np.isfinite(clock.times)])
        dt = period_of(np.diff(times if rows.episodes is None else clock.times))
        if clock.kind == "number":
            report.say(f"{clock.name} has no unit, and is taken as seconds.")
    if steps.last is None:
        raise PisrlError(f"{path}: the rows are further apart than --dt={dt:g}. Leave it out.")
    records = []
    for part in np.split(steps.values.astype(np.float64), np.flatnonzero(steps.last)[:-1] + 1):
        observations, applied = np.hsplit(part, [len(observed)])
        records.append(Record(observations, applied[:-1], applied[0]))
    first = rows.values[0, len(observed) :]
    if clock and len(clock.times) > 1 and clock.times[0] == clock.times[1] and before is None:
        before = first.tolist() if np.isfinite(first).all() else None  # a step at the first stamp
    if before is not None:
        records[0] = records[0]._replace(before=np.array(before, float))
    if not (records := [it for it in records if len(it.actions) >= MIN_ROWS]):
        raise PisrlError(
            f"{path} has no unbroken stretch of more than {MIN_ROWS} rows, which is too short "
            f"to fit. {TEST.format(action=actions[0], measure=observed[0])}"
        )
    signals = [*rows.signals[len(observed) :], *rows.signals[: len(observed)]]
    units = [it.unit for it in signals]
    return Log(records, dt, [*actions, *observed], units, report.remarks)


def identify(log: Log, loop: int) -> Identified:
    """The paths to a loop's measurement. Raises `PisrlError` if the log does not show them."""
    size, names = len(log.records[0].before), log.names
    test = TEST.format(action=names[loop], measure=names[size + loop])
    moving = [at for at in range(len(names)) if any(it.changes(at).any() for it in log.records)]
    if loop not in moving or size + loop not in moving:
        still = names[loop if loop not in moving else size + loop]
        early = (
            " If it was stepped just before the first row, give its earlier value with --before."
        )
        raise PisrlError(f"{still} never moves in this log.{early * (loop not in moving)} {test}")
    others = [at for at in moving if at != loop and not size <= at < 2 * size]
    sign = _sign_of_feedback(log.records, loop)
    stride = math.ceil(max(len(it.actions) for it in log.records) / MAX_ROWS)
    while True:  # a long log is thinned as far as the plant's speed allows
        records = _most_excited([_downsampled(it, stride) for it in log.records], loop)
        regression, fit = _fitted(records, loop, others, sign)
        lag, delay = fit.paths[0].first_order()
        if stride == 1 or (lag + delay >= FINE_ENOUGH and not fit.paths[0].integrates):
            break
        stride = math.ceil(stride / 4)
    check = regression.check(fit)
    if sign and (
        fit.paths[0].gain * sign < 0 or regression.signal_beyond_own_past(fit) < MIN_SIGNAL
    ):
        raise PisrlError(
            f"In this log {names[loop]} only responds to {names[size + loop]}, so it shows the "
            f"controller and not the plant: there is too little excitation. {test}"
        )
    if check.is_too_weak:
        raise PisrlError(
            f"The moves of {names[loop]} hardly show in {names[size + loop]}: there is too little "
            f"excitation. {test}"
        )
    if not check.passed:
        raise PisrlError(
            f"Lags and a dead time miss {check.mismatch:.0%} of the response of "
            f"{names[size + loop]}, so no gains are proposed. The plant may be unstable or far "
            "from linear. Test it with smaller steps near one operating point, or use "
            "algorithm=retune, which then searches the gains on the plant."
        )
    first, last = _split(records)
    if all(any(it.changes(loop).any() for it in part) for part in (first, last)):
        fresh = Regression(last, loop).check(_fitted(first, loop, others, sign)[1])
        if not fresh.is_too_weak:
            return Identified(regression, records, stride, fit, fresh, True)
    return Identified(regression, records, stride, fit, check, False)


def propose(
    log: Log,
    model: Model,
    present: Sequence[Sequence[float]] | None,
    max_peak: float,
    travel_factor: float | None,
) -> tuple[Blocks, Blocks | None]:
    """The proposed blocks and the present ones, from the `present` (kp, ki, kd) of each loop.

    They are tuned on steps of each set-point, of a load at each action and of each measured load,
    with the log's noise. Without present gains, SIMC's stand in for them in the bound on travel.
    """
    size, observed = len(log.records[0].before), log.records[0].observations.shape[1]
    loops = [Loop(1.0, 0, 0, 0, at, observed + at, -math.inf, math.inf) for at in range(size)]
    teacher, given = Blocks(tuple(loops), log.dt), None
    observations = np.concatenate([it.observations for it in log.records])
    spans = np.ptp(np.vstack([[it.before, *it.actions] for it in log.records]), axis=0)
    noise = np.diff(observations, 2, axis=0).std(axis=0) / math.sqrt(6)
    if present is not None:
        loops = [
            it.with_gains(kp, ki, kd, log.dt)
            for it, (kp, ki, kd) in zip(loops, present, strict=True)
        ]
        teacher = given = Blocks(tuple(loops), log.dt)
    response = FrequencyResponse(model, teacher)
    if given is None or not np.isfinite(response.peaks(given.tables())).all():
        travel_factor = travel_factor or 1.0
        slowness = np.ones(size)
        while slowness.max() < MAX_SLOWNESS:  # a noisy loop is slowed alone, and else all are
            teacher = simc(model, teacher, slowness)
            noisy = np.abs([it.kp for it in teacher.loops]) * noise[:size] > MAX_NOISE * spans
            if not noisy.any() and response.peaks(teacher.tables()).max() < OSCILLATING_PEAK:
                break
            slowness[noisy | ~noisy.any()] *= SLOWING
    records = _standard_steps(model, teacher, spans / 4, np.ptp(observations, axis=0) / 2, noise)
    replay = Replay(records, model, teacher)
    blocks = Tuner(replay, Objective(records, teacher), max_peak, travel_factor).tune()
    if blocks is None:
        raise PisrlError(
            "No gains keep the bounds on this model. Raise --max-sensitivity or --max-travel. With "
            "several loops, try another pairing of measurements and actions."
        )
    return blocks, given


def _standard_steps(
    model: Model, teacher: Blocks, step_sizes: Array, loads: Array, noise: Array
) -> list[Record]:
    """Open-loop records of a step in each input, of the sizes `step_sizes` [action] and `loads`."""
    size, observed, rng = len(step_sizes), len(noise), np.random.default_rng(0)
    own = [it for at in range(size) if (it := path_between(model, at, at))]
    times = [
        max(it.first_order()[1], it.first_order()[0] / abs(it.gain * loop.kp) / 2)
        for it, loop in zip(own, teacher.loops, strict=True)
    ]
    steps = int(np.clip(30 * max(times) + 2 * max(it.delay for it in model), 100, 20_000))
    step = np.append(np.zeros(3), np.ones(steps - 3))
    records = []
    for source in sorted({it.source for it in model}):
        observations = np.zeros((steps + 1, observed + size))
        observations[:, :observed] = noise * rng.standard_normal((steps + 1, observed))
        scale = step_sizes[source] if source < size else loads[source - size]
        if source >= size:
            observations[:, source - size] += scale * np.append(step, 1)
        for path in (it for it in model if it.source == source):
            observations[1:, path.target] += path.filter()(scale * step)
        records.append(observations)
        if source < size:  # a set-point step that moves the teacher's action as far
            records.append(observations := np.zeros(observations.shape))
            observations[:, :observed] = noise * rng.standard_normal((steps + 1, observed))
            observations[3:, observed + source] = scale / abs(teacher.loops[source].kp or 1.0)
    return [Record(it, np.zeros((steps, size)), np.zeros(size)) for it in records]


def _fitted(
    records: list[Record], loop: int, others: list[int], sign: float
) -> tuple[Regression, Fit]:
    """The plant is taken to begin at rest, unless an initial state fits clearly better.

    With a single early step it always is, as the response to that looks like an initial state.
    """
    at_rest, free = Regression(records, loop, at_rest=True), Regression(records, loop)
    simpler = at_rest.fit(loop, others, sign)
    moves = np.flatnonzero(abs(changes := records[0].changes(loop)) > abs(changes).max() / 2)
    if len(records) == 1 and len(moves) and moves[-1] < 0.1 * len(changes):
        return at_rest, simpler
    fit = free.refit(simpler)
    if not free.is_better(fit, simpler, terms=3):
        return at_rest, simpler
    other = free.fit(loop, others, sign)
    return free, other if free.is_better(other, fit) else fit


def _sign_of_feedback(records: Sequence[Record], loop: int) -> float:
    """The sign of the plant's gain that a controller in the log assumes, or 0 in manual."""
    moves = np.concatenate([it.changes(loop)[1:] for it in records])
    rises = np.concatenate([np.diff(it.observations[:-1, loop]) for it in records])
    usual = abs(moves) <= np.quantile(abs(moves), 0.98)  # without the kicks of set-point steps
    if np.mean(moves != 0) < 0.1 or not moves[usual].any():
        return 0.0
    levels = np.concatenate([it.observations[1:-1, loop] for it in records])
    columns = np.array([rises, np.roll(rises, 1), np.roll(moves, 1), levels - levels.mean()])[
        :, usual
    ]
    weights = coefficients(columns, moves[usual])
    alone = coefficients(columns[2:3], moves[usual]) @ columns[2:3]
    left, before = (np.square(moves[usual] - it).sum() for it in (weights @ columns, alone))
    return -float(np.sign(weights[0])) if left < UNDER_FEEDBACK * before else 0.0


def _downsampled(record: Record, stride: int) -> Record:
    steps = len(record.actions) // stride
    actions = record.actions[: steps * stride].reshape(steps, stride, len(record.before))
    return Record(record.observations[::stride][: steps + 1], actions.mean(axis=1), record.before)


def _cut(record: Record, start: int, stop: int) -> Record:
    before = record.actions[start - 1] if start else record.before
    return Record(record.observations[start : stop + 1], record.actions[start:stop], before)


def _most_excited(records: Sequence[Record], loop: int) -> list[Record]:
    """The pieces in which the action has the widest range, in their order."""
    pieces = [
        _cut(it, int(start), int(stop))
        for it in records
        for edges in [np.linspace(0, len(it.actions), 1 + math.ceil(len(it.actions) / MAX_ROWS))]
        for start, stop in pairwise(edges)
        if stop - start >= MIN_ROWS / 2
    ]
    ranges = [np.ptp([it.before[loop], *it.actions[:, loop]]) for it in pieces]
    most = max(MAX_PIECES * MAX_ROWS // max(len(it.actions) for it in pieces) // 2, MAX_PIECES)
    return [pieces[at] for at in sorted(np.argsort(ranges)[-most:])]


def _split(records: list[Record]) -> tuple[list[Record], list[Record]]:
    """Those to fit, and those to check on."""
    if len(records) > 1:
        count = max(int(FITTED_SHARE * len(records)), 1)
        return records[:count], records[count:]
    steps = len(records[0].actions)
    at = int(FITTED_SHARE * steps)
    sizes = abs(np.diff(records[0].actions, axis=0)).sum(axis=1)
    if 0 < len(moves := np.flatnonzero(sizes)) < steps / 10 and moves[-1] > steps / 4:
        at = min(at, moves[-1] - steps // 10)  # the check needs a step, well after its start
    return [_cut(records[0], 0, at)], [_cut(records[0], at, steps)]
