"""The action rule of `Policy` for a batch of runs, in torch. No step of it waits for a GPU."""

from collections.abc import Sequence
from dataclasses import fields
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from pisrl_torch.domains.base import Spec
from pisrl_torch.episode import Plan
from pisrl_torch.network import Network
from pisrl_torch.policy import Kind

NO_CASE = 2**62


class Table(NamedTuple):
    """The cases of all runs, end to end. Row 0 belongs to none and takes idle reads and writes."""

    states: Tensor  # [rows, observation]
    actions: Tensor  # [rows, action]
    dangers: Tensor  # [rows]
    starts: Tensor  # [batch]: where each run's cases begin; a growing run has room after its last
    sizes: Tensor  # [batch]
    key_scale: Tensor  # [batch, observation]


class Rules(NamedTuple):
    """The plans of a batch. A part that none of them has is None, and costs nothing."""

    low: Tensor  # [action]
    high: Tensor
    kinds: Tensor  # [batch]
    theta: Tensor  # [batch] float64
    reach: Tensor  # [batch] float64; 0 for a run without cases
    table: Table | None
    slope: Tensor | None  # [batch, observation, action] float64
    network: Network | None  # a stack of [batch]


class Decision(NamedTuple):
    """One step of the like-named fields of an `Episode`, each [batch, ...]."""

    actions: Tensor
    teacher_actions: Tensor
    cases: Tensor
    distances: Tensor
    trust: Tensor


def stack_present(parts: Sequence[Tensor | None], device: torch.device) -> Tensor | None:
    """Stack tensors of one shape, with zeros for those that are missing."""
    present = [part for part in parts if part is not None]
    if not present:
        return None
    zeros = torch.zeros_like(present[0])
    return torch.stack([zeros if part is None else part for part in parts]).to(device)


def _stack_networks(networks: Sequence[Network | None], device: torch.device) -> Network | None:
    if all(network is None for network in networks):
        return None
    units = max(network.bias.shape[1] for network in networks if network is not None)

    def widened(network: Network | None, name: str) -> Tensor | None:
        if network is None:
            return None
        spare = units - network.bias.shape[1]  # a unit without weights adds nothing
        padding = {"hidden": (0, spare), "bias": (0, spare), "readout": (0, 0, 0, spare)}
        return pad(getattr(network, name), padding.get(name, (0, 0))).double()

    stacks = [
        stack_present([widened(n, f.name) for n in networks], device) for f in fields(Network)
    ]
    return Network(*(stack for stack in stacks if stack is not None))


def _make_table(plans: Sequence[Plan], spec: Spec, device: torch.device) -> Table | None:
    if all(plan.policy.cases is None for plan in plans):
        return None

    def blank(rows: int) -> tuple[Tensor, ...]:
        shapes = ((rows, spec.observation_size), (rows, spec.action_size), (rows,))
        return tuple(map(torch.zeros, shapes))

    parts, end = [blank(1)], 1
    placed: dict[tuple[int, int], int] = {}
    starts, sizes = [0] * len(plans), [0] * len(plans)
    key_scale = torch.zeros(len(plans), spec.observation_size)
    for row, plan in enumerate(plans):
        if (cases := plan.policy.cases) is None:
            continue
        owner = (id(cases), row if plan.grow else -1)  # runs that only read a base can share it
        if owner not in placed:
            placed[owner], room = end, spec.horizon * plan.grow
            parts += [(cases.states, cases.actions, cases.dangers), blank(room)]
            end += len(cases) + room
        starts[row], sizes[row], key_scale[row] = placed[owner], len(cases), cases.scale
    columns = (*map(torch.cat, zip(*parts, strict=True)), *map(torch.tensor, (starts, sizes)))
    return Table(*(column.to(device) for column in (*columns, key_scale)))


def make_rules(plans: Sequence[Plan], spec: Spec, device: torch.device) -> Rules:
    policies = [plan.policy for plan in plans]
    radii = [(p.theta, 0.0 if p.cases is None else p.reach) for p in policies]
    theta, reach = torch.tensor(radii, dtype=torch.float64).to(device).unbind(1)
    low, high = torch.tensor([spec.action_low, spec.action_high]).float().to(device)
    return Rules(
        low=low,
        high=high,
        kinds=torch.tensor([int(p.kind) for p in policies]).to(device),
        theta=theta,
        reach=reach,
        table=_make_table(plans, spec, device),
        slope=stack_present(
            [p.slope if p.slope is None else p.slope.double() for p in policies], device
        ),
        network=_stack_networks([p.network for p in policies], device),
    )


def _nearest(table: Table, keys: Tensor, candidates: Tensor) -> tuple[Tensor, Tensor]:
    """The first of the nearest `candidates` [batch, any], and its float64 distance."""
    real = candidates >= 0
    stored = table.states[(table.starts[:, None] + candidates) * real] * table.key_scale[:, None]
    squares = (stored.double() - keys[:, None]).square().sum(2).where(real, torch.inf)
    least = squares.amin(1, keepdim=True)
    return candidates.where(squares == least, NO_CASE).amin(1), least[:, 0].sqrt()


def decide(
    rules: Rules,
    observation: Tensor,
    taught: Tensor,
    candidates: Tensor | None,
    noise: Tensor | None,
) -> Decision:
    """For float32 observations, teacher's actions and noise, each [batch, ...]."""
    table, state = rules.table, observation.double()
    taught = taught.clamp(rules.low, rules.high)
    proposal = teacher = taught.double()
    trust = (rules.kinds == int(Kind.NETWORK)).double()
    if table is None or candidates is None:
        case, distance = torch.full_like(rules.kinds, -1), torch.full_like(trust, torch.inf)
    else:
        case, distance = _nearest(table, observation * table.key_scale, candidates)
        known = distance < rules.reach
        case, distance = case.where(known, -1), distance.where(known, torch.inf)
        row = (table.starts + case) * known
        trust = trust.where(~known, 1.0)
        proposal = table.actions[row].double()
        if rules.slope is not None:
            proposal = proposal + ((state - table.states[row])[:, :, None] * rules.slope).sum(1)
    if rules.network is not None:
        corrects = rules.kinds == int(Kind.CORRECTION)
        output = rules.network(state[:, None])[:, 0] + teacher * corrects[:, None]
        proposal = proposal.where((rules.kinds == int(Kind.CASES))[:, None], output)
        if table is not None and candidates is not None:
            ramp = (rules.reach - distance) / (rules.reach - rules.theta)
            faded = ramp.where(distance > rules.theta, 1.0) * (1 - table.dangers[row].double())
            trust = faded.where(corrects & known, trust)
    if noise is not None:
        proposal = proposal + noise
    share = trust[:, None]
    action = (share * proposal + (1 - share) * teacher).float().where(share != 0, taught)
    return Decision(
        action.clamp(rules.low, rules.high), taught, case, distance.float(), trust.float()
    )
