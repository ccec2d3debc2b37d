"""Plays a plan in a loop that someone else owns."""

import math
from typing import Any

import numpy as np

from pisrl_torch.domains.base import Spec
from pisrl_torch.engines.compiled_action import Record, Rule
from pisrl_torch.engines.player import Player
from pisrl_torch.engines.seats import Seats
from pisrl_torch.episode import Episode, Plan
from pisrl_torch.search.tree import Array


class Stepper:
    """One run's episodes: `begin`, then `act` and `reward` for each step, then `end`.

    `begin` does all that is slow, compiling included. The caller checks the shapes that it gives,
    and that the teacher's actions are finite.
    """

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._player = Player(spec)
        self._seen = np.zeros((1, spec.observation_size), np.float32)
        self._taught = np.zeros((1, spec.action_size), np.float32)
        self._alive = np.ones(1, np.bool_)
        self._rule: Rule
        self._record: Record
        self._open = False
        self.steps = 0

    def begin(self, plan: Plan) -> None:
        """An episode that has not ended is dropped."""
        if self._open:
            self._player.end(self._rule, self._record, self.steps, False, False)
        self._rule, _, self._record = seat = self._player.begin(plan)
        self._seats = Seats([seat])
        self._see(self._seen[0])  # this and an idle call spare the first step a cold start
        self._seats.act(0, self._seen, self._taught, ~self._alive)
        self._record.rewards[:] = 0
        self._open, self.steps = True, 0

    def act(self, observation: Any, taught: Any, hand_over: bool = False) -> Array:
        """The float32 action [action] for an observation [observation] and the teacher's.

        A value that is not finite hands over to the teacher, and the last good one is recorded.
        """
        if not self._open or self.steps == self._spec.horizon:
            raise RuntimeError("No episode is open, or it has reached the horizon.")
        blind = self._see(observation)
        self._taught[0] = taught
        self._seats.act(self.steps, self._seen, self._taught, self._alive, bool(hand_over or blind))
        self.steps += 1
        return self._seats.actions[0].copy()

    def replace_action(self, applied: Any) -> None:
        """The last step applied another action. A rate bound goes on from that one."""
        step, record = self.steps - 1, self._record
        record.actions[step] = applied
        self._rule.correction[:] = record.actions[step] - record.teacher_actions[step]

    def reward(self, value: float) -> None:
        """Of the last step."""
        self._record.rewards[self.steps - 1] = value

    def end(self, observation: Any, failed: bool, terminal: bool) -> Episode:
        if not self._open:
            raise RuntimeError("No episode is open.")
        self._see(observation)
        self._record.observations[self.steps] = self._seen[0]
        self._open = False
        return self._player.end(self._rule, self._record, self.steps, failed, terminal)

    def _see(self, observation: Any) -> bool:
        """Whether any value was missing."""
        with np.errstate(over="ignore"):
            values = np.asarray(observation, np.float32)
        if math.isfinite(sum(values.tolist())):
            self._seen[0] = values
            return False
        np.copyto(self._seen[0], values, where=np.isfinite(values))
        return True
