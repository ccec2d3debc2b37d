"""Improve on a PD controller for MuJoCo's two-joint arm. Needs gymnasium[mujoco].

    python examples/reacher.py
    pisrl-train domain=gym domain.id=Reacher-v5 domain.teacher=examples/reacher.py:act \\
        algorithm=pisrl_plus steps=10000 runs=1
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

import pisrl_torch
from pisrl_torch import GymDomain

UPPER_ARM, FOREARM = 0.1, 0.11  # metres
STIFFNESS, DAMPING = 0.15, 0.04


def act(observation: NDArray[np.float64]) -> NDArray[np.float64]:
    """Pull each joint to the angle that puts the fingertip on the target."""
    cos0, cos1, sin0, sin1, x, y, speed0, speed1, _, _ = observation.tolist()
    bend = (x * x + y * y - UPPER_ARM**2 - FOREARM**2) / (2 * UPPER_ARM * FOREARM)
    elbow = math.acos(min(max(bend, -1.0), 1.0))
    lead = math.atan2(FOREARM * math.sin(elbow), UPPER_ARM + FOREARM * math.cos(elbow))
    shoulder_error = math.remainder(math.atan2(y, x) - lead - math.atan2(sin0, cos0), math.tau)
    elbow_error = min(elbow, 3.0) - math.atan2(sin1, cos1)  # the joint stops at 3 radians
    torques = (
        STIFFNESS * shoulder_error - DAMPING * speed0,
        STIFFNESS * elbow_error - DAMPING * speed1,
    )
    return np.array(torques).clip(-1.0, 1.0)


def domain() -> GymDomain:
    return GymDomain("Reacher-v5", act)


def main(
    output: str = "outputs/reacher", steps: int = 10_000, runs: int = 1, **settings: Any
) -> None:
    """`settings` are other fields of `Config`."""
    config = pisrl_torch.Config(
        algorithm=pisrl_torch.PlusOptions(), steps=steps, runs=runs, **settings
    )
    print(pisrl_torch.train(domain(), config, output=output))


if __name__ == "__main__":
    main()
