"""Building a tree, and inserting and removing points."""

import numpy as np

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import inlined_kernel, kernel
from pisrl_torch.core.simd import LANES, scan_boxes
from pisrl_torch.search.tree import EMPTY, LARGEST, LEAVES, NODES, ROOT, Tree

LEAF_FILL = 15  # a fresh leaf keeps a lane free, so that a first insertion need not split it


@kernel
def _clear_lane(tree: Tree, node: int, lane: int) -> None:
    tree.children[node, lane] = EMPTY
    for axis in range(tree.boxes.shape[1]):
        tree.boxes[node, axis, 0, lane] = np.inf
        tree.boxes[node, axis, 1, lane] = -np.inf


@kernel
def _new_node(tree: Tree) -> int:
    node = tree.header[NODES]
    tree.header[NODES] += 1
    for lane in range(LANES):
        _clear_lane(tree, node, lane)
    return node


@kernel
def _new_leaf(tree: Tree) -> int:
    leaf = tree.header[LEAVES]
    tree.header[LEAVES] += 1
    for lane in range(LANES):
        _clear_slot(tree, leaf, lane)
    return leaf


@kernel
def _clear_slot(tree: Tree, leaf: int, lane: int) -> None:
    tree.rows[leaf, lane] = EMPTY
    for axis in range(tree.points.shape[1]):
        tree.points[leaf, axis, lane] = np.inf


@kernel
def _store(tree: Tree, leaf: int, lane: int, key: Array, row: int) -> None:
    tree.rows[leaf, lane] = row
    tree.row_slots[row] = leaf * LANES + lane
    for axis in range(len(key)):
        tree.points[leaf, axis, lane] = key[axis]


@kernel
def _attach(tree: Tree, node: int, lane: int, child: int) -> None:
    """Put `child` in a lane of `node`, with a box that fits what it holds."""
    tree.children[node, lane] = child
    if child < 0:
        tree.leaf_slots[~child] = node * LANES + lane
    else:
        tree.node_slots[child] = node * LANES + lane
    for axis in range(tree.boxes.shape[1]):
        low, high = np.float32(np.inf), np.float32(-np.inf)
        for inner in range(LANES):
            if child >= 0:
                low = min(low, tree.boxes[child, axis, 0, inner])
                high = max(high, tree.boxes[child, axis, 1, inner])
            elif tree.rows[~child, inner] != EMPTY:
                low = min(low, tree.points[~child, axis, inner])
                high = max(high, tree.points[~child, axis, inner])
        tree.boxes[node, axis, 0, lane], tree.boxes[node, axis, 1, lane] = low, high


@inlined_kernel
def _free_lane(lanes: Array) -> int:
    for lane in range(LANES):
        if lanes[lane] == EMPTY:
            return lane
    return -1


@inlined_kernel
def _position(tree: Tree, child: int, axis: int, lane: int) -> float:
    """Where a lane of a full leaf or node lies along a box axis."""
    if child < 0:
        position = tree.points[~child, axis, lane]
    else:
        position = tree.boxes[child, axis, 0, lane] + tree.boxes[child, axis, 1, lane]
    return position if np.isfinite(position) else 0.0  # an empty child has an infinite box


@kernel
def _split(tree: Tree, child: int) -> None:
    """Move half of a full leaf or node to a new sibling, for which its parent must have room."""
    widest, width = 0, -1.0
    for axis in range(tree.boxes.shape[1]):
        low, high = np.inf, -np.inf
        for lane in range(LANES):
            low = min(low, _position(tree, child, axis, lane))
            high = max(high, _position(tree, child, axis, lane))
        if high - low > width:
            widest, width = axis, high - low
    positions = tree.sums
    for lane in range(LANES):
        positions[lane] = _position(tree, child, widest, lane)
    sibling = ~_new_leaf(tree) if child < 0 else _new_node(tree)
    for target in range(LANES // 2):
        lane = 0
        for other in range(LANES):
            lane = other if positions[other] > positions[lane] else lane
        positions[lane] = -np.inf
        if child < 0:
            _store(tree, ~sibling, target, tree.points[~child, :, lane], tree.rows[~child, lane])
            _clear_slot(tree, ~child, lane)
        else:
            _attach(tree, sibling, target, tree.children[child, lane])
            _clear_lane(tree, child, lane)
    slot = tree.leaf_slots[~child] if child < 0 else tree.node_slots[child]
    parent = slot // LANES
    _attach(tree, parent, slot % LANES, child)
    _attach(tree, parent, _free_lane(tree.children[parent]), sibling)


@kernel
def insert(tree: Tree, key: Array, row: int) -> None:
    """Add a point. Full nodes are split on the way down, so no split propagates upwards."""
    node = tree.header[ROOT]
    if _free_lane(tree.children[node]) < 0:
        tree.header[ROOT] = _new_node(tree)
        _attach(tree, tree.header[ROOT], 0, node)
        _split(tree, node)
        node = tree.header[ROOT]
    while True:
        scan_boxes(tree.boxes, node, key, LARGEST, tree.sums)
        lane = -1
        for other in range(LANES):
            if tree.children[node, other] != EMPTY and (
                lane < 0 or tree.sums[other] < tree.sums[lane]
            ):
                lane = other
        child = tree.children[node, lane]
        if _free_lane(tree.rows[~child] if child < 0 else tree.children[child]) < 0:
            other = _free_lane(tree.children[node])
            _split(tree, child)
            scan_boxes(tree.boxes, node, key, LARGEST, tree.sums)
            lane = other if tree.sums[other] < tree.sums[lane] else lane
            child = tree.children[node, lane]
        for axis in range(len(key)):
            tree.boxes[node, axis, 0, lane] = min(tree.boxes[node, axis, 0, lane], key[axis])
            tree.boxes[node, axis, 1, lane] = max(tree.boxes[node, axis, 1, lane], key[axis])
        if child < 0:
            _store(tree, ~child, _free_lane(tree.rows[~child]), key, row)
            return
        node = child


@kernel
def remove(tree: Tree, row: int) -> None:
    """Drop a point. Boxes stay as they are: too large a box costs time but misses nothing."""
    slot = tree.row_slots[row]
    _clear_slot(tree, slot // LANES, slot % LANES)


@kernel
def _partition(keys: Array, order: Array, start: int, middle: int, end: int) -> None:
    """Reorder order[start:end] so that `middle` divides it along its widest axis."""
    stride = 1 + (end - start) // 64
    widest, width = 0, -1.0
    for axis in range(keys.shape[1]):
        count, total, squares = 0, 0.0, 0.0
        for i in range(start, end, stride):
            offset = keys[order[i], axis] - keys[order[start], axis]
            count, total, squares = count + 1, total + offset, squares + offset * offset
        if squares - total * total / count > width:
            widest, width = axis, squares - total * total / count
    low, high = start, end - 1
    while low < high:  # Hoare's selection
        pivot = keys[order[(low + high) // 2], widest]
        left, right = low, high
        while left <= right:
            while keys[order[left], widest] < pivot:
                left += 1
            while keys[order[right], widest] > pivot:
                right -= 1
            if left <= right:
                order[left], order[right] = order[right], order[left]
                left, right = left + 1, right - 1
        if middle <= right:
            high = right
        elif middle >= left:
            low = left
        else:
            break


def build(tree: Tree, keys: Array) -> None:
    """Fill `tree` with `keys` [rows, axes] by median splits."""
    tree.header[:] = 0
    order = np.arange(len(keys))
    leaves = max(1, -(-len(keys) // LEAF_FILL))
    # Each entry is a node and the range of leaves under it; leaf i takes the i-th share of `order`.
    pending = [(_new_node(tree), 0, leaves)]
    attachments = []
    while pending:
        node, first, last = pending.pop()
        span = 1
        while span * LANES < last - first:
            span *= LANES
        count = -(-(last - first) // span)
        edges = first + np.arange(count + 1) * (last - first) // count
        cuts = edges * len(keys) // leaves
        halves = [(0, count)]
        while halves:
            low, high = halves.pop()
            if high - low > 1:
                middle = (low + high) // 2
                _partition(keys, order, cuts[low], cuts[middle], cuts[high])
                halves.append((low, middle))
                halves.append((middle, high))
        for lane in range(count):
            if span > 1:
                child = _new_node(tree)
                pending.append((child, edges[lane], edges[lane + 1]))
            else:
                child = ~_new_leaf(tree)
                for i in range(cuts[lane], cuts[lane + 1]):
                    _store(tree, ~child, i - cuts[lane], keys[order[i]], order[i])
            attachments.append((node, lane, child))
    # Children before parents, as a box is made from the boxes below it.
    for node, lane, child in attachments[::-1]:
        _attach(tree, node, lane, child)
