"""Real helicopter case bases, and real trajectories to search them with."""

from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from pisrl_torch.core.seeding import generator, normals
from pisrl_torch.core.tensor_file import read_container, write_container
from pisrl_torch.engines.fused import FusedEngine
from pisrl_torch.paper.domains import make_domain
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.policy.definition import Kind, Policy
from pisrl_torch.policy.plan import Plan, Request

ROOT = Path(__file__).parents[2]
CACHE = ROOT / "outputs" / "speed"
PAPER, TENFOLD = 49_735, 497_350
RUNS = 10
THETA, SIGMA = 0.3, 9e-3  # the paper's, at which everything is timed
# Cloning at the paper's theta stops far short of these sizes, so they are grown at smaller ones.
GROWTH_THETAS = {PAPER: 0.22, TENFOLD: 0.14}
HELICOPTER = make_domain("helicopter")


def exploring(cases: CaseBase, run: int, seed: int, theta: float = THETA) -> Request:
    """An episode of improvement; at another theta, one that also grows cases."""
    spec = HELICOPTER.spec
    noise = SIGMA * normals(generator(10**6 + seed), spec.horizon, spec.action_size)
    return Request(run, seed, Plan(Policy(Kind.CASES, cases, theta), noise, grow=theta != THETA))


def _empty() -> CaseBase:
    return CaseBase(torch.ones(HELICOPTER.spec.observation_size), HELICOPTER.spec.action_size)


def _grow(size: int) -> CaseBase:
    cases, engine, seed = _empty(), FusedEngine(HELICOPTER), 1000
    while len(cases) < size:
        (episode,) = engine.play([exploring(cases, 0, seed, GROWTH_THETAS[size])])
        unknown = (episode.cases < 0).nonzero()[: size - len(cases), 0]
        cases.add(episode.states[unknown], episode.actions[unknown])
        seed += 1
    return cases


@cache
def case_base(size: int) -> CaseBase:
    """Shared between callers: copy it before changing it."""
    path = CACHE / f"helicopter_{size}_{GROWTH_THETAS[size]}.safetensors"
    if not path.exists():
        grown = _grow(size)
        write_container(path, "speed_base", 1, {}, {"s": grown.states, "a": grown.actions})
    _, tensors = read_container(path, "speed_base", 1)
    cases = _empty()
    cases.add(tensors["s"], tensors["a"])
    return cases


@cache
def trajectories(size: int, count: int) -> Tensor:
    """[count * steps, observation]: episodes that explore with the base but did not build it."""
    requests = [exploring(case_base(size), 0, 100_000 + i) for i in range(count)]
    engine = FusedEngine(HELICOPTER)
    return torch.cat([engine.play([request])[0].states for request in requests])


def exploring_runs(runs: int) -> list[Request]:
    """Up to RUNS runs have a copy of the paper's base each. More share one, to save memory."""
    base = case_base(PAPER)
    return [exploring(base.copy() if runs <= RUNS else base, run, run) for run in range(runs)]


def clone(size: int) -> Policy:
    """A policy to start training from, with `size` cases up to TENFOLD."""
    grown, cases = case_base(PAPER if size <= PAPER else TENFOLD), _empty()
    cases.add(grown.states[:size], grown.actions[:size])
    return Policy(Kind.CASES, cases, THETA)
