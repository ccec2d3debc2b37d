"""Finds the tracking errors: which value follows which set-point.

Each of the two varies widely, so a network could hardly resolve the gap that matters.
"""

from collections.abc import Mapping
from itertools import combinations

import torch
from torch import Tensor

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import Spec

FOUND_ERRORS = 4
EXPLAINS = 0.15  # of the reward's variance that is still unexplained
MOST_ROWS = 600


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
    return [(positions[value], positions[goal]) for value, goal in pairs.items()]


def find_errors(states: Tensor, rewards: Tensor, named: list[tuple[int, int]]) -> Tensor:
    """[observation, errors]: the `named` differences, and then the values and differences whose
    size best explains `rewards` [rows]. Times `states` [rows, observation], a small error is 1."""
    kept = slice(None, None, len(states) // MOST_ROWS + 1)
    states, rewards = states[kept].double(), rewards[kept].double()
    axes = torch.eye(states.shape[1]).double()
    pairs = [*named, *combinations(range(len(axes)), 2)]
    ways = torch.stack([*(axes[value] - axes[goal] for value, goal in pairs), *axes], 1)
    gaps = states @ ways
    small = gaps.abs().quantile(0.3, 0) + 0.01 * gaps.std(0, correction=0)
    ways = torch.where(small > 0, ways / small, 0)
    sizes = smooth_size(states @ ways).T
    shapes = torch.stack([sizes, sizes.log()], 2)  # [ways, rows, 2]
    shapes, rewards = shapes - shapes.mean(1, keepdim=True), rewards - rewards.mean()
    errors, whole = axes.new_zeros(len(axes), max(FOUND_ERRORS, len(named))), rewards @ rewards
    for column in range(errors.shape[1]):
        moments, products = (
            shapes.mT @ shapes + 1e-6 * len(rewards) * torch.eye(2),
            rewards @ shapes,
        )
        explained = (products * torch.linalg.solve(moments, products)).sum(1)
        best, left = column if column < len(named) else int(explained.argmax()), rewards @ rewards
        if column >= len(named) and not explained[best] > max(EXPLAINS * left, 1e-4 * whole):
            break
        errors[:, column], basis = ways[:, best], torch.linalg.qr(shapes[best]).Q
        rewards, shapes = rewards - basis @ (basis.T @ rewards), shapes - basis @ (basis.T @ shapes)
    return errors


def smooth_size(errors: Tensor) -> Tensor:
    return (errors * errors + 0.1).sqrt()


def pairs_in(errors: Tensor, changes: Tensor) -> list[list[int]]:
    """[value, set-point] for each difference of which one side moves in fewer steps."""
    moves = (changes != 0).sum(0)
    pairs = [column.nonzero()[:, 0].tolist() for column in errors.T]
    pairs = [sorted(it, key=lambda axis: -int(moves[axis])) for it in pairs if len(it) == 2]
    return [[value, goal] for value, goal in pairs if 2 * moves[goal] < moves[value]]
