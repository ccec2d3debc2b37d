"""A day of one of simglucose's patients, taught by its basal-bolus controller.

The reward is minus the package's risk index, since its own reward, the change in risk, adds up to
nearly nothing. The package terminates at an extreme glucose level, which is the failure.
"""

from types import SimpleNamespace
from typing import Any

import gymnasium
import numpy as np
from simglucose.controller.basal_bolus_ctrller import BBController
from simglucose.envs import T1DSimGymnaisumEnv

from benchmarks.field.systems.shortcuts import compile_patient
from pisrl_torch import GymDomain

STEPS_A_DAY = 480
BASAL_FACTOR = BOLUS_FACTOR = 1.0  # on the package's doses


class Patient(T1DSimGymnaisumEnv):
    """Observes glucose and its change in the last step."""

    def __init__(self) -> None:
        super().__init__(patient_name="adolescent#002")
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,))

    def reset(self, seed: int | None = None, options: Any = None) -> Any:
        self.env._seed(seed)  # the package's reset() does not pass the seed on
        (self._glucose,), info = super().reset(seed=seed)
        compile_patient(self.env)
        return np.array([self._glucose, 0], np.float32), info

    def step(self, action: Any) -> Any:
        (glucose,), _, terminated, truncated, info = super().step(float(action[0]))
        change, self._glucose = glucose - self._glucose, glucose
        return np.array([glucose, change]), -info["risk"], terminated, truncated, info

    def close(self) -> None:
        """The package's close() raises an error."""


class BasalBolus(BBController):
    def act(self, observation: Any, info: dict[str, Any]) -> float:
        told = {key: info[key] for key in ("patient_name", "meal", "sample_time")}
        dose = self.policy(SimpleNamespace(CGM=observation[0]), 0, False, **told)
        return BASAL_FACTOR * dose.basal + BOLUS_FACTOR * dose.bolus


class QuickBasalBolus(BasalBolus):
    """Between meals the dose is always the same, and the controller is slow to ask."""

    _basal: float | None = None

    def reset(self) -> None:
        self._basal = None

    def act(self, observation: Any, info: dict[str, Any]) -> float:
        if info["meal"] > 0:
            return super().act(observation, info)
        self._basal = self._basal or super().act(observation, info)
        return self._basal


def domain() -> GymDomain:
    return GymDomain(
        teacher=QuickBasalBolus, entry_point=Patient, observe_info=["meal"], max_steps=STEPS_A_DAY
    )
