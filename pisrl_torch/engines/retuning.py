"""Puts a policy's retuned controller in front of the engines' action rule.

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
from pisrl_torch.engines.running_tuning import Code, RunningTuning, within
from pisrl_torch.engines.stepper import Stepper
from pisrl_torch.plants.base import BatchedEnv, Spec
from pisrl_torch.policy.definition import TEACHER, Kind
from pisrl_torch.policy.plan import Plan, Request
from pisrl_torch.policy.watch import Reason


class _Front:
    """One episode of a plan that has a tuning."""

    def __init__(self, plan: Plan, spec: Spec, code: Code | None, before: Any = None) -> None:
        assert plan.policy.tuning is not None
        self.tuning = plan.policy.tuning
        self.running = RunningTuning(self.tuning, spec, code, before)
        self.is_candidate = plan.policy.kind == Kind.RETUNED
        self._noise = plan.noise.numpy() if self.is_candidate and plan.noise is not None else None
        self._taught = np.zeros((spec.horizon, spec.action_size), np.float32)
        self.trust = np.zeros(spec.horizon, np.float32)

    def act(self, step: int, seen: Any, taught: Any, hand_over: bool = False) -> Array:
        noise = None if self._noise is None else self._noise[step]
        action = self.running.act(seen, taught, hand_over and self.is_candidate, noise)
        self._taught[step], self.trust[step] = self.running.taught, not self.running.reason
        return action

    def completed(self, episode: Episode) -> Episode:
        if not self.is_candidate:
            return episode
        taught, trust = (torch.tensor(it[: len(episode)]) for it in (self._taught, self.trust))
        return replace(episode, teacher_actions=taught, trust=trust)


def _behind(plan: Plan) -> Plan:
    """What is left for the action rule."""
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
        self._fronts: dict[int, _Front] = {}
        if self._plans:
            requests = [replace(it, plan=_behind(it.plan)) for it in requests]
        self._actor.begin(requests)

    def act(self, step: int, observation: Tensor, taught: Tensor, alive: Tensor) -> Tensor:
        if not self._plans:
            return self._actor.act(step, observation, taught, alive)
        if not step:  # only now has the environment been reset
            for row, plan in self._plans.items():
                self._fronts[row] = _Front(plan, self._spec, code_of(self._env, row, plan))
        seen, given, living = observation.cpu().numpy(), taught.cpu().numpy().copy(), alive.tolist()
        fronts = {row: front for row, front in self._fronts.items() if living[row]}
        for row, front in fronts.items():
            given[row] = front.act(step, seen[row], given[row])
        actions = self._actor.act(
            step, observation, torch.from_numpy(given).to(taught.device), alive
        )
        for row, front in fronts.items():
            if not front.is_candidate:
                front.running.note_applied(actions[row].cpu().numpy(), overridden=False)
        return actions

    def end(self, traces: Sequence[Trace]) -> list[Episode]:
        episodes = self._actor.end(traces)
        for row, front in self._fronts.items():
            episodes[row] = front.completed(episodes[row])
        return episodes

    def state(self) -> Any:
        return self._actor.state()

    def restore(self, state: Any) -> None:
        self._actor.restore(state)


class RetuningStepper(Stepper):
    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self._front: _Front | None = None
        self._fading: _Front | None = None  # whose correction dies away at its bounded rate
        self.applied: Array | None = None  # the last action, while the plant runs on

    def begin(self, plan: Plan, seamless: bool = False, code: Code | None = None) -> None:
        """`code` is for a tuning of `Attributes`. With `seamless`, blocks start without a bump."""
        old = (self._front or self._fading) if seamless else None
        self.applied = self.applied if seamless else None
        self._front = self._fading = None
        if plan.policy.tuning is not None:
            self._front = _Front(plan, self._spec, code, self.applied)
            final = old is not None and not (old.tuning.envelope or self._front.tuning.envelope)
            if old is not None and final and old.tuning == self._front.tuning:
                self._front.running = old.running
            elif old is not None:
                self._front.running.correction = old.running.correction
            if self.runs_blocks:  # compiles now, not in the loop
                idle = np.zeros(self._spec.observation_size), self._spec.action_low
                RunningTuning(self._front.tuning, self._spec).act(*idle)
        elif old is not None and old.tuning.bounds is not None:
            self._fading = old
        super().begin(_behind(plan), seamless)

    @property
    def runs_blocks(self) -> bool:
        """Then `act` can do without the teacher's action."""
        return self._front is not None and isinstance(self._front.tuning.controller, Blocks)

    def take_over(self, action: Array) -> None:
        """Before an episode's first step: the plant is running, and gets `action` now."""
        if self._front is not None and self.runs_blocks:
            self._front.running = RunningTuning(self._front.tuning, self._spec, before=action)

    def act(self, observation: Any, taught: Any, hand_over: bool = False) -> Array:
        front, fading = self._front, self._fading
        if front is not None:
            taught = front.act(self.steps, observation, taught, hand_over)
        elif fading is not None:
            last = fading.running.correction
            fading.running.correction = within(np.zeros(len(last)), last, fading.tuning)
            taught = taught + fading.running.correction
        self.applied = action = super().act(observation, taught, hand_over)
        if front is not None and not front.is_candidate:
            front.running.note_applied(action, overridden=False)
        return action

    @property
    def reason(self) -> Reason:
        if self._front is None:
            return super().reason
        own = self._front.running.reason
        return own if own or self._front.is_candidate else super().reason

    def replace_action(self, applied: Any) -> None:
        super().replace_action(applied)
        self.applied = np.array(applied)
        if self._front is not None:
            self._front.running.note_applied(applied, overridden=True)
            self._front.trust[self.steps - 1] = 0

    def end(self, observation: Any, failed: bool, terminal: bool) -> Episode:
        episode = super().end(observation, failed, terminal)
        return self._front.completed(episode) if self._front else episode
