"""FAISS on the CPU. The cases of all runs lie in the lists of one index, so one call serves all.

Import this module late: on macOS the wheels of FAISS and torch clash over OpenMP.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import faiss
import numpy as np
import torch
from faiss.contrib.ivf_tools import add_preassigned
from numpy.typing import NDArray
from torch import Tensor

from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.search.base import CaseGroup, Rows, Search, changed_rows

Keys = NDArray[np.float32]

CANDIDATES = 4  # float32 may misorder the nearest few
PROBES = 8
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


class Cells(NamedTuple):
    """A run's k-means centres, and the case base that they were fitted to."""

    centres: Tensor  # [cells, observation]
    size: int
    newest_serial: int

    def still_fit(self, cases: CaseBase) -> bool:
        """False once the base has halved, or has had as many additions as it had cases."""
        added = int(cases.serials.max()) - self.newest_serial
        return 2 * len(cases) > self.size and abs(added) < self.size


class Assignment(NamedTuple):
    """The cell of each case, cached between episodes."""

    cells: Cells
    cases: CaseBase
    serials: Rows
    labels: Rows


def _fit(cases: CaseBase) -> Cells:
    count = round(2.5 * math.sqrt(len(cases)))
    means = faiss.Kmeans(
        len(cases.scale), count, niter=8, min_points_per_centroid=1, max_points_per_centroid=40
    )
    with _threads(1):  # rounding depends on the thread count
        means.train(cases.keys().numpy())
    return Cells(torch.tensor(means.centroids), len(cases), int(cases.serials.max()))


class IvfSearch(FlatSearch):
    """Approximate: a flat search of a run's centres picks the few cells to scan.

    A miss gives a farther case or none, so it can make a known state unknown but never the reverse.
    """

    def __init__(self, threads: int | None) -> None:
        super().__init__(threads)
        self._cells: dict[int, Cells] = {}
        self._assignments: dict[int, Assignment] = {}

    def begin(self, groups: Sequence[CaseGroup], batch: int) -> None:
        self._open(groups, batch)
        clusterings = [self._cluster(group) for group in groups]
        total = sum(len(centres) for centres, _ in clusterings)
        self._by_cell = InvertedLists(len(groups[0].cases.scale), total, PROBES, self._threads)
        first = 0
        for number, (group, (centres, labels)) in enumerate(zip(groups, clusterings, strict=True)):
            self._by_group.add(centres.numpy(), number, first)
            self._by_cell.add(group.cases.keys().numpy(), first + labels)
            first += len(centres)

    def candidates(self, keys: Tensor, alive: Tensor) -> Tensor:
        cells = self._scan(keys, alive, PROBES)
        return torch.from_numpy(self._by_cell.search(keys.numpy(), cells, CANDIDATES))

    def state(self) -> Any:
        return [[run, *cells] for run, cells in self._cells.items()]

    def restore(self, state: Any) -> None:
        self._cells = {run: Cells(*cells) for run, *cells in state or []}

    def _cluster(self, group: CaseGroup) -> tuple[Tensor, Rows | int]:
        """The centres [cells, observation] of a case base, and the cell of each case."""
        cases, run = group.cases, group.runs[0]
        if group.exact or len(cases) < MIN_CLUSTERED:
            return cases.keys(slice(1)), 0
        cells = self._cells.get(run)
        if cells is None or not cells.still_fit(cases):
            cells = _fit(cases)
        self._cells.update(dict.fromkeys(group.runs, cells))
        self._assignments[run] = self._assign(cases, cells, self._assignments.get(run))
        return cells.centres, self._assignments[run].labels

    def _assign(self, cases: CaseBase, cells: Cells, last: Assignment | None) -> Assignment:
        serials = cases.serials.numpy().copy()
        if last is None or last.cells is not cells or last.cases is not cases:
            last = Assignment(cells, cases, serials[:0], serials[:0])
        labels = np.resize(last.labels, len(serials))
        _, fresh = changed_rows(last.serials, serials)
        if len(fresh):
            centres = InvertedLists(len(cases.scale), 1, 1, self._threads)
            centres.add(cells.centres.numpy(), 0)
            keys = cases.keys(torch.from_numpy(fresh)).numpy()
            labels[fresh] = centres.search(keys, np.zeros((len(fresh), 1), np.int64), 1)[:, 0]
        return Assignment(cells, cases, serials, labels)
