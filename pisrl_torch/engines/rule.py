"""The action rule of `Policy`, for compiled code, one state at a time."""

from typing import NamedTuple

import numpy as np

from pisrl_torch.compiling import inlined_kernel, kernel
from pisrl_torch.domains.base import Spec
from pisrl_torch.episode import Plan
from pisrl_torch.network import NORM_FLOOR
from pisrl_torch.policy import Kind
from pisrl_torch.search.simd import LANES, weigh
from pisrl_torch.search.tree import Array, Tree, nearest
from pisrl_torch.search.tree_edit import insert

CASES, NETWORK, CORRECTION = int(Kind.CASES), int(Kind.NETWORK), int(Kind.CORRECTION)
DEEP_CORRECTION = int(Kind.DEEP_CORRECTION)


class Rule(NamedTuple):
    """A plan as arrays. Those that its policy lacks have no rows."""

    kind: int
    grow: bool
    theta: float
    reach: float
    bounds: Array  # [(low, high), action]
    noise: Array  # [horizon, action]
    key_scale: Array  # [observation]
    states: Array  # [cases, observation]
    actions: Array  # [cases, action]
    dangers: Array  # [cases]
    slope: Array  # [observation, action]
    inputs: Array  # [(centre, scale), observation] float64, as are the network's other arrays
    hidden: Array  # [blocks of units, 1 + observation, LANES], the bias first
    readout: Array  # [blocks of actions, 1 + observation + units, LANES]
    mix: Array  # [blocks of features, observation + action + 1, LANES], the shift last
    first: Array  # [blocks of units, features + 1, LANES]
    second: Array  # [blocks of units, units + 1, LANES]; the last layer is `readout`
    fences: Array  # [observation + 1, fences]
    layers: Array  # [2, whole blocks of the widest layer] scratch
    key: Array  # [observation] scratch
    features: Array  # scratch: 1, the inputs and whole blocks of units
    proposal: Array  # scratch: whole blocks of actions


class Record(NamedTuple):
    """The arrays of an `Episode`, at full length."""

    observations: Array
    actions: Array
    teacher_actions: Array
    rewards: Array
    cases: Array
    distances: Array
    trust: Array


def _in_blocks(weights: Array) -> Array:
    """[inputs, outputs] -> float64 [blocks, inputs, LANES], filled up with zeros."""
    inputs, outputs = weights.shape
    padded = np.zeros((inputs, -(-outputs // LANES), LANES))
    padded.reshape(inputs, -1)[:, :outputs] = weights
    return np.ascontiguousarray(padded.swapaxes(0, 1))


def make_rule(plan: Plan, spec: Spec) -> Rule:
    policy, cases, network = plan.policy, plan.policy.cases, plan.policy.network
    no_vector, no_matrix = np.empty(0, np.float32), np.empty((0, 0), np.float32)
    inputs, hidden, readout = np.empty((0, 0)), np.empty((0, 0, 0)), np.empty((0, 0, 0))
    if network is not None:
        inputs = np.concatenate([network.centre.numpy(), network.scale.numpy()], dtype=np.float64)
        hidden = _in_blocks(np.concatenate([network.bias.numpy(), network.hidden.numpy()]))
        readout = _in_blocks(network.readout.numpy())
    mix = first = second = np.empty((0, 0, 0))
    if (deep := policy.deep) is not None:
        inputs = deep.centre.double().numpy()
        mix = _in_blocks(np.concatenate([deep.mix.numpy(), deep.shift.numpy()]))
        first, second, readout = (
            _in_blocks(w.numpy()) for w in (deep.first, deep.second, deep.last)
        )
    return Rule(
        kind=int(policy.kind),
        grow=plan.grow,
        theta=float(policy.theta),
        reach=float(policy.reach),
        bounds=np.array([spec.action_low, spec.action_high], np.float64),
        noise=no_matrix if plan.noise is None else plan.noise.contiguous().numpy(),
        key_scale=no_vector if cases is None else cases.scale.contiguous().numpy(),
        states=no_matrix if cases is None else cases.states.numpy(),
        actions=no_matrix if cases is None else cases.actions.numpy(),
        dangers=no_vector if cases is None else cases.dangers.numpy(),
        slope=no_matrix if policy.slope is None else policy.slope.contiguous().numpy(),
        inputs=inputs,
        hidden=hidden,
        readout=readout,
        mix=mix,
        first=first,
        second=second,
        fences=no_matrix if policy.fences is None else policy.fences.contiguous().numpy(),
        layers=np.zeros((2, max(mix.shape[1], first.shape[1], second.shape[1]) + LANES)),
        key=np.empty(spec.observation_size, np.float32),
        features=np.ones(readout.shape[1] + LANES),
        proposal=np.zeros(spec.action_size + LANES),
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
def _propose_from_network(rule: Rule, state: Array) -> None:
    inputs = 1 + len(state)
    features, units = rule.features, rule.features[inputs : rule.readout.shape[1]]
    for i in range(len(state)):
        features[1 + i] = (state[i] - rule.inputs[0, i]) * rule.inputs[1, i]
    for block in range(len(rule.hidden)):
        weigh(features, inputs, rule.hidden, block, features, inputs + block * LANES)
    for unit in range(len(units)):
        units[unit] /= np.sqrt(1.0 + units[unit] * units[unit])
    for block in range(len(rule.readout)):
        weigh(features, inputs + len(units), rule.readout, block, rule.proposal, block * LANES)


@kernel
def _layer(inputs: Array, weights: Array, outputs: Array) -> None:
    inputs[weights.shape[1] - 1] = 1.0
    for block in range(len(weights)):
        weigh(inputs, weights.shape[1], weights, block, outputs, block * LANES)


@kernel
def _normalise_and_rectify(units: Array) -> None:
    mean = variance = 0.0
    for value in units:
        mean += value / len(units)
    for value in units:
        variance += (value - mean) ** 2 / len(units)
    scale = 1.0 / np.sqrt(variance + NORM_FLOOR)
    for unit in range(len(units)):
        units[unit] = max((units[unit] - mean) * scale, 0.0)


@kernel
def _propose_from_deep(rule: Rule, state: Array, taught: Array) -> None:
    here, there = rule.layers[0], rule.layers[1]
    for i in range(len(state)):
        here[i] = state[i] - rule.inputs[0, i]
    for j in range(len(taught)):
        here[len(state) + j] = taught[j] - rule.inputs[0, len(state) + j]
    _layer(here, rule.mix, there)
    for i in range(rule.first.shape[1] - 1):
        there[i] = np.arcsinh(there[i])
    _layer(there, rule.first, here)
    _normalise_and_rectify(here[: rule.second.shape[1] - 1])
    _layer(here, rule.second, there)
    _normalise_and_rectify(there[: rule.readout.shape[1] - 1])
    _layer(there, rule.readout, rule.proposal)


@inlined_kernel
def _room(fences: Array, state: Array) -> float:
    least = 1.0
    for fence in range(fences.shape[1]):
        room = np.float64(fences[len(state), fence])
        for i in range(len(state)):
            room += np.float64(state[i]) * fences[i, fence]
        least = min(least, room)
    return max(least, 0.0)


@inlined_kernel
def _propose_from_case(rule: Rule, record: Record, state: Array, case: int) -> None:
    grown_at = case - len(rule.states)
    origin = rule.states[case] if grown_at < 0 else record.observations[grown_at]
    action = rule.actions[case] if grown_at < 0 else record.actions[grown_at]
    for j in range(len(action)):
        total = np.float64(action[j])
        for i in range(len(rule.slope)):
            total += (np.float64(state[i]) - origin[i]) * rule.slope[i, j]
        rule.proposal[j] = total


@inlined_kernel
def decide(rule: Rule, tree: Tree, record: Record, step: int) -> None:
    """Fill in step `step` of `record`, which holds that step's observation and teacher's action."""
    state, taught = record.observations[step], record.teacher_actions[step]
    low, high = rule.bounds[0], rule.bounds[1]
    for j in range(len(taught)):
        taught[j] = min(max(taught[j], low[j]), high[j])
    case, distance = -1, np.inf
    trust = 1.0 if rule.kind == NETWORK else 0.0
    if len(rule.key_scale):
        for i in range(len(state)):
            rule.key[i] = state[i] * rule.key_scale[i]
        case, distance = nearest(tree, rule.key, rule.reach, record.cases[step - 1] if step else -1)
        if case >= 0:
            trust = 1.0
            if rule.kind >= CORRECTION:
                trust = (1.0 - rule.dangers[case]) * _room(rule.fences, state)
                if distance > rule.theta:
                    trust *= (rule.reach - distance) / (rule.reach - rule.theta)
        elif rule.grow:
            insert(tree, rule.key, len(rule.states) + step)
    record.cases[step], record.distances[step], record.trust[step] = case, distance, trust
    if trust == 0.0:
        for j in range(len(taught)):
            record.actions[step, j] = taught[j]
        return
    if rule.kind == CASES:
        _propose_from_case(rule, record, state, case)
    elif rule.kind == DEEP_CORRECTION:
        _propose_from_deep(rule, state, taught)
    else:
        _propose_from_network(rule, state)
    for j in range(len(taught)):
        action = rule.proposal[j]
        if rule.kind >= CORRECTION:
            action += taught[j]
        if len(rule.noise):
            action += rule.noise[step, j]
        if trust < 1.0:
            action = trust * action + (1.0 - trust) * taught[j]
        record.actions[step, j] = min(max(action, low[j]), high[j])
