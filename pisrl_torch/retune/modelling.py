"""Retunes a PID through a model: excite, identify, validate, tune on a replay, and confirm."""

from typing import NamedTuple

import numpy as np

from pisrl_torch.config.retune import RetuneOptions
from pisrl_torch.control.blocks import Blocks
from pisrl_torch.control.model import Model, Record, working_spans
from pisrl_torch.control.monitor import Monitor
from pisrl_torch.control.tuning import Tuning
from pisrl_torch.core.arrays import Array
from pisrl_torch.core.state import saved_as
from pisrl_torch.plants.base import Spec
from pisrl_torch.retune.identification import Check, Fit, Regression
from pisrl_torch.retune.known_space import KnownSpace, moved_by_actions
from pisrl_torch.retune.objective import Objective
from pisrl_torch.retune.replay import UNBOUNDED, Replay
from pisrl_torch.retune.tuner import MIN_SAVING, Tuner

# The square wave's first amplitude is the spread of the teacher's action, within these shares of
# the range.
FIRST_AMPLITUDES, LARGEST_AMPLITUDE = (0.04, 0.06), 0.2
FIRST_SWITCHES = 12  # in an episode
WAVE_MARGIN = 1.0  # of the measurements' known range: the wave pauses that far beyond it
GOOD_SIGNAL = 20.0  # standard errors in one episode; below it, the wave grows
MAX_WAVES, MAX_CONFIRMATIONS, MAX_SETBACKS = 5, 4, 2  # episodes
MIN_SHARE = 0.8  # the share of an episode that must go as planned, for it to count
MAX_LOADS, MAX_STEPS = 6, 8000  # that are modelled
MIN_STEPS = 10  # of a record that is used


@saved_as("retune_result", "blocks model monitor checks saving travel_factor follows_reward")
class Result(NamedTuple):
    blocks: Blocks
    model: Model
    monitor: Monitor
    checks: list[Check]  # for each loop, on an episode that the model was not fitted to
    saving: float  # the share of the teacher's integrated error that the replay saves
    travel_factor: float  # the bound that held, as a multiple of the teacher's travel
    follows_reward: bool


@saved_as(
    "retune_modelling",
    "teacher spec options bounds running records amplitude hold fits checks result confirmed",
    "waves confirmations setbacks outcome spans",
)
class ModelTuning:
    def __init__(
        self,
        teacher: Blocks,
        spec: Spec,
        options: RetuneOptions,
        records: list[Record],
        bounds: Array | None,
        running: bool,
    ) -> None:
        """`records` are the teacher's. `bounds` and `running` are those of `Replay`."""
        self.teacher, self.spec, self.options = teacher, spec, options
        self.bounds, self.running = UNBOUNDED if bounds is None else bounds, running
        self.records = [it for it in records if len(it.actions) >= MIN_STEPS]
        usual = np.mean([it.actions.std(axis=0) for it in records], axis=0)
        actions = np.concatenate([it.actions for it in records])
        self.spans = spans = working_spans(spec.action_low, spec.action_high, actions)
        self.amplitude = usual.clip(*np.multiply.outer(FIRST_AMPLITUDES, spans))
        self.hold = np.full(spec.action_size, max(spec.horizon / FIRST_SWITCHES, 2))
        self.fits: list[Fit] = []  # for each loop
        self.checks: list[Check] = []  # of the previous fits, on the latest excited episode
        self.result: Result | None = None  # the latest
        self.confirmed: Result | None = None  # the latest that behaved on the plant as predicted
        self.waves = self.confirmations = self.setbacks = 0
        self.outcome: str | None = None  # once it is over: "tuned", or why it gave up

    def plan(self, known: KnownSpace, rng: np.random.Generator) -> tuple[Tuning, Array | None]:
        """The next episode's controller, and the wave [horizon, action] to add to it, if any."""
        measures = [it.measure for it in self.teacher.loops]
        envelope = known.envelope(WAVE_MARGIN, measures)
        if self.result is None:
            return Tuning(self.teacher, self.teacher, envelope=envelope), self._wave(rng)
        tuning = Tuning(self.result.blocks, self.teacher, self.result.monitor, envelope)
        return tuning, self._wave(rng) if self._wants_more_signal else None

    def learn(self, record: Record, failed: bool, share: float, known: KnownSpace) -> None:
        """`share` is that of the steps that were played as planned."""
        tried, excited = self.result, self.result is None or self._wants_more_signal
        self.waves += excited
        checks = []
        if len(record.actions) >= MIN_STEPS:
            checks = self._checks_on(record)
            self.checks = checks if excited else self.checks
            self._add(record)
        # A load may have cut the episode short, which is no fault of the gains.
        wrong = share < 1 and any(not (it.passed or it.is_too_weak) for it in checks)
        if tried is not None and (failed or wrong or not self._beats_teacher(tried, record)):
            self.setbacks, self.result = self.setbacks + 1, self.confirmed
        elif tried is not None:
            self.confirmations += 1
            self.confirmed = tried if share >= MIN_SHARE else self.confirmed
        if self.setbacks >= MAX_SETBACKS:
            self._end("the plant did not respond to new gains as the model predicted")
        elif self.records and (self.confirmed or self._is_valid):
            self._tune(known)
        elif self.waves >= MAX_WAVES:
            self._end(self.problem)
        elif self.records:
            self._identify()
        if excited:
            self._adapt_wave(failed, paused=share < MIN_SHARE)

    @property
    def problem(self) -> str:
        """Why there is no model to tune on."""
        if not self.checks:
            return "the model has not been checked, which takes two excited episodes"
        if (worst := min(self.checks, key=lambda it: it.passed)).is_too_weak:
            return "the excitation that the bounds allow hardly showed in the measurement"
        return f"the linear model missed {worst.mismatch:.0%} of the response in a fresh episode"

    @property
    def _is_valid(self) -> bool:
        signs = (
            fit.paths[0].gain * it.sign
            for fit, it in zip(self.fits, self.teacher.loops, strict=False)
        )
        return bool(self.checks) and all(it.passed for it in self.checks) and min(signs) > 0

    @property
    def _wants_more_signal(self) -> bool:
        return self.waves < MAX_WAVES and min(it.signal for it in self.checks) < GOOD_SIGNAL

    def _end(self, cause: str) -> None:
        self.outcome, self.result = "tuned" if self.confirmed else cause, self.confirmed

    def _add(self, record: Record) -> None:
        self.records.append(record)
        while len(self.records) > 3 and sum(len(it.actions) for it in self.records) > MAX_STEPS:
            del self.records[0]

    def _wave(self, rng: np.random.Generator) -> Array:
        """Each level is held for a random time, from a third to twice the usual."""
        steps, wave = self.spec.horizon, np.zeros((self.spec.horizon, self.spec.action_size))
        for action, hold in enumerate(self.hold):
            ends = np.cumsum(np.maximum(hold * np.exp(rng.uniform(-1.1, 0.7, steps)), 1))
            wave[1:, action] = (-1.0) ** (np.searchsorted(ends, range(1, steps)) + rng.integers(2))
        # max_correction bounds the difference from the teacher's action, which is the wave.
        most = self.bounds[0] if self.bounds.size else np.inf
        return wave * np.minimum(self.amplitude, most)

    def _checks_on(self, record: Record) -> list[Check]:
        pairs = zip(self.teacher.loops, self.fits, strict=False)
        return [
            Regression([record], it.measure, skip_start_up=True).check(fit) for it, fit in pairs
        ]

    def _adapt_wave(self, failed: bool, paused: bool) -> None:
        """Sets the amplitude by the last episode's signal, and the hold time by the model."""
        checks = self._checks_on(self.records[-1]) if self.records else []
        if failed or (paused and not any(it.is_too_weak for it in checks)):
            self.amplitude = self.amplitude / 2
        elif checks and not paused:
            growth = np.clip([1.2 * GOOD_SIGNAL / (it.signal + 1e-9) for it in checks], 1, 2)
            self.amplitude = np.minimum(self.amplitude * growth, LARGEST_AMPLITUDE * self.spans)
        for action, (fit, check) in enumerate(zip(self.fits, checks, strict=False)):
            if not check.is_too_weak:
                lag, delay = fit.paths[0].first_order()
                usual = 2 * delay + min(lag / 2, 2 * delay)
                self.hold[action] = min(max(usual, 3), max(self.spec.horizon / 6, 1))

    def _identify(self) -> Model:
        loops, size, records = self.teacher.loops, self.spec.action_size, self.records
        moved = moved_by_actions(records)
        taken = {*moved, *(it.measure for it in loops)}
        taken |= {it.setpoint for it in loops if isinstance(it.setpoint, int)}
        varies = np.max([np.ptp(it.observations, axis=0) for it in records], axis=0) > 0
        loads = [size + at for at in np.flatnonzero(varies).tolist() if at not in taken]

        def fit(target: int, main: int, sign: float = 0.0) -> Fit:
            regression = Regression(records, target, skip_start_up=True)
            if sign and self.confirmed and self.confirmations > 1:  # keep the confirmed structure
                return regression.refit(self.fits[main])
            others = [*(set(range(size)) - {main}), *regression.most_explanatory(loads, MAX_LOADS)]
            return regression.fit(main, others, sign)

        self.fits = [fit(it.measure, action, it.sign) for action, it in enumerate(loops)]
        limited = {at for at, *_ in self.spec.limits if at in moved} - {it.measure for it in loops}
        return tuple(
            path for it in (*self.fits, *(fit(at, 0) for at in limited)) for path in it.paths
        )

    def _tune(self, known: KnownSpace) -> None:
        model, teacher, options = self._identify(), self.teacher, self.options
        replay = Replay(self.records, model, teacher, self.bounds, self.running)
        objective = Objective(self.records, teacher)
        peak = 1 + (options.max_sensitivity - 1) / (1 + self.setbacks)
        travel = None if options.max_travel == "auto" else float(options.max_travel)
        modelled = [it for it in known.limits if any(path.target == it.position for path in model)]
        tuner = Tuner(replay, objective, peak, travel, modelled)
        earlier = self.confirmed and self.confirmed.blocks
        blocks = tuner.tune(options.feedforward, options.decoupler, earlier)
        if blocks is None:
            self._end("no gains keep the bounds on sensitivity, travel and limits")
            return
        settled = self.confirmations >= MAX_CONFIRMATIONS
        if earlier and self.confirmations > 1 and not self._wants_more_signal:
            old, new = tuner.evaluate(earlier), tuner.evaluate(blocks)
            settled |= old.keeps_bounds and old.cost < new.cost + 2 * MIN_SAVING
        own, baseline = (abs(replay(it.tables()).errors).mean(axis=0) for it in (blocks, teacher))
        monitor = Monitor.calibrated(model, teacher, self.records)
        saving = float(np.mean(1 - own / (baseline + 1e-30)))
        facts = self.checks, saving, tuner.travel_factor, objective.follows_reward
        self.result = Result(blocks, model, monitor, *facts)
        if settled:
            self.outcome = "tuned"

    def _beats_teacher(self, tried: Result, record: Record) -> bool:
        """Whether the episode cost at most 20% more than the model predicts for the teacher."""
        replay = Replay([record], tried.model, self.teacher, self.bounds, self.running)
        objective = Objective(self.records, self.teacher)
        own, baseline = (objective(*replay(it.tables())[1:]) for it in (tried.blocks, self.teacher))
        return own <= baseline + 0.2 * abs(baseline)

    def luck(self, record: Record) -> float:
        """The return that the model expects of a record's set-points and measured loads alone.

        It is the mean of the teacher's and the result's, so it does not depend on who played.
        """
        if self.result is None or not self.result.follows_reward:
            return 0.0
        values, (steps, size) = record.observations.copy(), record.actions.shape
        for loop in self.teacher.loops:
            wanted = values[0, loop.setpoint] if isinstance(loop.setpoint, int) else loop.setpoint
            # On a running plant, the first reading depends on who played before.
            values[:, loop.measure] = wanted if self.running else values[0, loop.measure]
        for path in (it for it in self.result.monitor.paths if it.source >= size):
            values[1:, path.target] += np.cumsum(path.filter()(record.changes(path.source)))
        open_loop = Record(values, np.tile(self.teacher.biases, (steps, 1)), self.teacher.biases)
        replay = Replay([open_loop], self.result.monitor.paths, self.teacher, self.bounds)
        objective = Objective(self.records, self.teacher)
        both = self.teacher, self.result.blocks
        return -steps * float(np.mean([objective(*replay(it.tables())[1:]) for it in both]))
