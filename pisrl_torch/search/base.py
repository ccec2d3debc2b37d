"""What the torch engine asks of a batched search."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from pisrl_torch.policy.cases import CaseBase


class CaseGroup(NamedTuple):
    """A case base, and who searches it in the coming episode."""

    cases: CaseBase
    rows: list[int]  # of the batch; several where one policy is scored many times
    runs: list[int]  # of the job, one for each row
    exact: bool  # whether a miss could raise the trust in the policy, so that none is allowed


class Search(ABC):
    """Narrows each run's cases to a few. Its own rounding never decides between known and unknown:
    the caller measures the distance to each candidate again, in float64.
    """

    @abstractmethod
    def begin(self, groups: Sequence[CaseGroup], batch: int) -> None:
        """Take in at least one case base. None is empty, and none changes until the next call."""

    @abstractmethod
    def candidates(self, keys: Tensor, alive: Tensor) -> Tensor:
        """[batch, any] case rows, or -1, for float32 keys [batch, observation].

        The answer may be anything for a row that has no group or is not `alive` [batch].
        """

    def state(self) -> Any:
        """See `Engine.state`."""
        return None

    def restore(self, state: Any) -> None:  # noqa: B027
        """Take back what `state` returned."""
