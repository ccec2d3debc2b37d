"""FAISS on the CPU. The cases of all runs lie in the lists of one index, so one call serves all.

Import this module late: on macOS the wheels of FAISS and torch clash over OpenMP.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import faiss
import numpy as np
import torch
from faiss.contrib.ivf_tools import add_preassigned
from numpy.typing import NDArray
from torch import Tensor

from pisrl_torch.search.base import CaseGroup, Search

Keys = NDArray[np.float32]
Rows = NDArray[np.int64]

CANDIDATES = 4  # float32 may misorder the nearest few
PROBES, CELLS_PER_ROOT = 8, 2.5  # a base has so many cells times the square root of its size
MIN_CLUSTERED = 2000  # cases; a smaller base is one list, which makes its search exact
# In distances per call. On a busy machine, waiting for a second thread can take milliseconds.
MIN_THREADED = 200_000


@contextmanager
def _threads(count: int | None) -> Iterator[None]:
    """Restores the thread count afterwards, as torch may share the setting."""
    before = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(count or before)
    try:
        yield
    finally:
        faiss.omp_set_num_threads(before)


class InvertedLists:
    """Numbered lists of keys. A query names the lists to scan, and -1 names none.

    FAISS scans them pair by pair, so no answer depends on the batch or on the threads.
    """

    def __init__(self, axes: int, count: int, probes: int, threads: int | None) -> None:
        # With fewer lists than probes, FAISS would misread the width of the queries' lists.
        self._index: Any = faiss.IndexIVFFlat(faiss.IndexFlatL2(axes), axes, max(count, probes))
        self._index.is_trained, self._index.nprobe = True, probes
        self._index.parallel_mode = 3  # over queries; by default this call uses one thread
        self._threads = threads

    def add(self, keys: Keys, lists: Rows | int, first_id: int = 0) -> None:
        labels = np.broadcast_to(lists, len(keys)).astype(np.int64)
        ids = first_id + np.arange(len(keys))  # FAISS keeps no reference to this array
        with _threads(1):
            add_preassigned(self._index, keys, labels, ids)

    def search(self, keys: Keys, lists: Rows, count: int) -> Rows:
        """The ids [n, count] nearest to `keys` [n, axes] within `lists` [n, probes]."""
        work = lists.size * self._index.ntotal / self._index.nlist
        to_centres = np.zeros(lists.shape, np.float32)  # unused, but required up to FAISS 1.13
        with _threads(self._threads if work >= MIN_THREADED else 1):
            return self._index.search_preassigned(keys, count, lists, to_centres)[1]


class FlatSearch(Search):
    """Exact: each case base is one list, and all of it is scanned."""

    def __init__(self, threads: int | None) -> None:
        self._threads = threads

    def begin(self, groups: Sequence[CaseGroup], batch: int) -> None:
        self._open(groups, batch)
        for number, group in enumerate(groups):
            self._by_group.add(group.cases.keys().numpy(), number)

    def candidates(self, keys: Tensor, alive: Tensor) -> Tensor:
        return torch.from_numpy(self._scan(keys, alive, CANDIDATES))

    def _open(self, groups: Sequence[CaseGroup], batch: int) -> None:
        self._by_group = InvertedLists(len(groups[0].cases.scale), len(groups), 1, self._threads)
        self._group_of_row = np.full(batch, -1)
        for number, group in enumerate(groups):
            self._group_of_row[group.rows] = number

    def _scan(self, keys: Tensor, alive: Tensor, count: int) -> Rows:
        lists = np.where(alive.numpy(), self._group_of_row, -1)[:, None]
        return self._by_group.search(keys.numpy(), lists, count)


class IvfSearch(FlatSearch):
    """Approximate: a flat search of a run's centres picks the few cells to scan.

    A miss gives a farther case or none, so it can make a known state unknown but never the reverse.
    """

    def begin(self, groups: Sequence[CaseGroup], batch: int) -> None:
        self._open(groups, batch)
        keys = [group.cases.keys().numpy() for group in groups]
        cells = [_cells(own, group.exact) for own, group in zip(keys, groups, strict=True)]
        total = sum(len(centres) for centres, _ in cells)
        self._by_cell = InvertedLists(keys[0].shape[1], total, PROBES, self._threads)
        first = 0
        for number, (centres, labels) in enumerate(cells):
            self._by_group.add(centres, number, first)
            self._by_cell.add(keys[number], first + labels)
            first += len(centres)

    def candidates(self, keys: Tensor, alive: Tensor) -> Tensor:
        cells = self._scan(keys, alive, PROBES)
        return torch.from_numpy(self._by_cell.search(keys.numpy(), cells, CANDIDATES))


def _cells(keys: Keys, exact: bool) -> tuple[Keys, Rows | int]:
    """The centres [cells, axes], which are a sample of `keys`, and the cell of each key."""
    if exact or len(keys) < MIN_CLUSTERED:
        return keys[:1], 0
    centres = keys[:: round(math.sqrt(len(keys)) / CELLS_PER_ROOT)].copy()
    origin = centres.mean(0)  # short vectors lose less to cancellation
    with _threads(1):  # rounding depends on the thread count
        return centres, faiss.knn(keys - origin, centres - origin, 1)[1][:, 0]
