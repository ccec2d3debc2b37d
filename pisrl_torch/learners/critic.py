"""A smooth value function. Unlike a case's value, it tells apart the states within a cell."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.episode import Episode
from pisrl_torch.learners import rules
from pisrl_torch.learners.parameters import inverse_spread
from pisrl_torch.learners.step_cost import StepCost
from pisrl_torch.storage.registry import stored

MEMORY = 8000  # transitions
REFIT_SHARE = 0.2  # of the memory that is new
TRANSITIONS_PER_EPISODE = 250  # at most, so that the memory spans many episodes
LOOKAHEAD = 10  # steps that a transition covers
BUMPS = 96
BUMP_WIDTHS = (0.3, 0.05)  # as shares of the mean squared distance between states
MOST_CROSSED_AXES = 16  # products of pairs grow with the square of this
RIDGE = 1e-3
BLOCK = 250  # transitions that count as made by one policy


@stored
@dataclass(frozen=True)
class ValueFunction:
    """A quadratic plus radial bumps, in standardised coordinates z."""

    centre: Tensor  # [observation]
    scale: Tensor  # [observation]
    bumps: Tensor  # [bumps, observation]: their centres
    constant: float
    linear: Tensor  # [observation]
    quadratic: Tensor  # [observation, observation]
    heights: Tensor  # [bumps]

    def __call__(self, observations: Tensor) -> Tensor:
        """[n, observation] -> [n]"""
        z = (observations - self.centre) * self.scale
        smooth = (torch.addmm(self.linear, z, self.quadratic) * z).sum(1)
        return torch.addmv(smooth, _bumps(z, self.bumps), self.heights) + self.constant


def _bumps(z: Tensor, centres: Tensor) -> Tensor:
    """[n, bumps]: 1 / (1 + squared distance / width) squared, which is cheaper than a Gaussian."""
    widths = torch.tensor(BUMP_WIDTHS).repeat(len(centres))[: len(centres)] * 2 * z.shape[1]
    points = torch.cat([z, z.square().sum(1, keepdim=True)], dim=1)
    weights = torch.cat([-2 * centres.T, torch.ones(1, len(centres))]) / widths
    return (
        torch.addmm(1 + centres.square().sum(1) / widths, points, weights).square_().reciprocal_()
    )


def fit_values(
    starts: Tensor, rewards: Tensor, discounts: Tensor, ends: Tensor, rng: np.random.Generator
) -> ValueFunction:
    """Least-squares TD: V(start) = reward + discount * V(end), over [n] transitions."""
    count, axes = starts.shape
    centre, scale = starts.mean(0), inverse_spread(starts)
    z = (torch.cat([starts, ends]) - centre) * scale
    bumps = z[rng.permutation(count)[:BUMPS]]
    first, second = torch.triu_indices(axes, axes)
    kept = (second < MOST_CROSSED_AXES) | (first == second)
    first, second = first[kept], second[kept]
    by_axis = z.T.contiguous()
    features = torch.cat([by_axis, by_axis[first] * by_axis[second], _bumps(z, bumps).T])
    mean = features[:, :count].mean(1, keepdim=True)
    features -= mean
    spread = features[:, :count].square().mean(1, keepdim=True).sqrt().clamp(min=0.03)
    features = torch.cat([features.div_(spread), torch.ones(1, 2 * count)])
    here, there = features[:, :count], features[:, count:]
    changes = torch.addcmul(here, there, discounts, value=-1)
    # The policy improves while the memory fills. Whatever drifts along with it would get the
    # credit, and be pushed further, unless transitions are compared only with their contemporaries.
    for block in here[:-1].split(BLOCK, dim=1):
        block -= block.mean(1, keepdim=True)
    system = (here @ changes.T).double() / count
    system.diagonal()[:-1] += RIDGE
    system[-1, -1] += 1e-9
    solution = torch.linalg.solve(system, (here @ rewards).double() / count).float()
    weights = solution[:-1] / spread[:, 0]
    linear, products, heights = weights.split([axes, len(first), len(bumps)])
    quadratic = torch.zeros(axes, axes).index_put_((first, second), products)
    constant = float(solution[-1] - weights @ mean[:, 0])
    return ValueFunction(centre, scale, bumps, constant, linear.clone(), quadratic, heights.clone())


@stored
class Critic:
    def __init__(self, gamma: float, episodes: list[Episode], rng: np.random.Generator) -> None:
        self.gamma = gamma
        self.step_cost = StepCost(episodes)
        lived = [e for e in episodes if not e.failed] or episodes
        returns = torch.cat([rules.discounted_sums(e.rewards, gamma) for e in lived])
        # A failure's own reward may be nothing, or so vast that it drowns all else. This one
        # lies as far below the worst return that followed any step as the best lies above it.
        self.failure_value = float(2 * returns.min() - returns.max())
        self.memory = torch.empty(0)  # [transitions, (start, end, reward, discount)]
        self.fresh = [self._transitions(episode, rng) for episode in episodes]
        self.values = self._refit(rng)

    def remember(self, episode: Episode, rng: np.random.Generator) -> None:
        self.step_cost.watch(episode)
        self.fresh.append(self._transitions(episode, rng))
        if sum(map(len, self.fresh)) >= REFIT_SHARE * len(self.memory):
            self.values = self._refit(rng)

    def advantages(self, episode: Episode, trace: float) -> Tensor:
        """[steps]: TD errors, each with those that follow it added at a fading weight."""
        values = self.values(episode.observations).double()
        if episode.terminal:
            values[-1] = 0
        deltas = rules.td_errors(self._rewards(episode), values, self.gamma)
        return rules.discounted_sums(deltas, self.gamma * trace).float()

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
        returns = np.append(rules.discounted_sums(self._rewards(episode), self.gamma).numpy(), 0)
        discounts = self.gamma ** (end - begin)
        rewards = returns[begin] - discounts * returns[end]
        discounts[(end == steps) & episode.terminal] = 0
        seen = episode.observations.numpy()
        columns = [seen[begin], seen[end], rewards[:, None], discounts[:, None]]
        return torch.from_numpy(np.concatenate(columns, axis=1, dtype=np.float32))

    def _refit(self, rng: np.random.Generator) -> ValueFunction:
        self.memory, self.fresh = torch.cat([self.memory, *self.fresh])[-MEMORY:].clone(), []
        starts, ends = self.memory[:, :-2].chunk(2, dim=1)
        rewards, discounts = self.memory[:, -2:].T.contiguous()
        return fit_values(starts, rewards, discounts, ends, rng)
