"""A smooth value function. Unlike a case's value, it tells apart the states within a cell."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pisrl_torch.core.state import saved_as
from pisrl_torch.learning.parameters import inverse_std
from pisrl_torch.learning.value_features import WIDTH, LearnedFeatures

MAX_CROSSED_AXES = 16  # products of pairs grow with the square of this
RIDGE = 1e-3
BLOCK = 250  # transitions that count as made by one policy
CHUNK = 2 * BLOCK
MIN_STD = 0.03  # of a feature, for its ridge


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
    constant: Tensor | float
    linear: Tensor  # [observation]
    quadratic: Tensor  # [observation, observation]
    weights: Tensor  # [features]

    def __call__(self, observations: Tensor) -> Tensor:
        """[n, observation] -> [n]"""
        z = (observations - self.centre) * self.scale
        smooth = (torch.addmm(self.linear, z, self.quadratic) * z).sum(1)
        return torch.addmv(smooth, self.learned(observations), self.weights) + self.constant


def refit_values(values: ValueFunction, transitions: Transitions, picks: Tensor) -> ValueFunction:
    """Train the features on the TD targets of the minibatches `picks`, then run LSTD again."""
    targets = transitions.rewards + transitions.discounts * values(transitions.ends)
    return fit_values(transitions, values.learned.fitted(transitions.starts, targets, picks))


def fit_values(
    transitions: Transitions,
    learned: LearnedFeatures,
    outputs: Callable[[LearnedFeatures, Tensor], Tensor] = LearnedFeatures.__call__,
) -> ValueFunction:
    """Least-squares temporal differences (LSTD). `outputs` computes the learned features."""
    starts, ends, rewards, discounts = transitions
    count, axes = starts.shape
    centre, scale = starts.mean(0), inverse_std(starts)
    pairs = _pairs(axes).to(starts.device)  # [2, axes, products]
    sums: Any = 0
    for start in range(0, count, CHUNK):  # of a size that stays in the processor's cache
        rows = slice(start, start + CHUNK)
        states = torch.cat([starts[rows], ends[rows]])
        z = (states - centre) * scale
        products = (z @ pairs[0]) * (z @ pairs[1])
        features = torch.cat(
            [z, products, outputs(learned, states), torch.ones_like(z[:, :1])], dim=1
        )
        current, following = features.chunk(2)
        sums = sums + _moments(current, following, rewards[rows], discounts[rows]).double()
    system, (right, mean, square) = sums[:, :-3] / count, sums[:, -3:].T / count
    ridge = RIDGE * (square - mean.square()).clamp(min=MIN_STD**2)
    ridge = torch.cat([ridge[:-1], torch.full_like(ridge[-1:], 1e-9)])
    solution = torch.linalg.solve(system + ridge.diag_embed(), right).float()
    linear, crossed, weights, constant = solution.split([axes, pairs.shape[2], WIDTH, 1])
    quadratic = (pairs[0] * crossed) @ pairs[1].T
    return ValueFunction(
        centre, scale, learned, constant[0].clone(), linear.clone(), quadratic, weights.clone()
    )


def _moments(current: Tensor, following: Tensor, rewards: Tensor, discounts: Tensor) -> Tensor:
    """[features, features + 3]: LSTD's matrix and vector, the features' sums and squares."""
    # The policy improves while the memory fills, so a feature that drifts with it would seem to
    # cause the gain. Centring the features within each block of time removes that confounding.
    varying = 1 - torch.eye(current.shape[1], device=current.device)[-1]
    instruments = torch.cat([block - block.mean(0) * varying for block in current.split(BLOCK)]).T
    changes = torch.addcmul(current, following, discounts[:, None], value=-1)
    columns = torch.stack([instruments @ rewards, current.sum(0), current.square().sum(0)], dim=1)
    return torch.cat([instruments @ changes, columns], dim=1)


@cache
def _pairs(axes: int) -> Tensor:
    """[2, axes, products]: picks the two factors of each product."""
    first, second = torch.triu_indices(axes, axes)
    kept = (second < MAX_CROSSED_AXES) | (first == second)
    return torch.stack([torch.eye(axes)[:, factor[kept]] for factor in (first, second)])
