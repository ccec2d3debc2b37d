"""The engines' own action rule on a batch of unrelated states."""

import threading

import numpy as np

from pisrl_torch.compiling import compile_cached
from pisrl_torch.domains.base import Spec
from pisrl_torch.engines.compiled_action import SOURCES, Record, Rule, decide, make_record
from pisrl_torch.engines.player import Player
from pisrl_torch.episode import Plan
from pisrl_torch.policy import Policy
from pisrl_torch.search.tree import Array, Tree, nearest


def _decide_all(rule: Rule, tree: Tree, record: Record, corrections: Array) -> None:
    for row in range(len(record.actions)):
        for j in range(len(rule.correction)):
            rule.correction[j] = corrections[row, j]
        decide(rule, tree, record, row, False)
        # The rule looks no further than its reach, but a user wants to know how far it is.
        if len(rule.key_scale) and record.cases[row] < 0:
            for i in range(len(rule.key)):
                rule.key[i] = record.observations[row, i] * rule.key_scale[i]
            record.distances[row] = nearest(tree, rule.key, np.inf, -1)[1]


_compiled_decide_all = compile_cached(_decide_all, *SOURCES, allocates=False)


class Decider:
    def __init__(self, policy: Policy, spec: Spec) -> None:
        self._spec = spec
        self._rule, self._tree, _ = Player(spec).begin(Plan(policy))
        self._lock = threading.Lock()  # the rule and the tree hold scratch space

    def __call__(
        self, observations: Array, taught: Array | float, corrections: Array | None = None
    ) -> Record:
        """A row of the record for each of `observations` [batch, observation].

        `corrections` [batch, action] float32 are those of the step before, if there was one.
        """
        record = make_record(self._spec, len(observations))
        record.observations[:-1], record.teacher_actions[:] = observations, taught
        if corrections is None:
            corrections = np.zeros_like(record.actions)
        with self._lock:
            _compiled_decide_all(self._rule, self._tree, record, corrections)
        return record
