"""The engines' own action rule on a batch of loops, one step at a time."""

import threading
from typing import NamedTuple

import numpy as np

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import compile_cached
from pisrl_torch.engines.compiled_action import NONE, SOURCES, Record, Rule, decide, make_record
from pisrl_torch.engines.player import Player
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.definition import Policy
from pisrl_torch.policy.plan import Plan
from pisrl_torch.search.tree import Tree, nearest


class Memory(NamedTuple):
    """What each row keeps from one step to the next. It is all zeros at a start."""

    corrections: Array  # [batch, action] float32
    guard: Array  # [batch, the size of the guard's memory] float64


def _decide_all(
    rule: Rule, tree: Tree, record: Record, corrections: Array, memory: Array, reasons: Array
) -> None:
    for row in range(len(record.actions)):
        for j in range(len(rule.correction)):
            rule.correction[j] = corrections[row, j]
        for i in range(len(rule.guard.memory)):
            rule.guard.memory[i] = memory[row, i]
        reasons[row] = decide(rule, tree, record, row, reasons[row])
        for j in range(len(rule.correction)):
            corrections[row, j] = rule.correction[j]
        for i in range(len(rule.guard.memory)):
            memory[row, i] = rule.guard.memory[i]
        # The rule looks no further than its reach, but a user wants to know how far it is.
        if len(rule.key_scale) and record.cases[row] < 0:
            for i in range(len(rule.key)):
                rule.key[i] = record.observations[row, i] * rule.key_scale[i]
            record.distances[row] = nearest(tree, rule.key, np.inf, record.cases[row])[1]


_compiled_decide_all = compile_cached(_decide_all, *SOURCES, allocates=False)


class Decider:
    def __init__(self, policy: Policy, spec: Spec) -> None:
        self._spec = spec
        self._rule, self._tree, _ = Player(spec).begin(Plan(policy))
        self._lock = threading.Lock()  # the rule and the tree hold scratch space
        self(np.zeros((1, spec.observation_size)), 0.0)  # compiles now, not in a control loop

    def fresh_memory(self, rows: int) -> Memory:
        corrections = np.zeros((rows, self._spec.action_size), np.float32)
        return Memory(corrections, np.zeros((rows, len(self._rule.guard.memory))))

    def __call__(
        self,
        observations: Array,
        teacher_action: Array | float,
        memory: Memory | None = None,
        hand_over: Array | int = NONE,
    ) -> tuple[Record, Array]:
        """A row of the record, and a `Reason`, for each of `observations` [batch, observation].

        `memory` is changed in place. `hand_over` [batch] is as for `decide`.
        """
        rows = len(observations)
        record, reasons = make_record(self._spec, rows), np.empty(rows, np.int64)
        record.observations[:-1], record.teacher_actions[:] = observations, teacher_action
        reasons[:], memory = hand_over, memory or self.fresh_memory(rows)
        with self._lock:
            _compiled_decide_all(self._rule, self._tree, record, *memory, reasons)
        return record, reasons
