"""Decides between the rehearsed correction and the critics', by pairs of episodes on one seed."""

import numpy as np

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.rehearsal import settings


@saved_as("duels", "contested waited opening margins")
class Duels:
    def __init__(self, contested: bool) -> None:
        self.contested = contested  # there is a rehearsed correction
        self.waited = 0  # episodes
        self.opening: float | None = None  # the rehearsed one's score, in a duel that is under way
        self.margins: list[float] = []  # of the critics'

    @property
    def due(self) -> bool:
        return self.contested and self.waited >= settings.DUEL_GAP

    @property
    def under_way(self) -> bool:
        return self.opening is not None

    @property
    def critics_lead(self) -> bool:
        return not self.contested or sum(self.margins[-settings.DUELS :]) > 0

    def note(self, episode: Episode, duel: bool, late: bool, price: Array) -> None:
        """`late` says that duels may begin, and `price` [action] is that of travel."""
        if not duel:
            self.waited, self.opening = self.waited + late, None
            return
        travel = np.abs(np.diff(episode.actions.numpy(), axis=0)).sum(0)
        score = -np.inf if episode.failed else episode.total_reward - float(travel @ price)
        if self.opening is None:
            self.opening = score
            return
        if max(score, self.opening) > -np.inf:
            self.margins.append(float(np.clip(score - self.opening, -1e30, 1e29)))
        self.waited, self.opening = 0, None
