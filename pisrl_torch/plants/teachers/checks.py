"""Checks on a teacher and on its first episodes. They give notes, and refuse nothing."""

import copy
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from statistics import median_low
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pisrl_torch.core.episode import Episode
from pisrl_torch.plants.base import Spec
from pisrl_torch.plants.teachers.calling import Array, Teacher

LARGE = 1e6  # from here on, float32 values lie 0.06 or more apart
FEW_LEVELS = 16
MIN_RISING_STARTS = 8  # so many episodes hardly ever start in rising order by chance
MAX_STEPS, MAX_SECONDS = 200, 0.5  # of one replay
PAUSE = 0.012  # seconds, once in the second replay, to reveal a teacher that reads a clock
TOLERANCE = 1e-4  # of the largest action, for a solver's rounding


def judge_teacher(failed: Sequence[bool], steps: Sequence[int]) -> str | None:
    """A note if the teacher itself fails. The arguments have one entry for each episode."""
    lengths = [length for has_failed, length in zip(failed, steps, strict=True) if has_failed]
    if not lengths:
        return None
    found = (
        f"The teacher itself failed in {len(lengths)} of {len(failed)} episodes, "
        f"typically at step {median_low(lengths)}."
    )
    if 2 * len(lengths) < len(failed):
        return f"{found} Learning falls back on it, so expect failures about that often."
    return (
        f"{found} Learning falls back on it, so nothing keeps this system safe. Mend the teacher; "
        "or, if these episodes ended well, as at a goal, say what a failure is with domain.failure."
        " Or, if time was up, give that step as domain.max_steps."
    )


def inspect_episodes(episodes: list[Episode], spec: Spec) -> list[str]:
    """Notes on clocks and very large values among the observations of one run's `episodes`."""
    notes, names = [], spec.observation_names
    trajectories = [episode.observations.numpy() for episode in episodes]
    for position in range(spec.observation_size if episodes else 0):
        values = [track[:, position].astype(np.float64) for track in trajectories]
        everything = np.concatenate(values)
        size = np.abs(everything).max()
        resolution = float(np.spacing(np.float32(size)))
        name = f"Observed value {position}" + (f" ({names[position]})" if names else "")
        if _is_clock(values, resolution) or _is_clock([-track for track in values], resolution):
            notes.append(
                f"{name} runs on from one episode to the next, like a clock or a counter. Every "
                "later state is then unknown, so what is learned never acts. Leave it out of the "
                "observation, or count it from the start of the episode."
            )
        elif size >= LARGE and np.ptp(everything) <= FEW_LEVELS * resolution:
            notes.append(
                f"{name} is so large that float32, in which learners see it, wipes out changes "
                f"below {resolution:.2g}. If it does vary, subtract its usual value in the "
                "environment. If it is a clock, leave it out."
            )
    return notes


def _is_clock(values: list[NDArray[np.float64]], resolution: float) -> bool:
    """Whether a value rises through all episodes in a way that chance does not explain."""
    everything = np.concatenate(values)
    if len(values) < 2 or everything[-1] == everything[0] or (np.diff(everything) < 0).any():
        return False
    starts = np.array([track[0] for track in values])
    if len(np.unique(starts)) >= MIN_RISING_STARTS:
        return True
    if not any(map(np.ptp, values)):  # it may count episodes
        gaps = np.diff(starts)
        return len(gaps) > 1 and bool(gaps.min() > 0 and np.ptp(gaps) <= resolution)
    rate = sum(map(np.ptp, values)) / sum(len(track) - 1 for track in values)
    return all(
        np.ptp(track - rate * np.arange(len(track))) <= 0.01 * rate * len(track) + 2 * resolution
        for track in values
    ) and bool(starts[-1] > starts[0])


class RepeatabilityCheck:
    """Records the start of one episode, and replays it twice to a spare copy of the teacher.

    The two replays are compared with each other, so a teacher may read the plant's own state.
    """

    def __init__(self, make_teacher: Callable[[], Teacher]) -> None:
        self._make_teacher, self.done = make_teacher, False
        self.begin()

    def begin(self) -> None:
        self._steps: list[tuple[Any, Array, Any, float, Array | None]] = []
        self.applied: Array | None = None  # [1, action], at the step before

    def add(self, raw: Any, flat: Array, info: Any, reward: float) -> None:
        if len(self._steps) < MAX_STEPS:
            try:
                raw = copy.deepcopy(raw)
            except Exception:
                self.done = True
            self._steps.append((raw, flat[None].copy(), copy.copy(info), reward, self.applied))

    def finish(self, env: Any, action_size: int) -> str | None:
        """A note if the replays differ. Call it at the end of the episode."""
        self.done, found = True, None
        with suppress(Exception):  # a teacher may not work twice, or on a plant that has stopped
            found = self._first_difference(self._make_teacher(), env, action_size)
        self.begin()
        if found is None:
            return None
        return (
            f"The teacher answers differently to the same episode, from step {found} on. It may "
            "read a clock, draw random numbers, or keep state that no reset() clears. Runs cannot "
            "be repeated, and the correction may not fit it later. Give it the plant's sample "
            "time, and keep its state in a class with reset()."
        )

    def _first_difference(self, teacher: Teacher, env: Any, action_size: int) -> int | None:
        def ask(step: int) -> Array:
            raw, flat, info, reward, applied = self._steps[step]
            if applied is None:
                teacher.reset([0], [env])
            else:
                teacher.note_applied(applied)
            out = np.zeros((1, action_size), np.float32)
            teacher.act([0], [copy.deepcopy(raw)], flat, out, str, [info], [reward])
            return out

        def differs(step: int) -> bool:
            time.sleep(PAUSE * (step == 1))
            largest = np.abs(first[step]).max()
            return bool(np.abs(ask(step) - first[step]).max() > TOLERANCE * largest + 1e-7)

        first: list[Array] = []
        deadline = time.perf_counter() + MAX_SECONDS
        for step in range(len(self._steps)):
            first.append(ask(step))
            # The runs use this same object, so stop as soon as it shows any state.
            if teacher.is_shared and differs(step):
                return step
            if step > 1 and time.perf_counter() > deadline:
                break
        return None if teacher.is_shared else next(filter(differs, range(len(first))), None)
