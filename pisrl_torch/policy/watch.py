"""What the guard knows of a loop's behaviour. It travels with a policy."""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import TYPE_CHECKING, Annotated, Any

import torch
from torch import Tensor

from pisrl_torch.core.state import saved_as
from pisrl_torch.policy.set_points import set_point_tables

if TYPE_CHECKING:
    from pisrl_torch.policy.definition import Policy

NEVER = 1e30  # a limit that is not reached; infinity would turn products with 0 into NaN
STUCK_LIMITS = ("most_repeats", "most_owed")
TRIAL_LIMITS = ("most_offset", "most_misfit", "most_surprise", "most_swings")


class Reason(IntEnum):
    """Why the teacher has the say. ONNX and C give these numbers."""

    NONE = 0
    UNKNOWN_STATE = 1
    RETURNING = 2
    ASKED = 3
    LOST_READING = 4
    STUCK_READING = 5
    SWINGING = 6
    PLANT_CHANGED = 7
    TEACHER_CHANGED = 8

    @property
    def word(self) -> str:
        return self.name.lower() if self else ""


ALARMS = {
    Reason.STUCK_READING: "a reading is stuck. Check the sensors, and that each step reads them.",
    Reason.SWINGING: "the loop swings more than in its trial. Check for a new delay or gain.",
    Reason.PLANT_CHANGED: "the plant no longer answers as in the trial. If that lasts, train anew.",
    Reason.TEACHER_CHANGED: "it is no longer the teacher for which the correction was proven. If "
    "it was retuned, train anew.",
}


ByAction = Annotated[Tensor, "[action]"]
ByReading = Annotated[Tensor, "[observation]"]


def upgraded(parts: dict[str, Any], states: Tensor | None = None) -> dict[str, Any]:
    """Today's fields from those of version 3, with usual `states` [rows, observation] if at hand.

    It gets no trim, so its actions at full trust stay as they were.
    """
    if "trim_rate" in parts:
        return parts
    states = parts["jump"][None] if states is None or not len(states) else states
    given = (states, parts["set_points"], parts["teacher_model"], parts["jump"])
    tables = set_point_tables(*(it.numpy() for it in given))
    return parts | {
        **{name: torch.from_numpy(table) for name, table in tables.items()},
        **{
            name: torch.zeros_like(parts["pace"])
            for name in ("trim_rate", "washout", "longest_swing")
        },
        "most_repeats": parts["most_repeats"].where(parts["most_repeats"] <= 2, NEVER),
    }


@saved_as(
    "watch",
    "pace span teacher_low teacher_high most_offset most_push plant_model teacher_model",
    "jump set_points resolution most_repeats most_owed plant_weights teacher_weights dead_band",
    "most_misfit most_surprise most_swings window trim_rate washout set_point_model longest_swing",
    upgrade=upgraded,
)
@dataclass(frozen=True)
class Watch:
    """The constants of `guard.step`, all float32. `Calibration` finds them."""

    # The teacher's integrator.
    pace: ByAction  # 1 / integral time in steps; 0 if nothing displaces it
    span: ByAction  # the action's range, or a stand-in if that is unbounded
    teacher_low: ByAction  # beyond these the teacher is saturated
    teacher_high: ByAction
    most_offset: ByAction  # how far it may be displaced
    most_push: ByAction  # how fast a correction may move away from the fallback, in a step
    trim_rate: ByAction  # 1 / integral time, also if it tracks; 0 unless a set-point is to be held
    washout: ByAction  # the share of a correction that goes in each step, even if it helps
    # Linear models of one step's change. `guard.step` lists their inputs.
    plant_model: Tensor  # [plant inputs, observation]
    teacher_model: Tensor  # [teacher inputs, action]
    set_point_model: Tensor  # what set-points may add to that
    jump: ByReading  # a greater error is a new start, and no evidence
    set_points: ByReading  # 1 for values that rest and jump, else 0
    # Stuck readings.
    resolution: ByReading  # a reading that moved less has settled
    most_repeats: ByReading
    most_owed: ByReading  # change that is predicted while a reading repeats
    # Alarms.
    plant_weights: ByReading  # 1 / the usual error; 0 if it is not watched
    teacher_weights: ByAction
    dead_band: ByAction  # an action that turns back by more has swung
    most_misfit: ByReading  # of the plant's model
    most_surprise: ByAction  # of the teacher's
    most_swings: ByAction
    longest_swing: ByAction  # of a limit cycle, in steps; 0 if the teacher cycles too
    window: Tensor  # [1]: steps over which swings are counted


def shapes(observations: int, actions: int) -> dict[str, tuple[int, ...]]:
    """Of a `Watch`'s tensors."""
    sizes: dict[object, int] = {ByAction: actions, ByReading: observations}
    return {it.name: (sizes.get(it.type, 1),) for it in fields(Watch)} | {
        "plant_model": (1 + 2 * observations + 2 * actions, observations),
        "teacher_model": (1 + 3 * observations + 2 * actions, actions),
        "set_point_model": (1 + 3 * observations + 2 * actions, actions),
    }


def unarmed(watch: Watch, *more: str) -> Watch:
    """With the hand-over and the check for stuck readings, but no limit that the trial sets."""
    limits = (*TRIAL_LIMITS, *more)
    return replace(watch, **{it: torch.full_like(getattr(watch, it), NEVER) for it in limits})


def on_trial(policy: "Policy") -> "Policy":
    """The candidate as it plays its trial, which the limits that the trial sets must not change."""
    return policy if policy.watch is None else replace(policy, watch=unarmed(policy.watch))
