"""How compiled code chooses the action of a `Policy`, one state at a time."""

from typing import Any, NamedTuple

import numpy as np

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import inlined_kernel
from pisrl_torch.core.simd import LANES
from pisrl_torch.guard import graph, machine
from pisrl_torch.guard.backends import to_machine
from pisrl_torch.guard.machine import NO_MACHINE, Machine, run
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy import definition, network, watch
from pisrl_torch.policy.kinds import bounds, forms, risk_curve, table
from pisrl_torch.policy.kinds.bounds import clip_to_bounds
from pisrl_torch.policy.kinds.forms import NO_WEIGHTS, Packed
from pisrl_torch.policy.kinds.risk_curve import risk_at
from pisrl_torch.policy.kinds.table import KINDS, PROPOSERS, propose
from pisrl_torch.policy.kinds.trust import trust_at
from pisrl_torch.policy.plan import Plan
from pisrl_torch.policy.watch import Reason
from pisrl_torch.search import tree_index
from pisrl_torch.search.tree import Tree, nearest
from pisrl_torch.search.tree_edit import insert

LOW, HIGH, SIZE, RATE = range(4)  # rows of `Rule.bounds`
NONE, UNKNOWN, ASKED, LOST = map(
    int, (Reason.NONE, Reason.UNKNOWN_STATE, Reason.ASKED, Reason.LOST_READING)
)
NO_VECTOR, NO_MATRIX = np.empty(0, np.float32), np.empty((0, 0), np.float32)


class Rule(NamedTuple):
    """A plan as arrays. Those that its policy lacks have no rows."""

    kind: int
    always_trusted: bool
    corrects: bool
    grow: bool
    theta: float
    reach: float
    bounds: Array  # [(LOW, HIGH), action], and then SIZE and RATE if the policy has `Bounds`
    noise: Array  # [horizon, action]
    key_scale: Array  # [observation]
    states: Array  # [cases, observation]
    actions: Array  # [cases, action]
    dangers: Array  # [cases]
    fences: Array  # [observation + 1, fences]
    risk: Array  # [knots]
    weights: Packed
    guard: Machine
    correction: Array  # [action] float32: the last step's
    shifted: Array  # [action] float32 scratch: the teacher's action as a network sees it
    key: Array  # [observation] scratch
    output: Array  # scratch: the actions, padded to whole SIMD vectors


class Record(NamedTuple):
    """The arrays of an `Episode`, at full length."""

    observations: Array
    actions: Array
    teacher_actions: Array
    rewards: Array
    cases: Array
    distances: Array
    trust: Array


def make_rule(plan: Plan, spec: Spec) -> Rule:
    """A rule serves one episode."""
    played, cases, traits = plan.policy, plan.policy.cases, KINDS[plan.policy.kind]
    limits = () if played.bounds is None else (played.bounds.size, played.bounds.rate)
    return Rule(
        kind=int(played.kind),
        always_trusted=traits.always_trusted,
        corrects=traits.corrects,
        grow=plan.grow,
        theta=float(played.theta),
        reach=float(played.reach),
        bounds=np.array([spec.action_low, spec.action_high, *limits], np.float64),
        noise=NO_MATRIX if plan.noise is None else plan.noise.contiguous().numpy(),
        key_scale=NO_VECTOR if cases is None else cases.scale.contiguous().numpy(),
        states=NO_MATRIX if cases is None else cases.states.numpy(),
        actions=NO_MATRIX if cases is None else cases.actions.numpy(),
        dangers=NO_VECTOR if cases is None else cases.dangers.numpy(),
        fences=NO_MATRIX if played.fences is None else played.fences.contiguous().numpy(),
        risk=NO_VECTOR if played.risk is None else played.risk.contiguous().numpy(),
        weights=NO_WEIGHTS if traits.proposer is None else traits.proposer.packed(played),
        guard=NO_MACHINE if played.watch is None else to_machine(played.watch),
        correction=np.zeros(spec.action_size, np.float32),
        shifted=np.empty(spec.action_size, np.float32),
        key=np.empty(spec.observation_size, np.float32),
        output=np.zeros(spec.action_size + LANES),
    )


def make_record(spec: Spec, steps: int) -> Record:
    return Record(
        observations=np.empty((steps + 1, spec.observation_size), np.float32),
        actions=np.empty((steps, spec.action_size), np.float32),
        teacher_actions=np.empty((steps, spec.action_size), np.float32),
        rewards=np.empty(steps),
        cases=np.empty(steps, np.int64),
        distances=np.empty(steps, np.float32),
        trust=np.empty(steps, np.float32),
    )


@inlined_kernel
def decide(rule: Rule, tree: Tree, record: Record, step: int, hand_over: int) -> int:
    """Fill in step `step` of `record`, which holds that step's observation and teacher's action.

    `hand_over` is NONE, or else ASKED or LOST for a trust of 0. The result is a `Reason` too.
    """
    state = record.observations[step]
    teacher_action = record.teacher_actions[step]
    limits = rule.bounds
    for j in range(len(teacher_action)):
        teacher_action[j] = min(max(teacher_action[j], limits[LOW, j]), limits[HIGH, j])
    case, distance = -1, np.inf
    trust = 1.0 if rule.always_trusted else 0.0
    if len(rule.key_scale):
        for i in range(len(state)):
            rule.key[i] = state[i] * rule.key_scale[i]
        case, distance = nearest(tree, rule.key, rule.reach, record.cases[step - 1] if step else -1)
        if case >= 0:
            trust = 1.0
            if rule.corrects:
                danger = rule.dangers[case]
                trust = trust_at(danger, distance, rule.theta, rule.reach, rule.fences, state)
            elif len(rule.risk):
                trust = 1.0 - risk_at(rule.risk, distance, rule.reach)
    reason, actions, proposal = hand_over, len(teacher_action), rule.output
    if hand_over:
        trust = 0.0
    if trust != 0.0:
        origin, stored = state, teacher_action
        if case >= len(rule.states):
            grown_at = case - len(rule.states)
            origin, stored = record.observations[grown_at], record.teacher_actions[grown_at]
        elif case >= 0:
            origin, stored = rule.states[case], rule.actions[case]
        for j in range(actions):
            rule.shifted[j] = teacher_action[j] + (
                rule.guard.memory[j] if len(rule.guard.code) else 0.0
            )
        propose(rule.kind, rule.weights, state, rule.shifted, origin, stored, proposal)
        for j in range(actions):
            if rule.corrects:
                proposal[j] += teacher_action[j]
            if len(rule.noise):
                proposal[j] += rule.noise[step, j]
    elif not hand_over:
        reason = UNKNOWN
    guarded = proposal[:0]
    if len(rule.guard.code):
        lost, asked = hand_over == LOST, hand_over == ASKED
        run(rule.guard, state, teacher_action, rule.correction, proposal, trust, lost, asked)
        guarded = rule.guard.cells[-2 - 2 * actions :]
        trust, reason, proposal = guarded[0], int(guarded[1]), guarded[2 + actions :]
    record.cases[step], record.distances[step], record.trust[step] = case, distance, trust
    for j in range(actions):
        teacher = np.float64(teacher_action[j])
        action = fallback = guarded[2 + j] if len(guarded) else teacher
        if trust != 0.0:
            action = proposal[j]
            if trust < 1.0:
                action = trust * action + (1.0 - trust) * fallback
        if len(limits) > SIZE:
            last = np.float64(rule.correction[j])
            action = clip_to_bounds(action, teacher, last, limits[SIZE, j], limits[RATE, j])  # type: ignore[assignment]
        record.actions[step, j] = min(max(action, limits[LOW, j]), limits[HIGH, j])
        rule.correction[j] = record.actions[step, j] - teacher_action[j]
    return reason


@inlined_kernel
def grow(rule: Rule, tree: Tree, record: Record, step: int) -> None:
    """Follows `decide` under a plan that grows. It is separate, as it is slow to compile."""
    if rule.grow and len(rule.key_scale) and record.cases[step] < 0:
        insert(tree, rule.key, len(rule.states) + step)


# The code that `decide` calls, for `compile_cached`.
SOURCES: tuple[Any, ...] = (
    decide,
    definition,
    network,
    forms,
    table,
    trust_at,
    risk_curve,
    bounds,
    machine,
    graph,
    watch,
)
SOURCES += (*PROPOSERS, *tree_index.SOURCES)
