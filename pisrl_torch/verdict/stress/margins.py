"""How a loop comes to rest after a step, and at which gain and delay it no longer does."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from pisrl_torch.guard.guard import on_trial
from pisrl_torch.plants.base import Domain
from pisrl_torch.policy.definition import Policy
from pisrl_torch.storage.stress_file import Held, Margin, Margins, Rest
from pisrl_torch.verdict.evaluation import fresh_seeds
from pisrl_torch.verdict.set_points import set_points
from pisrl_torch.verdict.statistics import Floats
from pisrl_torch.verdict.stress.conditions import UNCHANGED, Faults, Scenario, sensor_spreads
from pisrl_torch.verdict.stress.holding import Change, Holding, Reference
from pisrl_torch.verdict.stress.judging import action_ranges
from pisrl_torch.verdict.stress.playing import Pair, Rollout, Testbed, Turn

EPISODES_A_POINT, MAX_POINTS = 4, 5  # a network's margins differ much between operating points
LENGTH, MAX_STEPS = 10, 3000  # of a run: times the horizon, but no longer, unless an episode is
AT_REST = 0.4  # the last share of a run
LOAD, MAX_LOAD = 0.5, 0.05  # standard deviations of the teacher's action; share of its range
SET_POINT_STEP = 0.5  # standard deviations of the reading that follows it
HIGH_GAIN = 1.4
GAINS, BISECTIONS = (1.0, HIGH_GAIN, 2.0, 4.0, 8.0, 16.0), 4
LOW_NOISE = 0.02  # for the margins, as more gain amplifies noise even in a stable loop
MAX_DELAY = 0.04  # of a run; a longer one gives swings too slow to see
# A reading is at rest if its ripple is within these multiples of its noise and its spread, or of
# the teacher's ripple, in which the plant's curvature and the sensor's steps show.
NOISES, SPREADS, TEACHERS = 1.5, 0.03, 2.0
MAX_TEACHER_RIPPLE = 0.3  # of a reading's spread: a teacher with more ripple does not come to rest


class NotMeasured(Exception):
    """Its message tells the user why."""


def find_margins(
    policy: Policy, domain: Domain, episodes: int, seed: int, progress: Callable[[int], object]
) -> Margins:
    """Raises `NotMeasured` if the plant cannot be held at rest."""
    if getattr(domain, "teacher_reads_plant", False):
        raise NotMeasured("the teacher reads the plant through env or info")
    horizon = domain.spec.horizon
    longer = domain.with_horizon(max(min(LENGTH * horizon, MAX_STEPS), horizon))
    with closing(Testbed(longer, policy, progress)) as testbed:
        plant = HeldPlant(
            testbed, longer, fresh_seeds(seed, MAX_POINTS)[: -(-episodes // EPISODES_A_POINT)]
        )
        held = plant.steps_at_rest()
        # An alarm would hide the policy's own margins behind the teacher's.
        tuning = policy.tuning and replace(policy.tuning, monitor=None)
        testbed.use(replace(on_trial(policy), tuning=tuning))
        teacher, own = plant.margin(by_policy=False), plant.margin(by_policy=True)
    dt = getattr(domain, "sample_time", None) or 0.0
    unit = "s" if domain.name == "fmu" else ""  # FMI counts in seconds
    return Margins(teacher, own, GAINS[-1], plant.delays[-1], dt, unit, held)


class HeldPlant:
    def __init__(self, testbed: Testbed, domain: Domain, seeds: Sequence[int]) -> None:
        self._testbed, self._spec = testbed, (spec := domain.spec)
        turns = [Turn(Scenario(seed), by_policy) for seed in seeds for by_policy in (False, True)]
        runs = testbed.play_turns(
            turns,
            lambda it: Faults(UNCHANGED, spec, [own for own, _ in it], np.zeros(0)),
            keep=True,
        )
        pairs = list(map(Pair, runs[::2], runs[1::2]))
        if spec.horizon < 100 or any(len(it.teacher) < spec.horizon for it in pairs):
            raise NotMeasured(
                f"the teacher's episodes do not go on for {max(spec.horizon, 100):,} steps"
            )
        seen = [(it.teacher.observations, it.policy.observations) for it in pairs]
        self._set_points = set_points(spec.observation_names, None, seen)
        self._spreads = spreads = sensor_spreads(seen, list(self._set_points.values()))
        if not spreads.any():
            raise NotMeasured("no observed value moves as a sensor's reading does")
        self._references = [
            Reference.of(seed, run.observations.astype(float), run.actions.astype(float), spreads)
            for seed, (run, _) in zip(seeds, pairs, strict=True)
        ]
        self._ranges = action_ranges(spec, pairs)
        actions = np.concatenate([it.actions for it in self._references])
        # The teacher then rejects the load by moving towards the middle of the action's range.
        middle = np.mean(np.clip([spec.action_low, spec.action_high], -1e30, 1e30), axis=0)
        load = np.minimum(LOAD * actions.std(0), MAX_LOAD * self._ranges)
        self._load = Change(np.copysign(load, np.median(actions, 0) - middle), 0 * spreads)
        longest = int(math.log2(MAX_DELAY * spec.horizon))
        self.delays = [0, *(2**it for it in range(longest + 1))]
        again = self._play(self._load, by_policy=False)
        for it, run in zip(self._references, again, strict=True):
            if not np.array_equal(it.observations[: it.onset], run.observations[: it.onset]):
                raise NotMeasured("the plant does not repeat an episode on the same seed")
        usual = self._ripple(again)
        noise = np.max([it.noise for it in self._references], axis=0)
        if (usual > NOISES * noise + MAX_TEACHER_RIPPLE * spreads)[spreads > 0].any():
            raise NotMeasured("the teacher does not come to rest")
        self._max_ripple = np.maximum(NOISES * noise + SPREADS * spreads, TEACHERS * usual)

    def steps_at_rest(self) -> list[Held]:
        step = np.zeros_like(self._spreads)
        for value, target in self._set_points.items():
            step[target] = SET_POINT_STEP * self._spreads[value]
        changes = {
            ("load", "held load"): self._load,
            ("load_gain_up", f"held load, gain x{HIGH_GAIN}"): replace(self._load, gain=HIGH_GAIN),
        }
        if step.any():
            changes["set_point", "held set-point"] = Change(0 * self._load.load, step)
        return [row for names, change in changes.items() for row in self._rows(*names, change)]

    def margin(self, by_policy: bool) -> Margin:
        quiet = replace(self._load, noise=LOW_NOISE)

        def settles(**change: float) -> bool:
            runs = self._play(replace(quiet, **change), by_policy)  # type: ignore[arg-type]
            return self._settled(self._ripple(runs))

        gain = _limit(lambda it: settles(gain=it), GAINS, lambda low, high: math.sqrt(low * high))
        delay = _limit(
            lambda it: settles(delay=it), self.delays, lambda low, high: (low + high) // 2
        )
        return Margin(gain, None if delay is None else int(delay))

    def _rows(self, key: str, title: str, change: Change) -> list[Held]:
        """One for each reading with a set-point, or else for the one with most ripple."""
        sides = [self._play(change, by_policy) for by_policy in (False, True)]
        ripples = [self._ripple(runs) for runs in sides]
        limit = self._max_ripple
        excess = np.divide(ripples[1], limit, 0 * limit, where=self._spreads > 0)
        names, rows = self._spec.observation_names, []
        for value in self._set_points or [int(excess.argmax())]:
            teacher, own = (self._rest(runs, change, value) for runs in sides)
            allowed = TEACHERS * abs(teacher.offset or 0) + limit[value]
            worse = {
                "failures": own.failures > teacher.failures,
                "offset": abs(own.offset or 0) > allowed,
                "ripple": ripples[1][value] > max(limit[value], TEACHERS * ripples[0][value]),
            }
            share = float(np.mean([self._late(it.handed_over).mean() for it in sides[1]]))
            name = names[value] if names else f"observation {value}"
            found = [respect for respect, holds in worse.items() if holds]
            rows.append(Held(key, title, name, teacher, own, share, found))
        return rows

    def _rest(self, runs: Sequence[Rollout], change: Change, value: int) -> Rest:
        """The worst of the runs that completed."""
        completed = self._at_rest(runs)
        if not completed:
            return Rest(None, None, None, len(runs))
        offset, target = None, self._set_points.get(value)
        if target is not None:
            errors = [
                (it[:, value] - it[:, target]).mean() - change.set_points[target]
                for it in completed
            ]
            offset = float(max(errors, key=abs))
        ripple = max(float(np.ptp(_detrended(it)[:, value])) for it in completed)
        moves = (
            np.abs(np.diff(self._late(it.actions), axis=0)) / self._ranges
            for it in runs
            if self._completed(it)
        )
        return Rest(
            offset, ripple, max(float(it.mean()) for it in moves), len(runs) - len(completed)
        )

    def _play(self, change: Change, by_policy: bool) -> list[Rollout]:
        references = {it.seed: it for it in self._references}

        def holding(turns: Sequence[Turn]) -> Holding:
            return Holding(change, [references[it.scenario.seed] for it in turns], self._spec)

        turns = [Turn(Scenario(seed), by_policy) for seed in references]
        return self._testbed.play_turns(turns, holding, keep=True)

    def _ripple(self, runs: Sequence[Rollout]) -> Floats:
        """[observation]: the greatest standard deviation at rest; infinite if a run ended early."""
        completed = self._at_rest(runs)
        if len(completed) < len(runs):
            return np.full_like(self._spreads, np.inf)
        return np.max([_detrended(it).std(0) for it in completed], axis=0)

    def _settled(self, ripple: Floats) -> bool:
        return bool((ripple <= self._max_ripple)[self._spreads > 0].all())

    def _at_rest(self, runs: Sequence[Rollout]) -> list[Floats]:
        both = zip(self._references, runs, strict=True)
        return [self._late(it.held(run.observations)) for it, run in both if self._completed(run)]

    def _completed(self, run: Rollout) -> bool:
        return len(run) == self._spec.horizon and not run.failed

    def _late(self, values: np.ndarray) -> np.ndarray:
        return values[-round(AT_REST * self._spec.horizon) :]


def _detrended(values: Floats) -> Floats:
    """[steps, ...] less a parabola, since a slow approach is no ripple."""
    powers = np.vander(np.linspace(-1, 1, len(values)), 3)
    return values - powers @ np.linalg.lstsq(powers, values, rcond=None)[0]


def _limit(
    settles: Callable[[float], bool],
    grid: Sequence[float],
    between: Callable[[float, float], float],
) -> float | None:
    """The least value found that does not settle, or None if the whole `grid` does."""
    first = next((index for index, value in enumerate(grid) if not settles(value)), None)
    if first is None:
        return None
    low, high = grid[max(first - 1, 0)], grid[first]
    for _ in range(BISECTIONS):
        if low < (middle := between(low, high)) < high:
            low, high = (middle, high) if settles(middle) else (low, middle)
    return high
