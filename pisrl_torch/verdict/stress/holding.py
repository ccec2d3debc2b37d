"""Cancels a simulator's changing loads and set-points, although only its actions can be set.

The teacher first plays a reference run. A run on the same seed then meets the same disturbances,
so the difference between the two is the response to the difference of their actions. A controller
that sees and moves only these differences, about one operating point, has a plant at rest. That is
exact for a linear plant.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from pisrl_torch.core.seeding import derive_seed, generator
from pisrl_torch.plants.base import Spec
from pisrl_torch.verdict.statistics import Floats

ONSET = (1 / 16, 1 / 8)  # of the run: where the operating point is sought
SMOOTHING = 1 / 100  # of the run
MIN_NOISE = 1e-4  # of a sensor's spread; a reading that repeats exactly would count as stuck


@dataclass(frozen=True, eq=False)
class Reference:
    """The teacher's run on one seed."""

    seed: int
    observations: Floats  # [steps, observation]
    actions: Floats  # [steps, action]
    onset: int  # the quiet step that gives the operating point
    noise: Floats  # [observation]: the standard deviation of each sensor's noise

    @classmethod
    def of(cls, seed: int, observations: Floats, actions: Floats, spreads: Floats) -> "Reference":
        """`spreads` [observation] are 0 for values that are no sensor's."""
        steps, both = len(actions), np.c_[observations, actions]
        moves = np.gradient(uniform_filter1d(both, round(SMOOTHING * steps) + 1, axis=0), axis=0)
        activity = (np.abs(moves) / (both.std(0) + 1e-30)).sum(1)
        first, last = (round(it * steps) for it in ONSET)
        # The second differences of white noise have a median size of 1.65 standard deviations.
        noise = np.median(np.abs(np.diff(observations, 2, axis=0)), axis=0) / 1.65
        noise = np.maximum(noise, MIN_NOISE * spreads) * (spreads > 0)
        return cls(
            seed, observations, actions, first + int(activity[first : last + 1].argmin()), noise
        )

    def held(self, observations: Floats) -> Floats:
        """`observations` [steps, observation] from the onset on, as if nothing else had changed."""
        own = self.observations[self.onset : len(observations)]
        return observations[self.onset :] - own + self.observations[self.onset]


@dataclass(frozen=True)
class Change:
    """To a held plant, from the onset on."""

    load: Floats  # [action]: added at the plant's input
    set_points: Floats  # [observation]: added to what is observed
    gain: float = 1.0  # on the action's distance from the operating point
    delay: int = 0  # steps
    noise: float = 1.0  # times the sensors' own, which cancels with the disturbances


class Holding:
    """Cancels the disturbances of a batch and injects a `Change`, in place of `Faults`."""

    def __init__(self, change: Change, references: Sequence[Reference], spec: Spec) -> None:
        self._change, self._references, self._spec = change, references, spec
        self._generators = [generator(derive_seed(it.seed, 1)) for it in references]
        self._commanded: list[np.ndarray] = []

    def read(self, step: int, true: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        readings = true.astype(float)
        for row, (it, rng) in enumerate(zip(self._references, self._generators, strict=True)):
            if step >= it.onset:
                readings[row] += it.observations[it.onset] - it.observations[step]
                readings[row] += self._change.set_points
                readings[row] += self._change.noise * it.noise * rng.normal(size=len(it.noise))
        return (readings.astype(np.float32),) * 2

    def hands_over(self, step: int) -> np.ndarray:
        return np.zeros(len(self._references), np.bool_)

    def actuate(self, commanded: np.ndarray) -> np.ndarray:
        step, change, applied = len(self._commanded), self._change, commanded.astype(float)
        self._commanded.append(commanded)
        for row, it in enumerate(self._references):
            if step >= it.onset:
                late = self._commanded[max(step - change.delay, it.onset)][row]
                departure = change.gain * (late - it.actions[it.onset]) + change.load
                applied[row] = it.actions[step] + departure
        return applied.clip(self._spec.action_low, self._spec.action_high).astype(np.float32)
