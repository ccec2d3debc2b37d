"""The interface of an engine, which plays episodes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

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

    def close(self) -> None:  # noqa: B027
        """Release the environments."""
