"""The torch engine: its searches, its batch sizes and torch.compile."""

import time
from functools import partial

import torch
from torch import Tensor

from benchmarks.pages import table
from benchmarks.speed.bases import (
    HELICOPTER,
    PAPER,
    RUNS,
    THETA,
    case_base,
    exploring_runs,
    trajectories,
)
from benchmarks.speed.slices import step_seconds
from benchmarks.speed.timing import (
    CORES,
    Finding,
    at_least,
    findings_table,
    microseconds,
    number,
    side_by_side,
)
from pisrl_torch.engines.batch_actor import group_by_case_base
from pisrl_torch.engines.choice import make_search
from pisrl_torch.engines.fused import FusedEngine
from pisrl_torch.paper.domains import make_domain
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.policy.definition import TEACHER, Kind, Policy
from pisrl_torch.policy.plan import Plan, Request
from pisrl_torch.search.tree_index import TreeIndex

SEARCHES = ("flat", "ivf", "torch", "tree")
SLICES = {1: 60, RUNS: 60, 100: 30, 1000: 10}  # steps timed, by runs


def _ivf_against_flat() -> list[Finding]:
    """The search calls alone, each for one state of every run."""
    queries = trajectories(PAPER, 2)
    queries = queries[: len(queries) // RUNS * RUNS]
    batches = queries.view(RUNS, -1, queries.shape[1]).transpose(0, 1).contiguous()
    alive, groups = torch.ones(RUNS, dtype=torch.bool), group_by_case_base(exploring_runs(RUNS))
    searches = {name: make_search(name, torch.device("cpu"), CORES) for name in ("flat", "ivf")}
    for search in searches.values():
        search.begin(groups, RUNS)

    def ask(name: str, some: Tensor) -> Tensor:
        return torch.stack([searches[name].candidates(keys, alive) for keys in some], 1).flatten(
            0, 1
        )

    def timed(name: str) -> int:
        # A flat scan costs the same for any state, so a share of them is enough.
        return len(ask(name, batches[::8] if name == "flat" else batches))

    cost = side_by_side({name: partial(timed, name) for name in searches}, rounds=3)
    cases, tree = case_base(PAPER), TreeIndex(queries.shape[1])
    tree.follow(cases)
    known = tree.search(queries, THETA)[0]
    found = ask("ivf", batches)
    missed = (known >= 0) & (found != known[:, None]).all(1)
    lost = missed & ((cases.keys()[found[:, 0]] - queries).norm(dim=1) >= THETA)
    return [
        microseconds("`flat`, a query", cost["flat"]),
        microseconds("`ivf`, a query", cost["ivf"]),
        at_least("`ivf` against `flat`, search alone, speed", cost["flat"] / cost["ivf"], 10),
        Finding("`ivf` missed the nearest case", f"{int(missed.sum())} of {len(queries):,}"),
        Finding(
            "`ivf` left a known state to the teacher", f"{int(lost.sum())} of {len(queries):,}"
        ),
    ]


def batches() -> str:
    cost = {}
    for runs, steps in SLICES.items():
        requests = exploring_runs(runs)
        for name in SEARCHES:
            cost[runs, name] = step_seconds(HELICOPTER, requests, steps, search=name)
    rates = table(
        ["runs", *(f"`{name}`, steps a second" for name in SEARCHES)],
        [[str(runs), *(number(1 / cost[runs, name]) for name in SEARCHES)] for runs in SLICES],
    )
    gains = [
        at_least(
            f"`ivf` against `flat`, whole steps of {runs} runs, speed",
            cost[runs, "flat"] / cost[runs, "ivf"],
            10,
        )
        for runs in (RUNS, 1000)
    ]
    return f"{rates}\n\n{findings_table([*_ivf_against_flat(), *gains])}"


def compiled() -> str:
    """On the pole, as the helicopter takes minutes to compile."""
    pole = make_domain("pole_balancing")
    (seen,) = FusedEngine(pole).play([Request(0, 0, Plan(TEACHER))])
    cases = CaseBase(torch.ones(pole.spec.observation_size), pole.spec.action_size)
    cases.add(seen.states[::20], seen.actions[::20])
    requests = [Request(run, run, Plan(Policy(Kind.CASES, cases, 0.02))) for run in range(RUNS)]
    eager = step_seconds(pole, requests, 300, search="flat")
    began = time.perf_counter()
    fast = step_seconds(pole, requests, 300, search="flat", compile=True)
    return findings_table(
        [
            microseconds("`compile=false`", eager),
            microseconds("`compile=true`", fast),
            Finding("compiling", f"{time.perf_counter() - began:.0f} s"),
        ]
    )
