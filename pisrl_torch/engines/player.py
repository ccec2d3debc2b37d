"""The arrays that compiled code needs to play one run's episodes."""

import numpy as np
import torch

from pisrl_torch.core.episode import Episode
from pisrl_torch.engines.compiled_action import Record, Rule, make_record, make_rule
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.plan import Plan
from pisrl_torch.search.tree import Tree
from pisrl_torch.search.tree_index import TreeIndex


class Player:
    """Keeps a run's search tree from one episode to the next."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._index = TreeIndex(spec.observation_size)

    def begin(self, plan: Plan) -> tuple[Rule, Tree, Record]:
        """The arguments of `decide`."""
        if plan.policy.cases is not None:
            self._index.follow(plan.policy.cases)
        if plan.grow:
            self._index.reserve(self._spec.horizon)
        record = make_record(self._spec, self._spec.horizon)
        return make_rule(plan, self._spec), self._index.tree, record

    def end(self, rule: Rule, record: Record, steps: int, failed: bool, terminal: bool) -> Episode:
        """Close an episode in which `decide` was called for `steps` steps."""
        if rule.grow:
            self._index.remove_rows(len(rule.states) + np.flatnonzero(record.cases[:steps] < 0))
        arrays = (record.observations[: steps + 1], *(array[:steps] for array in record[1:]))
        if 2 * steps < self._spec.horizon:  # a learner that keeps it should not pin the unused part
            arrays = tuple(array.copy() for array in arrays)
        tensors = dict(zip(Record._fields, map(torch.from_numpy, arrays), strict=True))
        return Episode(**tensors, failed=failed, terminal=terminal)
