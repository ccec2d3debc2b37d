"""A saved policy, ready to act."""

import copy
import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from pisrl_torch.core.user_code import references
from pisrl_torch.deploy.decider import Decider, Memory
from pisrl_torch.deploy.export import c_export
from pisrl_torch.deploy.layout import Batch, Layout, as_numbers, finite_rows
from pisrl_torch.engines.compiled_action import ASKED, LOST, NONE
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import Domain
from pisrl_torch.plants.equations import EquationDomain
from pisrl_torch.plants.gym.domain import GymDomain
from pisrl_torch.plants.teachers.calling import Teacher
from pisrl_torch.plants.teachers.finding import find_teacher
from pisrl_torch.policy.definition import Kind
from pisrl_torch.policy.file import PolicyFile, read_policy
from pisrl_torch.policy.kinds.table import KINDS, always_needs_teacher
from pisrl_torch.policy.watch import Reason
from pisrl_torch.storage.run_folder import policy_paths

ACTORS = np.array(["teacher", "both", "policy"])
REASONS = np.array([reason.word for reason in Reason])


class TeacherNeeded(PisrlError):
    """The teacher has a part in this action, and none is at hand."""


class Assessment(NamedTuple):
    """Plain values for one observation, or arrays [batch]."""

    distance: Any  # to the nearest case, in the units of theta; infinite with no cases
    risk: Any  # the teacher's share of the action: 0 in the known space, 1 beyond its reach
    needs_teacher: Any


class _DecisionFields(NamedTuple):
    action: np.ndarray
    distance: Any
    risk: Any
    actor: Any  # "policy" at risk 0, "teacher" where it acts alone, and otherwise "both"


class Decision(_DecisionFields):
    """Plain values for one observation, or arrays [batch]. See `Assessment`.

    It unpacks as (action, distance, risk, actor).
    """

    reason: Any = ""  # why the teacher is in control, as a `Reason`'s word


class LoadedPolicy:
    """What `load_policy` returns. Call it for an action, or use `act` to learn who acted."""

    def __init__(self, file: PolicyFile, teacher: Any = None) -> None:
        self._file = file
        self.spec = file.spec
        self.origin = file.origin  # the domain, algorithm and run that it came from
        self.verdict = file.verdict  # how its job judged it against the teacher, or None
        self.theta = file.policy.theta
        self.bounds = file.policy.bounds  # on the correction's size and rate, or None
        self._layout = Layout(file.spec, file.origin.get("layout"))
        self._decide = Decider(file.policy, file.spec)
        self._source = teacher.teacher if isinstance(teacher, GymDomain) else teacher
        if isinstance(teacher, str | Path):
            self._source = references.absolute(str(teacher))
        self._teacher = None
        if teacher is not None:
            dt, names = (file.origin.get("layout") or {}).get("dt"), file.spec.observation_names
            self._teacher = Teacher(_teacher_of(self._source), self._layout.action_shape, dt, names)
        self._batch_size: int | None = None  # that the teacher was reset for
        self._has_rate = self.bounds is not None and self.bounds.has_rate
        self._memory: Memory | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """The constructor imports a teacher that was given by name, before its state is read."""
        state: dict[str, Any] = {"_memory": copy.deepcopy(self._memory)}
        if self._teacher is not None and self._teacher.stateful:
            state |= {"_teacher": self._teacher, "_batch_size": self._batch_size}
        return type(self), (self._file, self._source), state

    def __call__(
        self, observation: Any, teacher_action: Any = None, info: Any = None
    ) -> np.ndarray:
        """Returns the action of `act`."""
        return self.act(observation, teacher_action, info).action

    def act(
        self,
        observation: Any,
        teacher_action: Any = None,
        info: Any = None,
        *,
        hand_over: Any = False,
    ) -> Decision:
        """Computes the action for one sample. Call it once for each.

        observation: one, or a batch along a first axis; flat or in the environment's own form.
        teacher_action: the teacher's action for it, which replaces that of an attached teacher.
        info: the environment's, or a list with one for each row, if the policy or teacher reads it.
        hand_over: gives this step to the teacher, in all rows or in those where it is true. Only
            there may an observed value be NaN or infinite, which counts as a lost sensor.

        Returns a `Decision`. Raises `TeacherNeeded` if the teacher's action is needed and missing.
        """
        batch = self._layout.read(observation, info, finite=hand_over is False)
        rows, causes = (batch.rows, NONE) if hand_over is False else handed_over(batch, hand_over)
        memory = self._memory_for(len(rows))
        teacher = self._teacher_actions(batch, teacher_action)
        if teacher is None:
            record, _ = self._decide(rows, 0.0, None, causes)
            for row in np.flatnonzero(self._needs_teacher(record.trust)).tolist():
                raise self._teacher_needed(None if batch.single else row, record.distances[row])
        record, reasons = self._decide(rows, 0.0 if teacher is None else teacher, memory, causes)
        self._memory = memory
        if self._teacher is not None:
            self._teacher.note_applied(record.actions)
        corrected = record.trust > 0
        if memory is not None:
            corrected |= memory.corrections.any(axis=1)
        actions = record.actions.reshape(-1, *self._layout.action_shape)
        actor = ACTORS[corrected + (record.trust == 1).astype(int)]
        columns = (record.distances, 1 - record.trust, actor, REASONS[reasons])
        *rest, reason = _per_observation(batch, *columns)
        decision = Decision(actions[0, ...] if batch.single else actions, *rest)
        decision.reason = reason
        return decision

    def assess(self, observation: Any, info: Any = None) -> Assessment:
        """Returns an `Assessment` of `observation` and `info`, which are as for `act`.

        It calls no teacher, and neither reads nor changes the guard's memory.
        """
        batch = self._layout.read(observation, info)
        record, _ = self._decide(batch.rows, 0.0)
        needed = self._needs_teacher(record.trust)
        return Assessment(*_per_observation(batch, record.distances, 1 - record.trust, needed))

    def reset(self) -> None:
        """Starts an episode. The guard, a bound on the rate and the teacher forget the last one."""
        self._batch_size = self._memory = None

    def export_onnx(self, path: str | Path, stateful: bool = False) -> None:
        """Writes to `path` a model from (observation, teacher_action) to (action, risk, distance).

        A `stateful` one has the whole guard, for which it passes a memory from step to step.
        """
        from pisrl_torch.deploy.export.onnx_export import export_onnx

        export_onnx(self._file, Path(path), stateful)

    def export_c(
        self, path: str | Path, prefix: str = c_export.PREFIX, dt: float | None = None
    ) -> None:
        """Writes to `path` one C99 header, whose names all begin with `prefix`.

        `dt` is the sample time, for a policy that stores none.
        """
        c_export.export_c(self._file, Path(path), prefix, dt)

    def export_fmu(self, path: str | Path, dt: float | None = None) -> None:
        """Writes to `path` a co-simulation FMU of the C header. `dt` is as for `export_c`."""
        from pisrl_torch.deploy.export.fmu_export import export_fmu

        for note in export_fmu(self._file, Path(path), dt):
            warnings.warn(note, stacklevel=2)

    def _memory_for(self, rows: int) -> Memory | None:
        """A batch of another size starts anew, unless that would break a bound on the rate."""
        if not (self._has_rate or self._file.policy.watch):
            return None
        held = 0 if self._memory is None else len(self._memory.corrections)
        if held and held != rows and self._has_rate:
            raise PisrlError(
                f"This policy bounds its correction's rate, so it remembers the last step of "
                f"{held} rows, but this batch has {rows}. Call reset() before the batch changes."
            )
        return self._memory if held == rows else self._decide.fresh_memory(rows)

    def _needs_teacher(self, trust: np.ndarray) -> np.ndarray:
        return (trust < 1) | always_needs_teacher(self._file.policy)

    def _teacher_actions(self, batch: Batch, given: Any) -> np.ndarray | None:
        """The teacher's actions [batch, action], if they can be had."""
        count, size = len(batch.rows), self.spec.action_size
        if given is not None:
            actions = as_numbers(given, "teacher_action")
            if actions.size != count * size or not (batch.single or actions.shape[:1] == (count,)):
                shape = (*(() if batch.single else (count,)), *self._layout.action_shape)
                raise PisrlError(f"teacher_action has shape {actions.shape}. Give it as {shape}.")
            return finite_rows(actions.reshape(count, size), "teacher_action")
        if self._teacher is None:
            return None
        actions, rows = np.zeros((count, size), np.float32), list(range(count))
        if count != self._batch_size:
            if self._teacher.stateful and self._batch_size is not None:
                raise PisrlError(
                    f"The teacher has state for each of {self._batch_size} rows, but this batch "
                    f"has {count}. Call reset() before the batch changes."
                )
            self._teacher.reset(rows)
            self._batch_size = count
        if rows:
            own = [self._layout.own_form(batch, row) for row in rows]
            self._teacher.act(
                rows, own, batch.rows, actions, "for observation {}".format, batch.infos
            )
        return actions

    def _teacher_needed(self, row: int | None, distance: float) -> TeacherNeeded:
        policy = self._file.policy
        if policy.kind == Kind.TEACHER:
            why = "This policy leaves every action to the teacher."
        elif KINDS[policy.kind].corrects or policy.watch is not None:
            why = "This policy corrects the teacher's action, so it needs that action."
        elif policy.bounds is not None:
            why = "This policy is bounded to stay near the teacher's action, so it needs that one."
        elif distance < policy.reach:
            why = "A hand-over was asked for, or its risk function gives the teacher a share here."
        else:
            why = (
                f"{'This observation' if row is None else f'Observation {row}'} is unknown: it "
                f"lies {distance:.3g} from the nearest case, and theta is {self.theta:.3g}."
            )
        return TeacherNeeded(
            f"{why} Attach the teacher with load_policy(path, teacher=...), or pass its action as "
            "teacher_action. assess() tells beforehand where it is needed."
        )


def load_policy(path: str | Path, teacher: Any = None, *, run: int | None = None) -> LoadedPolicy:
    """Loads a trained policy. No code in the file is run.

    path: a policy file, or a job's output folder.
    teacher: anything that `GymDomain` takes as one, or a domain whose teacher to use. Without it,
        pass the teacher's action to each call of `act`.
    run: which of a folder's runs to load; by default the one that its job says to deploy.

    Returns a `LoadedPolicy`.
    """
    file = read_policy(policy_paths(Path(path), run)[0])
    learned = file.policy.kind != Kind.TEACHER  # else its verdict is on a policy that was not kept
    if learned and file.policy.kind != Kind.RETUNED and not math.isfinite(file.policy.theta):
        warnings.warn(
            f"The policy in {path} has no known space: it acts in every state, however new, and "
            "its risk is always 0.",
            stacklevel=2,
        )
    if learned and (warning := file.warning(path)):
        warnings.warn(warning, stacklevel=2)
    if file.policy.tuning is not None:
        from pisrl_torch.deploy.retuned import RetunedPolicy  # it builds on this module

        return RetunedPolicy(file, teacher)
    return LoadedPolicy(file, teacher)


def handed_over(batch: Batch, hand_over: Any) -> tuple[np.ndarray, np.ndarray]:
    """The rows with zeros for what is lost, and each row's cause for `decide`."""
    asked = np.asarray(hand_over)
    if asked.dtype.kind not in "biu" or asked.shape not in ((), (len(batch.rows),)):
        raise PisrlError(
            f"hand_over must be True, False, or one of them for each of the {len(batch.rows)} "
            f"rows, but is {hand_over!r:.80}."
        )
    asked, present = np.broadcast_to(asked != 0, len(batch.rows)), np.isfinite(batch.rows)
    rows = finite_rows(np.where(asked[:, None] & ~present, 0, batch.rows), "The observation")
    return rows, np.where(present.all(1), asked * ASKED, LOST)


def _per_observation(batch: Batch, *columns: np.ndarray) -> list[Any]:
    return [column.item() if batch.single else column for column in columns]


def _teacher_of(teacher: Any) -> Any:
    if isinstance(teacher, EquationDomain):
        env = teacher.make_env(torch.device("cpu"))

        def teach(observations: torch.Tensor) -> torch.Tensor:
            return env.teach(observations)  # unbound, or the env's reset() would count as its own

        return teach
    if isinstance(teacher, Domain):
        raise PisrlError(
            f"The teacher of {teacher.name} may depend on its environment's state. Give it as a "
            "function of observations, or pass its action as teacher_action."
        )
    return find_teacher(teacher)
