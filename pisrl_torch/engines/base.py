"""The interface of an engine, which plays episodes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from pisrl_torch.core.episode import Episode
from pisrl_torch.policy.plan import Request


class Engine(ABC):
    name: str
    # Whether `play` should get all runs at once. If not, threads may call it with one run each.
    batched: bool

    @abstractmethod
    def play(self, requests: Sequence[Request]) -> list[Episode]:
        """Play one episode for each request. The requests belong to different runs."""

    @abstractmethod
    def describe(self) -> str:
        """One line for the start of a job: the engine, its search and its device."""

    def state(self) -> Any:
        """Whatever a resumed job needs to play the same episodes, in types a checkpoint holds."""
        return None

    def restore(self, state: Any) -> None:  # noqa: B027
        """Load what `state` returned."""

    def close(self) -> None:  # noqa: B027
        """Release the environments."""
