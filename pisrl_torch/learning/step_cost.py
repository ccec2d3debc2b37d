"""Detects rewards that are a constant plus noise, as in a task that pays only for being quick."""

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as

WINDOW = 4000  # steps
NOISE_LIMIT = 5.0  # standard deviations; a reward further out is an event, not noise


@saved_as("step_cost", "mean spread=std is_constant rows")
class StepCost:
    """Replaces such rewards by their mean, until a regression finds anything that explains them."""

    def __init__(self, episodes: list[Episode], enabled: bool = True) -> None:
        self.mean = self.std = 0.0
        self.is_constant = enabled
        self.rows: list[Tensor] = []  # [steps, (reward, last reward, state, action, action^2)]
        if enabled:
            for episode in episodes:
                self._add(episode)
            self._test()

    def rewards(self, episode: Episode) -> Tensor:
        """[steps]. The last reward is always left as it is."""
        if not self.is_constant:
            return episode.rewards
        rewards = episode.rewards.numpy()
        ordinary = np.abs(rewards - self.mean) < NOISE_LIMIT * self.std
        ordinary[-1] = False
        return torch.from_numpy(np.where(ordinary, self.mean, rewards))

    def watch(self, episode: Episode) -> None:
        if self.is_constant:
            self._add(episode)
            if sum([it.shape[0] for it in self.rows]) >= WINDOW:
                self._test()

    def _add(self, episode: Episode) -> None:
        rewards, actions = episode.rewards.numpy()[:, None], episode.actions.numpy()[1:-1]
        states = episode.observations.numpy()[1:-2]
        columns = [rewards[1:-1], rewards[:-2], states, actions, actions * actions]
        self.rows.append(torch.from_numpy(np.concatenate(columns, 1, dtype=np.float32)[:WINDOW]))

    def _test(self) -> None:
        rows, self.rows = torch.cat(self.rows).double().numpy()[-WINDOW:], []
        inputs = rows.shape[1] - 1
        self.is_constant = False
        if len(rows) < 20 * inputs:
            return
        deviations = np.abs(rows[:, 0] - np.median(rows[:, 0]))
        self.std = 1.483 * float(np.median(deviations))  # robust estimate
        rows = rows[deviations < NOISE_LIMIT * self.std]
        if len(rows) < 20 * inputs:
            return
        # Once set, the mean stays, so that all episodes are scored alike.
        self.mean = self.mean or float(rows[:, 0].mean())
        rewards = rows[:, 0] - self.mean
        regressors = np.column_stack([np.ones(len(rows)), rows[:, 1:]])
        explained = regressors @ np.linalg.lstsq(regressors, rewards, rcond=None)[0]
        # Under pure noise this is chi-squared, with a degree of freedom for each regressor.
        statistic = explained @ explained / rewards.var()
        self.is_constant = bool(statistic < inputs + 15 + 6 * (2 * inputs) ** 0.5)


UNFILTERED = StepCost([], enabled=False)  # it never changes, so learners can share it
