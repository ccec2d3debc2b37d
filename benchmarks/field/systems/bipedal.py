"""Gymnasium's two-legged walker, taught by the walking heuristic that comes with it."""

from gymnasium.envs.box2d.bipedal_walker import BipedalWalkerHeuristics

from pisrl_torch import GymDomain

FALL = -100  # the reward of a fall; arriving at the far end terminates too


def domain() -> GymDomain:
    return GymDomain("BipedalWalker-v3", BipedalWalkerHeuristics, failure_reward=FALL)
