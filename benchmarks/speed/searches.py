"""The tree against SciPy's and FAISS's searches, on the states of real episodes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import faiss
import numpy as np
from scipy.spatial import cKDTree

from benchmarks.speed.bases import PAPER, TENFOLD, THETA, case_base, trajectories
from benchmarks.speed.timing import Finding, at_least, findings_table, microseconds, side_by_side
from pisrl_torch.core.arrays import Array
from pisrl_torch.search.tree_index import TreeIndex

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


def _compare(size: int) -> list[Finding]:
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

    cost = side_by_side({name: partial(counted, call) for name, call in calls.items()}, rounds=3)
    where = f"{size:,} cases"
    findings = [
        microseconds(f"{where}: tree", cost["tree"]),
        Finding(f"{where}: distances that differ from `cKDTree`'s", str(wrong), "0", not wrong),
    ]
    for rival in ("`cKDTree`", "FAISS IVF"):
        best = min((name for name in cost if name.startswith(rival)), key=cost.__getitem__)
        findings.append(at_least(f"{where}: against {best}, speed", cost[best] / cost["tree"], 5))
    return findings


def search() -> str:
    threads = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1)
    try:
        return findings_table([*_compare(PAPER), *_compare(TENFOLD)])
    finally:
        faiss.omp_set_num_threads(threads)
