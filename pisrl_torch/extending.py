"""All that a learner or a risk function of your own needs. docs/own-learner.md shows both."""

from pisrl_torch.config.options import Options
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.guard.guard import Guard
from pisrl_torch.learning.base import Learner, Setup
from pisrl_torch.paper.case_learner import CaseLearner
from pisrl_torch.paper.figure_8_improvement import PisrlLiteral
from pisrl_torch.paper.pisrl import Pisrl
from pisrl_torch.paper.risk import RiskFunction, binary_risk, continuous_risk
from pisrl_torch.paper.rivals.evolutionary import Evolutionary
from pisrl_torch.paper.rivals.ib1 import Ib1
from pisrl_torch.paper.rivals.risk_sensitive import RiskSensitive
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.policy.definition import Kind, Policy
from pisrl_torch.policy.network import Network
from pisrl_torch.policy.plan import Plan

__all__ = [
    "CaseBase",
    "CaseLearner",
    "Episode",
    "Evolutionary",
    "Guard",
    "Ib1",
    "Kind",
    "Learner",
    "Network",
    "Options",
    "Pisrl",
    "PisrlLiteral",
    "Plan",
    "Policy",
    "RiskFunction",
    "RiskSensitive",
    "Setup",
    "binary_risk",
    "continuous_risk",
    "saved_as",
]
