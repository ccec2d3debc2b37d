"""A saved policy that holds a retuned controller, ready to act."""

import copy
import inspect
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pisrl_torch.control.tuning import Attributes, Controller
from pisrl_torch.core.arrays import Array
from pisrl_torch.deploy.layout import Batch, as_numbers, finite_rows
from pisrl_torch.deploy.loaded import Assessment, Decision, LoadedPolicy, TeacherNeeded, handed_over
from pisrl_torch.engines.running_tuning import RunningTuning
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.gym.domain import GymDomain
from pisrl_torch.plants.teachers.finding import find_teacher
from pisrl_torch.plants.teachers.gains import TunedTeacher, set_gains
from pisrl_torch.policy.definition import TEACHER, Kind
from pisrl_torch.policy.file import PolicyFile


class RetunedPolicy(LoadedPolicy):
    """Blocks need no teacher. A controller that is written as code must be given as the teacher.

    If the policy also has a network, that corrects the retuned controller's action.
    """

    def __init__(self, file: PolicyFile, teacher: Any = None) -> None:
        assert file.policy.tuning is not None
        self._tuning = file.policy.tuning
        self._has_no_network = file.policy.kind == Kind.RETUNED
        network = TEACHER if self._has_no_network else replace(file.policy, tuning=None)
        super().__init__(file._replace(policy=network))
        self._file, self.bounds, self._given = file, file.policy.bounds, teacher
        self.controller: Controller = self._tuning.controller  # its blocks or attributes
        self._code: Any = None
        if isinstance(self.controller, Attributes) and teacher is not None:
            self._code = find_teacher(
                teacher.teacher if isinstance(teacher, GymDomain) else teacher
            )
            if self._code is teacher and not inspect.isclass(teacher):  # the user's own object
                set_gains(getattr(teacher, "__self__", teacher), self.controller)
        self.reset()
        if not isinstance(self.controller, Attributes):  # compiles now, not in a control loop
            RunningTuning(self._tuning, self.spec).act(np.zeros(self.spec.observation_size), None)

    def __reduce__(self) -> tuple[Any, ...]:
        state = {key: getattr(self, key) for key in ("_memory", "_loops", "_before")}
        return type(self), (self._file, self._given), copy.deepcopy(state)

    def reset(self, action: Any = None) -> None:
        """Start an episode.

        action: what a running plant gets now, from which blocks then go on without a bump. It is
            one action, or one for each row of the batches to come.
        """
        super().reset()
        self._loops: list[_Loop] = []
        self._before: Array | None = None
        if action is not None:
            values = as_numbers(action, "action")
            if not values.size or values.size % self.spec.action_size:
                raise PisrlError(f"action has {values.size} values. Give {self.spec.action_size}.")
            self._before = finite_rows(values.reshape(-1, self.spec.action_size), "action")

    def act(
        self,
        observation: Any,
        teacher_action: Any = None,
        info: Any = None,
        *,
        hand_over: Any = False,
    ) -> Decision:
        """As `LoadedPolicy.act`. Without `teacher_action`, the old gains compute it."""
        batch = self._layout.read(observation, info, finite=hand_over is False)
        given, count = self._teacher_actions(batch, teacher_action), len(batch.rows)
        asked = handed_over(batch, hand_over)[1] != 0  # checks both before any state moves
        loops, actions = self._loops_for(count), np.zeros((count, self.spec.action_size))
        for row, loop in enumerate(loops):
            loop.moment = self._layout.own_form(batch, row), batch.rows[row], _info(batch, row)
            teacher_action = loop.old_action() if given is None else given[row]
            handed = self._has_no_network and asked[row]
            actions[row] = loop.running.act(batch.rows[row], teacher_action, bool(handed))
        decision = super().act(observation, actions, info, hand_over=hand_over)
        reasons = np.array([it.running.reason.word for it in loops])
        if not self._has_no_network:
            for loop, action in zip(loops, decision.action.reshape(count, -1), strict=True):
                loop.running.note_applied(action, overridden=False)
            decision.reason = _each(batch, np.where(reasons == "", decision.reason, reasons))
            return decision
        risk, actor = (reasons != "").astype(float), np.where(reasons == "", "policy", "teacher")
        decision = Decision(decision.action, *(_each(batch, it) for it in (0 * risk, risk, actor)))
        decision.reason = _each(batch, reasons)
        return decision

    def assess(self, observation: Any, info: Any = None) -> Assessment:
        """A retuned controller acts in every state. A network on top has its known space."""
        if not self._has_no_network:
            return super().assess(observation, info)
        batch = self._layout.read(observation, info)
        zeros = np.zeros(len(batch.rows))
        return Assessment(*(_each(batch, it) for it in (zeros, zeros, zeros != 0)))

    def _loops_for(self, rows: int) -> list["_Loop"]:
        if isinstance(self.controller, Attributes) and self._code is None:
            raise TeacherNeeded(
                f"This policy sets {', '.join(self.controller.names)} of a controller that is "
                "written as code. Attach that with load_policy(path, teacher=...)."
            )
        held = len(self._loops) or (1 if self._before is None else len(self._before))
        if held != rows and (self._loops or held > 1):
            raise PisrlError(
                f"The controller has state for each of {held} rows, but this batch has {rows}. "
                "Call reset() before the batch changes."
            )
        dt = (self.origin.get("layout") or {}).get("dt")
        parts = self._code, self._layout.action_shape, dt, self.spec.observation_names
        for row in range(len(self._loops), rows):
            before = None if self._before is None else self._before[row % len(self._before)]
            teachers = [TunedTeacher(*parts) for _ in range(2 * (self._code is not None))]
            self._loops.append(_Loop(self._file, teachers, before))
        return self._loops


class _Loop:
    """One row's state. Code runs twice: with the new gains, and with the old for a hand-over."""

    def __init__(self, file: PolicyFile, teachers: list[TunedTeacher], before: Any) -> None:
        assert file.policy.tuning is not None
        self._teachers, self._old = teachers, file.policy.tuning.fallback
        self.moment: tuple[Any, ...] = ()  # the observation in its own form, its values, and info
        for teacher in teachers:
            teacher.reset([0])
        code = partial(self._ask, 0) if teachers else None
        self.running = RunningTuning(file.policy.tuning, file.spec, code, before)

    def old_action(self) -> Array | None:
        return self._ask(1, self._old, self.running.applied) if self._teachers else None

    def _ask(self, which: int, gains: Any, applied: Array | None) -> Array:
        return self._teachers[which].ask(gains, applied, *self.moment)


def _info(batch: Batch, row: int) -> Any:
    return None if batch.infos is None else batch.infos[row]


def _each(batch: Batch, column: Array) -> Any:
    return column.item() if batch.single else column
