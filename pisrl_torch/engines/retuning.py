"""Runs a policy's retuned controller before the engines' action rule.

That rule sees the controller's action as the teacher's. For a policy of the kind RETUNED, the
episode is then given the real teacher's actions back.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.control.blocks import Blocks
from pisrl_torch.control.tuning import Attributes
from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.engines.actor import Actor, Trace
from pisrl_torch.engines.running_tuning import Code, RunningTuning, bounded_correction
from pisrl_torch.engines.stepper import Stepper
from pisrl_torch.plants.base import BatchedEnv, Spec
from pisrl_torch.policy.definition import TEACHER, Kind
from pisrl_torch.policy.plan import Plan, Request
from pisrl_torch.policy.watch import Reason


class _TunedEpisode:
    """One episode of a plan that has a tuning."""

    def __init__(self, plan: Plan, spec: Spec, code: Code | None, before: Any = None) -> None:
        assert plan.policy.tuning is not None
        self.tuning = plan.policy.tuning
        self.running = RunningTuning(self.tuning, spec, code, before)
        self.is_candidate = plan.policy.kind == Kind.RETUNED
        self._noise = plan.noise.numpy() if self.is_candidate and plan.noise is not None else None
        self._teacher_actions = np.zeros((spec.horizon, spec.action_size), np.float32)
        self.trust = np.zeros(spec.horizon, np.float32)

    def act(self, step: int, observation: Any, teacher_action: Any, hand_over: bool) -> Array:
        noise = None if self._noise is None else self._noise[step]
        hand_over = hand_over and self.is_candidate
        action = self.running.act(observation, teacher_action, hand_over, noise)
        self._teacher_actions[step] = self.running.teacher_action
        self.trust[step] = not self.running.reason
        return action

    def completed(self, episode: Episode) -> Episode:
        if not self.is_candidate:
            return episode
        actions, trust = (it[: len(episode)] for it in (self._teacher_actions, self.trust))
        return replace(episode, teacher_actions=torch.tensor(actions), trust=torch.tensor(trust))


def _without_tuning(plan: Plan) -> Plan:
    """The part of a plan that the action rule plays."""
    if plan.policy.kind == Kind.RETUNED:
        return Plan(TEACHER)
    return replace(plan, policy=replace(plan.policy, tuning=None)) if plan.policy.tuning else plan


def code_of(env: BatchedEnv, row: int, plan: Plan) -> Code | None:
    """The teacher's code in a row of `env`, if `plan` sets its gains. It starts an episode."""
    tuning, start = plan.policy.tuning, getattr(env, "tuned_teacher", None)
    return start(row) if start and tuning and isinstance(tuning.controller, Attributes) else None


class RetuningActor(Actor):
    def __init__(self, actor: Actor, spec: Spec, env: BatchedEnv) -> None:
        self._actor, self._spec, self._env = actor, spec, env

    def begin(self, requests: Sequence[Request]) -> None:
        self._plans = {row: it.plan for row, it in enumerate(requests) if it.plan.policy.tuning}
        self._episodes: dict[int, _TunedEpisode] = {}
        if self._plans:
            requests = [replace(it, plan=_without_tuning(it.plan)) for it in requests]
        self._actor.begin(requests)

    def act(self, step: int, observation: Tensor, teacher_action: Tensor, alive: Tensor) -> Tensor:
        if not self._plans:
            return self._actor.act(step, observation, teacher_action, alive)
        if not step:  # only now has the environment been reset
            for row, plan in self._plans.items():
                self._episodes[row] = _TunedEpisode(plan, self._spec, code_of(self._env, row, plan))
        rows, given = observation.cpu().numpy(), teacher_action.cpu().numpy().copy()
        living = alive.tolist()
        tuned_rows = {row: tuned for row, tuned in self._episodes.items() if living[row]}
        for row, tuned in tuned_rows.items():
            given[row] = tuned.act(step, rows[row], given[row], False)
        actions = self._actor.act(
            step, observation, torch.from_numpy(given).to(teacher_action.device), alive
        )
        for row, tuned in tuned_rows.items():
            if not tuned.is_candidate:
                tuned.running.note_applied(actions[row].cpu().numpy(), overridden=False)
        return actions

    def end(self, traces: Sequence[Trace]) -> list[Episode]:
        episodes = self._actor.end(traces)
        for row, tuned in self._episodes.items():
            episodes[row] = tuned.completed(episodes[row])
        return episodes


class RetuningStepper(Stepper):
    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self._tuned: _TunedEpisode | None = None
        self._ramping_down: _TunedEpisode | None = None  # its correction goes to 0 at its rate
        self.applied: Array | None = None  # the last action, while the plant runs on

    def begin(self, plan: Plan, seamless: bool = False, code: Code | None = None) -> None:
        """`code` is for a tuning of `Attributes`. With `seamless`, blocks start without a bump."""
        old = (self._tuned or self._ramping_down) if seamless else None
        self.applied = self.applied if seamless else None
        self._tuned = self._ramping_down = None
        if plan.policy.tuning is not None:
            self._tuned = _TunedEpisode(plan, self._spec, code, self.applied)
            final = old is not None and not (old.tuning.envelope or self._tuned.tuning.envelope)
            if old is not None and final and old.tuning == self._tuned.tuning:
                self._tuned.running = old.running
            elif old is not None:
                self._tuned.running.correction = old.running.correction
            if self.runs_blocks:  # compiles now, not in the loop
                idle = np.zeros(self._spec.observation_size), self._spec.action_low
                RunningTuning(self._tuned.tuning, self._spec).act(*idle)
        elif old is not None and old.tuning.bounds is not None:
            self._ramping_down = old
        super().begin(_without_tuning(plan), seamless)

    @property
    def runs_blocks(self) -> bool:
        """Then `act` can do without the teacher's action."""
        return self._tuned is not None and isinstance(self._tuned.tuning.controller, Blocks)

    def take_over(self, action: Array) -> None:
        """Before an episode's first step: the plant is running, and gets `action` now."""
        if self._tuned is not None and self.runs_blocks:
            self._tuned.running = RunningTuning(self._tuned.tuning, self._spec, before=action)

    def act(self, observation: Any, teacher_action: Any, hand_over: bool = False) -> Array:
        if (tuned := self._tuned) is not None:
            teacher_action = tuned.act(self.steps, observation, teacher_action, hand_over)
        elif (old := self._ramping_down) is not None:
            last = old.running.correction
            old.running.correction = bounded_correction(np.zeros(len(last)), last, old.tuning)
            teacher_action = teacher_action + old.running.correction
        self.applied = action = super().act(observation, teacher_action, hand_over)
        if tuned is not None and not tuned.is_candidate:
            tuned.running.note_applied(action, overridden=False)
        return action

    @property
    def reason(self) -> Reason:
        if self._tuned is None:
            return super().reason
        own = self._tuned.running.reason
        return own if own or self._tuned.is_candidate else super().reason

    def replace_action(self, applied: Any) -> None:
        super().replace_action(applied)
        self.applied = np.array(applied)
        if self._tuned is not None:
            self._tuned.running.note_applied(applied, overridden=True)
            self._tuned.trust[self.steps - 1] = 0

    def end(self, observation: Any, failed: bool, terminal: bool) -> Episode:
        episode = super().end(observation, failed, terminal)
        return self._tuned.completed(episode) if self._tuned else episode
