"""The tree as an index that is kept up to date with a case base."""

import math

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core import simd
from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import compile_cached
from pisrl_torch.core.simd import LANES
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.search import tree, tree_edit
from pisrl_torch.search.tree import LEAVES, MAX_DEPTH, NODES, Tree, nearest
from pisrl_torch.search.tree_edit import LEAF_FILL, insert, remove

SOURCES = (simd, tree, tree_edit)
# Edits slowly loosen the boxes, so rebuild when this share of cases has changed.
REBUILD_SHARE = 0.25


def _replace(index: Tree, stale: Array, fresh: Array, keys: Array) -> None:
    for row in stale:
        remove(index, row)
    for i in range(len(fresh)):
        insert(index, keys[i], fresh[i])


def _search(index: Tree, queries: Array, radius: float, rows: Array, distances: Array) -> None:
    row = -1
    for i in range(len(queries)):
        row, distances[i] = nearest(index, queries[i], radius, row)
        rows[i] = row


def _cover(index: Tree, keys: Array, radius: float, chosen: Array) -> None:
    row = -1
    for i in range(len(keys)):
        row, _ = nearest(index, keys[i], radius, row)
        chosen[i] = row < 0
        if row < 0:
            row = i
            insert(index, keys[i], row)


_compiled_build = compile_cached(tree_edit.build, simd, tree)
_compiled_replace = compile_cached(_replace, *SOURCES, allocates=False)
_compiled_search = compile_cached(_search, *SOURCES, allocates=False)
_compiled_cover = compile_cached(_cover, *SOURCES, allocates=False)


def _allocate(axes: int, nodes: int, leaves: int, rows: int) -> Tree:
    return Tree(
        header=np.zeros(3, np.int64),
        boxes=np.empty((nodes, axes, 2, LANES), np.float32),
        children=np.empty((nodes, LANES), np.int32),
        node_slots=np.empty(nodes, np.int32),
        points=np.empty((leaves, axes, LANES), np.float32),
        rows=np.empty((leaves, LANES), np.int32),
        leaf_slots=np.empty(leaves, np.int32),
        row_slots=np.empty(rows, np.int32),
        sums=np.empty(LANES, np.float32),
        leaf_sums=np.empty(LANES, np.float32),
        stack=np.empty(MAX_DEPTH * LANES, np.int64),
        stack_bounds=np.empty(MAX_DEPTH * LANES, np.float32),
    )


def _built(keys: Array) -> Tree:
    rows, axes = keys.shape
    leaves = rows // LEAF_FILL + 1
    index = _allocate(axes, leaves // 4 + MAX_DEPTH, leaves, rows)
    _compiled_build(index, keys)
    return index


def _with_room(index: Tree, rows: int, insertions: int) -> Tree:
    """`index`, or a larger copy, that can take `insertions` more points at rows below `rows`."""
    nodes, leaves = int(index.header[NODES]), int(index.header[LEAVES])
    # Every existing leaf may split at once. After that, a split needs LANES / 2 insertions.
    new_leaves = min(insertions, leaves + insertions // (LANES // 2) + 1)
    new_nodes = min(insertions * MAX_DEPTH, 2 * nodes + new_leaves // 4 + MAX_DEPTH)
    needed = (nodes + new_nodes, leaves + new_leaves, rows)
    held = (len(index.boxes), len(index.points), len(index.row_slots))
    if all(need <= have for need, have in zip(needed, held, strict=True)):
        return index
    sizes = (max(need + need // 4, have) for need, have in zip(needed, held, strict=True))
    larger = _allocate(index.points.shape[1], *sizes)
    for name in Tree._fields:
        old = getattr(index, name)
        used = {"boxes": nodes, "points": leaves}.get(name, len(old))
        getattr(larger, name)[:used] = old[:used]
    return larger


class TreeIndex:
    """Exact search. One thread at a time may use an index."""

    def __init__(self, axes: int) -> None:
        self.tree = _built(np.empty((0, axes), np.float32))
        self._cases: CaseBase | None = None
        self._serials = np.empty(0, np.int64)
        self._changes = 0

    def follow(self, cases: CaseBase) -> None:
        """Apply the additions and removals since the last call."""
        serials, known = cases.serials.numpy(), self._serials
        if cases is not self._cases:
            self._rebuild(cases)
            return
        shared = min(len(serials), len(known))
        changed = np.flatnonzero(serials[:shared] != known[:shared])
        stale, fresh = (np.append(changed, np.arange(shared, len(it))) for it in (known, serials))
        if len(stale) == len(fresh) == 0:
            return
        self._changes += max(len(stale), len(fresh))
        if self._changes > REBUILD_SHARE * len(serials):
            self._rebuild(cases)
            return
        self.tree = _with_room(self.tree, len(serials), len(fresh))
        _compiled_replace(self.tree, stale, fresh, cases.keys(torch.from_numpy(fresh)).numpy())
        self._serials = serials.copy()

    def reserve(self, count: int) -> None:
        """Make room for compiled code to insert up to `count` points at the rows past the last."""
        self.tree = _with_room(self.tree, len(self._serials) + count, count)

    def remove_rows(self, rows: Array) -> None:
        no_keys = np.empty((0, self.tree.points.shape[1]), np.float32)
        _compiled_replace(self.tree, rows, rows[:0], no_keys)

    def search(self, keys: Tensor, radius: float = math.inf) -> tuple[Tensor, Tensor]:
        """Rows [n] and float64 distances [n] for keys [n, axes]; -1 and infinity for none."""
        rows, distances = np.empty(len(keys), np.int64), np.empty(len(keys))
        _compiled_search(self.tree, keys.float().contiguous().numpy(), radius, rows, distances)
        return torch.from_numpy(rows), torch.from_numpy(distances)

    def _rebuild(self, cases: CaseBase) -> None:
        self.tree = _built(cases.keys().numpy())
        self._cases, self._serials, self._changes = cases, cases.serials.numpy().copy(), 0


def cover(keys: Tensor, radius: float) -> Tensor:
    """The rows of `keys` [n, axes] that lie at least `radius` from every row chosen before."""
    index = _with_room(TreeIndex(keys.shape[1]).tree, len(keys), len(keys))
    chosen = np.empty(len(keys), np.bool_)
    _compiled_cover(index, keys.float().contiguous().numpy(), radius, chosen)
    return torch.from_numpy(np.flatnonzero(chosen))
