"""Limits on single observed values, named by the user or met in a failure, and their margins."""

import numpy as np

from pisrl_torch.domains.base import Spec
from pisrl_torch.episode import Episode
from pisrl_torch.learners.replay import constants
from pisrl_torch.learners.replay.foresight import linear_foresight, worst_ahead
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
        begin, stop = (self._line(share, scale)[sides, axes] for share in constants.FENCE)
        look, fences = memory.timing.look, []
        for looks in (0, 1, 3):
            foreseen = linear_foresight(memory, scale, looks * look)[:, axes] * SIDES[sides, 0]
            foreseen[-1] -= stop
            fences.append(foreseen / (begin - stop))
        # A named value is often a distance, which bends where another obstacle becomes the nearest.
        for index in np.flatnonzero(np.isfinite(self.named[sides, axes])):
            values = SIDES[sides[index], 0] * memory["states"][:, axes[index]]
            foreseen = worst_ahead(memory, scale, 2 * look, values)
            foreseen[-1] -= stop[index]
            fences.append(foreseen / (begin - stop)[index])
        return np.concatenate(fences, axis=1).astype(np.float32)

    def was_close(self, episode: Episode, scale: Array) -> bool:
        """Whether it went past the fence of a named limit, and further than any episode before."""
        worst = (SIDES[:, None] * episode.observations.numpy()[1:]).max(1)
        line = np.maximum(self._line(constants.FENCE[1], scale), self.survived)
        return bool((np.isfinite(self.named) & (worst > line)).any())

    def _line(self, share: float, scale: Array) -> Array:
        """So far along the way from the teacher's usual range to each limit."""
        limits = self.known()
        gap = np.where(np.isfinite(limits), np.maximum(limits - self.usual, 0.1 / scale), 0)
        return limits - (1 - share) * gap
