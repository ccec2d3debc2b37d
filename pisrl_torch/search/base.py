"""The interface of a batched search, and what the indexes share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from pisrl_torch.policy.cases import CaseBase

Rows = NDArray[np.int64]


class CaseGroup(NamedTuple):
    """A case base, and the runs that search it in the next episode."""

    cases: CaseBase
    rows: list[int]  # of the batch; several where one policy is scored many times
    runs: list[int]  # of the job, one for each row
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

    def state(self) -> Any:
        """See `Engine.state`."""
        return None

    def restore(self, state: Any) -> None:  # noqa: B027
        """Load what `state` returned."""


def changed_rows(known: Rows, serials: Rows) -> tuple[Rows, Rows]:
    """The rows to remove and to add, so that an index of the `known` serials holds `serials`."""
    shared = min(len(serials), len(known))
    changed = np.flatnonzero(serials[:shared] != known[:shared])
    return (
        np.concatenate([changed, np.arange(shared, len(known))]),
        np.concatenate([changed, np.arange(shared, len(serials))]),
    )
