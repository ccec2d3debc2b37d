"""The engines' own action rule on a batch of unrelated states."""

import threading

import numpy as np

from pisrl_torch.compiling import compile_cached
from pisrl_torch.domains.base import Spec
from pisrl_torch.engines.player import Player
from pisrl_torch.engines.rule import Record, Rule, decide, make_record
from pisrl_torch.episode import Plan
from pisrl_torch.policy import Policy
from pisrl_torch.search.tree import Tree, nearest
from pisrl_torch.search.tree_index import SOURCES


def _decide_all(rule: Rule, tree: Tree, record: Record) -> None:
    for row in range(len(record.actions)):
        decide(rule, tree, record, row)
        # The rule looks no further than its reach, but a user wants to know how far it is.
        if len(rule.key_scale) and record.cases[row] < 0:
            for i in range(len(rule.key)):
                rule.key[i] = record.observations[row, i] * rule.key_scale[i]
            record.distances[row] = nearest(tree, rule.key, np.inf, -1)[1]


_compiled_decide_all = compile_cached(_decide_all, decide, *SOURCES, allocates=False)


class Decider:
    def __init__(self, policy: Policy, spec: Spec) -> None:
        self._spec = spec
        self._rule, self._tree, _ = Player(spec).begin(Plan(policy))
        self._lock = threading.Lock()  # the rule and the tree hold scratch space

    def __call__(self, observations: np.ndarray, taught: np.ndarray | float) -> Record:
        """A row of the record for each of `observations` [batch, observation]."""
        record = make_record(self._spec, len(observations))
        record.observations[:-1], record.teacher_actions[:] = observations, taught
        with self._lock:
            _compiled_decide_all(self._rule, self._tree, record)
        return record
