"""Limits on single observed values, named by the user or met in a failure, and their margins."""

import numpy as np
import torch

from pisrl_torch.domains.base import Spec
from pisrl_torch.episode import Episode
from pisrl_torch.learners.replay import constants
from pisrl_torch.learners.replay.memory import Memory
from pisrl_torch.search.tree import Array
from pisrl_torch.state import saved_as

SIDES = np.array([[-1.0], [1.0]])


@saved_as("limits", "usual survived named met")
class Limits:
    """Each array is [(low, high), observation], and its low side is negated: more is worse."""

    def __init__(self, spec: Spec, episodes: list[Episode]) -> None:
        lived = [episode for episode in episodes if not episode.failed] or episodes
        # A value taken from `info` may be missing at the start.
        states = np.concatenate([episode.observations.numpy()[1:] for episode in lived])
        self.usual = SIDES * np.quantile(states, [0.02, 0.98], axis=0)
        self.survived = np.full_like(self.usual, -np.inf)
        self.named, self.met = np.full((2, *self.usual.shape), np.inf)
        for axis, *sides in spec.limits:
            for side, limit in enumerate(sides):
                if limit is not None:
                    self.named[side, axis] = SIDES[side, 0] * limit
        for episode in sorted(episodes, key=lambda episode: episode.failed):
            self.learn(episode)

    def learn(self, episode: Episode) -> bool:
        """Say whether a limit was found or given up.

        If a value crossed a limit, the failure lies further out in it than any state before. Other
        values may do so by chance, and their limits go once a state beyond them is survived.
        """
        states, before = SIDES[:, None] * episode.observations.numpy(), self.met.copy()
        self.survived = np.maximum(
            self.survived, states[:, : len(episode) + 1 - episode.failed].max(1)
        )
        self.met[self.met < self.survived] = np.inf
        if episode.failed:
            beyond = states[:, -1] > self.survived
            self.met[beyond] = np.minimum(self.met, states[:, -1])[beyond]
        return bool((np.isfinite(self.met) != np.isfinite(before)).any())

    def known(self) -> Array:
        """A limit that was met lies somewhere between the worst survived and the failure."""
        return np.minimum(self.named, (self.met + self.survived) / 2)

    def fences(self, memory: Memory, scale: Array) -> Array | None:
        """[observation + 1, fences] for `Policy.fences`. `scale` [observation] is 1 / spread.

        Each limit is fenced for its value now, and as foreseen one and three look-aheads later, so
        that the teacher takes over while it can still brake.
        """
        limits = self.known()
        sides, axes = np.nonzero(np.isfinite(limits))
        if not len(axes):
            return None
        limit, usual = limits[sides, axes], self.usual[sides, axes]
        gap = np.maximum(limit - usual, 0.1 / scale[axes])
        begin, stop = (limit - (1 - share) * gap for share in constants.FENCE)
        fences = []
        for looks in (0, 1, 3):
            foreseen = (
                _foresight(memory, scale, looks * memory.timing.look)[:, axes] * SIDES[sides, 0]
            )
            foreseen[-1] -= stop
            fences.append(foreseen / (begin - stop))
        return np.concatenate(fences, axis=1).astype(np.float32)


def _foresight(memory: Memory, scale: Array, steps: int) -> Array:
    """[observation + 1, observation]: [state, 1] times it is the state `steps` later, roughly."""
    same = np.eye(len(scale) + 1, len(scale))
    rows = np.flatnonzero(np.arange(memory.size) + steps < memory["ends"])
    if not (steps and len(rows)):
        return same
    states = memory["states"].astype(float)
    centre = states.mean(0)
    causes = torch.from_numpy(np.c_[(states[rows] - centre) * scale, np.ones(len(rows))])
    changes = torch.from_numpy(states[rows + steps] - states[rows])
    moments = causes.T @ causes + 1e-3 * len(rows) * torch.eye(len(same))
    weights = torch.linalg.solve(moments, causes.T @ changes).numpy()
    weights[:-1] *= scale[:, None]
    weights[-1] -= (centre[:, None] * weights[:-1]).sum(0)
    return same + weights
