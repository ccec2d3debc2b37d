"""Improve on a simple swing-up controller for Pendulum-v1.

    python examples/pendulum.py
    pisrl-train domain=gym domain.id=Pendulum-v1 domain.teacher=examples/pendulum.py:act \\
        algorithm=pisrl_plus steps=10000 runs=1
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

import pisrl_torch
from pisrl_torch import GymDomain

GRAVITY = 15.0  # the angular acceleration of the rod when it is level
MAX_TORQUE = 2.0
STIFFNESS, DAMPING, PUMPING = 10.0, 2.0, 0.2


def act(observation: NDArray[np.float32]) -> NDArray[np.float64]:
    """Pump in the energy that it takes to stand upright, then catch the rod with a PD law."""
    cos, sin, speed = observation.tolist()
    if cos > 0.85:
        torque = -STIFFNESS * math.atan2(sin, cos) - DAMPING * speed
    else:
        missing_energy = GRAVITY * (1.0 - cos) - 0.5 * speed**2
        torque = PUMPING * missing_energy * speed
    return np.array([min(max(torque, -MAX_TORQUE), MAX_TORQUE)])


def domain() -> GymDomain:
    return GymDomain("Pendulum-v1", act)


def main(
    output: str = "outputs/pendulum", steps: int = 10_000, runs: int = 1, **settings: Any
) -> None:
    """`settings` are other fields of `Config`."""
    config = pisrl_torch.Config(
        algorithm=pisrl_torch.PlusOptions(), steps=steps, runs=runs, **settings
    )
    print(pisrl_torch.train(domain(), config, output=output))


if __name__ == "__main__":
    main()
