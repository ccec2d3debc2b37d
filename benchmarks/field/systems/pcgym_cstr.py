"""A step in the set-point of PC-Gym's stirred reactor, taught by a slow PI of ours."""

import warnings
from typing import Any

import gymnasium
import numpy as np
import pcgym

from benchmarks.field.systems.shortcuts import keep_integrator
from pisrl_torch import GymDomain

warnings.filterwarnings("ignore", message=".*precision lowered by casting.*")  # at every reset

SAMPLES = 100
KP, KI = 10, 3
HOTTEST = 335  # kelvin; the limit is ours
# Concentration, temperature and set-point are each observed from -1 to 1 between these.
LOW, HIGH = np.array([0.7, 300, 0.8]), np.array([1, 350, 0.9])


class Reactor(pcgym.make_env):
    def reset(self, **keywords: Any) -> Any:
        start = super().reset(**keywords)
        keep_integrator(self)
        return start


def make_env() -> gymnasium.Env[Any, Any]:
    return Reactor(
        {
            "model": "cstr",
            "N": SAMPLES,
            "tsim": 25,
            "x0": np.array([0.8, 330, 0.8]),
            "SP": {"Ca": np.repeat([0.85, 0.9], SAMPLES // 2).tolist()},
            "r_scale": {"Ca": 1e3},
            "o_space": {"low": LOW, "high": HIGH},
            "a_space": {"low": np.array([295.0]), "high": np.array([302.0])},
            "normalise_o": True,
            "normalise_a": True,
        }
    )


def _in_units(observation: Any) -> Any:
    return (LOW + HIGH) / 2 + (HIGH - LOW) / 2 * observation


class JacketPI:
    """A warmer jacket speeds the reaction, and so lowers the concentration."""

    def reset(self) -> None:
        self._integral = 0.0

    def act(self, observation: Any) -> Any:
        concentration, _, set_point = _in_units(observation)
        error = concentration - set_point
        self._integral = min(max(self._integral + KI * error, -1.0), 1.0)
        return np.array([KP * error + self._integral])


def overheated(observation: Any, reward: float, terminated: bool, info: dict[str, Any]) -> bool:
    return _in_units(observation)[1] > HOTTEST


def domain() -> GymDomain:
    return GymDomain(
        teacher=JacketPI, entry_point=make_env, max_steps=SAMPLES - 1, failure=overheated
    )
