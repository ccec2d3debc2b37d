"""How the torch engine gets a batch of actions."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from pisrl_torch.core.episode import Episode
from pisrl_torch.policy.plan import Request


class Trace(NamedTuple):
    """The environment's side of one finished episode, on the CPU."""

    observations: Tensor  # [steps + 1, observation] float32
    rewards: Tensor  # [steps] float64
    failed: bool
    terminal: bool


class Actor(ABC):
    """Applies each run's policy, and remembers its own side of the episodes."""

    @abstractmethod
    def begin(self, requests: Sequence[Request]) -> None: ...

    @abstractmethod
    def act(self, step: int, observation: Tensor, teacher_action: Tensor, alive: Tensor) -> Tensor:
        """Float32 actions [batch, action] for float32 observations and the teacher's actions.

        They are only lent: the caller must neither change them nor keep them past the step.
        """

    @abstractmethod
    def end(self, traces: Sequence[Trace]) -> list[Episode]: ...

    def state(self) -> Any:
        """See `Engine.state`."""
        return None

    def restore(self, state: Any) -> None:  # noqa: B027
        """Take back what `state` returned."""
