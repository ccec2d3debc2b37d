"""Dynamic programming for the car, over a fine grid of poses and under the steering noise."""

from typing import Literal

import torch
from torch import Tensor

from pisrl_torch.paper.domains import car_parking
from pisrl_torch.paper.domains.car_parking import COLLISION_REWARD, GOAL, OBSTACLE, START
from pisrl_torch.plants.equations import EquationDomain

CELL = 0.05
XS = torch.arange(START[0], GOAL[0] + 1.0, CELL, dtype=torch.float64)
YS = torch.arange(3.0, 16.0, CELL, dtype=torch.float64)
# At these headings each step moves at least one cell to the right, so one sweep leftwards is exact.
HEADING_CELL = 0.02
HEADINGS = torch.arange(-0.5, 1.47, HEADING_CELL, dtype=torch.float64)
ACTIONS = torch.linspace(-1.0, 1.0, 41, dtype=torch.float64)
UNIT_NOISE = torch.linspace(-4.0, 4.0, 17, dtype=torch.float64)


def _locate(values: Tensor, grid: Tensor) -> tuple[Tensor, Tensor]:
    """The grid point below each value, and the way from it to the next as a fraction."""
    position = ((values - grid[0]) / (grid[1] - grid[0])).clamp(0, len(grid) - 1.000001)
    return position.long(), position.frac()


class Planner:
    """The controller with the highest expected return on one side of the obstacle."""

    def __init__(self, domain: EquationDomain, route: Literal["upper", "lower"]) -> None:
        self._route = route
        zero = torch.zeros((), dtype=torch.float64)
        noise = (domain.noise_std[0] * UNIT_NOISE, zero)
        # [action, noise]
        self._turns = car_parking.step((zero,) * 3, (ACTIONS[:, None],), noise, ())[0][2]
        self._chances = torch.softmax(-(UNIT_NOISE**2) / 2, dim=0)
        self._values = torch.full((len(XS), len(YS), len(HEADINGS)), COLLISION_REWARD)
        # [next heading, heading * action]
        steering = self._next_heading_chances(HEADINGS).flatten(0, 1).T.float()
        for column in reversed(range(len(XS))):
            worth = self._worth_of_headings(XS[column].view(1), YS).float() @ steering
            self._values[column] = worth.view(len(YS), len(HEADINGS), len(ACTIONS)).amax(2)

    def __call__(self, observation: Tensor) -> Tensor:
        x, y, heading = observation.unbind(1)
        worth = self._next_heading_chances(heading) @ self._worth_of_headings(x, y)[:, :, None]
        return ACTIONS[worth.argmax(1)]

    def _next_heading_chances(self, heading: Tensor) -> Tensor:
        """[batch] to [batch, action, next heading]"""
        below, fraction = _locate(heading[:, None, None] + self._turns, HEADINGS)
        chances = torch.zeros(len(heading), len(ACTIONS), len(HEADINGS), dtype=torch.float64)
        chances.scatter_add_(2, below, self._chances * (1 - fraction))
        return chances.scatter_add_(2, below + 1, self._chances * fraction)

    def _worth_of_headings(self, x: Tensor, y: Tensor) -> Tensor:
        """[batch, heading]: the return from x, y [batch] if the next step takes that heading."""
        zero = torch.zeros((), dtype=torch.float64)
        pose = (x[:, None], y[:, None], HEADINGS)
        (x, y, _), reward, collided, parked = car_parking.step(pose, (zero,), (zero, zero), ())
        (i, right), (j, up) = _locate(x, XS), _locate(y, YS)
        k, values = torch.arange(len(HEADINGS)), self._values
        later = (1 - right) * ((1 - up) * values[i, j, k] + up * values[i, j + 1, k])
        later += right * ((1 - up) * values[i + 1, j, k] + up * values[i + 1, j + 1, k])
        worth = reward + torch.where(collided | parked, 0.0, later)

        beside = (x > OBSTACLE.left) & (x < OBSTACLE.right)
        wrong_side = y < OBSTACLE.top if self._route == "upper" else y > OBSTACLE.bottom
        off_grid = (k == 0) | (k == len(HEADINGS) - 1) | (y < YS[0]) | (y > YS[-1])
        return torch.where(beside & wrong_side | off_grid, COLLISION_REWARD, worth)
