"""A 16-way tree of bounding boxes, and its exact nearest-neighbour search."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pisrl_torch.compiling import inlined_kernel
from pisrl_torch.search.simd import LANES, lowest_bit, scan_boxes, scan_points

Array = NDArray[Any]

ROOT, NODES, LEAVES = range(3)  # entries of `Tree.header`
EMPTY = np.iinfo(np.int32).min
MAX_DEPTH = 16
# Float32 sums only pick candidates, with this much room for their rounding; float64 decides.
SLACK = 1.0001
LARGEST = 1e38


class Tree(NamedTuple):
    """A slot is node * LANES + lane, or leaf * LANES + lane. Empty lanes lie at infinity."""

    header: Array  # [3] the root node, and how many nodes and leaves are in use
    boxes: Array  # [nodes, axes, (low, high), LANES] float32
    children: Array  # [nodes, LANES]: a node, ~leaf or EMPTY
    node_slots: Array  # [nodes]: where each hangs in its parent
    points: Array  # [leaves, axes, LANES] float32
    rows: Array  # [leaves, LANES]: the case's row, or EMPTY
    leaf_slots: Array  # [leaves]
    row_slots: Array  # [rows]: where each case lies
    sums: Array  # [LANES] float32 scratch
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
def _limit(square: float) -> np.float32:
    return np.float32(min(square * SLACK + 1e-36, LARGEST))


@inlined_kernel
def nearest(tree: Tree, query: Array, radius: float, hint: int) -> tuple[int, float]:
    """The nearest row closer than `radius` and its distance, or (-1, infinity).

    `hint` is a row that is likely to be near, or -1. It only bounds the search from the start.
    """
    best_row, best = -1, radius * radius
    if hint >= 0:
        slot = tree.row_slots[hint]
        square = _exact_square(tree, slot // LANES, slot % LANES, query)
        if square < best:
            best_row, best = hint, square
    limit = _limit(best)
    stack, bounds, sums = tree.stack, tree.stack_bounds, tree.sums
    stack[0], bounds[0], top = tree.header[ROOT], 0.0, 1
    while top > 0:
        top -= 1
        if bounds[top] > limit:
            continue
        child = stack[top]
        if child < 0:
            mask = scan_points(tree.points, ~child, query, limit, sums)
            while mask:
                lane = lowest_bit(mask)
                mask &= mask - 1
                row = tree.rows[~child, lane]
                if row != best_row and sums[lane] <= limit:
                    square = _exact_square(tree, ~child, lane, query)
                    if square < best or (square == best and row < best_row):
                        best_row, best, limit = row, square, _limit(square)
            continue
        mask = scan_boxes(tree.boxes, child, query, limit, sums)
        if not mask:
            continue
        closest, least = top, limit
        while mask:
            lane = lowest_bit(mask)
            mask &= mask - 1
            bound = sums[lane]
            stack[top], bounds[top] = tree.children[child, lane], bound
            closest = top if bound < least else closest
            least = min(least, bound)
            top += 1
        # The closest child goes first, as it is the likeliest to tighten the limit.
        stack[closest], stack[top - 1] = stack[top - 1], stack[closest]
        bounds[closest], bounds[top - 1] = bounds[top - 1], bounds[closest]
    distance = np.sqrt(best)
    return (best_row, distance) if best_row >= 0 and distance < radius else (-1, np.inf)
