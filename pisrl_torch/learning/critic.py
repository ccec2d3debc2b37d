"""Fits a value function to recent episodes, and estimates the advantage of each step."""

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.learning import compiled_values, equations
from pisrl_torch.learning.batching import Call, Work, run_alone
from pisrl_torch.learning.parameters import is_episodic, padded_scale
from pisrl_torch.learning.step_cost import StepCost
from pisrl_torch.learning.value_features import MINIBATCH, LearnedFeatures
from pisrl_torch.learning.values import Transitions, ValueFunction, fit_values, refit_values

MEMORY = 8000  # transitions
# A refit is due when this share of the memory is new. Refits are costly, and a policy changes
# fastest at first, so the share grows. Not in episodic tasks, where rare refits lower the return.
FIRST_REFIT_SHARE = 0.2
LAST_REFIT_SHARE = 1.0
FREQUENT_REFITS = 20
TRANSITIONS_PER_EPISODE = 250  # at most, so that the memory spans many episodes
LOOKAHEAD = 10  # steps that a transition covers
FEATURE_STEPS = 60  # at each refit
FEATURE_STEPS_LONG = 15  # long episodes bring refits often


@saved_as(
    "critic", "gamma refits last_share step_cost failure_value memory fresh feature_steps values"
)
class Critic:
    def __init__(
        self, gamma: float, episodes: list[Episode], rng: np.random.Generator, denoise: bool = True
    ) -> None:
        self.gamma = gamma
        self.last_share = FIRST_REFIT_SHARE if is_episodic(episodes) else LAST_REFIT_SHARE
        self.step_cost = StepCost(episodes, denoise)
        survived = [e for e in episodes if not e.failed] or episodes
        returns = torch.cat([equations.discounted_sums(e.rewards, gamma) for e in survived])
        # A failure's own reward may be zero, or so large that it dominates the fit. It is
        # replaced by a value as far below the worst return as the best return is above that.
        self.failure_value = float(2 * returns.min() - returns.max())
        self.restart(episodes, rng)

    def restart(self, episodes: list[Episode], rng: np.random.Generator) -> None:
        """Forget all earlier transitions, and fit new features and values to `episodes`."""
        self.refits = 0
        self.memory = torch.empty(0)  # [transitions, (start, end, reward, discount)]
        self.fresh = [self._transitions(episode, rng) for episode in episodes]
        states = torch.cat([e.states for e in episodes])
        self.feature_steps = (
            FEATURE_STEPS if len(states) < 1000 * len(episodes) else FEATURE_STEPS_LONG
        )
        learned = LearnedFeatures.random(states.mean(0), padded_scale(episodes), rng)
        self.values = fit_values(self._update_memory(), learned)
        run_alone(self._refit(rng))
        run_alone(self._refit(rng))

    def remember(self, episode: Episode, rng: np.random.Generator) -> Work[None]:
        self.step_cost.watch(episode)
        self.fresh.append(self._transitions(episode, rng))
        share = min(FIRST_REFIT_SHARE * max(self.refits / FREQUENT_REFITS, 1), self.last_share)
        if sum([it.shape[0] for it in self.fresh]) >= share * self.memory.shape[0]:
            yield from self._refit(rng)

    def advantages(self, episode: Episode, trace: float) -> Work[Tensor]:
        """[steps]: generalised advantage estimates, with `trace` as lambda."""
        given = self.values, episode.observations
        found = yield Call(ValueFunction.__call__, given, on_cpu=compiled_values.values_at)
        values = found.numpy()[: len(episode) + 1].astype(np.float64)
        if episode.terminal:
            values[-1] = 0
        deltas = equations.td_errors(self._rewards(episode).numpy(), values, self.gamma)
        return equations.discounted_sums(torch.from_numpy(deltas), self.gamma * trace).float()

    def _rewards(self, episode: Episode) -> Tensor:
        rewards = self.step_cost.rewards(episode)
        if not episode.failed:
            return rewards
        return torch.cat([rewards[:-1], rewards.new_tensor([self.failure_value])])

    def _transitions(self, episode: Episode, rng: np.random.Generator) -> Tensor:
        steps = len(episode)
        stride = -(-steps // TRANSITIONS_PER_EPISODE)
        begin = np.arange(rng.integers(stride), steps, stride)
        end = np.minimum(begin + LOOKAHEAD, steps)
        returns = np.zeros(steps + 1)
        returns[:-1] = equations.discounted_sums(self._rewards(episode), self.gamma).numpy()
        discounts = self.gamma ** (end - begin)
        rewards = returns[begin] - discounts * returns[end]
        discounts[(end == steps) & episode.terminal] = 0
        seen = episode.observations.numpy()
        columns = [seen[begin], seen[end], rewards[:, None], discounts[:, None]]
        return torch.from_numpy(np.concatenate(columns, axis=1, dtype=np.float32))

    def _update_memory(self) -> Transitions:
        self.memory, self.fresh = torch.cat([self.memory, *self.fresh])[-MEMORY:].clone(), []
        starts, ends = self.memory[:, :-2].chunk(2, dim=1)
        return Transitions(starts, ends, *self.memory[:, -2:].T.contiguous())

    def _refit(self, rng: np.random.Generator) -> Work[None]:
        self.refits += 1
        seen = self._update_memory()
        picks = rng.integers(len(self.memory), size=(self.feature_steps, MINIBATCH))
        given = self.values, seen, torch.from_numpy(picks).T
        self.values = yield Call(refit_values, given, on_cpu=compiled_values.refit)
