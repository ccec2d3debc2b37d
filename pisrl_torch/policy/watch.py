"""The parameters of the guard's step, which are stored with a policy."""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.state import saved_as

NEVER = 1e30  # a limit that is not reached; infinity would turn products with 0 into NaN
SET_POINT_JUMP = 0.2  # of a value's spread: a greater change of a set-point is a step
RANGE_QUANTILES = (0.02, 0.98)  # the usual range of a value
STUCK_LIMITS = ("max_repeats", "max_missed_move")
ALARM_LIMITS = ("max_plant_error", "max_teacher_error", "max_swings")
TRIAL_LIMITS = ("max_offset", *ALARM_LIMITS)

ByAction = Annotated[Tensor, "[action]"]
ByReading = Annotated[Tensor, "[observation]"]


class Reason(IntEnum):
    """Why the teacher is in control. ONNX and C give these numbers."""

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


def spread_of(states: Array) -> Array:
    """[observation]: a robust standard deviation of `states` [rows, observation]."""
    return np.ptp(np.quantile(states, RANGE_QUANTILES, axis=0), axis=0) / 4


def set_point_tables(
    states: Array, is_set_point: Array, teacher_model: Array, jump: Array
) -> dict[str, Array]:
    """A `Watch`'s `set_point_model` and `jump`, from typical `states` [rows, observation].

    The teacher's model is fitted while set-points are constant. A controller acts on an error,
    so a set-point's coefficients are taken as minus those of the reading nearest to it.
    """
    size, model, jump = len(jump), np.zeros_like(teacher_model), jump.copy()
    spread = spread_of(states)
    readings = np.flatnonzero((is_set_point == 0) & (spread > 0))
    for set_point in np.flatnonzero(is_set_point) if len(readings) else ():
        gaps = np.median(np.abs(states[:, readings] - states[:, [set_point]]), 0)
        reading = readings[np.argmin(gaps / spread[readings])]
        on_level, *on_moves = teacher_model[1 + reading : 1 + 3 * size : size]
        model[1 + size + set_point : 1 + 3 * size : size] = np.negative(on_moves)
        if not np.ptp(states[:, set_point]):
            model[1 + set_point] = -on_level
            model[0] += on_level * states[0, set_point]
            jump[set_point] = spread[reading] * SET_POINT_JUMP
    return {"set_point_model": model, "jump": jump}


def from_version_3(entries: dict[str, Any], states: Tensor | None = None) -> dict[str, Any]:
    """Adds the entries that version 3 lacks, with no washout, so that full trust acts as before."""
    if "trim_rate" not in entries:
        states = entries["jump"][None] if states is None or not len(states) else states
        given = (states, entries["set_points"], entries["teacher_model"], entries["jump"])
        tables = set_point_tables(*(it.numpy() for it in given))
        entries = entries | {name: torch.from_numpy(table) for name, table in tables.items()}
        entries |= dict.fromkeys(("trim_rate", "washout", "longest_swing"), 0 * entries["pace"])
        entries["most_repeats"] = torch.where(entries["most_repeats"] > 2, NEVER, 2.0)
    return {"dead_time": 0 * entries["jump"]} | entries


@saved_as(
    "watch",
    "pace=integral_rate span teacher_low teacher_high most_offset=max_offset most_push=max_growth",
    "trim_rate washout plant_model teacher_model set_point_model jump set_points=is_set_point",
    "resolution most_repeats=max_repeats most_owed=max_missed_move dead_time plant_weights",
    "teacher_weights dead_band most_misfit=max_plant_error most_surprise=max_teacher_error",
    "most_swings=max_swings longest_swing window",
    upgrade=from_version_3,
)
@dataclass(frozen=True)
class Watch:
    """All are float32. `guard.calibration` fits them, and `guard.step` uses them."""

    integral_rate: ByAction  # the teacher's 1 / integral time; 0 if it has none, or if it tracks
    span: ByAction  # the action's range, or a stand-in if that is unbounded
    teacher_low: ByAction  # beyond these the teacher is saturated
    teacher_high: ByAction
    max_offset: ByAction  # how far a correction may displace the teacher's integrator
    max_growth: ByAction  # of a correction in one step
    trim_rate: ByAction  # 1 / integral time, also if it tracks; 0 unless a set-point is to be held
    washout: ByAction  # the share of a steady correction that is removed in each step
    plant_model: Tensor  # [plant inputs, observation]: linear in the inputs that `guard.step` lists
    teacher_model: Tensor  # [teacher inputs, action]
    set_point_model: Tensor  # what a change of set-point may add to that
    jump: ByReading  # a greater prediction error means that the plant was restarted
    is_set_point: ByReading  # 1 for values that change only in steps, else 0
    resolution: ByReading  # a reading that moved less has settled
    max_repeats: ByReading
    max_missed_move: ByReading  # the change that may be predicted while a reading repeats
    dead_time: ByReading  # in steps
    plant_weights: ByReading  # 1 / the typical prediction error; 0 if it is not monitored
    teacher_weights: ByAction
    dead_band: ByAction  # an action that reverses by more makes a swing
    max_plant_error: ByReading  # mean prediction errors, times the weights
    max_teacher_error: ByAction
    max_swings: ByAction  # in a window
    longest_swing: ByAction  # of a limit cycle, in steps; 0 if the teacher alone cycles too
    window: Tensor  # [1], in steps


def shapes(observations: int, actions: int) -> dict[str, tuple[int, ...]]:
    """Of a `Watch`'s tensors."""
    sizes: dict[object, int] = {ByAction: actions, ByReading: observations}
    return {it.name: (sizes.get(it.type, 1),) for it in fields(Watch)} | {
        "plant_model": (1 + 2 * observations + 2 * actions, observations),
        "teacher_model": (1 + 3 * observations + 2 * actions, actions),
        "set_point_model": (1 + 3 * observations + 2 * actions, actions),
    }


def unarmed(watch: Watch, *more: str) -> Watch:
    """Without the limits that the trial sets, and without those named in `more`."""
    limits = (*TRIAL_LIMITS, *more)
    return replace(watch, **{it: torch.full_like(getattr(watch, it), NEVER) for it in limits})
