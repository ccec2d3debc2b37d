"""Which observed values are set-points, and which value follows each."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from pisrl_torch.verdict.statistics import Floats

MARKS = ("setpoint", "set_point", "sp", "target", "reference", "ref", "goal", "desired", "demand")
SELDOM = 0.1  # of the steps: a value that changes no more often is held, not measured
NEAR = 0.25  # of the range that a value and its set-point cover


def set_points(
    names: Sequence[str], tracks: Any, pairs: Sequence[tuple[Floats, Floats]]
) -> dict[int, int]:
    """The set-point's position by the position of the value that follows it.

    Names decide first, and then the learner's `tracks`. If neither gives any, `pairs` decide: the
    observations [steps, observation] of the teacher and of the policy on one seed.
    """
    found = _by_name(names)
    for value, target in _checked(tracks, pairs[0][0].shape[1]):
        if value not in {*found, *found.values()} and target not in found:
            found[value] = target
    return found or _by_data(pairs)


def _by_name(names: Sequence[str]) -> dict[int, int]:
    plain = [re.sub(r"[\W_]+", "_", name).strip("_").lower() for name in names]
    return {
        value: plain.index(marked)
        for value, name in enumerate(plain)
        for mark in MARKS
        for marked in (f"{name}_{mark}", f"{mark}_{name}", f"{name}{mark}")
        if name and marked in plain
    }


def _checked(tracks: Any, size: int) -> list[list[int]]:
    """A user's own learner may put anything under this name."""
    return [
        list(pair)
        for pair in (tracks if isinstance(tracks, list | tuple) else ())
        if isinstance(pair, list | tuple)
        and all(type(at) is int and 0 <= at < size for at in pair)
        and len(pair) == len(set(pair)) == 2
    ]


def _by_data(pairs: Sequence[tuple[Floats, Floats]]) -> dict[int, int]:
    """A set-point seldom changes or is the same whoever acts. Its value ends near it."""
    episodes = [episode for pair in pairs for episode in pair]
    moves = np.concatenate([np.diff(it, axis=0) for it in episodes])
    clock = np.isclose(moves, moves[0], rtol=1e-2, atol=0).all(axis=0)
    alike = np.all([(a[: len(b)] == b[: len(a)]).all(axis=0) for a, b in pairs], axis=0)
    held = (moves != 0).mean(axis=0) <= SELDOM
    given = held | (alike & ~alike.all())
    whole, late = np.concatenate(episodes), np.concatenate([it[len(it) // 2 :] for it in episodes])
    low, high = whole.min(axis=0), whole.max(axis=0)
    flag = np.isin(whole, (0, 1)).all(axis=0)  # anything that settles would seem to follow a 0
    fits = []
    for target in np.flatnonzero(given & ~flag & (held | ~clock)).tolist():
        extent = np.maximum(high, high[target]) - np.minimum(low, low[target])
        gap = np.abs(late - late[:, [target]]).mean(axis=0)
        near = np.flatnonzero(~given & (gap <= NEAR * extent)).tolist()
        fits += [(gap[value] / extent[value], value, target) for value in near]
    found: dict[int, int] = {}
    for _, value, target in sorted(fits):
        if value not in found and target not in found.values():
            found[value] = target
    return found
