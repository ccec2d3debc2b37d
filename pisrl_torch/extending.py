"""All that a learner outside this package needs. docs/own-learner.md shows one."""

from pisrl_torch.cases import CaseBase
from pisrl_torch.config.options import Options
from pisrl_torch.episode import Episode, Plan
from pisrl_torch.guard.guard import Guard
from pisrl_torch.learners.base import Learner, Setup
from pisrl_torch.network import Network
from pisrl_torch.policy import Kind, Policy
from pisrl_torch.state import saved_as

__all__ = [
    "CaseBase",
    "Episode",
    "Guard",
    "Kind",
    "Learner",
    "Network",
    "Options",
    "Plan",
    "Policy",
    "Setup",
    "saved_as",
]
