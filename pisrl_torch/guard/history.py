"""The latest states in order of time, and predictions fitted to them."""

import numpy as np

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.state import saved_as
from pisrl_torch.guard import constants as c


@saved_as("tracks", "states ends")
class StateHistory:
    """Its predictors are multiplied by [state, 1]. Their `scale` [observation] is 1 / spread."""

    def __init__(self, size: int) -> None:
        self.states = np.zeros((0, size), np.float32)  # [rows, observation]
        self.ends = np.zeros(0, np.int32)  # [rows]: the row after the last of the same episode

    def add(self, states: Array) -> None:
        """`states` [steps, observation] are one episode's."""
        total = len(self.ends) + len(states)
        ends, dropped = np.full(len(states), total, np.int32), max(total - c.HISTORY, 0)
        self.states = np.concatenate([self.states, states])[dropped:]
        self.ends = np.concatenate([self.ends, ends])[dropped:] - dropped

    def predictor(self, steps: int, scale: Array) -> Array:
        """[observation + 1, observation]: gives the state `steps` later."""
        rows = np.flatnonzero(np.arange(len(self.ends)) + steps < self.ends)
        inputs, to_inputs = self._standardised(rows, scale)
        change = to_inputs @ _ridge(inputs, self.states[rows + steps] - self.states[rows])
        return np.eye(*change.shape) + change

    def piecewise_predictor(self, steps: int, scale: Array, values: Array) -> Array:
        """[observation + 1, planes]: the highest gives `values` [rows] after `steps` more of their
        present rise. One plane cannot predict the distance to the nearer of two walls."""
        rows = np.arange(0, len(values), -(-len(values) // c.FITTED_ROWS))
        rise = (values[np.minimum(rows + 1, self.ends[rows] - 1)] - values[rows]).clip(0)
        (inputs, to_inputs), target = self._standardised(rows, scale), values[rows] + steps * rise
        halves, centred = inputs.T[:-1][: c.MAX_SPLIT_AXES] > 0, target - target.mean()
        error, planes, groups = _max_affine(inputs, centred, 0 * rows)
        while planes.shape[1] < c.MAX_PLANES:
            splits = (_max_affine(inputs, centred, 2 * groups + half) for half in halves)
            best = min(splits, key=lambda fit: fit[0])
            if best[0] >= c.PLANE_GAIN * error or best[1].shape[1] <= planes.shape[1]:
                break
            error, planes, groups = best
        planes[-1] += target.mean()
        return to_inputs @ planes

    def _standardised(self, rows: Array, scale: Array) -> tuple[Array, Array]:
        """[rows, observation + 1], and the matrix that makes them from [state, 1]."""
        matrix = np.diag([*scale, 1.0])
        matrix[-1, :-1] = -self.states.mean(0, dtype=float) * scale
        return np.c_[self.states[rows], np.ones(len(rows))] @ matrix, matrix


def _ridge(inputs: Array, targets: Array) -> Array:
    penalty = c.RIDGE * max(len(inputs), 1) * np.eye(inputs.shape[1])
    return np.linalg.solve(inputs.T @ inputs + penalty, inputs.T @ targets)


def _max_affine(inputs: Array, target: Array, groups: Array) -> tuple[float, Array, Array]:
    """Fits a plane to each group of rows and regroups by the highest (Magnani and Boyd, 2009)."""
    for _ in range(c.PLANE_FITS):
        members = (groups == group for group in np.unique(groups))
        planes = np.transpose([_ridge(inputs[it], target[it]) for it in members])
        groups = (heights := inputs @ planes).argmax(1)
    return float(np.square(heights.max(1) - target).mean()), planes, groups
