"""How the torch engine gets a batch of actions."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from pisrl_torch.core.episode import Episode
from pisrl_torch.policy.plan import Request


class Trace(NamedTuple):
    """What the environment returned in one finished episode, on the CPU."""

    observations: Tensor  # [steps + 1, observation] float32
    rewards: Tensor  # [steps] float64
    failed: bool
    terminal: bool


class Actor(ABC):
    """Applies each run's policy, and records its decisions."""

    @abstractmethod
    def begin(self, requests: Sequence[Request]) -> None: ...

    @abstractmethod
    def act(self, step: int, observation: Tensor, teacher_action: Tensor, alive: Tensor) -> Tensor:
        """Float32 actions [batch, action] for float32 observations and the teacher's actions.

        The result is reused: the caller must neither change it nor keep it past the step.
        """

    @abstractmethod
    def end(self, traces: Sequence[Trace]) -> list[Episode]: ...
