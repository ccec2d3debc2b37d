"""How torch chooses the actions of a batch of policies. No step of it waits for a GPU."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pisrl_torch.guard.backends import TorchStep
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.definition import Policy
from pisrl_torch.policy.kinds import bounds, risk_curve
from pisrl_torch.policy.kinds.forms import Situation, Stacks, stack_padded
from pisrl_torch.policy.kinds.table import KINDS, PROPOSERS
from pisrl_torch.policy.kinds.trust import stack_fences, trust_in_torch
from pisrl_torch.policy.plan import Plan

NO_CASE = 2**62


class Table(NamedTuple):
    """The cases of all runs, end to end. Row 0 is a dummy, for masked reads and writes."""

    states: Tensor  # [rows, observation]
    actions: Tensor  # [rows, action]
    dangers: Tensor  # [rows]
    starts: Tensor  # [batch]: where each run's cases begin; a growing run has room after its last
    sizes: Tensor  # [batch]
    key_scale: Tensor  # [batch, observation]


class Group(NamedTuple):
    """The runs whose policies compute their proposals by the same function."""

    members: Tensor  # [batch, 1] bool
    stacks: Stacks
    propose: Callable[[Stacks, Situation], Tensor]


class Rules(NamedTuple):
    """The plans of a batch. A part that none of them has is None, and costs nothing."""

    low: Tensor  # [action]
    high: Tensor
    trust: Tensor  # [batch] float64: with no case in reach
    corrects: Tensor | None  # [batch] bool
    theta: Tensor  # [batch] float64
    reach: Tensor  # [batch] float64; 0 for a run without cases
    table: Table | None
    groups: tuple[Group, ...]
    fences: Tensor | None  # [batch, observation + 1, fences] float64
    risks: Tensor | None  # [batch, knots] float64; zeros for a run without a curve
    bounds: Tensor | None  # [batch, (size, rate), action] float64
    guard: TorchStep | None  # stateful, so these rules serve one episode


class Decision(NamedTuple):
    """One step of the `Episode` fields of these names, each [batch, ...]."""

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


def _make_groups(policies: Sequence[Policy], device: torch.device) -> tuple[Group, ...]:
    groups = []
    for proposer in PROPOSERS:
        own = [proposer.tensors(p) if KINDS[p.kind].proposer is proposer else () for p in policies]
        if count := max(map(len, own)):
            columns = ([parts[i] if parts else None for parts in own] for i in range(count))
            stacks = tuple(stack_padded(column).to(device) for column in columns)
            members = torch.tensor([[bool(parts)] for parts in own]).to(device)
            groups.append(Group(members, stacks, proposer.in_torch))
    return tuple(groups)


def _stack_bounds(policies: Sequence[Policy], spec: Spec, device: torch.device) -> Tensor | None:
    if all(policy.bounds is None for policy in policies):
        return None
    stack = torch.full((len(policies), 2, spec.action_size), torch.inf, dtype=torch.float64)
    for row, policy in enumerate(policies):
        if policy.bounds is not None:
            stack[row] = torch.from_numpy(bounds.as_matrix(policy.bounds))
    return stack.to(device)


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
    traits, fences = [KINDS[policy.kind] for policy in policies], stack_fences(policies)
    watches = [policy.watch for policy in policies]
    corrects = torch.tensor([own.corrects for own in traits])
    risks = stack_present([policy.risk for policy in policies], device)
    return Rules(
        low=low,
        high=high,
        trust=torch.tensor([own.always_trusted for own in traits]).double().to(device),
        corrects=corrects.to(device) if corrects.any() else None,
        theta=theta,
        reach=reach,
        table=_make_table(plans, spec, device),
        groups=_make_groups(policies, device),
        fences=None if fences is None else fences.to(device),
        risks=None if risks is None else risks.double(),
        bounds=_stack_bounds(policies, spec, device),
        guard=TorchStep(watches, device) if any(watches) else None,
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
    teacher_action: Tensor,
    candidates: Tensor | None,
    noise: Tensor | None,
    correction: Tensor,
) -> Decision:
    """For float32 observations, teacher's actions, noise and last corrections: [batch, ...]."""
    table, state, trust = rules.table, observation.double(), rules.trust
    teacher_action = teacher_action.clamp(rules.low, rules.high)
    proposal = teacher = teacher_action.double()
    now = Situation(state, teacher, state, teacher)
    if table is None or candidates is None:
        case = torch.full_like(trust, -1, dtype=torch.int64)
        distance = torch.full_like(trust, torch.inf)
    else:
        case, distance = _nearest(table, observation * table.key_scale, candidates)
        known = distance < rules.reach
        case, distance = case.where(known, -1), distance.where(known, torch.inf)
        row = (table.starts + case) * known
        now = Situation(state, teacher, table.states[row].double(), table.actions[row].double())
        trust = trust.where(~known, 1.0)
        if rules.risks is not None:
            trust = trust.where(~known, 1 - risk_curve.in_torch(rules.risks, distance, rules.reach))
        if rules.corrects is not None:
            danger = table.dangers[row].double()
            faded = trust_in_torch(danger, distance, rules.theta, rules.reach, rules.fences, state)
            trust = faded.where(rules.corrects & known, trust)
    if rules.guard is not None:
        now = now._replace(teacher_action=(teacher + rules.guard.shift).float().double())
    for group in rules.groups:
        proposal = group.propose(group.stacks, now).where(group.members, proposal)
    if rules.corrects is not None:
        proposal = proposal + teacher * rules.corrects[:, None]
    if noise is not None:
        proposal = proposal + noise
    share, fallback = trust[:, None], teacher
    if (guard := rules.guard) is not None:
        last = correction.double()
        outputs = guard(
            observation=state,
            teacher_action=teacher,
            correction=last,
            proposal=proposal,
            trust=share,
        )
        share = outputs["trust"].where(guard.members, share)
        fallback, trust = outputs["fallback"].where(guard.members, teacher), share[:, 0]
        proposal = outputs["allowed"].where(guard.members, proposal)
    action = (share * proposal + (1 - share) * fallback).where(share != 0, fallback)
    if rules.bounds is not None:
        action = bounds.in_torch(action, teacher, correction.double(), *rules.bounds.unbind(1))
    return Decision(
        action.float().clamp(rules.low, rules.high),
        teacher_action,
        case,
        distance.float(),
        trust.float(),
    )
