"""The teacher's first episodes, in the figures that the budget and the trial use."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as


@saved_as("watched", "episodes steps failures worst_return repeats", added={"returns": ()})
class TeacherStats(NamedTuple):
    """What the teacher's first episodes showed."""

    episodes: int
    steps: int
    failures: int
    worst_return: float | None = None  # of those that did not fail
    repeats: bool = False  # all were the same, to the bit
    returns: tuple[float, ...] = ()  # of those that did not fail

    @classmethod
    def of(cls, episodes: Sequence[Episode]) -> "TeacherStats":
        lived = [episode.total_reward for episode in episodes if not episode.failed]
        steps, failures = sum(map(len, episodes)), len(episodes) - len(lived)
        worst = min(lived, default=None)
        return cls(len(episodes), steps, failures, worst, all_identical(episodes), tuple(lived))

    @property
    def length(self) -> float:
        return self.steps / self.episodes


def all_identical(episodes: Sequence[Episode]) -> bool:
    return len(episodes) > 1 and all(
        torch.equal(getattr(episode, part), getattr(episodes[0], part))
        for episode in episodes[1:]
        for part in ("rewards", "observations", "actions")
    )
