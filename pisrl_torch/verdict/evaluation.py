"""Scores policies against the teacher, on the same fresh episodes."""

from collections.abc import Callable, Sequence
from contextlib import closing
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from pisrl_torch.config.checks import check_count
from pisrl_torch.config.training import Config
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.seeding import derive_seed
from pisrl_torch.engines.choice import make_engine
from pisrl_torch.plants.base import Domain
from pisrl_torch.plants.gym.wrappers import OnlyOneSystem
from pisrl_torch.policy.definition import TEACHER, Policy
from pisrl_torch.policy.plan import Plan, Request
from pisrl_torch.verdict.statistics import student_interval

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
    acted_steps: np.ndarray  # those on which the action was not the teacher's
    correction_squares: np.ndarray  # [episodes, action]: summed over the steps
    correction_largest: np.ndarray  # [episodes, action]

    @property
    def mean_return(self) -> Estimate:
        return t_interval(self.returns)

    @property
    def failure_rate(self) -> Estimate:
        """With Clopper and Pearson's interval, which holds when nothing failed."""
        test = stats.binomtest(int(self.failed.sum()), len(self.failed))
        return Estimate(float(test.statistic), *map(float, test.proportion_ci(CONFIDENCE)))

    @property
    def teacher_share(self) -> float:
        return float(self.teacher_steps.sum() / self.steps.sum())

    @property
    def correction_rms(self) -> np.ndarray:
        """[action]"""
        return np.sqrt(self.correction_squares.sum(axis=0) / self.steps.sum())

    def gain_over(self, other: "Score") -> Estimate:
        """Paired by seed, so that the luck of the start cancels."""
        return t_interval(self.returns - other.returns)


def t_interval(values: np.ndarray) -> Estimate:
    return Estimate(*map(float, student_interval(values, CONFIDENCE)))


def fresh_seeds(seed: int, episodes: int) -> list[int]:
    """Training derives its seeds from longer keys, so no policy has met these."""
    check_count("episodes", episodes, 2)
    check_count("seed", seed, 0)
    return [derive_seed(seed, episode) for episode in range(episodes)]


def compare(
    policies: Sequence[Policy],
    domain: Domain,
    episodes: int = 100,
    seed: int = 0,
    played: Callable[[int], object] = lambda count: None,
) -> tuple[Score, list[Score]]:
    """The teacher's score, and each policy's. `played` is told as episodes end."""
    seeds = fresh_seeds(seed, episodes)
    players = (TEACHER, *policies)
    rows: list[list[tuple[Any, ...]]] = [[] for _ in players]
    with closing(make_engine(domain, Config())) as engine:

        def play(player: int, worlds: Sequence[int]) -> None:
            plan = Plan(players[player])
            ended = engine.play([Request(slot, world, plan) for slot, world in enumerate(worlds)])
            rows[player] += map(_entries, ended)
            played(len(ended))

        try:
            width = BATCH if engine.batched else 1
            for player, start in product(range(len(players)), range(0, episodes, width)):
                play(player, seeds[start : start + width])
        except OnlyOneSystem:
            # A rig may drift, so the players take turns, in alternating order.
            for episode, world in enumerate(seeds):
                for player in range(len(players))[:: -1 if episode % 2 else 1]:
                    play(player, [world])
    teacher, *scores = (Score(*map(np.array, zip(*it, strict=True))) for it in rows)
    return teacher, scores


def _entries(episode: Episode) -> tuple[Any, ...]:
    """In the order of `Score`."""
    change = np.abs(episode.actions.double().numpy() - episode.teacher_actions.numpy())
    counts = len(episode), episode.teacher_steps, change.any(axis=1).sum()
    sizes = np.square(change).sum(axis=0), change.max(axis=0)
    return episode.total_reward, episode.failed, *counts, *sizes
