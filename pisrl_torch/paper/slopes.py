"""How the teacher's action varies within a case's cell, as a linear regression."""

import torch
from torch import Tensor

from pisrl_torch.core.episode import Episode
from pisrl_torch.learning.parameters import padded_scale
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.search.tree_index import TreeIndex, cover

RIDGE = 0.003  # keeps axes that hardly move from getting huge slopes


def local_slope(episodes: list[Episode], scale: Tensor, theta: float) -> Tensor:
    """[observation, action], from the teacher's episodes."""
    states = torch.cat([episode.states for episode in episodes])
    actions = torch.cat([episode.actions for episode in episodes])
    keys = states * scale
    centres = cover(keys, theta)
    cases = CaseBase(scale, actions.shape[1])
    cases.add(states[centres], actions[centres])
    index = TreeIndex(states.shape[1])
    index.follow(cases)
    rows, _ = index.search(keys)
    weights = padded_scale(episodes).double()
    offsets = (states - cases.states[rows]) * weights
    changes = (actions - cases.actions[rows]).double()
    moments = offsets.T @ offsets
    moments.diagonal().add_(RIDGE * float(moments.diagonal().mean()) + 1e-12)
    return (weights[:, None] * torch.linalg.solve(moments, offsets.T @ changes)).float()
