"""How the teacher's action varies within a case's cell, which one stored action cannot say."""

import torch
from torch import Tensor

from pisrl_torch.core.episode import Episode
from pisrl_torch.learning.parameters import padded_scale
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.search.tree_index import TreeIndex, cover

RIDGE = 0.003  # keeps axes that hardly move from getting wild slopes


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
    even = padded_scale(episodes).double()
    moves, changes = (states - cases.states[rows]) * even, (actions - cases.actions[rows]).double()
    moments = moves.T @ moves
    moments.diagonal().add_(RIDGE * float(moments.diagonal().mean()) + 1e-12)
    return (even[:, None] * torch.linalg.solve(moments, moves.T @ changes)).float()
