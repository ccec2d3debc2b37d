"""Which of its two updates `pisrl_plus` learns with."""

from typing import cast

from pisrl_torch.config.algorithms import PlusOptions
from pisrl_torch.config.training import Config
from pisrl_torch.improve.gradient.learner import Plus
from pisrl_torch.improve.rehearsal.learner import Rehearser
from pisrl_torch.improve.rehearsal.settings import MOST_OBSERVATIONS
from pisrl_torch.improve.replay.learner import Replay
from pisrl_torch.learning.base import Learner, Setup
from pisrl_torch.plants.base import Defaults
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


def make_plus(setup: Setup) -> Learner:
    if not uses_replay(setup.config, setup.defaults, setup.start):
        return Plus(setup)
    alone = cast(PlusOptions, setup.config.algorithm).update == "replay"
    return (
        Replay(setup)
        if alone or setup.spec.observation_size > MOST_OBSERVATIONS
        else Rehearser(setup)
    )
