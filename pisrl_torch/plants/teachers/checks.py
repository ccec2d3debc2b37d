"""Checks on a teacher and on its first episodes. They give notes, and refuse nothing."""

import copy
import time
from collections.abc import Callable, Sequence
from statistics import median_low
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pisrl_torch.core.episode import Episode
from pisrl_torch.plants.base import Spec
from pisrl_torch.plants.teachers.calling import Array, Teacher

LARGE = 1e6  # from here on, float32 values lie 0.06 or more apart
FEW_LEVELS = 16
BEYOND_CHANCE = 8  # episodes that hardly ever fall into rising order by luck
MOST_STEPS, MOST_SECONDS = 200, 0.5  # of one showing
PAUSE = 0.012  # seconds, once in the second showing: a teacher that reads a clock will notice
TOLERANCE = 1e-4  # of the largest action, for a solver's rounding


def judge_teacher(failed: Sequence[bool], steps: Sequence[int]) -> str | None:
    """What to tell the user if the teacher itself fails. There is one entry for each episode."""
    lengths = [length for fell, length in zip(failed, steps, strict=True) if fell]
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
    """What to tell the user. `episodes` are one run's, in the order in which they were played."""
    notes = []
    tracks = [episode.observations.numpy() for episode in episodes]
    for position in range(spec.observation_size if episodes else 0):
        values = [track[:, position].astype(np.float64) for track in tracks]
        everything = np.concatenate(values)
        size = np.abs(everything).max()
        grain = float(np.spacing(np.float32(size)))
        name = value_name(spec, position)
        if _is_clock(values, grain) or _is_clock([-track for track in values], grain):
            notes.append(
                f"{name} runs on from one episode to the next, like a clock or a counter. Every "
                "later state is then unknown, so what is learned never acts. Leave it out of the "
                "observation, or count it from the start of the episode."
            )
        elif size >= LARGE and np.ptp(everything) <= FEW_LEVELS * grain:
            notes.append(
                f"{name} is so large that float32, in which learners see it, wipes out changes "
                f"below {grain:.2g}. If it does vary, subtract its usual value in the environment; "
                "if it is a clock, leave it out."
            )
    return notes


def value_name(spec: Spec, position: int) -> str:
    name = f" ({spec.observation_names[position]})" if spec.observation_names else ""
    return f"Observed value {position}{name}"


def _is_clock(values: list[NDArray[np.float64]], grain: float) -> bool:
    """Whether a value rises through all episodes in a way that chance does not explain."""
    everything = np.concatenate(values)
    if len(values) < 2 or everything[-1] == everything[0] or (np.diff(everything) < 0).any():
        return False
    starts = np.array([track[0] for track in values])
    if len(np.unique(starts)) >= BEYOND_CHANCE:
        return True
    if not any(map(np.ptp, values)):  # it may count episodes
        gaps = np.diff(starts)
        return len(gaps) > 1 and bool(gaps.min() > 0 and np.ptp(gaps) <= grain)
    rate = sum(map(np.ptp, values)) / sum(len(track) - 1 for track in values)
    return all(
        np.ptp(track - rate * np.arange(len(track))) <= 0.01 * rate * len(track) + 2 * grain
        for track in values
    ) and bool(starts[-1] > starts[0])


class _Step(NamedTuple):
    own: Any
    seen: Array  # [1, observation]
    info: Any
    reward: float
    applied: Array | None  # [1, action], at the step before


class Repetition:
    """Takes down the start of one episode, and shows it twice to a teacher that plays no run.

    The two showings are compared with each other, so a teacher may read the plant's own state.
    """

    def __init__(self, make_teacher: Callable[[], Teacher]) -> None:
        self._make_teacher = make_teacher
        self._steps: list[_Step] = []
        self.applied: Array | None = None
        self.done = False

    def begin(self) -> None:
        self._steps, self.applied = [], None

    def add(self, own: Any, seen: Array, info: Any, reward: float) -> None:
        if len(self._steps) < MOST_STEPS:
            try:
                own = copy.deepcopy(own)
            except Exception:
                self.done = True
            self._steps.append(_Step(own, seen[None].copy(), copy.copy(info), reward, self.applied))

    def judge(self, env: Any, actions: int) -> str | None:
        """What to tell the user. The episode has ended, so `env` stands still."""
        self.done = True
        try:
            found = self._first_difference(self._make_teacher(), env, actions)
        except Exception:  # it may not bear a second copy, or a plant that has stopped
            return None
        finally:
            self._steps = []
        if found is None:
            return None
        return (
            f"The teacher answers differently to the same episode, from step {found} on. It may "
            "read a clock, draw random numbers, or keep state that no reset() clears. Runs cannot "
            "be repeated, and the correction may not fit it later. Give it the plant's sample "
            "time, and keep its state in a class with reset()."
        )

    def _first_difference(self, teacher: Teacher, env: Any, actions: int) -> int | None:
        def ask(number: int) -> Array:
            own, seen, info, reward, applied = self._steps[number]
            if applied is None:
                teacher.reset([0], [env])
            else:
                teacher.note_applied(applied)
            out = np.zeros((1, actions), np.float32)
            teacher.act([0], [copy.deepcopy(own)], seen, out, str, [info], [reward])
            return out

        def differs(number: int) -> bool:
            time.sleep(PAUSE * (number == 1))
            largest = np.abs(first[number]).max()
            return bool(np.abs(ask(number) - first[number]).max() > TOLERANCE * largest + 1e-7)

        first: list[Array] = []
        deadline = time.perf_counter() + MOST_SECONDS
        for number in range(len(self._steps)):
            first.append(ask(number))
            # The runs use this very one, so any state that it has must be moved little.
            if teacher.is_shared and differs(number):
                return number
            if number > 1 and time.perf_counter() > deadline:
                break
        return None if teacher.is_shared else next(filter(differs, range(len(first))), None)
