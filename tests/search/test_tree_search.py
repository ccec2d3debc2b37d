"""The tree against float64 brute force and FAISS, through every kind of change."""

import math

import faiss
import numpy as np
import pytest
import torch

from pisrl_torch.core.compiling import compile_cached
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.search.tree import LEAVES, NODES
from pisrl_torch.search.tree_edit import insert
from pisrl_torch.search.tree_index import SOURCES, TreeIndex, cover

SHAPES = {
    "cloud": lambda rng, n, axes: rng.normal(size=(n, axes)),
    "walk": lambda rng, n, axes: rng.normal(size=(n, axes)).cumsum(0) * 0.1,
    "grid": lambda rng, n, axes: rng.integers(-2, 3, (n, axes)) * 0.5,  # duplicates and ties
    "far": lambda rng, n, axes: 1000 + rng.normal(size=(n, axes)) * 1e-3,  # at float32's limit
    "line": lambda rng, n, axes: rng.normal(size=(n, 1)) * np.arange(1, axes + 1),
}


def draw(shape, rng, n, axes):
    return torch.from_numpy(SHAPES[shape](rng, n, axes)).float()


def brute_force(keys, queries, radius):
    squares = torch.zeros(len(queries), len(keys) + 1, dtype=torch.float64)
    squares[:, -1] = math.inf
    for axis in range(keys.shape[1]):
        squares[:, :-1] += (queries[:, axis, None].double() - keys[:, axis].double()) ** 2
    least, rows = squares.min(dim=1)
    distances = torch.from_numpy(np.sqrt(least.numpy()))
    return rows.where(distances < radius, -1), distances.where(distances < radius, math.inf)


def assert_exact(index, keys, queries, radii=(math.inf, 0.5, 1e-3)):
    for radius in radii:
        found, expected = index.search(queries, radius), brute_force(keys, queries, radius)
        assert torch.equal(found[0], expected[0])
        assert torch.equal(found[1], expected[1])
    assert index.tree.header[NODES] <= len(index.tree.boxes)
    assert index.tree.header[LEAVES] <= len(index.tree.points)


def add(cases, states):
    cases.add(states, torch.zeros(len(states), 1))


@pytest.mark.parametrize("axes", [1, 3, 12, 33])
@pytest.mark.parametrize("shape", SHAPES)
def test_tree_equals_brute_force_and_faiss_through_changes(shape, axes):
    rng = np.random.default_rng(axes)
    cases, index = CaseBase(torch.from_numpy(rng.uniform(0.5, 2, axes)), 1), TreeIndex(axes)
    for size in (0, 1, 15, 2, 230, 20, 1200, 60, 0, 40, 90, 30):
        add(cases, draw(shape, rng, size, axes))
        cases.remove(torch.from_numpy(rng.permutation(len(cases))[: rng.integers(size // 2 + 2)]))
        index.follow(cases)
        keys = cases.keys()
        queries = torch.cat([draw(shape, rng, 30, axes) * cases.scale, keys[-10:]])
        assert_exact(index, keys, queries)
        if len(keys):
            flat = faiss.IndexFlatL2(axes)
            flat.add(keys.numpy())
            # One at a time: for a batch FAISS takes a shortcut that rounds badly.
            squares = [flat.search(query[None].numpy(), 1)[0].item() for query in queries[:8]]
            np.testing.assert_allclose(index.search(queries[:8])[1] ** 2, squares, rtol=1e-5)


def test_emptied_regions_are_searched_and_refilled():
    rng = np.random.default_rng(0)
    cases, index = CaseBase(torch.ones(2), 1), TreeIndex(2)
    add(cases, draw("cloud", rng, 9000, 2))
    index.follow(cases)
    queries = draw("cloud", rng, 60, 2) + torch.tensor([1.5, 0])
    cases.remove((cases.states[:, 0] > 1.3).nonzero()[:, 0])
    index.follow(cases)
    assert_exact(index, cases.keys(), queries)
    add(cases, draw("cloud", rng, 900, 2) * 0.2 + torch.tensor([2, 0]))
    index.follow(cases)
    assert_exact(index, cases.keys(), queries)
    cases.remove(torch.arange(len(cases)))
    index.follow(cases)
    assert_exact(index, cases.keys(), queries)


def _insert_all(tree, keys, first_row):
    for i in range(len(keys)):
        insert(tree, keys[i], first_row + i)


insert_all = compile_cached(_insert_all, *SOURCES, allocates=False)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("stored", "added"), [(0, 5000), (1, 1), (240, 17), (3840, 3000)])
def test_rows_added_during_an_episode_are_found_and_can_be_removed(shape, stored, added):
    rng = np.random.default_rng(stored)
    cases, index = CaseBase(torch.ones(4), 1), TreeIndex(4)
    add(cases, draw(shape, rng, stored, 4))
    for _ in range(2):
        index.follow(cases)
        index.reserve(added)
        keys, queries = draw(shape, rng, added, 4), draw(shape, rng, 25, 4)
        insert_all(index.tree, keys.numpy(), stored)
        assert_exact(index, torch.cat([cases.keys(), keys]), queries, [math.inf])
        index.remove_rows(stored + np.arange(added))
        assert_exact(index, cases.keys(), queries, [math.inf])


def test_an_index_notices_another_case_base_with_the_same_serials():
    rng, index = np.random.default_rng(0), TreeIndex(3)
    for _ in range(2):
        cases = CaseBase(torch.ones(3), 1)
        add(cases, draw("cloud", rng, 100, 3))
        index.follow(cases)
        assert_exact(index, cases.keys(), draw("cloud", rng, 20, 3))


def test_a_case_exactly_at_the_radius_is_out_of_reach():
    cases, index = CaseBase(torch.ones(2), 1), TreeIndex(2)
    add(cases, torch.tensor([[3.0, 4.0]]))
    index.follow(cases)
    assert index.search(torch.zeros(1, 2), 5.0)[0].item() == -1
    assert index.search(torch.zeros(1, 2), math.nextafter(5, 6))[0].item() == 0


@pytest.mark.parametrize("shape", SHAPES)
def test_cover_equals_a_greedy_pass(shape):
    keys, radius = draw(shape, np.random.default_rng(1), 700, 3), 1e-3 if shape == "far" else 0.5
    points, chosen = keys.double().numpy(), []
    for row, point in enumerate(points):
        if (np.linalg.norm(points[chosen] - point, axis=1) >= radius).all():
            chosen.append(row)
    assert cover(keys, radius).tolist() == chosen
    assert cover(keys[:0], radius).tolist() == []
