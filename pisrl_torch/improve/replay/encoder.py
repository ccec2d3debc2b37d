"""The inputs of the actor and the critics."""

import numpy as np
import torch
from scipy.signal import lfilter

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.policy.network import DeepNetwork

CLOSE = 0.4  # of their std: two values that usually lie this near each other form an error
MIN_SCALE = 0.01  # of a value's std, for an error


@saved_as("senses", "move_size action_size centre mix shift")
class Encoder:
    def __init__(
        self, episodes: list[Episode], scale: Array, action_size: Array, start: DeepNetwork | None
    ) -> None:
        """`scale` [observation] is 1 / std, and `action_size` [action] a typical correction."""
        states = np.concatenate([episode.states.numpy() for episode in episodes]).astype(float)
        teacher_actions = np.concatenate([episode.teacher_actions.numpy() for episode in episodes])
        moves = np.concatenate([np.diff(it.observations.numpy(), axis=0) for it in episodes])
        self.move_size = np.maximum(moves.std(0), MIN_SCALE / scale)
        self.action_size = action_size
        if start is not None:
            self.centre, self.mix, self.shift = (
                part.numpy().copy() for part in (start.centre, start.mix, start.shift)
            )
            return
        centre = np.median(np.c_[states, teacher_actions], axis=0, keepdims=True).astype(np.float32)
        std = np.r_[1 / scale, np.maximum(teacher_actions.std(0), 0.1 * action_size)]
        errors = _errors(states, 1 / scale)
        errors = np.pad(errors, ((0, teacher_actions.shape[1]), (0, 0)))
        self.centre = centre
        self.mix = np.c_[np.diag(1 / std), errors].astype(np.float32)
        self.shift = np.c_[np.zeros_like(centre), centre @ errors].astype(np.float32)

    @property
    def feature_count(self) -> int:
        return self.mix.shape[1]

    @property
    def history_count(self) -> int:
        return len(self.move_size) + 2 * len(self.action_size)

    def history(self, states: Array, corrections: Array, n_steps: int) -> Array:
        """[steps, history], for the critics alone: the state's last change, and two averages of
        the past corrections. They stand in for hidden states, such as the teacher's integral."""
        parts = [np.diff(states, axis=0, prepend=states[:1]) / self.move_size / 2]
        for span in (n_steps, 5 * n_steps):
            average = lfilter([0, 1 / span], [1, 1 / span - 1], corrections, axis=0)
            parts.append(average / self.action_size)
        return np.arcsinh(np.concatenate(parts, axis=1))

    def features(self, states: Array, teacher_actions: Array) -> Array:
        """[steps, features], as `DeepNetwork` works them out."""
        inputs = torch.from_numpy(np.concatenate([states, teacher_actions], axis=1) - self.centre)
        return np.arcsinh((inputs @ torch.from_numpy(self.mix)).numpy() + self.shift)


def _errors(states: Array, std: Array) -> Array:
    """[observation, errors]: differences such as a measurement less its set-point.

    Each of the two varies widely, so a network could hardly resolve their difference.
    """
    states, axes = states[:: max(len(states) // 500, 1)], states.shape[1]
    found = []
    for first in range(axes):
        gaps = np.median(np.abs(states[:, first + 1 :] - states[:, first, None]), axis=0)
        for second, gap in enumerate(gaps, first + 1):
            wide, pair = min(std[first], std[second]), states[:, [first, second]]
            if 0 < gap < CLOSE * wide and pair.any(axis=0).all() and np.ptp(pair, axis=0).any():
                found.append((gap / wide, first, second, max(gap, MIN_SCALE * wide)))
    columns = np.zeros((axes, min(len(found), axes // 2)))
    for column, (_, first, second, gap) in zip(columns.T, sorted(found), strict=False):
        column[first], column[second] = 1 / gap, -1 / gap
    return columns
