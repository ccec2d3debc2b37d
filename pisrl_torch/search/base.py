"""The interface of a batched search."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from pisrl_torch.policy.cases import CaseBase


class CaseGroup(NamedTuple):
    """A case base, and the runs that search it in the next episode."""

    cases: CaseBase
    rows: list[int]  # of the batch; several where one policy is scored many times
    exact: bool  # an approximate search is not allowed, as a miss could raise the policy's trust


class Search(ABC):
    """Proposes candidates for the nearest case. The caller measures them again in float64."""

    @abstractmethod
    def begin(self, groups: Sequence[CaseGroup], batch: int) -> None:
        """Index one or more case bases. None is empty, and none changes until the next call."""

    @abstractmethod
    def candidates(self, keys: Tensor, alive: Tensor) -> Tensor:
        """[batch, any] case rows, or -1, for float32 keys [batch, observation].

        The answer may be anything for a row that has no group or is not `alive` [batch].
        """
