"""The torch engine's searches against the tree, which is held to brute force next door."""

import numpy as np
import pytest
import torch

from pisrl_torch.engines.batch_actor import group_by_case_base
from pisrl_torch.engines.choice import make_search
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.policy.definition import Kind, Policy
from pisrl_torch.policy.plan import Plan, Request
from pisrl_torch.search import faiss_cpu
from pisrl_torch.search.tree_index import TreeIndex

CPU = torch.device("cpu")
POINTS = {
    "cloud": lambda rng, shape: rng.normal(size=shape),
    "grid": lambda rng, shape: rng.integers(-2, 3, shape) * 0.5,
    "far": lambda rng, shape: 1000 + rng.normal(size=shape) * 1e-3,
}


def draw(rng, count, axes, points="cloud"):
    return torch.from_numpy(POINTS[points](rng, (count, axes))).float()


def change(rng, cases, added, removed=0, points="cloud"):
    cases.add(draw(rng, added, len(cases.scale), points), torch.zeros(added, 1))
    cases.remove(torch.from_numpy(rng.permutation(len(cases))[:removed]))
    return cases


def exact(cases, queries):
    index = TreeIndex(queries.shape[1])
    index.follow(cases)
    return index.search(queries)[0]


def ask(search, bases, queries, kind=Kind.CASES, first_run=0):
    """Candidates [bases, queries, any]: each query is put for every base, in one batch."""
    plans = [Plan(Policy(kind, cases)) for cases in bases]
    requests = [Request(first_run + run, 0, plan) for run, plan in enumerate(plans)]
    search.begin(group_by_case_base(requests), len(bases))
    alive = torch.ones(len(bases), dtype=torch.bool)
    return torch.stack([search.candidates(q.repeat(len(bases), 1), alive) for q in queries], dim=1)


def hits(candidates, cases, queries):
    return (candidates == exact(cases, queries)[:, None]).any(1)


@pytest.mark.parametrize("points", POINTS)
@pytest.mark.parametrize("name", ["flat", "torch"])
def test_exact_searches_hold_the_first_nearest_case_through_changes(name, points):
    rng, search = np.random.default_rng(0), make_search(name, CPU)
    small, large, empty = (CaseBase(torch.ones(3), 1) for _ in range(3))
    for added, removed in ((1, 0), (40, 7), (300, 100), (0, 200)):
        change(rng, small, added, removed, points)
        change(rng, large, 9 * added, removed, points)
        queries = draw(rng, 40, 3, points)
        for bases in ([small, empty, large, small], [large, large]):
            for cases, found in zip(bases, ask(search, bases, queries), strict=True):
                assert cases is empty or hits(found, cases, queries).all()


def test_flat_search_finds_every_part_of_a_large_base():
    cases = change(np.random.default_rng(0), CaseBase(torch.ones(3), 1), 300_000)
    rows = torch.tensor([0, 1, 2, 150_000, 299_999])
    (found,) = ask(make_search("flat", CPU), [cases], cases.keys(rows))
    assert torch.equal(found[:, 0], rows)


def test_ivf_keeps_its_recall_through_changes():
    rng, search = np.random.default_rng(0), make_search("ivf", CPU)
    bases = [change(rng, CaseBase(torch.ones(4), 1), size) for size in (3000, 5000)]
    for _ in range(4):
        queries = torch.cat([draw(rng, 100, 4), bases[0].keys()[-20:]])
        found = ask(search, bases, queries)
        assert hits(found[0], bases[0], queries)[100:].all(), "the newest cases are filed"
        for cases, candidates in zip(bases, found, strict=True):
            assert hits(candidates, cases, queries).float().mean() > 0.97
            assert candidates.max() < len(cases)
            change(rng, cases, 300, 250)


def test_ivf_misses_are_farther_cases_and_a_correction_has_none():
    rng = np.random.default_rng(0)
    cases, queries = change(rng, CaseBase(torch.ones(24), 1), 3000), draw(rng, 100, 24)
    (found,) = ask(make_search("ivf", CPU), [cases], queries)
    missed = ~hits(found, cases, queries)
    assert missed.any()
    least = (cases.keys()[exact(cases, queries)] - queries).norm(dim=1)
    assert ((cases.keys()[found[:, 0]] - queries).norm(dim=1) > least)[missed].all()
    (found,) = ask(make_search("ivf", CPU), [cases], queries, Kind.CORRECTION)
    assert hits(found, cases, queries).all()


def test_ivf_answers_depend_on_neither_threads_nor_other_runs_nor_a_resume(monkeypatch):
    monkeypatch.setattr(faiss_cpu, "MIN_THREADED", 0)
    rng = np.random.default_rng(0)
    bases = [change(rng, CaseBase(torch.ones(24), 1), 2500) for _ in range(2)]
    queries, unbroken = draw(rng, 25, 24), make_search("ivf", CPU, threads=2)
    together = ask(unbroken, bases, queries)
    alone = ask(make_search("ivf", CPU, threads=1), bases[1:], queries, first_run=1)
    assert torch.equal(alone[0], together[1])

    expected = ask(unbroken, [change(rng, cases, 400, 300) for cases in bases], queries)
    copies = [cases.copy() for cases in bases]
    assert torch.equal(ask(make_search("ivf", CPU, threads=1), copies, queries), expected)
