"""Finds the tracking errors: which value follows which set-point.

Each of the two varies widely, so a network could hardly resolve their difference.
"""

from collections.abc import Mapping
from itertools import combinations

import torch
from torch import Tensor

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import Spec

MAX_ERRORS = 4
MIN_EXPLAINED = 0.15  # of the reward's variance that is still unexplained
MAX_ROWS = 600


def named_pairs(spec: Spec, track: Mapping[str, str] | None) -> list[tuple[int, int]]:
    """Positions (value, set-point): those in `track`, and those named `x` and `x_setpoint`."""
    numbered = [f"obs_{axis}" for axis in range(spec.observation_size)]
    names = list(spec.observation_names) or numbered
    positions = {name: axis for it in (numbered, names) for axis, name in enumerate(it)}
    pairs = {name: f"{name}_setpoint" for name in names if f"{name}_setpoint" in names}
    pairs |= track or {}
    for name in (*pairs, *pairs.values()):
        if name not in positions:
            raise PisrlError(
                f"algorithm.track names {name!r}, but the observed values are {', '.join(names)}. "
                "Give it as {value: set-point}, with two of these."
            )
    return [(positions[value], positions[set_point]) for value, set_point in pairs.items()]


def find_errors(states: Tensor, rewards: Tensor, named: list[tuple[int, int]]) -> Tensor:
    """[observation, errors]: the `named` differences, and then the values and differences whose
    size best explains `rewards` [rows]. Times `states` [rows, observation], a small error is 1."""
    kept = slice(None, None, len(states) // MAX_ROWS + 1)
    states, rewards = states[kept].double(), rewards[kept].double()
    axes = torch.eye(states.shape[1]).double()
    pairs = [*named, *combinations(range(len(axes)), 2)]
    directions = torch.stack(
        [*(axes[value] - axes[set_point] for value, set_point in pairs), *axes], 1
    )
    gaps = states @ directions
    small = gaps.abs().quantile(0.3, 0) + 0.01 * gaps.std(0, correction=0)
    directions = torch.where(small > 0, directions / small, 0)
    sizes = smooth_abs(states @ directions).T
    features = torch.stack([sizes, sizes.log()], 2)  # [directions, rows, 2]
    features, rewards = features - features.mean(1, keepdim=True), rewards - rewards.mean()
    # Forward selection, as in orthogonal matching pursuit.
    errors, whole = axes.new_zeros(len(axes), max(MAX_ERRORS, len(named))), rewards @ rewards
    for column in range(errors.shape[1]):
        moments = features.mT @ features + 1e-6 * len(rewards) * torch.eye(2)
        products = rewards @ features
        explained = (products * torch.linalg.solve(moments, products)).sum(1)
        best, left = column if column < len(named) else int(explained.argmax()), rewards @ rewards
        if column >= len(named) and not explained[best] > max(MIN_EXPLAINED * left, 1e-4 * whole):
            break
        errors[:, column], basis = directions[:, best], torch.linalg.qr(features[best]).Q
        rewards = rewards - basis @ (basis.T @ rewards)
        features = features - basis @ (basis.T @ features)
    return errors


def smooth_abs(errors: Tensor) -> Tensor:
    return (errors * errors + 0.1).sqrt()


def pairs_in(errors: Tensor, changes: Tensor) -> list[list[int]]:
    """[value, set-point] for each difference of which one side moves in fewer steps."""
    moves = (changes != 0).sum(0)
    pairs = [column.nonzero()[:, 0].tolist() for column in errors.T]
    pairs = [sorted(it, key=lambda axis: -int(moves[axis])) for it in pairs if len(it) == 2]
    return [[value, set_point] for value, set_point in pairs if 2 * moves[set_point] < moves[value]]
