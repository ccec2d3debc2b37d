"""A day of one of simglucose's patients, taught by its basal-bolus controller.

The reward is minus the package's risk index, since its own reward, the change in risk, adds up to
nearly nothing. The package terminates at an extreme glucose level, which is the failure.
"""

from functools import cache
from types import SimpleNamespace
from typing import Any

import gymnasium
import numpy as np
from simglucose.controller.basal_bolus_ctrller import BBController
from simglucose.envs import T1DSimGymnaisumEnv

from benchmarks.field.systems.shortcuts import compile_patient
from pisrl_torch import GymDomain

PATIENT = "adolescent#002"
MINUTES = 3  # a step
CONTROLLER = BBController()


class Patient(gymnasium.Env[Any, Any]):
    """Observes glucose, its change in the last step, and the announced meal."""

    def __init__(self) -> None:
        self._simulator = T1DSimGymnaisumEnv(patient_name=PATIENT)
        self.action_space = self._simulator.action_space
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (3,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self._simulator.env._seed(seed)  # its reset() does not pass the seed on
        (self._glucose,), _ = self._simulator.reset(seed=seed)
        compile_patient(self._simulator.env)
        return np.array([self._glucose, 0, 0], np.float32), {}

    def step(self, action: Any) -> Any:
        (glucose,), _, terminated, truncated, info = self._simulator.step(float(action[0]))
        observation = np.array([glucose, glucose - self._glucose, info["meal"]], np.float32)
        self._glucose = glucose
        return observation, -info["risk"], terminated, truncated, info


def _dose(glucose: float, meal: float) -> float:
    reading = SimpleNamespace(CGM=glucose)
    dose = CONTROLLER.policy(
        reading, 0, False, patient_name=PATIENT, meal=meal, sample_time=MINUTES
    )
    return dose.basal + dose.bolus


@cache
def _basal() -> float:
    """Between meals the dose does not depend on glucose, and the controller is slow to ask."""
    return _dose(140, 0)


def basal_bolus(observation: Any) -> Any:
    glucose, _, meal = observation
    return np.array([_dose(glucose, meal) if meal > 0 else _basal()])


def domain() -> GymDomain:
    return GymDomain(teacher=basal_bolus, entry_point=Patient, max_steps=24 * 60 // MINUTES)
