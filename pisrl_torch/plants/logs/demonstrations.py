"""Recorded control in the form that learners take, and its comparison with the teacher.

The teacher is not called on the log's states, as it may have a memory or read the plant. Its
actions there are estimated from its own episodes, and only where those came close.
"""

import heapq
import warnings
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core.episode import Episode
from pisrl_torch.plants.base import Spec

TEACHER_ROWS, LOG_ROWS = 2000, 600  # sampled from all rows
MIN_ROWS = 5
NEIGHBOURS = 3
# Actions that differ by this factor are taken to be in another unit. A better controller may have
# five times the gain, and most units differ by ten or more.
OTHER_UNIT = 8.0
# Residuals, as a share of the logged actions' spread. Columns are reported as mixed up if the fit
# is bad as logged, and good once they are corrected.
GOOD_FIT, BAD_FIT = 0.25, 0.5
MAX_CORRECTIONS = 12  # that are evaluated with the full model
MAX_SWAPPED = 64  # observations, as the number of pairs grows with the square
TINY = 1e-30
UNCHECKED = (
    "The log is used unchecked, as too few of its rows lie near the teacher's states. If it should "
    "cover those, check its units and columns."
)


class Demonstrations(NamedTuple):
    """Recorded control, as float32 tensors."""

    observations: Tensor  # [rows, observation]
    actions: Tensor  # [rows, action]
    rewards: Tensor | None = None  # [rows], only with `last`: each followed its row's action
    # [rows] bool: the next row is not what this row's action led to. None if the rows are no
    # successive steps, and so tell nothing of how the plant moves.
    last: Tensor | None = None


class Log(Demonstrations):
    """Demonstrations with what the comparison with the teacher needs."""

    unclipped: Tensor | None = None  # [rows, action]: clipping would hide a wrong unit
    trusted = False  # to be used whatever the comparison finds
    remarks: tuple[str, ...] = ()  # from reading it, such as the rows that were left out
    assumptions: tuple[str, ...] = ()  # the remarks that have not been warned of yet


class Vetted(NamedTuple):
    demos: Demonstrations | None  # what a learner may use
    note: str | None  # for `details()`


def vet_log(
    demos: Demonstrations | None, spec: Spec, teacher_episodes: Sequence[Episode]
) -> Vetted:
    """Warns of a log that disagrees with the teacher, and withholds one that contradicts it.

    The note has a line for each remark from reading the log, to keep it with the job's results.
    """
    if demos is None or not len(demos.actions):
        return Vetted(demos, None)
    log = demos if isinstance(demos, Log) else Log(*demos)
    teacher, states = TeacherModel(spec, teacher_episodes), _sample(log.observations, LOG_ROWS)
    actions = _sample(log.actions if log.unclipped is None else log.unclipped, LOG_ROWS)
    pairs, note = teacher.compare(states, actions), None
    if fault := _contradiction(teacher, pairs) or _mix_up(teacher, states, actions, pairs):
        note = f"The log contradicts the teacher: {fault}. "
        if log.trusted:
            note += "It is used all the same, as trust_demos is set."
        else:
            note += "It is not used. Mend it, or if it is right, start anew with trust_demos=true."
            demos = None
    elif len(pairs.logged) < MIN_ROWS:
        note = UNCHECKED
    else:
        gap = _rms(pairs.logged.clip(teacher.low, teacher.high) - pairs.predicted)
        tolerance = 0.5 * teacher.spread + 2 * teacher.error + 1e-3 * _rms(pairs.predicted)
        if differing := ", ".join(map(str, np.flatnonzero(gap > tolerance))):
            note = f"The log disagrees with the teacher on action {differing}. It is used."
    if note not in (None, UNCHECKED):
        warnings.warn(str(note), stacklevel=2)
    remarks = [f"In the log, {remark}" for remark in log.remarks]
    return Vetted(demos, "\n".join(filter(None, [*remarks, note])) or None)


def _sample(rows: Tensor, most: int) -> np.ndarray:
    """Rows in their order, drawn at random because a stride could alias with the episodes."""
    chosen = np.random.default_rng(0).choice(len(rows), min(most, len(rows)), replace=False)
    return rows.cpu().numpy()[np.sort(chosen)].astype(np.float64)


class Pairs(NamedTuple):
    """The actions [rows, action] at those of the log's states that lie near the teacher's."""

    logged: np.ndarray
    predicted: np.ndarray


class TeacherModel:
    """A linear fit of the teacher's actions, corrected by the nearest of its steps."""

    def __init__(self, spec: Spec, episodes: Sequence[Episode]) -> None:
        states = _sample(torch.cat([it.states for it in episodes]), TEACHER_ROWS)
        actions = _sample(torch.cat([it.actions for it in episodes]), TEACHER_ROWS)
        self.low, self.high = np.array([spec.action_low, spec.action_high])
        self.centre, self.state_spread = states.mean(axis=0), states.std(axis=0)
        self.spread = actions.std(axis=0)
        varies = self.state_spread > 1e-6 * abs(states).max(axis=0).clip(min=1e-6)
        self._scale = 1 / np.where(varies, self.state_spread, 1.0)
        half = max(len(states) // 2, 1)
        self._fit(states[:half], actions[:half])
        estimate, distances = self._predict(states[-half:])
        # [action]: of the estimate, on steps that it has not seen
        self.error = _rms(estimate - actions[-half:])
        self._radius = max(2 * float(np.median(distances)), 0.25 * len(self.centre) ** 0.5)
        self._fit(states, actions)

    def compare(self, states: np.ndarray, actions: np.ndarray) -> Pairs:
        estimate, distances = self._predict(states)
        return Pairs(actions[distances <= self._radius], estimate[distances <= self._radius])

    def linear(self, states: np.ndarray) -> np.ndarray:
        return self._mean + self._scaled(states) @ self._gains

    def _scaled(self, states: np.ndarray) -> np.ndarray:
        return (states - self.centre) * self._scale

    def _fit(self, states: np.ndarray, actions: np.ndarray) -> None:
        keys = self._keys = self._scaled(states)
        centred = keys - keys.mean(axis=0)
        gram = centred.T @ centred + 1e-3 * len(keys) * np.eye(keys.shape[1])
        self._gains = np.linalg.solve(gram, centred.T @ actions)
        self._mean = actions.mean(axis=0) - keys.mean(axis=0) @ self._gains
        self._residuals = actions - self.linear(states)

    def _predict(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The actions [rows, action], and the distance [rows] to the nearest step."""
        keys = torch.from_numpy(self._scaled(states))
        distances = torch.cdist(keys, torch.from_numpy(self._keys))
        nearest, rows = distances.topk(min(NEIGHBOURS, len(self._keys)), largest=False)
        estimate = self.linear(states) + self._residuals[rows.numpy()].mean(axis=1)
        return estimate.clip(self.low, self.high), nearest[:, 0].numpy()


def _contradiction(teacher: TeacherModel, pairs: Pairs) -> str | None:
    """A wrong sign or unit of an action."""
    for action in range(len(teacher.spread)) if len(pairs.logged) >= MIN_ROWS else ():
        logged, predicted = pairs.logged[:, action], pairs.predicted[:, action]
        error, spread = teacher.error[action], teacher.spread[action]
        if _opposed(logged, predicted, error, spread, 0.6):
            return f"action {action} goes the other way, as with a wrong sign or column"
        parts = zip(np.array_split(logged, 4), np.array_split(predicted, 4), strict=True)
        if len(logged) >= 100 and any(_opposed(*part, error, spread, 0.9) for part in parts):
            return f"action {action} goes the other way in a part of it, as with a wrong sign"
        free = (teacher.low[action] < predicted) & (predicted < teacher.high[action])
        if free.sum() < MIN_ROWS or (size := abs(predicted[free]).mean()) <= 2 * error:
            continue
        ratio = abs(logged[free]).mean() / size
        # A log that leaves an action at rest does not use it, in whatever unit.
        if ratio > OTHER_UNIT or 0 < ratio < 1 / OTHER_UNIT:
            times = f"{float(f'{ratio:.1g}'):g} times"
            return f"action {action} is about {times} its size, as with a wrong unit or column"
    return None


def _opposed(
    logged: np.ndarray, predicted: np.ndarray, error: float, spread: float, least: float
) -> bool:
    """Whether two series [rows] correlate below -`least`, around zero or around their means."""
    if _rms(logged - predicted) < max(0.5 * spread, 2 * error):
        return False
    for ours, theirs in (
        (logged, predicted),
        (logged - logged.mean(), predicted - predicted.mean()),
    ):
        if _rms(theirs) > max(error, 0.25 * spread) and _rms(ours) > 0:
            against = -(ours @ theirs) / len(ours) / (_rms(ours) * _rms(theirs))
            if against > max(least, 2 / len(ours) ** 0.5):
                return True
    return False


def _mix_up(
    teacher: TeacherModel, states: np.ndarray, actions: np.ndarray, pairs: Pairs
) -> str | None:
    """A swap, sign or unit of the log's columns whose correction makes it fit the teacher."""
    if len(states) < 4 * MIN_ROWS:
        return None
    before = _misfits(teacher, pairs)
    if before.max() < BAD_FIT:
        return None

    def linear_misfit(corrected: tuple[str, np.ndarray, np.ndarray]) -> float:
        estimate = teacher.linear(corrected[1]).clip(teacher.low, teacher.high)
        return float(_misfits(teacher, Pairs(corrected[2], estimate)).mean())

    for fault, *corrected in heapq.nsmallest(
        MAX_CORRECTIONS, _corrections(teacher, states, actions), linear_misfit
    ):
        pairs = teacher.compare(*corrected)
        after = _misfits(teacher, pairs)
        mended = (before >= BAD_FIT) & (after < GOOD_FIT)
        if 2 * len(pairs.logged) > len(states) and mended.any() and (after < before + 0.1).all():
            return f"it fits only if {fault}"
    return None


def _corrections(
    teacher: TeacherModel, states: np.ndarray, actions: np.ndarray
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each possible mistake in words, with the states and actions after correcting it."""
    for one, other in combinations(range(actions.shape[1]), 2):
        yield f"actions {one} and {other} are swapped", states, _swapped(actions, one, other)
    for one, other in combinations(range(min(states.shape[1], MAX_SWAPPED)), 2):
        yield f"observations {one} and {other} are swapped", _swapped(states, one, other), actions
    axes = np.arange(states.shape[1])
    for axis in axes:
        mirrored = np.where(axes == axis, -states, states)
        yield f"observation {axis} changes its sign", mirrored, actions
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = _rms(states) / np.hypot(teacher.centre, teacher.state_spread)
        odd = np.isfinite(np.log(ratios)) & (abs(np.log(ratios)) > np.log(OTHER_UNIT))
    if odd.any():
        names, scaled = ", ".join(map(str, axes[odd])), states / np.where(odd, ratios, 1)
        yield f"observation {names} is put in another unit", scaled, actions


def _swapped(values: np.ndarray, one: int, other: int) -> np.ndarray:
    swapped = values.copy()
    swapped[:, [one, other]] = values[:, [other, one]]
    return swapped


def _misfits(teacher: TeacherModel, pairs: Pairs) -> np.ndarray:
    """[action]: the relative residual, up to 1, after scaling the teacher by 1/4 to 4."""
    if len(pairs.logged) < MIN_ROWS:
        return np.ones(len(teacher.spread))
    logged = pairs.logged.clip(teacher.low, teacher.high)
    logged, predicted = logged - logged.mean(axis=0), pairs.predicted - pairs.predicted.mean(axis=0)
    gain = ((logged * predicted).mean(axis=0) / (predicted.var(axis=0) + TINY)).clip(0.25, 4)
    return ((_rms(logged - gain * predicted) + TINY) / (_rms(logged) + TINY)).clip(max=1)


def _rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(values).mean(axis=0))
