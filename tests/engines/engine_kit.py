"""Short domains, and plans of every kind for them."""

import math
from dataclasses import fields, replace
from functools import cache

import torch

from pisrl_torch.config.training import Config
from pisrl_torch.core.seeding import generator, normals
from pisrl_torch.engines.choice import make_engine
from pisrl_torch.engines.fused import FusedEngine
from pisrl_torch.paper.domains import make_domain
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.policy.definition import TEACHER, Bounds, Kind, Policy
from pisrl_torch.policy.network import DeepNetwork, Network
from pisrl_torch.policy.plan import Plan, Request

RISK = torch.linspace(-0.2, 0.9, 257).clamp(min=0) ** 2


@cache
def short(name, horizon=90, noise=1.0):
    domain = make_domain(name, noise=noise)
    horizon = min(horizon, domain.spec.horizon)
    spec = replace(domain.spec, horizon=horizon)
    return replace(domain, spec=spec, schedule=domain.schedule[:horizon])


def engine(domain, search, **settings):
    """`search` names one of the torch engine's, or is "fused"."""
    if search == "fused":
        return FusedEngine(domain)
    return make_engine(domain, Config(engine="torch", search=search, **settings))


def network(rng, states, actions, units, size):
    axes = states.shape[1]
    return Network(
        centre=states.mean(0, keepdim=True),
        scale=1 / (states.std(0, keepdim=True) + 0.01),
        hidden=normals(rng, axes, units),
        bias=normals(rng, 1, units),
        readout=size * normals(rng, 1 + axes + units, actions),
    )


def deep_network(rng, states, actions, features, units):
    inputs = states.shape[1] + actions
    shapes = [(1, inputs), (inputs, features), (1, features), (features + 1, units)]
    layers = [normals(rng, *shape) for shape in [*shapes, (units + 1, units + 3)]]
    return DeepNetwork(*layers, 0.002 * normals(rng, units + 4, actions))


def every_plan(domain):
    """One request for each way to act. Most start where the cases did. The last is wild."""
    spec, rng = domain.spec, generator(0)

    def noise(size):
        return size * normals(rng, spec.horizon, spec.action_size)

    seen = FusedEngine(short(domain.name, spec.horizon)).play(
        [Request(0, seed, Plan(TEACHER)) for seed in (1, 2, 4)]
    )
    states = torch.cat([episode.states for episode in seen])
    scale = 1 / (states.std(0) + 0.01)
    cases, empty = (CaseBase(scale, spec.action_size) for _ in range(2))
    actions = torch.cat([episode.actions for episode in seen])
    cases.add(states[::2], actions[::2], dangers=torch.rand(len(states), generator=_rng())[::2])
    theta = float(torch.cdist(cases.keys(), states[1::2] * scale).amin(0).quantile(0.8))
    slope = 0.01 * normals(rng, spec.observation_size, spec.action_size) * scale[:, None]
    small, large = (network(rng, states, spec.action_size, units, 0.002) for units in (0, 21))
    plans = [
        Plan(TEACHER, noise(0.1)),
        Plan(Policy(Kind.CASES, cases, theta)),
        Plan(Policy(Kind.CASES, cases, 3 * theta, slope=slope), noise(0.01)),
        Plan(Policy(Kind.CASES, cases.copy(), math.inf)),
        Plan(Policy(Kind.CASES, empty, 2 * theta)),
        Plan(Policy(Kind.CASES, empty, 2 * theta, slope=slope), grow=True),
        Plan(Policy(Kind.CASES, cases, 1.5 * theta), grow=True),
        Plan(Policy(Kind.CORRECTION, cases, theta, 3.0, network=large), noise(0.01)),
        Plan(Policy(Kind.CORRECTION, cases, math.inf, 3.0, network=small)),
        Plan(Policy(Kind.NETWORK, network=small)),
        Plan(Policy(Kind.NETWORK, network=large), noise(2.0)),
    ]
    narrow, wide = (deep_network(rng, states, spec.action_size, *n) for n in ((5, 16), (33, 20)))
    tilts = 0.3 * normals(rng, spec.observation_size, 3) * scale[:, None]
    fences = torch.cat([tilts, 1 - states.mean(0, keepdim=True) @ tilts])
    deep = Policy(Kind.DEEP_CORRECTION, cases, theta, 3.0, deep=narrow, fences=fences[:, :1])
    bounds = Bounds((0.02,) * spec.action_size, (0.005,) * spec.action_size)
    plans[-1:-1] = [
        Plan(deep),
        Plan(replace(plans[2].policy, theta=theta, fade=2.0, risk=RISK), noise(0.01)),
        Plan(replace(deep, deep=wide, fences=fences, bounds=bounds), noise(0.05)),
        Plan(replace(plans[6].policy, bounds=bounds), noise(0.05), grow=True),
    ]
    return [Request(run, 1 + run % 4, plan) for run, plan in enumerate(plans)]


def _rng():
    return torch.Generator().manual_seed(0)


def assert_same(found, expected, tolerance=0.0):
    """Flags and chosen cases must always be equal. Float64 rewards may differ in rounding."""
    assert len(found) == len(expected)
    for run, (one, other) in enumerate(zip(found, expected, strict=True)):
        for field in fields(one):
            slack = max(tolerance, 1e-12 * (field.name == "rewards")) * (field.name != "cases")
            torch.testing.assert_close(
                getattr(one, field.name),
                getattr(other, field.name),
                rtol=slack,
                atol=slack,
                msg=lambda text, where=f"run {run}, {field.name}": f"{where}: {text}",
            )
