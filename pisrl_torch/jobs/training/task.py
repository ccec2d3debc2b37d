"""What all runs of a job share."""

import math
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from pisrl_torch.config.algorithms import PlusOptions
from pisrl_torch.config.own_options import is_own
from pisrl_torch.config.training import CORRECTION_BOUNDS, Config
from pisrl_torch.errors import PisrlError
from pisrl_torch.improve.rehearsal.tracking import named_pairs
from pisrl_torch.jobs.training.budget import Budget
from pisrl_torch.jobs.training.own_learner import check_class
from pisrl_torch.learning.base import Demonstrations, Learner, Setup
from pisrl_torch.plants.base import Defaults, Spec
from pisrl_torch.policy.definition import Bounds, Kind, Policy


@dataclass(frozen=True)
class Task:
    """It is made anew on a resume, not stored."""

    spec: Spec
    defaults: Defaults
    config: Config
    demos: Demonstrations | None = None
    start: Policy | None = None
    continuous: bool = False  # the plant runs on between episodes

    def __post_init__(self) -> None:
        self.budget.check()
        for key in CORRECTION_BOUNDS:
            self._for_each_action(key)
        if isinstance(self.config.algorithm, PlusOptions):
            named_pairs(self.spec, self.config.algorithm.track)

    @cached_property
    def budget(self) -> Budget:
        return Budget(self.config, self.spec.horizon, self.defaults.cheap_steps)

    @property
    def episodes(self) -> int:
        """The most episodes of improvement. A budget in steps replaces the domain's default."""
        if self.config.episodes is not None:
            return self.config.episodes
        return self.config.steps or self.defaults.episodes

    def bounded(self, policy: Policy) -> Policy:
        """`policy` within the user's bounds on the correction."""
        unbounded = self.config.max_correction is None and self.config.max_correction_rate is None
        if unbounded or policy.kind == Kind.TEACHER:
            return policy
        return replace(policy, bounds=Bounds(*map(self._for_each_action, CORRECTION_BOUNDS)))

    def learner_class(self) -> Callable[[Setup], Learner]:
        learner = type(self.config.algorithm).learner
        found = pkgutil.resolve_name(learner) if isinstance(learner, str) else learner
        if self.has_own_learner:
            check_class(found)
        return found

    @property
    def has_own_learner(self) -> bool:
        """Whether the algorithm is the user's."""
        return is_own(type(self.config.algorithm))

    def _for_each_action(self, key: str) -> tuple[float, ...]:
        given, actions = getattr(self.config, key), self.spec.action_size
        bounds = given if isinstance(given, tuple) else (given,) * actions
        if len(bounds) != actions:
            raise PisrlError(
                f"{key} has {len(bounds)} values, but this system has {actions} "
                f"action{'s' * (actions > 1)}. Give one for each action, or one number for all."
            )
        return tuple(math.inf if bound is None else float(bound) for bound in bounds)
