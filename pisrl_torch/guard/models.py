"""Linear one-step models of the plant and of the teacher, and the data that they are fitted to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.state import saved_as
from pisrl_torch.guard import constants as c
from pisrl_torch.policy.watch import spread_of


@saved_as("guard_track", "seen=observation taught=teacher_action applied trust rewards")
class Trajectory(NamedTuple):
    """An episode's steps, float32."""

    observation: Array  # [steps, observation]
    teacher_action: Array  # [steps, action]
    applied: Array  # [steps, action]
    trust: Array  # [steps]; 1 throughout an episode of the teacher's
    rewards: Array  # [steps], or NaN


class Rows(NamedTuple):
    """Steps that follow two others, with no jump among them. Float64 [rows, ...]."""

    observation: Array  # of the step before, as are the next three
    teacher_action: Array
    applied: Array
    reward: Array  # or NaN
    move: Array  # the change of the observation into this step
    last_move: Array
    delta: Array  # the change of the teacher's action into this step
    action_move: Array  # the last change of the applied action
    time: Array  # rises by 1 between consecutive steps, and else by more

    @property
    def plant_inputs(self) -> Array:
        return np.hstack([self.observation, self.last_move, self.applied, self.action_move])

    @property
    def teacher_inputs(self) -> Array:
        readings = self.observation, self.last_move, self.move
        return np.hstack([*readings, self.teacher_action, self.applied - self.teacher_action])

    def unsaturated(self, action: int, low: float, high: float) -> "Rows":
        ends = np.stack([self.teacher_action, self.teacher_action + self.delta])[..., action]
        return Rows(*(column[((ends > low) & (ends < high)).all(0)] for column in self))


class Signals(NamedTuple):
    """Statistics of the observed values. Each is [observation]."""

    is_set_point: Array  # bool: it changes only in steps, or never
    max_move: Array  # without a few outliers; 0 for a set-point
    min_move: Array
    spread: Array


def describe_signals(episodes: Sequence[Trajectory]) -> Signals:
    moves = np.concatenate([np.diff(it.observation.astype(float), axis=0) for it in episodes])
    spread = spread_of(np.concatenate([it.observation for it in episodes]).astype(float))
    columns = []
    for column, least_step in zip(np.abs(moves).T, c.SET_POINT_STEP * spread, strict=True):
        sizes = np.sort(column[column > 0])
        outliers = max(2, len(sizes) // c.OUTLIER_EVERY)  # a wild reading makes two moves
        seldom = len(sizes) < c.SET_POINT_SHARE * len(column)
        if len(sizes) <= 2 * outliers or (seldom and np.median(sizes) > least_step):
            columns.append((True, 0.0, 0.0))
        else:
            columns.append((False, sizes[-1 - outliers], np.quantile(sizes, 1 - c.TYPICAL)))
    is_set_point, max_move, min_move = map(np.array, zip(*columns, strict=True))
    return Signals(is_set_point, max_move, min_move, spread)


def gather_rows(episodes: Sequence[Trajectory], signals: Signals) -> Rows:
    parts, start = [], 0
    for episode in episodes:
        levels = [part.astype(float) for part in episode[:3]]
        move, delta, action_move = (np.diff(it, axis=0, prepend=it[:1]) for it in levels)
        jumped = np.asarray((np.abs(move) > c.OUTLIER_MOVE * signals.max_move).any(1))
        now = 2 + np.flatnonzero(~(jumped[2:] | jumped[1:-1]))
        before = (it[now - 1] for it in (*levels, episode.rewards))
        changes = move[now], move[now - 1], delta[now], action_move[now - 1]
        parts.append((*before, *changes, start + now))
        start += len(move)
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    count = len(columns[0])
    picks = np.arange(count) // c.STRETCH % -(-max(count, 1) // c.FITTED_ROWS) == 0
    return Rows(*(column[picks] for column in columns))


def regress(inputs: Array, targets: Array, ridge: float = 1e-6, rounds: int = 3) -> Array:
    """[1 + inputs, targets], the constant first, by iteratively reweighted least squares."""
    model = np.zeros((1 + inputs.shape[1], targets.shape[1]))
    if not len(inputs):
        return model
    centre, spread = inputs.mean(0), inputs.std(0)
    scale = np.divide(1, spread, np.zeros_like(spread), where=spread > 1e-7 * np.abs(centre))
    design = np.hstack([np.ones((len(inputs), 1)), (inputs - centre) * scale])
    weights = np.ones((len(inputs), 1))
    for number in range(rounds):
        if number:
            errors = np.abs(targets - design @ model)
            cutoff = 2 * np.quantile(errors, c.INLIERS, axis=0) + 1e-30
            weights = 1 / np.maximum((errors / cutoff).max(1, keepdims=True), 1) ** 2
        weighted = design * weights
        gram = weighted.T @ design + ridge * weights.sum() * np.eye(len(model))
        model = np.linalg.solve(gram, weighted.T @ targets)
    model[1:] *= scale[:, None]
    model[0] -= centre @ model[1:]
    return model


def residuals(model: Array, inputs: Array, targets: Array) -> Array:
    return np.abs(targets - model[0] - inputs @ model[1:])


def dead_times(rows: Rows, span: Array) -> Array:
    """[observation]: the lag, in steps, at which an action has its greatest effect on a move."""
    lagged = [np.roll(rows.applied / span, lag, axis=0) for lag in range(c.MAX_DEAD_TIME + 1)]
    model = regress(np.hstack([*lagged, rows.observation, rows.last_move]), rows.move, c.RIDGE, 1)
    effects = model[1 : 1 + len(lagged) * len(span)].reshape(len(lagged), len(span), -1)
    return np.abs(effects).max(1).argmax(0)


def immediate_effects(plant_model: Array, actions: int) -> Array:
    """[action, observation]: how far a unit change of an action moves a reading in one step."""
    return np.abs(plant_model[-2 * actions :].reshape(2, actions, -1).sum(0))


def teacher_model(rows: Rows, action: int) -> Array:
    """[1 + inputs, 1]: predicts one action's `delta`, in the first form that fits about as well.

    A static law shows a new bias or gain at every step, and not only while the readings move.
    A pure integrator cannot mistake a reading of the actuator for the teacher's last action.
    """
    inputs, delta, readings = rows.teacher_inputs, rows.delta[:, [action]], 3 * rows.move.shape[1]
    general = regress(inputs, delta, ridge=1e-8)
    if not len(delta):
        return general
    static, output = np.zeros_like(general), rows.teacher_action[:, [action]] + delta
    static[: 1 + readings] = regress(inputs[:, :readings], output, ridge=1e-8)
    static[1 + readings + action] = -1
    integrating = regress(inputs * (np.arange(inputs.shape[1]) != readings + action), delta, 1e-8)
    forms = (static, integrating, general)
    errors = np.array([np.quantile(residuals(it, inputs, delta), c.TYPICAL) for it in forms])
    return forms[np.argmax(errors <= c.MARGIN * errors[-1] + c.NEGLIGIBLE * np.abs(delta).mean())]
