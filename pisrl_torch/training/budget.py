"""How a run's steps are shared between watching the teacher, learning and the verdict."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from pisrl_torch.config.training import Config
from pisrl_torch.episode import Episode
from pisrl_torch.errors import PisrlError
from pisrl_torch.state import saved_as
from pisrl_torch.training.evidence import LEAST_PAIRS

LEAST_HORIZONS = 5  # two episodes of the teacher, one to learn from, and one pair
MOST_EPISODES = 100  # of watching, and pairs of a trial
# Shares of the whole budget.
WATCHING_SHARE = 0.05
THIRD_EPISODE_SHARE = 0.02  # the teacher plays a third episode if that costs less
TRIAL_SHARE = 0.18
LARGEST_TRIAL_SHARE = 1 / 3  # where episodes are long, for a fourth pair
# Shares of what is left for learning.
CLONING_SHARE = 0.25
VALUE_SHARE = 0.1
ENOUGH_EPISODES, ENOUGH_STEPS = 10, 1000  # to know the teacher's states and their spread


@saved_as("watched", "episodes steps failures worst_return repeats")
class Watched(NamedTuple):
    """What the teacher's first episodes showed."""

    episodes: int
    steps: int
    failures: int
    worst_return: float | None = None  # of those that did not fail
    repeats: bool = False  # all were the same, to the bit

    @classmethod
    def of(cls, episodes: Sequence[Episode]) -> "Watched":
        lived = [episode.total_reward for episode in episodes if not episode.failed]
        steps, failures = sum(map(len, episodes)), len(episodes) - len(lived)
        return cls(len(episodes), steps, failures, min(lived, default=None), _repeat(episodes))

    @property
    def length(self) -> float:
        return self.steps / self.episodes


def _repeat(episodes: Sequence[Episode]) -> bool:
    return len(episodes) > 1 and all(
        torch.equal(getattr(episode, part), getattr(episodes[0], part))
        for episode in episodes[1:]
        for part in ("rewards", "observations", "actions")
    )


@dataclass(frozen=True)
class Budget:
    """`length` is always the usual length of the learner's episodes."""

    config: Config
    horizon: int
    cheap_steps: bool

    def check(self) -> None:
        steps, horizon = self.config.steps, self.horizon
        if steps is not None and steps < LEAST_HORIZONS * horizon:
            proving = (LEAST_HORIZONS - 2 + 2 * LEAST_PAIRS) * horizon
            raise PisrlError(
                f"steps={steps} is too few for episodes of up to {horizon} steps. Give at least "
                f"steps={LEAST_HORIZONS * horizon}, or shorten the episodes. Proving a gain can "
                f"take steps={proving} or more."
            )

    def fits(self, played: float, episodes: int = 1) -> bool:
        """Whether `episodes` more can be played, however long they turn out."""
        return self.config.steps is None or played + episodes * self.horizon <= self.config.steps

    @property
    def most_teacher_episodes(self) -> int:
        usual = MOST_EPISODES if self.config.steps else self._episodes_for_a_mean
        return self.config.teacher_episodes or usual

    @property
    def plays_every_pair(self) -> bool:
        return self.config.evaluation_episodes is not None or self._spares_nothing

    def has_watched_enough(self, episodes: Sequence[Episode]) -> bool:
        count, played, steps = len(episodes), sum(map(len, episodes)), self.config.steps
        if count < 2:
            return False
        length = played / count
        crowded = not self.fits(played + self._steps_for(LEAST_PAIRS, 2 * length), episodes=2)
        if crowded or count >= self.most_teacher_episodes:
            return True
        if self.config.teacher_episodes or self._spares_nothing:
            return False
        if count == 2 and _repeat(episodes):
            return True
        if steps is None:
            return False
        if count == 2:
            return length >= THIRD_EPISODE_SHARE * steps
        enough = count >= ENOUGH_EPISODES and played >= ENOUGH_STEPS
        return enough or played + length > WATCHING_SHARE * steps

    def pairs(self, watched: Watched, length: float) -> int:
        """The most pairs that a trial plays."""
        steps, wanted = self.config.steps, self.config.evaluation_episodes
        if steps is None:
            return wanted or self._episodes_for_a_mean
        pair = watched.length + length
        if wanted is None:
            least = LEAST_PAIRS + ((LEAST_PAIRS + 1) * pair < LARGEST_TRIAL_SHARE * steps)
            wanted = min(max(round(TRIAL_SHARE * steps / pair), least), MOST_EPISODES)
        spare = steps - watched.steps - 3 * self.horizon  # after an episode of learning and a pair
        return min(wanted, 1 + max(int(spare / pair), 0))

    def reserve(self, watched: Watched, length: float) -> float:
        """The steps that learning must leave for the trial."""
        if self.config.steps is None:
            return 0.0
        pairs = self.pairs(watched, length)
        # The pairs without which there is no verdict should fit however long they turn out.
        certain = 2 * min(pairs, LEAST_PAIRS) * self.horizon
        affordable = certain <= LARGEST_TRIAL_SHARE * self.config.steps
        return max(self._steps_for(pairs, watched.length + length), certain * affordable)

    def learner_config(self, watched: Watched) -> Config:
        """With cloning and values cut down, so that most of the steps go to improvement."""
        config = self.config
        if config.steps is None:
            return config
        left = config.steps - watched.steps - self.reserve(watched, watched.length)
        episodes = left / watched.length
        return replace(
            config,
            clone_episodes=min(config.clone_episodes, max(int(CLONING_SHARE * episodes), 1)),
            value_episodes=min(config.value_episodes, max(int(VALUE_SHARE * episodes), 1)),
        )

    def _steps_for(self, pairs: int, pair_length: float) -> float:
        """The last pair starts only if two whole horizons fit."""
        return (pairs - 1) * pair_length + 2 * self.horizon

    @property
    def _spares_nothing(self) -> bool:
        return self.cheap_steps and self.config.steps is None

    @property
    def _episodes_for_a_mean(self) -> int:
        """Short episodes vary more and cost less, so more of them are played."""
        return min(max(60_000 // self.horizon, ENOUGH_EPISODES), MOST_EPISODES)
