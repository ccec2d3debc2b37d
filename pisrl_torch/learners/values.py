"""A smooth value function. Unlike a case's value, it tells apart the states within a cell."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pisrl_torch.learners.parameters import inverse_spread
from pisrl_torch.learners.value_features import LearnedFeatures
from pisrl_torch.state import saved_as

MOST_CROSSED_AXES = 16  # products of pairs grow with the square of this
RIDGE = 1e-3
BLOCK = 250  # transitions that count as made by one policy


class Transitions(NamedTuple):
    """Oldest first. Each says: V(start) = reward + discount * V(end)."""

    starts: Tensor  # [n, observation]
    ends: Tensor  # [n, observation]
    rewards: Tensor  # [n]
    discounts: Tensor  # [n]


@saved_as("value_function", "centre scale learned constant linear quadratic weights")
@dataclass(frozen=True)
class ValueFunction:
    """A quadratic in standardised coordinates, plus a weighted sum of learned features."""

    centre: Tensor  # [observation]
    scale: Tensor  # [observation]
    learned: LearnedFeatures
    constant: float
    linear: Tensor  # [observation]
    quadratic: Tensor  # [observation, observation]
    weights: Tensor  # [features]

    def __call__(self, observations: Tensor) -> Tensor:
        """[n, observation] -> [n]"""
        z = (observations - self.centre) * self.scale
        smooth = (torch.addmm(self.linear, z, self.quadratic) * z).sum(1)
        return torch.addmv(smooth, self.learned(observations), self.weights) + self.constant


def fit_values(transitions: Transitions, learned: LearnedFeatures) -> ValueFunction:
    """Least-squares temporal differences."""
    starts, ends, rewards, discounts = transitions
    count, axes = starts.shape
    centre, scale = starts.mean(0), inverse_spread(starts)
    states = torch.cat([starts, ends])
    z, hidden = ((states - centre) * scale).T.contiguous(), learned(states).T
    first, second = torch.triu_indices(axes, axes)
    kept = (second < MOST_CROSSED_AXES) | (first == second)
    first, second = first[kept], second[kept]
    features = torch.cat([z, z[first] * z[second], hidden, torch.ones(1, 2 * count)])
    mean = features[:-1, :count].mean(1, keepdim=True)
    features[:-1] -= mean
    spread = (features[:-1, :count].norm(dim=1, keepdim=True) / count**0.5).clamp(min=0.03)
    features[:-1] /= spread
    here = features[:, :count]  # [features, n]
    changes = torch.addcmul(here, features[:, count:], discounts, value=-1)
    # The policy improves while the memory fills. Whatever drifts along with it would get the
    # credit, and be pushed further, unless transitions are compared only with their contemporaries.
    for block in here[:-1].split(BLOCK, dim=1):
        block -= block.mean(1, keepdim=True)
    system = (here @ changes.T).double() / count
    system.diagonal()[:-1] += RIDGE
    system[-1, -1] += 1e-9
    solution = torch.linalg.solve(system, (here @ rewards).double() / count).float()
    unscaled = solution[:-1] / spread[:, 0]
    linear, products, weights = unscaled.split([axes, len(first), len(hidden)])
    quadratic = torch.zeros(axes, axes).index_put_((first, second), products)
    constant = float(solution[-1] - unscaled @ mean[:, 0])
    return ValueFunction(
        centre, scale, learned, constant, linear.clone(), quadratic, weights.clone()
    )
