"""All that a learner outside this package needs. docs/own-learner.md shows one."""

from pisrl_torch.config.options import Options
from pisrl_torch.core.episode import Episode, Plan
from pisrl_torch.core.state import saved_as
from pisrl_torch.guard.guard import Guard
from pisrl_torch.learning.base import Learner, Setup
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.policy.definition import Kind, Policy
from pisrl_torch.policy.network import Network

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
