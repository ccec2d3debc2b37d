"""Parking a car that moves at constant speed: the paper's section 4.1, in a layout of our own."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.config.checks import check_choice
from pisrl_torch.plants.base import Defaults, Spec
from pisrl_torch.plants.equations import Components, EquationDomain, Equations, Outcome
from pisrl_torch.plants.scalar import portable


class Box(NamedTuple):
    """An upright rectangle, in metres."""

    left: float
    bottom: float
    right: float
    top: float


Lane = tuple[tuple[float, float], ...]  # its corners

HORIZON = 150
CAR_LENGTH = 4.0
CAR_WIDTH = 1.8
STRIDE = 1.0 * 0.5  # speed times time step
MAX_STEERING = 0.78
START = (4.0, 4.0, 0.26)
GOAL = (22.5, 13.5)
STEP_REWARD = -0.1
COLLISION_REWARD = -1.0
PARKING_REWARD = 10.0
REWARD_NOISE_STD = 0.1

AREA = Box(0.0, 0.0, 25.5, 20.0)  # the outer walls
GARAGE = Box(19.5, 11.75, 25.5, 15.25)  # centred on GOAL and open to the left
WALLS = (  # the building below and above the garage
    Box(GARAGE.left, AREA.bottom, AREA.right, GARAGE.bottom),
    Box(GARAGE.left, GARAGE.top, AREA.right, AREA.top),
)
OBSTACLE = Box(10.5, 9.0, 13.5, 11.0)
# Scales any distance in the area to [0, 1], as the parking reward needs.
AREA_DIAGONAL = math.hypot(AREA.right - AREA.left, AREA.top - AREA.bottom)

# The teacher keeps well clear of the obstacle, along the upper route.
TEACHER_LANE = ((4.0, 4.0), (6.0, 5.5), (7.0, 13.0), (10.0, 15.5), (16.5, 13.5), (30.0, 13.5))
TEACHER_LOOKAHEAD = 2.5
TEACHER_GAIN = 1.5
LOWER_LANE = ((4.0, 4.0), (12.0, 6.0), (15.5, 8.0), (16.3, 12.0), (18.0, 13.5), (30.0, 13.5))
# The lower lane is taken once a point ahead of the car lies right of the fork, and below a line.
FORK, FORK_SLOPE, FORK_LOOKAHEAD = (9.0, 8.0), 0.6, 2.0

# A state, which is also the observation, is the car's centre x, y and its heading.


@portable
def _reach(cosine: Tensor, sine: Tensor) -> Components:
    """How far the car's rectangle extends from its centre, along x and along y."""
    return (
        (CAR_LENGTH * abs(cosine) + CAR_WIDTH * abs(sine)) / 2,
        (CAR_LENGTH * abs(sine) + CAR_WIDTH * abs(cosine)) / 2,
    )


@portable
def inside(box: Box, x: Tensor, y: Tensor, cosine: Tensor, sine: Tensor) -> Tensor:
    """Whether the whole car lies in `box`."""
    reach_x, reach_y = _reach(cosine, sine)
    return (
        (x - reach_x >= box.left)
        & (x + reach_x <= box.right)
        & (y - reach_y >= box.bottom)
        & (y + reach_y <= box.top)
    )


@portable
def overlaps(box: Box, x: Tensor, y: Tensor, cosine: Tensor, sine: Tensor) -> Tensor:
    """Whether the car meets `box`: they do unless one of their four axes separates them."""
    reach_x, reach_y = _reach(cosine, sine)
    half_x, half_y = (box.right - box.left) / 2, (box.top - box.bottom) / 2
    dx, dy = box.left + half_x - x, box.bottom + half_y - y
    box_along = half_x * abs(cosine) + half_y * abs(sine)
    box_across = half_x * abs(sine) + half_y * abs(cosine)
    return (
        (abs(dx) < reach_x + half_x)
        & (abs(dy) < reach_y + half_y)
        & (abs(dx * cosine + dy * sine) < CAR_LENGTH / 2 + box_along)
        & (abs(dy * cosine - dx * sine) < CAR_WIDTH / 2 + box_across)
    )


@portable
def start(uniform: Components) -> Components:
    zero = torch.zeros_like(uniform[0])
    return (zero + START[0], zero + START[1], zero + START[2])


@portable
def observe(state: Components) -> Components:
    return state


@portable
def step(state: Components, action: Components, noise: Components, given: Components) -> Outcome:
    """Equations 8 to 10."""
    x, y, heading = state
    steering = MAX_STEERING * torch.clamp(action[0] + noise[0], -1.0, 1.0)
    heading = heading + STRIDE / (CAR_LENGTH / 2) * torch.tan(steering)
    cosine, sine = torch.cos(heading), torch.sin(heading)
    x, y = x + STRIDE * cosine, y + STRIDE * sine

    collided = (
        ~inside(AREA, x, y, cosine, sine)
        | overlaps(OBSTACLE, x, y, cosine, sine)
        | overlaps(WALLS[0], x, y, cosine, sine)
        | overlaps(WALLS[1], x, y, cosine, sine)
    )
    parked = inside(GARAGE, x, y, cosine, sine) & ~collided
    miss = torch.sqrt((x - GOAL[0]) ** 2 + (y - GOAL[1]) ** 2)
    reward = torch.where(parked, PARKING_REWARD * (1 - miss / AREA_DIAGONAL), STEP_REWARD)
    reward = torch.where(collided, COLLISION_REWARD, reward)
    return (x, y, heading), reward + noise[1], collided, parked


@portable
def _lane_leg(lane: Lane, leg: int) -> tuple[float, float, float]:
    """The direction x, y and the length of one straight leg of a lane."""
    dx = lane[leg + 1][0] - lane[leg][0]
    dy = lane[leg + 1][1] - lane[leg][1]
    length = math.hypot(dx, dy)
    return dx / length, dy / length, length


@portable
def _lane_progress(lane: Lane, x: Tensor, y: Tensor) -> Tensor:
    """How far along the lane its nearest point lies."""
    progress = torch.zeros_like(x)
    nearest = progress + math.inf
    before = 0.0
    for leg in range(len(lane) - 1):
        east, north, length = _lane_leg(lane, leg)
        dx, dy = x - lane[leg][0], y - lane[leg][1]
        along = torch.clamp(dx * east + dy * north, 0.0, length)
        squared_distance = (dx - along * east) ** 2 + (dy - along * north) ** 2
        progress = torch.where(squared_distance < nearest, before + along, progress)
        nearest = torch.minimum(nearest, squared_distance)
        before += length
    return progress


@portable
def _follow(lane: Lane, x: Tensor, y: Tensor, heading: Tensor) -> Tensor:
    """Steers towards a point a little further along `lane`."""
    remaining = _lane_progress(lane, x, y) + TEACHER_LOOKAHEAD
    dx, dy = lane[0][0] - x, lane[0][1] - y
    for leg in range(len(lane) - 1):
        east, north, length = _lane_leg(lane, leg)
        along = torch.clamp(remaining, 0.0, length)
        dx, dy, remaining = dx + along * east, dy + along * north, remaining - length
    cosine, sine = torch.cos(heading), torch.sin(heading)
    bearing = torch.atan2(dy * cosine - dx * sine, dx * cosine + dy * sine)
    return torch.clamp(TEACHER_GAIN * bearing, -1.0, 1.0)


@portable
def teacher(observation: Components) -> Components:
    x, y, heading = observation
    return (_follow(TEACHER_LANE, x, y, heading),)


@portable
def two_sided_teacher(observation: Components) -> Components:
    """Keeps to the upper lane, unless the car is too far on its way below the obstacle."""
    x, y, heading = observation
    ahead_x = x + FORK_LOOKAHEAD * torch.cos(heading)
    ahead_y = y + FORK_LOOKAHEAD * torch.sin(heading)
    below = (ahead_x > FORK[0]) & (ahead_y < FORK[1] + FORK_SLOPE * (ahead_x - FORK[0]))
    below = below & (y < OBSTACLE.top + CAR_WIDTH / 2)
    upper, lower = _follow(TEACHER_LANE, x, y, heading), _follow(LOWER_LANE, x, y, heading)
    return (torch.where(below, lower, upper),)


TEACHERS = {"upper": teacher, "both": two_sided_teacher}


def make(noise: float = 1.0, action_noise: float = 0.1, lanes: str = "upper") -> EquationDomain:
    """`action_noise` is the steering noise's standard deviation, before `noise` scales it.

    `lanes` says on which sides of the obstacle the teacher can recover: upper, or both.
    """
    check_choice("domain.lanes", lanes, TEACHERS)
    return EquationDomain(
        name="car_parking",
        spec=Spec(3, (-1.0,), (1.0,), HORIZON),
        equations=Equations(start, observe, step, TEACHERS[lanes]),
        noise_std=(noise * action_noise, noise * REWARD_NOISE_STD),
        schedule=np.zeros((HORIZON, 1)),
        defaults=Defaults(sigma=9e-2, theta=0.2, eta=500, episodes=1000, cheap_steps=True),
    )
