"""Scores policies against the teacher, on the same fresh episodes."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import NamedTuple

import numpy as np
from scipy import stats

from pisrl_torch.config.checks import check_count
from pisrl_torch.config.training import Config
from pisrl_torch.domains.base import Domain
from pisrl_torch.engines.choice import make_engine
from pisrl_torch.episode import Plan, Request
from pisrl_torch.policy import TEACHER, Policy
from pisrl_torch.seeding import derive_seed

BATCH = 16  # episodes at once, where the engine steps them together
CONFIDENCE = 0.95


class Estimate(NamedTuple):
    mean: float
    low: float
    high: float


class Score(NamedTuple):
    """Each array has an entry an episode. Entry i of any two scores is from the same seed."""

    returns: np.ndarray
    failed: np.ndarray
    steps: np.ndarray
    teacher_steps: np.ndarray

    @property
    def mean_return(self) -> Estimate:
        return t_interval(self.returns)

    @property
    def failure_rate(self) -> Estimate:
        """With Clopper and Pearson's interval, which stays honest when nothing failed."""
        test = stats.binomtest(int(self.failed.sum()), len(self.failed))
        return Estimate(float(test.statistic), *map(float, test.proportion_ci(CONFIDENCE)))

    @property
    def teacher_share(self) -> float:
        return float(self.teacher_steps.sum() / self.steps.sum())

    def gain_over(self, other: "Score") -> Estimate:
        """Paired by seed, so that the luck of the start cancels."""
        return t_interval(self.returns - other.returns)


def t_interval(values: np.ndarray) -> Estimate:
    mean, error = float(values.mean()), values.std(ddof=1) / math.sqrt(len(values))
    half = float(stats.t.ppf((1 + CONFIDENCE) / 2, len(values) - 1) * error)
    return Estimate(mean, mean - half, mean + half)


def compare(
    policies: Sequence[Policy],
    domain: Domain,
    episodes: int = 100,
    seed: int = 0,
    played: Callable[[int], object] = lambda count: None,
) -> tuple[Score, list[Score]]:
    """The teacher's score, and each policy's. `played` is told as episodes end."""
    check_count("episodes", episodes, 2)
    check_count("seed", seed, 0)
    # Training's keys are longer, so no policy has met these episodes.
    seeds = [derive_seed(seed, episode) for episode in range(episodes)]
    scores = []
    with closing(make_engine(domain, Config())) as engine:
        width = BATCH if engine.batched else 1
        for policy in (TEACHER, *policies):
            rows = []
            for start in range(0, episodes, width):
                batch = enumerate(seeds[start : start + width])
                ended = engine.play([Request(slot, world, Plan(policy)) for slot, world in batch])
                rows += [(e.total_reward, e.failed, len(e), e.teacher_steps) for e in ended]
                played(len(ended))
            scores.append(Score(*map(np.array, zip(*rows, strict=True))))
    return scores[0], scores[1:]
