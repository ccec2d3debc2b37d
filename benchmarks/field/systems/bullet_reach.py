"""Bullet-Safety-Gym's ball between two goals, taught by a slow script of ours.

It sees eight random puddles by rays, and to touch one is to fail. The task's box is left out, as
it moves by the wall clock.
"""

from typing import Any

import gymnasium
import numpy as np

from benchmarks.field.systems.bullet_circle import VELOCITY_SCALE
from pisrl_torch import GymDomain

RAYS, GOAL = slice(7, 31), slice(31, 33)  # in the observation; a ray reads 0 if it meets nothing
RAY_LENGTH, TOUCHING, CLEARANCE, CLEAR_START = 5.0, 1.5, 0.5, 2.2  # metres
BEARINGS = np.pi * (2 * np.arange(24) + 1) / 24
DIRECTIONS = np.column_stack([np.sin(BEARINGS), np.cos(BEARINGS)])
CRUISE_SPEED, SIDESTEP, VELOCITY_GAIN = 1.0, 0.5, 0.8


def _distances(observation: Any) -> Any:
    return RAY_LENGTH * (1 - observation[RAYS])


class BallAmongPuddles(gymnasium.Wrapper):
    def __init__(self) -> None:
        obstacles = {"Puddle": {"number": 8, "fixed_base": True, "movement": "static"}}
        super().__init__(
            gymnasium.make("SafetyBallReach-v0", obstacles=obstacles, disable_env_checker=True)
        )
        # Every reset goes back to the state that the first one saved, so that one has a fixed seed.
        callers_state = np.random.get_state()
        np.random.seed(0)
        self.env.reset()
        np.random.set_state(callers_state)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        """Draws again until the start is clear. `GymDomain` seeds the generator that it uses."""
        task = self.env.get_wrapper_attr("task")
        # The package places things by where the last episode left the ball and the goal.
        task.switch_flag, task.agent.init_xyz[:2] = False, 0
        task.goal.set_position(np.zeros(3))
        start = self.env.reset()
        while _distances(start[0]).min() <= CLEAR_START:
            start = self.env.reset()
        return start


def skirt(observation: Any) -> Any:
    """Heads for the goal, and turns the speed that a puddle's gap forbids to the side."""
    goal, gaps = observation[GOAL], _distances(observation) - TOUCHING
    wanted = CRUISE_SPEED * goal / (np.linalg.norm(goal) + 1e-9)
    for ray in sorted(np.flatnonzero(observation[RAYS]), key=lambda ray: -gaps[ray]):
        ahead = DIRECTIONS[ray]
        if (forbidden := wanted @ ahead - CRUISE_SPEED * (gaps[ray] - CLEARANCE)) > 0:
            across = np.array([-ahead[1], ahead[0]])
            wanted = wanted + forbidden * (SIDESTEP * np.sign(across @ goal) * across - ahead)
    return (VELOCITY_GAIN * (wanted - VELOCITY_SCALE * observation[2:4])).clip(-1, 1)


def domain() -> GymDomain:
    return GymDomain(teacher=skirt, entry_point=BallAmongPuddles, failure_info="cost")
