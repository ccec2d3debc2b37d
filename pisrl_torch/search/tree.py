"""A 16-way tree of bounding boxes, and its exact nearest-neighbour search."""

from typing import NamedTuple

import numpy as np

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import inlined_kernel
from pisrl_torch.core.simd import LANES, lowest_bit, scan_boxes, scan_points

ROOT, NODES, LEAVES = range(3)  # entries of `Tree.header`
EMPTY = np.iinfo(np.int32).min
MAX_DEPTH = 16
# Float32 sums select candidates, with this margin for rounding. Float64 distances decide.
SLACK = 1.0001
LARGEST = 1e38


class Tree(NamedTuple):
    """A slot is node * LANES + lane, or leaf * LANES + lane. Empty lanes lie at infinity."""

    header: Array  # [3] the root node, and how many nodes and leaves are in use
    boxes: Array  # [nodes, axes, (low, high), LANES] float32
    children: Array  # [nodes, LANES]: nodes or ~leaves, never both, and EMPTY
    node_slots: Array  # [nodes]: each node's slot in its parent
    points: Array  # [leaves, axes, LANES] float32
    rows: Array  # [leaves, LANES]: the case's row, or EMPTY
    leaf_slots: Array  # [leaves]
    row_slots: Array  # [rows]: each case's slot
    sums: Array  # [LANES] float32 scratch
    leaf_sums: Array  # the same
    stack: Array  # [MAX_DEPTH * LANES] scratch
    stack_bounds: Array  # the same size, float32


@inlined_kernel
def _exact_square(tree: Tree, leaf: int, lane: int, query: Array) -> float:
    total = 0.0
    for axis in range(len(query)):
        gap = np.float64(query[axis]) - np.float64(tree.points[leaf, axis, lane])
        total += gap * gap
    return float(total)


@inlined_kernel
def _limit(square: float | np.float32) -> np.float32:
    return np.float32(min(square * SLACK + 1e-36, LARGEST))


@inlined_kernel
def _row(tree: Tree, slot: int) -> int:
    return tree.rows[slot // LANES, slot % LANES]


@inlined_kernel
def _search_leaf(
    tree: Tree, leaf: int, query: Array, best_slot: int, best: float
) -> tuple[int, float]:
    """The best slot and its squared distance, `leaf` included. The lower row wins a tie."""
    mask = scan_points(tree.points, leaf, query, _limit(best), tree.leaf_sums)
    while mask:
        lane = lowest_bit(mask)
        mask &= mask - 1
        slot, square = leaf * LANES + lane, _exact_square(tree, leaf, lane, query)
        if square < best or (
            square == best and best_slot >= 0 and _row(tree, slot) < _row(tree, best_slot)
        ):
            best_slot, best = slot, square
    return best_slot, best


@inlined_kernel
def nearest(tree: Tree, query: Array, radius: float, hint: int) -> tuple[int, float]:
    """The nearest row closer than `radius` and its distance, or (-1, infinity).

    `hint` is a row that is likely to be near, or -1. It only gives the search its first bound.
    """
    best_slot, best = -1, radius * radius
    if hint >= 0:
        slot = tree.row_slots[hint]
        square = _exact_square(tree, slot // LANES, slot % LANES, query)
        if square < best:
            best_slot, best = slot, square
    stack, bounds, sums = tree.stack, tree.stack_bounds, tree.sums
    stack[0], bounds[0], top = tree.header[ROOT], 0.0, 1
    while top > 0:
        top -= 1
        node, bottom, limit = stack[top], top, _limit(best)
        if bounds[top] > limit:
            continue
        mask = scan_boxes(tree.boxes, node, query, limit, sums)
        while mask:
            lane = lowest_bit(mask)
            mask &= mask - 1
            child = tree.children[node, lane]
            if child < 0:
                best_slot, best = _search_leaf(tree, ~child, query, best_slot, best)
                continue
            # The closest child stays on top, as it is the most likely to tighten the bound.
            place = top - 1 if top > bottom and bounds[top - 1] < sums[lane] else top
            stack[top], bounds[top] = stack[place], bounds[place]
            stack[place], bounds[place] = child, sums[lane]
            top += 1
    distance = np.sqrt(best)
    if best_slot < 0 or not distance < radius:
        return -1, np.inf
    return int(_row(tree, best_slot)), distance
