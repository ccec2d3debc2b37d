"""Acts for all runs at once in torch, on any device and with any batched search."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from pisrl_torch.core.episode import Episode
from pisrl_torch.engines.actor import Actor, Trace
from pisrl_torch.engines.batched_action import Decision, Table, decide, make_rules, stack_present
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.kinds.table import KINDS
from pisrl_torch.policy.plan import Request
from pisrl_torch.search.base import CaseGroup, Search
from pisrl_torch.search.exhaustive import KeyTable


def group_by_case_base(requests: Sequence[Request]) -> list[CaseGroup]:
    """The distinct case bases of a batch, without the empty ones."""
    groups: dict[tuple[int, bool], CaseGroup] = {}
    for row, request in enumerate(requests):
        policy = request.plan.policy
        if policy.cases is not None and len(policy.cases):
            # A correction's trust depends on the case's danger, and a farther case may have less.
            exact = KINDS[policy.kind].corrects
            new = CaseGroup(policy.cases, [], exact)
            groups.setdefault((id(policy.cases), exact), new).rows.append(row)
    return list(groups.values())


class BatchActor(Actor):
    def __init__(
        self,
        spec: Spec,
        device: torch.device,
        search: Search,
        rule: Callable[..., Decision] = decide,
    ) -> None:
        """`rule` is `decide`, or a compiled form of it."""
        self._spec, self._device, self._search, self._decide = spec, device, search, rule
        self._new_cases: KeyTable  # the cases grown in this episode, by step

    def begin(self, requests: Sequence[Request]) -> None:
        plans = [request.plan for request in requests]
        self._rules = make_rules(plans, self._spec, self._device)
        self._noise = stack_present([plan.noise for plan in plans], self._device)
        grows = torch.tensor([plan.grow for plan in plans])
        self._grows = grows.to(self._device) if grows.any() else None
        self._decisions: list[Decision] = []
        self._correction = torch.zeros(len(plans), self._spec.action_size, device=self._device)
        self._groups = group_by_case_base(requests)
        if self._groups:
            self._search.begin(self._groups, len(requests))

    def act(self, step: int, observation: Tensor, teacher_action: Tensor, alive: Tensor) -> Tensor:
        table, found = self._rules.table, []
        if table is not None:
            keys = observation * table.key_scale
            if self._groups:
                rows = self._search.candidates(keys, alive)
                found.append(rows.where(rows < table.sizes[:, None], -1))
            if self._grows is not None and step:
                steps = self._new_cases.candidates(keys[:, None], step)[:, 0]
                found.append((table.sizes[:, None] + steps).where(steps >= 0, -1))
        candidates = torch.cat(found, dim=1) if found else None
        noise = None if self._noise is None else self._noise[:, step]
        decision = self._decide(
            self._rules, observation, teacher_action, candidates, noise, self._correction
        )
        if self._rules.bounds is not None or self._rules.guard is not None:
            self._correction = decision.actions - decision.teacher_actions
        if table is not None and self._grows is not None:
            self._grow(table, step, observation, decision, self._grows & (decision.cases < 0))
        self._decisions.append(decision)
        return decision.actions

    def end(self, traces: Sequence[Trace]) -> list[Episode]:
        decisions, self._decisions = self._decisions, []
        columns = [torch.stack(column, dim=1).cpu() for column in zip(*decisions, strict=True)]
        episodes = []
        for row, trace in enumerate(traces):
            own = Decision(*(column[row, : len(trace.rewards)].clone() for column in columns))
            episodes.append(Episode(**trace._asdict(), **own._asdict()))
        return episodes

    def _grow(
        self, table: Table, step: int, observation: Tensor, decision: Decision, wanted: Tensor
    ) -> None:
        """Let this step serve as a case for the `wanted` [batch] runs."""
        keys = observation * table.key_scale
        if not step:
            self._new_cases = KeyTable(keys, self._spec.horizon)
        self._new_cases.put(step, keys, wanted)
        rows = (table.starts + table.sizes + step) * wanted
        table.states[rows], table.actions[rows] = observation, decision.teacher_actions
