"""The `algorithm.*` keys of `retune`. docs/retune.md explains each."""

from dataclasses import dataclass
from typing import Literal

from pisrl_torch.config.checks import check_number
from pisrl_torch.config.options import Options


@dataclass(frozen=True, kw_only=True)
class RetuneOptions(Options):
    name = "retune"
    learner = "pisrl_torch.retune.learner:Retuner"

    max_sensitivity: float = 1.8  # the peak of 1 / |1 + loop gain|, on the identified model
    # Each action's travel, as a multiple of the teacher's. `auto` is 3, or SIMC's if that is more.
    max_travel: float | Literal["auto"] = "auto"
    feedforward: bool = True  # whether it may be added, from measured loads
    decoupler: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("algorithm.max_sensitivity", self.max_sensitivity, least=1, above=True)
        check_number("algorithm.max_travel", self.max_travel, above=True, or_auto=True)
