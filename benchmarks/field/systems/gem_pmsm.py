"""Current control of gym-electric-motor's synchronous motor, taught by its self-tuning PI.

The package terminates at a current limit, which is the failure.
"""

import sys
from typing import Any
from unittest.mock import MagicMock

import gym_electric_motor
import gymnasium

from pisrl_torch import GymDomain

# gem_controllers imports a library for drawing diagrams that it does not install.
for module in ("", ".components", ".predefined_components"):
    sys.modules.setdefault(f"control_block_diagram{module}", MagicMock())

from gem_controllers import GemController  # noqa: E402

MOTOR = "Cont-CC-PMSM-v0"
STATE_SIZE = 14  # the two reference currents follow


def make_env() -> gymnasium.Env[Any, Any]:
    motor = gym_electric_motor.make(MOTOR, visualization=(), disable_env_checker=True)
    return gymnasium.wrappers.FlattenObservation(motor)


class CurrentPI:
    def __init__(self) -> None:
        motor = make_env().unwrapped  # the tuner reads its parameters
        self._pi = GemController.make(motor, MOTOR, block_diagram=False, plot_references=False)

    def reset(self) -> None:
        self._pi.reset()

    def act(self, observation: Any) -> Any:
        return self._pi.control(observation[:STATE_SIZE], observation[STATE_SIZE:])


def domain() -> GymDomain:
    return GymDomain(teacher=CurrentPI, entry_point=make_env, max_steps=200)
