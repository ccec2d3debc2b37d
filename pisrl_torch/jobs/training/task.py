"""What all runs of a job share."""

import math
import pkgutil
from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any

from pisrl_torch.config.algorithms import PlusOptions
from pisrl_torch.config.options import is_own
from pisrl_torch.config.retune import RetuneOptions
from pisrl_torch.config.training import CORRECTION_BOUNDS, Config
from pisrl_torch.control.blocks import Blocks
from pisrl_torch.control.tuning import Controller
from pisrl_torch.errors import PisrlError
from pisrl_torch.improve.rehearsal.tracking import named_pairs
from pisrl_torch.jobs.training.budget import Budget
from pisrl_torch.jobs.training.own_learner import check_class
from pisrl_torch.learning.base import Demonstrations, Learner, Setup
from pisrl_torch.plants.base import Defaults, Spec
from pisrl_torch.policy.definition import Bounds, Kind, Policy


@dataclass(frozen=True)
class Task:
    """The system, settings and inputs of a job. It is rebuilt on a resume, and never stored."""

    spec: Spec
    defaults: Defaults
    config: Config
    demos: Demonstrations | None = None
    start: Policy | None = None
    continuous: bool = False  # the plant runs on between episodes
    tunable: Controller | None = None  # the teacher's gains

    def __post_init__(self) -> None:
        self.budget.check()
        for key in CORRECTION_BOUNDS:
            self._for_each_action(key)
        self.tracks  # noqa: B018  (checks the names)
        if self.retunes:
            self._check_retuning()

    @cached_property
    def budget(self) -> Budget:
        return Budget(self.config, self.spec.horizon, self.defaults.cheap_steps, few=self.retunes)

    @cached_property
    def tracks(self) -> Any:
        """The (value, set-point) positions that the user named, if any."""
        options = self.config.algorithm
        return named_pairs(self.spec, options.track) if isinstance(options, PlusOptions) else None

    @property
    def episodes(self) -> int:
        """The most episodes of improvement. A budget in steps replaces the domain's default."""
        if self.config.episodes is not None:
            return self.config.episodes
        return self.config.steps or self.defaults.episodes

    @property
    def bounds(self) -> Bounds | None:
        if self.config.max_correction is None and self.config.max_correction_rate is None:
            return None
        return Bounds(*map(self._for_each_action, CORRECTION_BOUNDS))

    def bounded(self, policy: Policy) -> Policy:
        """`policy` within the user's bounds on the correction."""
        if (bounds := self.bounds) is None or policy.kind == Kind.TEACHER:
            return policy
        if policy.kind == Kind.RETUNED and policy.tuning is not None:
            policy = replace(policy, tuning=replace(policy.tuning, bounds=astuple(bounds)))
        return replace(policy, bounds=bounds)

    @property
    def should_retune_first(self) -> bool:
        return isinstance(self.config.algorithm, PlusOptions) and isinstance(self.tunable, Blocks)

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

    @property
    def retunes(self) -> bool:
        return isinstance(self.config.algorithm, RetuneOptions)

    def _check_retuning(self) -> None:
        if self.tunable is None:
            raise PisrlError(
                "algorithm=retune needs to know the teacher's gains. Give a PID by its gains, as "
                "in domain.teacher.kp=0.6 domain.teacher.ki=0.02, or name the attributes of your "
                "controller that may be tuned, as in domain.gains=[kp,inner.ki]. LiveJob takes "
                "them as teacher= and gains=."
            )
        if self.start is not None or self.demos is not None:
            raise PisrlError(
                "algorithm=retune starts from the teacher's gains, and takes neither start_from "
                "nor demos. Leave them out. pisrl-tune proposes gains from a log."
            )

    def _for_each_action(self, key: str) -> tuple[float, ...]:
        given, actions = getattr(self.config, key), self.spec.action_size
        bounds = given if isinstance(given, tuple) else (given,) * actions
        if len(bounds) != actions:
            raise PisrlError(
                f"{key} has {len(bounds)} values, but this system has {actions} "
                f"action{'s' * (actions > 1)}. Give one for each action, or one number for all."
            )
        return tuple(math.inf if bound is None else float(bound) for bound in bounds)
