"""Which update `pisrl_plus` starts with."""

from typing import cast

from pisrl_torch.config.algorithms import PlusOptions
from pisrl_torch.config.training import Config
from pisrl_torch.improve.gradient.learner import GradientLearner
from pisrl_torch.improve.learner import ResidualLearner
from pisrl_torch.improve.settings import DEFAULTS, QUICK, Settings
from pisrl_torch.learning.base import Learner, Setup
from pisrl_torch.plants.base import Defaults, Spec
from pisrl_torch.policy.definition import Kind, Policy

MANY_STEPS = 500_000  # from here on, the other updates take minutes where playing takes a second


def first_update(config: Config, defaults: Defaults, start: Policy | None, spec: Spec) -> str:
    """`rehearsal`, `replay` or `gradient`."""
    options = cast(PlusOptions, config.algorithm)
    if options.update != "auto":
        return options.update
    if start is not None and start.kind in (Kind.CORRECTION, Kind.DEEP_CORRECTION):
        on_policy = start.kind == Kind.CORRECTION
    else:
        many = defaults.cheap_steps and (config.steps or MANY_STEPS) >= MANY_STEPS
        on_policy = many or options.units != "auto"
    if on_policy:
        return "gradient"
    return "rehearsal" if spec.observation_size <= DEFAULTS.rehearsal.max_observations else "replay"


def make_plus(setup: Setup, settings: Settings | None = None) -> Learner:
    settings = settings or (QUICK if cast(PlusOptions, setup.config.algorithm).quick else DEFAULTS)
    update = first_update(setup.config, setup.defaults, setup.start, setup.spec)
    if update == "gradient":
        return GradientLearner(setup, settings.gradient)
    return ResidualLearner(setup, settings, rehearses=update == "rehearsal")
