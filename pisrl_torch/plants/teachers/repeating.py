"""Whether a teacher gives the same answers when it is shown the same episode again."""

import copy
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pisrl_torch.plants.teachers.calling import Array, Teacher

MOST_STEPS, MOST_SECONDS = 200, 0.5  # of one showing
PAUSE = 0.012  # seconds, once in the second showing: a teacher that reads a clock will notice
TOLERANCE = 1e-4  # of the largest action, for a solver's rounding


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
