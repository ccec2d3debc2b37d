"""Which of its updates `pisrl_plus` learns with."""

from typing import cast

from pisrl_torch.config.algorithms import PlusOptions
from pisrl_torch.config.training import Config
from pisrl_torch.improve.gradient.learner import Plus
from pisrl_torch.improve.rehearsal.learner import Rehearser
from pisrl_torch.improve.rehearsal.settings import MOST_OBSERVATIONS
from pisrl_torch.improve.replay.learner import Replay
from pisrl_torch.learning.base import Learner, Setup
from pisrl_torch.plants.base import Defaults, Spec
from pisrl_torch.policy.definition import Kind, Policy

PLENTY = 500_000  # steps; from here on, replay would take minutes where playing takes a second


def uses_replay(config: Config, defaults: Defaults, start: Policy | None) -> bool:
    options = cast(PlusOptions, config.algorithm)
    if options.update != "auto":
        return options.update != "gradient"
    if start is not None and start.kind in (Kind.CORRECTION, Kind.DEEP_CORRECTION):
        return start.kind == Kind.DEEP_CORRECTION
    plenty = defaults.cheap_steps and (config.steps or PLENTY) >= PLENTY
    return options.units == "auto" and not plenty


def rehearses(config: Config, defaults: Defaults, start: Policy | None, spec: Spec) -> bool:
    wanted = cast(PlusOptions, config.algorithm).update != "replay"
    fits = spec.observation_size <= MOST_OBSERVATIONS
    return wanted and fits and uses_replay(config, defaults, start)


def make_plus(setup: Setup) -> Learner:
    if rehearses(setup.config, setup.defaults, setup.start, setup.spec):
        return Rehearser(setup)
    return Replay(setup) if uses_replay(setup.config, setup.defaults, setup.start) else Plus(setup)
