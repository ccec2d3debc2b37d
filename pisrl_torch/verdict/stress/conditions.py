"""The stresses, and what each does to the readings and to the actions."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from pisrl_torch.core.seeding import derive_seed, generator
from pisrl_torch.plants.base import Spec
from pisrl_torch.verdict.statistics import Floats

ONSET = (0.1, 0.5)  # of an episode's length: where a fault may begin
DROPOUT = 0.2  # of an episode's length
SETTING_SHARE = 0.02  # of the steps: a value that changes no more often, whoever acts, is no sensor
FEW_SENSORS = 4  # each get rows of their own
FEW_LEVELS = 8  # whole numbers with no more levels are a mode or a flag


@dataclass(frozen=True)
class Condition:
    key: str
    title: str
    gain: float = 1.0
    delay: int = 0  # steps
    noise: float = 0.0  # of each reading's standard deviation under the teacher
    fault: Literal["dropout", "stuck", "hand_over"] | None = None
    sensor: int | None = None  # that drops out or sticks; None for each in turn
    length: int = 1  # times the horizon

    @property
    def fails_a_sensor(self) -> bool:
        return self.fault in ("dropout", "stuck")

    @property
    def affects_readings(self) -> bool:
        return bool(self.noise) or self.fails_a_sensor


UNCHANGED = Condition("unchanged", "unchanged")
STRESSES = (
    Condition("gain_down", "actuator gain x0.7", gain=0.7),
    Condition("gain_up", "actuator gain x1.4", gain=1.4),
    Condition("delay_1", "delay of 1 step", delay=1),
    Condition("delay_2", "delay of 2 steps", delay=2),
    Condition("noise", "sensor noise", noise=0.05),
    Condition("dropout", "dropout", fault="dropout"),
    Condition("stuck", "stuck", fault="stuck"),
    Condition("hand_over", "forced hand-over", fault="hand_over"),
    Condition("long", "run 10 times as long", length=10),
)


class Scenario(NamedTuple):
    """One episode, the same for the teacher and for the policy."""

    seed: int
    onset: int = 0  # the step at which a fault begins
    back: int = 0  # the step at which a reading that dropped out is back
    sensor: int = 0  # the observed value that drops out or sticks
    operating_point: tuple[float, ...] | float = 0.0  # the action that a gain leaves where it is


def sensor_spreads(pairs: Sequence[tuple[Floats, Floats]], set_points: Sequence[int]) -> Floats:
    """[observation]: each reading's standard deviation, and 0 for a value that is no reading.

    `pairs` are the teacher's and the policy's observations [steps, observation] on each seed.
    """
    observations = [teacher for teacher, _ in pairs]
    responds = np.any([(a[: len(b)] != b[: len(a)]).any(axis=0) for a, b in pairs], axis=0)
    pooled = np.concatenate(observations).astype(np.float64)
    changes = np.concatenate([np.diff(it, axis=0) != 0 for it in observations]).mean(axis=0)
    flags = (pooled == pooled.round()).all(axis=0)
    flags[flags] = [len(np.unique(it)) <= FEW_LEVELS for it in pooled.T[flags]]
    spreads = np.where(
        (changes > np.where(responds, 0, SETTING_SHARE)) & ~flags, pooled.std(axis=0), 0.0
    )
    spreads[list(set_points)] = 0
    return spreads


def for_each_sensor(conditions: Sequence[Condition], sensors: Mapping[int, str]) -> list[Condition]:
    """The loss of a sensor that the teacher needs must not hide that of one that it ignores."""
    split = []
    for it in conditions:
        if it.fails_a_sensor and 0 < len(sensors) <= FEW_SENSORS:
            split += [replace(it, title=f"{it.title}: {n}", sensor=at) for at, n in sensors.items()]
        else:
            split.append(it)
    return split


def draw_scenarios(seeds: Sequence[int], lengths: Sequence[int], spreads: Floats) -> list[Scenario]:
    """`lengths` are those of the unchanged episodes. The sensors take turns to fail."""
    sensors = generator(seeds[0]).permutation(np.flatnonzero(spreads)).tolist() or [0]
    scenarios = []
    for number, (seed, length) in enumerate(zip(seeds, lengths, strict=True)):
        onset = min(
            max(1, round(generator(derive_seed(seed, 0)).uniform(*ONSET) * length)), length - 1
        )
        back = onset + max(1, round(DROPOUT * length))
        scenarios.append(Scenario(seed, onset, back, sensors[number % len(sensors)]))
    return scenarios


class Faults:
    """Injects a condition between a batch of plants and their controllers, for one episode."""

    def __init__(
        self, condition: Condition, spec: Spec, scenarios: Sequence[Scenario], spreads: Floats
    ) -> None:
        self._condition, self._noise = condition, condition.noise * spreads
        seeds, self._onset, self._back, sensor, points = map(np.array, zip(*scenarios, strict=True))
        if condition.sensor is not None:
            sensor[:] = condition.sensor
        self._failing = sensor[:, None] == np.arange(spec.observation_size)
        self._generators = [generator(derive_seed(int(seed), 1)) for seed in seeds]
        self._low, self._high = np.array([spec.action_low, spec.action_high])
        self._rest = points.reshape(len(seeds), -1).clip(self._low, self._high)
        self._delay_line: deque[Floats] = deque(maxlen=condition.delay + 1)
        self._last: np.ndarray | None = None

    def read(self, step: int, true: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The teacher's readings and the policy's, both [batch, observation].

        They differ only in a dropout. A teacher may answer NaN to NaN, so it gets the last good
        reading, as from a PLC's input. The policy gets NaN, which tells its guard of the loss.
        """
        readings, fault = true.astype(np.float32), self._condition.fault
        if self._condition.noise:
            readings += self._noise * [it.standard_normal(true.shape[1]) for it in self._generators]
        if not self._condition.fails_a_sensor:
            return readings, readings
        active = (step >= self._onset) & ((step < self._back) | (fault == "stuck"))
        held = self._failing & active[:, None]
        self._last = readings if self._last is None else np.where(held, self._last, readings)
        return self._last, self._last if fault == "stuck" else np.where(held, np.nan, readings)

    def hands_over(self, step: int) -> np.ndarray:
        """[batch] bool"""
        return (step >= self._onset) & (self._condition.fault == "hand_over")

    def actuate(self, commanded: np.ndarray) -> np.ndarray:
        """What reaches the plant [batch, action]. The first action fills the delay."""
        action = commanded
        if (gain := self._condition.gain) != 1:
            action = (self._rest + gain * (commanded - self._rest)).clip(self._low, self._high)
        self._delay_line.append(action)
        return self._delay_line[0].astype(np.float32)
