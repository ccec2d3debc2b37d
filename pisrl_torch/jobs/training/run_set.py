"""What a `Job` reads from a `Trainer`, or from a live job."""

from typing import Protocol

from pisrl_torch.core.episode import Episode
from pisrl_torch.jobs.training.run import Run
from pisrl_torch.jobs.training.task import Task


class Source(Protocol):
    """The part of an `Engine` that a summary names."""

    name: str

    def describe(self) -> str: ...


class RunSet(Protocol):
    task: Task
    runs: list[Run]
    latest: Episode | None  # of run 0, for replays

    @property
    def engine(self) -> Source: ...

    @property
    def finished(self) -> bool: ...
