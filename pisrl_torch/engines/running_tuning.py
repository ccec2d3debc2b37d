"""Runs a retuned controller on one plant. Training, live jobs and loaded policies share it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pisrl_torch.control.blocks import Blocks, RunningBlocks
from pisrl_torch.control.monitor import RunningMonitor
from pisrl_torch.control.tuning import Attributes, Tuning
from pisrl_torch.core.arrays import Array
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.watch import Reason

# The teacher's code on the present observation, from its gains and the last action or NaN.
Code = Callable[[Attributes, Array], Array]


class RunningTuning:
    """Call `act` for each step, and `note_applied` if another action reached the plant."""

    def __init__(
        self, tuning: Tuning, spec: Spec, code: Code | None = None, before: Any = None
    ) -> None:
        """code: needed where the controller is `Attributes`.
        before [action]: what a running plant gets now. Blocks take over from it without a bump.
        """
        self._tuning, self._code, size = tuning, code, spec.observation_size
        self._low, self._high = np.array(spec.action_low), np.array(spec.action_high)
        self.applied = np.full(spec.action_size, math.nan)
        self.applied[:] = math.nan if before is None else before
        self._added = np.zeros(spec.action_size)  # what the integrals must not follow
        self._blocks: list[RunningBlocks] = []  # the controller and the fallback
        self._monitor = None
        if isinstance(tuning.controller, Blocks) and isinstance(tuning.fallback, Blocks):
            self._blocks = [RunningBlocks(it, size) for it in (tuning.controller, tuning.fallback)]
            if tuning.monitor is not None:
                rest = tuning.controller.biases if before is None else self.applied
                self._monitor = RunningMonitor(tuning.monitor, rest, size)
        elif code is None:
            raise PisrlError(
                f"This policy sets {', '.join(tuning.fallback.names)} of a controller that is "  # type: ignore[union-attr]
                "written as code, so it needs that controller. Give it as the teacher."
            )
        self._previous: Array | None = None
        self._acting: int | None = None  # which of the two acted last, if either
        self._travel, self._has_left = 0.0, False
        self.teacher_action = self.applied  # the teacher's last action
        self.correction = np.zeros(spec.action_size)  # the last action minus that
        self.reason = Reason.NONE  # why the new gains did not act in the last step

    def act(
        self, observation: Any, teacher_action: Any, hand_over: bool = False, noise: Any = None
    ) -> Array:
        """The action [action] for the `observation`. A lost reading hands over.

        teacher_action [action]: None lets the fallback's blocks stand in for the teacher.
        noise [action]: to be added, unless the plant is outside the envelope.
        """
        observation = np.array(observation, np.float64)
        self.reason = self._reason(observation, hand_over)
        acting: int | None = int(self.reason != Reason.NONE)
        if self.reason in (Reason.ASKED, Reason.LOST_READING) and teacher_action is not None:
            acting = None
        followed, switched = self.applied - self._added, acting != self._acting
        if self._blocks:  # both run, so that the filters are ready for a switch
            first = self._previous is None
            actions = [
                it.act(observation, followed, first or (switched and own == acting))
                for own, it in enumerate(self._blocks)
            ]
            action = actions[acting or 0]
        else:
            gains: Any = self._tuning.fallback if acting else self._tuning.controller
            action = self._code(gains, followed)  # type: ignore[misc]
        teacher_action = actions[1] if teacher_action is None else teacher_action
        self.teacher_action = np.clip(teacher_action, self._low, self._high)
        action = self.teacher_action if acting is None else action
        action = own = action.clip(self._low, self._high)
        if noise is not None and self.reason == Reason.NONE:
            action = (own + noise).clip(self._low, self._high)
        self._added = action - own
        action = self._bounded(action).astype(np.float32)
        self._travel += float(np.nansum(abs(action - self.applied)))
        self._previous, self._acting = observation, acting
        self.applied, self.correction = action.astype(np.float64), action - self.teacher_action
        return action

    def note_applied(self, action: Any, overridden: bool) -> None:
        """The integrals follow an action that was `overridden`, but not a network's correction."""
        action = np.array(action, np.float64)
        if overridden:
            self._added, self.correction = np.zeros(len(action)), action - self.teacher_action
        else:
            self._added = self._added + action - self.applied
        self.applied = action

    def _reason(self, observation: Array, hand_over: bool) -> Reason:
        changed = self._monitor is not None and self._monitor.falls_back(observation, self.applied)
        if not np.isfinite(observation).all():
            return Reason.LOST_READING
        if (envelope := self._tuning.envelope) is not None and self._previous is not None:
            inside = envelope.contains(observation, self._previous)
            outside = not inside or self._travel > envelope.travel
            # If the gains are the fallback's, only the noise pauses.
            latches = self._tuning.controller != self._tuning.fallback
            self._has_left = outside or (self._has_left and latches)
        if hand_over:
            return Reason.ASKED
        if changed:
            return Reason.PLANT_CHANGED
        return Reason.UNKNOWN_STATE if self._has_left else Reason.NONE

    def _bounded(self, action: Array) -> Array:
        if self._tuning.bounds is None:
            return action
        correction = bounded_correction(action - self.teacher_action, self.correction, self._tuning)
        return (self.teacher_action + correction).clip(self._low, self._high)


def bounded_correction(correction: Array, last: Array, tuning: Tuning) -> Array:
    """`correction` within the bounds of `tuning`: first its rate from `last`, then its size."""
    size, rate = np.array(tuning.bounds)
    return correction.clip(last - rate, last + rate).clip(-size, size)
