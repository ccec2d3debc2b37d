"""The latest states in order of time, and predictions fitted to them."""

import numpy as np

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.state import saved_as
from pisrl_torch.guard import constants as c
from pisrl_torch.guard.models import regress


@saved_as("tracks", "states ends")
class StateHistory:
    def __init__(self, size: int) -> None:
        self.states = np.zeros((0, size), np.float32)  # [rows, observation]
        self.ends = np.zeros(0, np.int32)  # [rows]: the row after the last of the same episode

    def add(self, states: Array) -> None:
        """`states` [steps, observation] are one episode's."""
        total = len(self.ends) + len(states)
        ends, dropped = np.full(len(states), total, np.int32), max(total - c.HISTORY, 0)
        self.states = np.concatenate([self.states, states])[dropped:]
        self.ends = np.concatenate([self.ends, ends])[dropped:] - dropped

    def predictor(self, steps: int) -> Array:
        """[observation + 1, observation]: [state, 1] times it is the state `steps` later."""
        rows = np.flatnonzero(np.arange(len(self.ends)) + steps < self.ends)
        now, later = (self.states[it].astype(float) for it in (rows, rows + steps))
        change = np.roll(regress(now, later - now, c.RIDGE, rounds=1), -1, axis=0)
        return np.eye(*change.shape) + change

    def piecewise_predictor(self, steps: int, values: Array) -> Array:
        """[observation + 1, planes]: the highest gives `values` [rows] after `steps` more of their
        present rise. One plane cannot predict the distance to the nearer of two walls."""
        rows = np.arange(0, len(values), -(-len(values) // c.FITTED_ROWS))
        rise = (values[np.minimum(rows + 1, self.ends[rows] - 1)] - values[rows]).clip(0)
        states, target = self.states[rows].astype(float), values[rows] + steps * rise
        halves = (states > states.mean(0)).T[: c.MAX_SPLIT_AXES]
        error, planes, groups = _max_affine(states, target, 0 * rows)
        while planes.shape[1] < c.MAX_PLANES:
            splits = (_max_affine(states, target, 2 * groups + half) for half in halves)
            best = min(splits, key=lambda fit: fit[0])
            if best[0] >= c.FAIR_FIT * error or best[1].shape[1] <= planes.shape[1]:
                break
            error, planes, groups = best
        return np.roll(planes, -1, axis=0)


def _max_affine(states: Array, target: Array, groups: Array) -> tuple[float, Array, Array]:
    """Fits a plane to each group of rows and regroups by the highest (Magnani and Boyd, 2009)."""
    for _ in range(c.PLANE_FITS):
        members = (groups == group for group in np.unique(groups))
        planes = np.hstack([regress(states[it], target[it, None], c.RIDGE, 1) for it in members])
        heights = planes[0] + states @ planes[1:]
        groups = heights.argmax(1)
    return float(np.square(heights.max(1) - target).mean()), planes, groups
