"""The tree against SciPy's and FAISS's searches, on the states of real episodes."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import faiss
import numpy as np
from scipy.spatial import cKDTree

from benchmarks.pages import table
from benchmarks.speed.bases import PAPER, TENFOLD, THETA, case_base, trajectories
from benchmarks.speed.timing import number, side_by_side
from pisrl_torch.core.arrays import Array
from pisrl_torch.search.tree_index import TreeIndex

RIVALS = ("`cKDTree`", "FAISS IVF")  # the target is a fifth of the time of each
HEADER = ("cases", "the tree", *RIVALS, "distances that differ from `cKDTree`'s")
LEAF_SIZES = (16, 48)
LISTS_PER_ROOT = (1.0, 2.5)  # times the square root of the number of cases


def _ivf_at_full_recall(keys: Array, queries: Array, nearest: Array, lists: int) -> Any:
    """With the fewest probes that find the `nearest` case of every known query."""
    quantizer = faiss.IndexFlatL2(keys.shape[1])
    index: Any = faiss.IndexIVFFlat(quantizer, keys.shape[1], lists)
    index.cp.niter, index.cp.max_points_per_centroid = 8, 40
    index.train(keys)
    index.add(keys)
    known = nearest >= 0
    homes = index.quantizer.search(keys[nearest[known]], 1)[1]
    order = index.quantizer.search(queries[known], min(lists, 128))[1]
    index.nprobe = int((order == homes).argmax(1).max()) + 1
    if not (order == homes).any(1).all():
        index.nprobe = lists
    return index


def _compare(size: int) -> list[str]:
    cases, states = case_base(size), trajectories(size, 2)
    keys, queries = cases.keys().numpy(), states.numpy()
    tree = TreeIndex(keys.shape[1])
    tree.follow(cases)
    rows, distances = (answer.numpy() for answer in tree.search(states, THETA))

    calls: dict[str, Callable[[], Any]] = {"tree": partial(tree.search, states, THETA)}
    for leaf in LEAF_SIZES:
        query = partial(cKDTree(keys, leaf).query, queries, distance_upper_bound=THETA)
        calls[f"`cKDTree`, leaves of {leaf}"] = query
    wrong = int(np.count_nonzero(~np.isclose(query()[0], distances, rtol=1e-9, atol=0)))
    for share in LISTS_PER_ROOT:
        index = _ivf_at_full_recall(keys, queries, rows, round(share * math.sqrt(size)))
        name = f"FAISS IVF, {index.nprobe} of {index.nlist} lists"
        calls[name] = partial(index.search, queries, 1)

    def counted(call: Callable[[], Any]) -> int:
        return len(call()[0])

    contenders = {name: partial(counted, call) for name, call in calls.items()}
    cost = side_by_side(contenders, rounds=3, clock=time.thread_time)
    best = [min(cost[it] for it in cost if it.startswith(rival)) for rival in RIVALS]
    times = (f"{number(1e6 * seconds)} µs" for seconds in (cost["tree"], *best))
    return [f"{size:,}", *times, str(wrong)]


def search() -> str:
    threads = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1)
    try:
        return table(HEADER, map(_compare, (PAPER, TENFOLD)))
    finally:
        faiss.omp_set_num_threads(threads)
