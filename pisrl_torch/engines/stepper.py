"""Plays a plan step by step, in a control loop that the caller runs."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.engines.compiled_action import ASKED, LOST, NONE, Record, Rule
from pisrl_torch.engines.compiled_batch import CompiledBatch
from pisrl_torch.engines.player import Player
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.definition import TEACHER
from pisrl_torch.policy.plan import Plan
from pisrl_torch.policy.watch import Reason

LARGEST = float(np.finfo(np.float32).max)


class Stepper:
    """One run's episodes: `begin`, then `act` and `reward` for each step, then `end`.

    `begin` does all that is slow, compiling included. The caller checks the shapes that it gives,
    and that the teacher's actions are finite.
    """

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._player = Player(spec)
        self._seen = np.zeros((1, spec.observation_size), np.float32)
        self._teacher_action = np.zeros((1, spec.action_size), np.float32)
        self._alive = np.ones(1, np.bool_)
        self._lost = np.zeros((spec.horizon + 1, spec.observation_size), np.bool_)
        self._policy = TEACHER  # the last one played, with any bounds and guard it inherited
        self._reason = NONE
        self._rule: Rule
        self._record: Record
        self._open = False
        self.steps = 0

    def begin(self, plan: Plan, seamless: bool = False) -> None:
        """An episode that has not ended is dropped.

        `seamless` carries over the state of the rate bound and the guard, even if the teacher is
        next. The change of controller is then as smooth as any hand-over.
        """
        old, new = self._policy if seamless else TEACHER, plan.policy
        last = self._rule if old.bounds or old.watch else None
        if last is not None:
            new = replace(new, bounds=new.bounds or old.bounds, watch=new.watch or old.watch)
            plan = replace(plan, policy=new)
        if self._open:
            self._player.end(self._rule, self._record, self.steps, False, False)
        self._rule, _, self._record = arrays = self._player.begin(plan)
        self._policy = new
        if last is not None:
            self._rule.correction[:] = last.correction
            self._rule.guard.memory[: len(last.guard.memory)] = last.guard.memory
        self._batch = CompiledBatch([arrays])
        self._see(self._seen[0])  # this and a dummy call warm up the first step
        self._batch.act(0, self._seen, self._teacher_action, ~self._alive)
        self._record.rewards[:] = self._lost[:] = 0
        self._open, self.steps = True, 0

    def act(self, observation: Any, teacher_action: Any, hand_over: bool = False) -> Array:
        """The float32 action [action] for an observation [observation] and the teacher's.

        A value that is not finite hands over to the teacher, and the last good one is recorded.
        """
        if not self._open or self.steps == self._spec.horizon:
            raise RuntimeError("No episode is open, or it has reached the horizon.")
        cause = LOST if self._see(observation) else ASKED if hand_over else NONE
        self._teacher_action[0] = teacher_action
        self._reason = self._batch.act(
            self.steps, self._seen, self._teacher_action, self._alive, cause
        )
        self.steps += 1
        return self._batch.actions[0].copy()

    @property
    def reason(self) -> Reason:
        """Why the teacher acted in the last step."""
        return Reason(self._reason)

    @property
    def last_action(self) -> Array:
        return self._record.actions[self.steps - 1]

    def rewind(self) -> None:
        """Continue past the horizon, overwriting the record."""
        self.steps = 0

    def replace_action(self, applied: Any) -> None:
        """The last step applied another action. A rate bound goes on from that one."""
        step, record = self.steps - 1, self._record
        record.actions[step], record.trust[step] = applied, 0.0
        self._rule.correction[:] = record.actions[step] - record.teacher_actions[step]

    def reward(self, value: float) -> None:
        """Record the reward of the last step."""
        self._record.rewards[self.steps - 1] = value

    def end(self, observation: Any, failed: bool, terminal: bool) -> Episode:
        if not self._open:
            raise RuntimeError("No episode is open.")
        self._see(observation)
        self._record.observations[self.steps] = self._seen[0]
        # A value that was lost from the start takes its first reading, not the last episode's.
        observations = self._record.observations
        for position, first in enumerate(self._lost[: self.steps + 1].argmin(axis=0)):
            observations[:first, position] = observations[first, position]
        self._open = False
        return self._player.end(self._rule, self._record, self.steps, failed, terminal)

    def _see(self, observation: Any) -> bool:
        """Store the finite values of an observation, and return whether any was missing."""
        values = np.asarray(observation)
        if math.hypot(*values.tolist()) < LARGEST:  # far quicker than NumPy, for so few values
            self._seen[0] = values
            return False
        with np.errstate(over="ignore"):
            values = values.astype(np.float32)
        self._lost[self.steps] = ~np.isfinite(values)
        np.copyto(self._seen[0], values, where=~self._lost[self.steps])
        return bool(self._lost[self.steps].any())
