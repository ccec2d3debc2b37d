"""A domain as a rival sees it: an environment whose actions are added to the teacher's."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import gymnasium
import numpy as np
import torch
from numpy.typing import NDArray

from benchmarks.field.records import Played
from pisrl_torch import Domain
from pisrl_torch.core.seeding import derive_seed

Vector = NDArray[np.float32]

WATCHED_EPISODES = 2  # at least, of the teacher alone
STILL_SPREAD = 0.02  # of its range, for an action that the teacher never moves


@dataclass
class Shaping:
    """What all of a run's environments share."""

    discount: float
    scale: Vector | float = 0.0  # [action]: what a residual of 1 adds
    usual_reward: float = 0.0  # the teacher's mean
    worst_reward: float = 0.0  # of a step that ended nothing, or 0 if that is less

    def reward(self, reward: float, failed: bool, terminal: bool) -> float:
        """Centred, which changes no preference as the steps after an ending are centred too.

        A failure costs as much as the worst reward for ever, so that going on is never worse.
        """
        if not terminal:
            self.worst_reward = min(self.worst_reward, reward)
            return reward - self.usual_reward
        afterwards = (self.worst_reward if failed else 0.0) - self.usual_reward
        return reward - self.usual_reward + afterwards * self.discount / (1 - self.discount)


@dataclass
class Tally:
    """All that a run's environments have played."""

    steps: int = 0
    episodes: list[Played] = field(default_factory=list)


def seeds(*key: int) -> Iterator[int]:
    return (derive_seed(*key, episode) for episode in itertools.count())


class ResidualEnv(gymnasium.Env[Vector, Vector]):
    """Observes the system and the teacher's action. Episodes take their seeds from `worlds`."""

    def __init__(
        self, domain: Domain, shaping: Shaping, tally: Tally, worlds: Iterator[int]
    ) -> None:
        spec = domain.spec
        self._plant, self._horizon = domain.make_env(torch.device("cpu")), spec.horizon
        self._shaping, self._tally, self._worlds = shaping, tally, worlds
        self._low = np.array(spec.action_low, np.float32)
        self._high = np.array(spec.action_high, np.float32)
        self._alive = torch.ones(1, dtype=torch.bool)
        inputs = spec.observation_size + spec.action_size
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (inputs,))
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (spec.action_size,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Vector, dict]:
        return self._start(next(self._worlds)), {}

    def step(self, action: Vector) -> tuple[Vector, float, bool, bool, dict]:
        applied = (self._taught + self._shaping.scale * action).clip(self._low, self._high)
        result = self._plant.step(torch.from_numpy(applied.astype(np.float32)[None]), self._alive)
        reward, failed = float(result.reward), bool(result.failed)
        self._applied.append(applied)
        self._total += reward
        self._tally.steps += 1
        timed_out = len(self._applied) == self._horizon or bool(result.truncated)
        terminal = failed or (bool(result.finished) and not timed_out)
        if terminal or timed_out:
            self._tally.episodes.append(Played.of(self._total, np.array(self._applied), failed))
        shaped = self._shaping.reward(reward, failed, terminal)
        return self._observe(result.observation), shaped, terminal, timed_out and not terminal, {}

    def close(self) -> None:
        self._plant.close()

    def play(self, act: Callable[[Vector], Vector], seed: int) -> Played:
        observation, ended = self._start(seed), False
        while not ended:
            observation, _, terminal, timed_out, _ = self.step(act(observation))
            ended = terminal or timed_out
        return self._tally.episodes[-1]

    def watch_teacher(self, reach: float, steps: int) -> None:
        """Sets the shaping from the teacher's episodes. A residual spans `reach` of its spreads."""
        tally, taught = self._tally, []

        def abstain(_: Vector) -> Vector:
            taught.append(self._taught)
            return np.zeros_like(self._taught)

        while tally.steps < steps or len(tally.episodes) < WATCHED_EPISODES:
            self.play(abstain, next(self._worlds))
        # Less swayed by rare large actions than a standard deviation is.
        spread = np.abs(taught - np.median(taught, axis=0)).mean(axis=0)
        span = self._high - self._low
        spread = np.where(spread > 0, spread, STILL_SPREAD * span)
        self._shaping.scale = np.minimum(reach * spread, span / 2).astype(np.float32)
        self._shaping.usual_reward = sum(it.total_reward for it in tally.episodes) / tally.steps

    def _start(self, seed: int) -> Vector:
        self._applied: list[Vector] = []
        self._total = 0.0
        return self._observe(self._plant.reset([0], [seed]))

    def _observe(self, observation: torch.Tensor) -> Vector:
        self._taught = self._plant.teach(observation).numpy()[0].clip(self._low, self._high)
        return np.concatenate([observation.numpy()[0], self._taught])
