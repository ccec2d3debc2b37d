"""The options of the three PI-SRL learners. docs/algorithms.md explains each."""

from dataclasses import dataclass

from pisrl_torch.config.checks import check_number
from pisrl_torch.config.options import Options
from pisrl_torch.storage.registry import stored


@stored
@dataclass(frozen=True, kw_only=True)
class LiteralOptions(Options):
    name = "pisrl_literal"
    learner = "pisrl_torch.learners.literal:Literal"

    gamma: float = 0.95
    alpha: float = 0.1
    gate: float = 0.05  # the paper's capital theta, as a share of the best return

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("algorithm.gamma", self.gamma, most=1)
        check_number("algorithm.alpha", self.alpha, most=1)
        check_number("algorithm.gate", self.gate)


@stored
@dataclass(frozen=True, kw_only=True)
class PisrlOptions(LiteralOptions):
    name = "pisrl"


@stored
@dataclass(frozen=True, kw_only=True)
class PlusOptions(LiteralOptions):
    name = "pisrl_plus"
