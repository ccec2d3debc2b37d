"""Improve on Gymnasium's own landing heuristic. Needs gymnasium[box2d].

    python examples/lunar_lander.py
    pisrl-train domain=gym domain.id=LunarLanderContinuous-v3 algorithm=pisrl_plus \\
        domain.teacher=examples/lunar_lander.py:act steps=20000 runs=1 \\
        domain.failure=examples/lunar_lander.py:crashed
"""

from types import SimpleNamespace
from typing import Any

import numpy as np
from gymnasium.envs.box2d.lunar_lander import heuristic
from numpy.typing import NDArray

import pisrl_torch
from pisrl_torch import GymDomain

# All that the heuristic asks of its environment.
CONTINUOUS = SimpleNamespace(unwrapped=SimpleNamespace(continuous=True))


def act(observation: NDArray[np.float32]) -> NDArray[np.float64]:
    return heuristic(CONTINUOUS, observation)


def crashed(observation: Any, reward: float, terminated: bool, info: dict[str, Any]) -> bool:
    """A landing terminates too, with +100. Hitting the ground or leaving the screen gives -100."""
    return terminated and reward < 0


def domain() -> GymDomain:
    return GymDomain("LunarLanderContinuous-v3", act, failure=crashed)


def main(
    output: str = "outputs/lunar_lander", steps: int = 20_000, runs: int = 1, **settings: Any
) -> None:
    """`settings` are other fields of `Config`."""
    config = pisrl_torch.Config(
        algorithm=pisrl_torch.PlusOptions(), steps=steps, runs=runs, **settings
    )
    print(pisrl_torch.train(domain(), config, output=output))


if __name__ == "__main__":
    main()
