"""Gymnasium's two-legged walker, taught by the walking heuristic that comes with it."""

from typing import Any

from gymnasium.envs.box2d.bipedal_walker import BipedalWalkerHeuristics

from pisrl_torch import GymDomain

FALL = -100  # the reward of a fall; arriving at the far end terminates too


class Gait:
    def reset(self) -> None:
        self._heuristic = BipedalWalkerHeuristics()

    def act(self, observation: Any) -> Any:
        return self._heuristic.step_heuristic(observation)


def fell(observation: Any, reward: float, terminated: bool, info: dict[str, Any]) -> bool:
    return terminated and reward <= FALL


def domain() -> GymDomain:
    return GymDomain("BipedalWalker-v3", Gait, failure=fell)
