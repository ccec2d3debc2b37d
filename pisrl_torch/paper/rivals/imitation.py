"""Fits a network to recorded control, for neuro-evolution to start from."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core.seeding import normals
from pisrl_torch.learning.parameters import inverse_std
from pisrl_torch.policy.network import Network

MAX_ROWS = 4000
CANDIDATES_PER_UNIT = 16
RIDGE = 1e-5


def imitate(states: Tensor, actions: Tensor, units: int, rng: np.random.Generator) -> Network:
    """Least squares on the `units` most useful of many random hidden units.

    `states` is [rows, observation] and `actions` [rows, action].
    """
    rows = torch.from_numpy(rng.permutation(len(states))[:MAX_ROWS])
    states, targets = states[rows], actions[rows].double()
    size, candidates = states.shape[1], CANDIDATES_PER_UNIT * units
    centre, scale = states.mean(dim=0, keepdim=True), inverse_std(states)[None]
    hidden = normals(rng, size, candidates) * normals(rng, candidates).exp() / size**0.5
    # Each unit is centred on a recorded state, so none is flat over all the data.
    centres = (
        states[torch.from_numpy(rng.integers(len(states), size=candidates))] - centre
    ) * scale
    bias = -(centres * hidden.T).sum(dim=1)[None]
    wide = Network(centre, scale, hidden, bias, torch.empty(0))
    features = wide.features(states.double())  # [rows, 1 + observation + candidates]

    linear, nonlinear = features[:, : 1 + size], features[:, 1 + size :]
    both = torch.cat([nonlinear, targets], dim=1)
    unexplained = both - linear @ _ridge(linear, both, RIDGE**2)
    chosen = _pick_greedily(unexplained[:, :candidates], unexplained[:, candidates:], units)
    # The linear path is hardly penalised, so a linear teacher is matched far outside the data too.
    penalty = torch.tensor([RIDGE**2] * (1 + size) + [RIDGE] * units, dtype=torch.float64)
    readout = _ridge(torch.cat([linear, nonlinear[:, chosen]], dim=1), targets, penalty)
    return replace(wide, hidden=hidden[:, chosen], bias=bias[:, chosen], readout=readout.float())


def _ridge(features: Tensor, targets: Tensor, penalty: Tensor | float) -> Tensor:
    """[features, targets]"""
    gram = features.T @ features / len(features)
    gram.diagonal().add_(penalty)
    return torch.linalg.solve(gram, features.T @ targets / len(features))


def _pick_greedily(columns: Tensor, targets: Tensor, count: int) -> list[int]:
    """Forward selection: each time, the column that removes most of the remaining error."""
    gram, cross = columns.T @ columns / len(columns), columns.T @ targets / len(columns)
    chosen: list[int] = []
    for _ in range(count):
        gain = cross.square().sum(dim=1) / (gram.diagonal() + RIDGE)
        gain[chosen] = -1
        chosen.append(best := int(gain.argmax()))
        overlap = gram[:, best, None] / (gram[best, best] + RIDGE)
        gram, cross = gram - overlap * gram[best], cross - overlap * cross[best]
    return chosen
