"""Meta-World's arm pushing a puck, taught by the package's script. Nothing counts as failure."""

import warnings
from typing import Any

import gymnasium
from metaworld.policies import SawyerPushV3Policy

from benchmarks.field.systems.shortcuts import skip_contact_search
from pisrl_torch import GymDomain

warnings.filterwarnings("ignore", message=".*Constant.*may be too high.*")


def make_env() -> gymnasium.Env[Any, Any]:
    env = gymnasium.make("Meta-World/MT1", env_name="push-v3", seed=0, disable_env_checker=True)
    skip_contact_search(env.unwrapped)
    return env


def domain() -> GymDomain:
    return GymDomain(teacher=SawyerPushV3Policy, entry_point=make_env)
