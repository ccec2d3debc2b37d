"""Figure 6: the teacher acts where no case is near, and what it does there becomes a case."""

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core.episode import Episode
from pisrl_torch.learning import equations
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.search.tree_index import cover

# Cloning ends when the teacher took less than this share of the steps of the last episodes.
RARELY = 0.02
WINDOW = 10


def store_unknown(cases: CaseBase, episode: Episode, eta: int) -> None:
    """Add the unknown states as cases. The engine has used each from its step on."""
    unknown, before = episode.cases < 0, len(cases)
    cases.add(episode.states[unknown], episode.actions[unknown])
    row_of_step = before + unknown.cumsum(0) - 1
    grown_at = (episode.cases - before).clamp(min=0)
    equations.count_uses(
        cases, torch.where(episode.cases >= before, row_of_step[grown_at], episode.cases)
    )
    equations.evict_least_used(cases, eta)


def store_log(cases: CaseBase, states: Tensor, actions: Tensor, theta: float) -> None:
    """A row of a log becomes a case if no case makes it known."""
    rows = cover(torch.cat([cases.keys(), states * cases.scale]), theta) - len(cases)
    cases.add(states[rows[rows >= 0]], actions[rows[rows >= 0]])


def rarely_asks(recent: list[list[int]]) -> bool:
    """`recent` holds [the teacher's steps, all steps] of each of the last episodes."""
    asked, steps = np.sum(recent, axis=0)
    return len(recent) == WINDOW and bool(asked < RARELY * steps)
