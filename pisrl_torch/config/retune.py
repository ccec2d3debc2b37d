"""The `algorithm.*` keys of `retune`. docs/retune.md explains each."""

from dataclasses import dataclass
from typing import Literal

from pisrl_torch.config.checks import check_number
from pisrl_torch.config.options import Options


@dataclass(frozen=True, kw_only=True)
class RetuneOptions(Options):
    """Better gains for the teacher, and feedforward and a decoupler for a PID.

    max_sensitivity: the bound on each loop's peak of 1 / |1 + loop gain|, on the model.
    max_travel: the bound on the actions' travel, as a multiple of the teacher's. `auto` is 3, or
        SIMC's if that is more.
    feedforward: whether feedforward from measured loads may be added.
    decoupler: whether a decoupler may be added.
    """

    name = "retune"
    learner = "pisrl_torch.retune.learner:Retuner"

    max_sensitivity: float = 1.8
    max_travel: float | Literal["auto"] = "auto"
    feedforward: bool = True
    decoupler: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("algorithm.max_sensitivity", self.max_sensitivity, least=1, above=True)
        check_number("algorithm.max_travel", self.max_travel, above=True, or_auto=True)
