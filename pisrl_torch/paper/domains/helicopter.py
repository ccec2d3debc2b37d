"""Helicopter hovering, with the dynamics of the 2008 and 2009 RL Competitions."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pisrl_torch.errors import PisrlError
from pisrl_torch.paper.domains.winds import WINDS
from pisrl_torch.plants.base import Defaults, Spec
from pisrl_torch.plants.equations import Components, EquationDomain, Equations, Outcome
from pisrl_torch.plants.scalar import portable

HORIZON = 6000
SUBSTEPS = 10
DT = 0.01
MAX_SPEED = 5.0
MAX_OFFSET = 20.0
MAX_RATE = 12.566
MIN_QUATERNION_W = math.cos(math.radians(15))
CRASH_COST_PER_STEP = 1748.7800553
GUST_STD = (0.1941, 0.2975, 0.6058, 0.1508, 0.2492, 0.0734)

# A state is position (3), velocity (3), body rates (3), quaternion x, y, z, w and gusts (6).


@portable
def _rotation(x: Tensor, y: Tensor, z: Tensor, w: Tensor) -> Components:
    """The rows of the body-to-world rotation."""
    return (
        (1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)),
        (2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)),
        (2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)),
    )


@portable
def _to_body(rows: Components, axis: int, north: Tensor, east: Tensor, down: Tensor) -> Tensor:
    return rows[0][axis] * north + rows[1][axis] * east + rows[2][axis] * down


@portable
def _turn(quaternion: Components, p: Tensor, q: Tensor, r: Tensor) -> Components:
    """The attitude after one sub-step at body rates p, q, r."""
    x, y, z, w = quaternion
    # Series in the squared half angle: exact to 1e-12 within the rate limit, and safe at rest.
    half = (p * p + q * q + r * r) * (DT * DT / 4)
    sine = DT / 2 + half * (-DT / 12 + half * (DT / 240 - half * (DT / 10080)))
    dw = 1 + half * (-1 / 2 + half * (1 / 24 - half * (1 / 720)))
    dx, dy, dz = sine * p, sine * q, sine * r
    return (
        w * dx + x * dw + y * dz - z * dy,
        w * dy - x * dz + y * dw + z * dx,
        w * dz + x * dy - y * dx + z * dw,
        w * dw - x * dx - y * dy - z * dz,
    )


@portable
def _beyond(a: Tensor, b: Tensor, c: Tensor, limit: float) -> Tensor:
    return torch.maximum(torch.maximum(abs(a), abs(b)), abs(c)) > limit


@portable
def start(uniform: Components) -> Components:
    o = torch.zeros_like(uniform[0])
    return (o, o, o, o, o, o, o, o, o, o, o, o, o + 1.0, o, o, o, o, o, o)


@portable
def step(state: Components, action: Components, noise: Components, given: Components) -> Outcome:
    px, py, pz, vx, vy, vz, p, q, r, x, y, z, w = state[:13]
    gusts = (
        0.8 * state[13] + 0.4 * noise[0],
        0.8 * state[14] + 0.4 * noise[1],
        0.8 * state[15] + 0.4 * noise[2],
        0.8 * state[16] + 0.4 * noise[3],
        0.8 * state[17] + 0.4 * noise[4],
        0.8 * state[18] + 0.4 * noise[5],
    )
    side_push = gusts[1] - 0.54
    down_push = gusts[2] - 42.15 * action[3]
    roll_push = gusts[3] + 33.04 * action[0]
    pitch_push = gusts[4] - 33.32 * action[1]
    yaw_push = gusts[5] + 70.54 * action[2]
    never = w > math.inf
    crashed = never
    for j in range(SUBSTEPS):
        px, py, pz = px + DT * vx, py + DT * vy, pz + DT * vz
        rows = _rotation(x, y, z, w)
        air_x, air_y = vx + given[2 * j], vy + given[2 * j + 1]
        fx = gusts[0] - 0.18 * _to_body(rows, 0, air_x, air_y, vz)
        fy = side_push - 0.43 * _to_body(rows, 1, air_x, air_y, vz)
        fz = down_push - 0.49 * _to_body(rows, 2, vx, vy, vz)
        vx = vx + DT * (rows[0][0] * fx + rows[0][1] * fy + rows[0][2] * fz)
        vy = vy + DT * (rows[1][0] * fx + rows[1][1] * fy + rows[1][2] * fz)
        vz = vz + DT * (rows[2][0] * fx + rows[2][1] * fy + rows[2][2] * fz + 9.81)
        x, y, z, w = _turn((x, y, z, w), p, q, r)
        p = p + DT * (roll_push - 12.78 * p)
        q = q + DT * (pitch_push - 10.12 * q)
        r = r + DT * (yaw_push - 8.16 * r)
        crashed = (
            crashed
            | _beyond(vx, vy, vz, MAX_SPEED)
            | _beyond(px, py, pz, MAX_OFFSET)
            | _beyond(p, q, r, MAX_RATE)
            | (abs(w) < MIN_QUATERNION_W)
        )
    cost = px * px + py * py + pz * pz + vx * vx + vy * vy + vz * vz
    cost = cost + p * p + q * q + r * r + x * x + y * y + z * z
    reward = -torch.where(crashed, CRASH_COST_PER_STEP * given[2 * SUBSTEPS], cost)
    # Numba cannot unpack into a tuple display.
    return (px, py, pz, vx, vy, vz, p, q, r, x, y, z, w) + gusts, reward, crashed, never  # noqa: RUF005


@portable
def observe(state: Components) -> Components:
    px, py, pz, vx, vy, vz, p, q, r, x, y, z, w = state[:13]
    rows = _rotation(x, y, z, w)
    return (
        torch.clamp(_to_body(rows, 0, vx, vy, vz), -MAX_SPEED, MAX_SPEED),
        torch.clamp(_to_body(rows, 1, vx, vy, vz), -MAX_SPEED, MAX_SPEED),
        torch.clamp(_to_body(rows, 2, vx, vy, vz), -MAX_SPEED, MAX_SPEED),
        torch.clamp(_to_body(rows, 0, px, py, pz), -MAX_OFFSET, MAX_OFFSET),
        torch.clamp(_to_body(rows, 1, px, py, pz), -MAX_OFFSET, MAX_OFFSET),
        torch.clamp(_to_body(rows, 2, px, py, pz), -MAX_OFFSET, MAX_OFFSET),
        torch.clamp(p, -MAX_RATE, MAX_RATE),
        torch.clamp(q, -MAX_RATE, MAX_RATE),
        torch.clamp(r, -MAX_RATE, MAX_RATE),
        x,
        y,
        z,
    )


@portable
def teacher(o: Components) -> Components:
    """The competition's weak baseline controller."""
    return (
        -0.0196 * o[4] - 0.0367 * o[1] - 0.7475 * o[9] + 0.02,
        -0.0185 * o[3] - 0.0322 * o[0] + 0.7904 * o[10],
        -0.1969 * o[11],
        0.0513 * o[5] + 0.1348 * o[2] + 0.23,
    )


def _wind_numbers(wind: str | Sequence[float]) -> NDArray[np.float64]:
    """[axis, (max, frequency, phase, centre)]"""
    try:
        numbers = np.array(WINDS[wind] if isinstance(wind, str) else list(wind), dtype=np.float64)
    except (KeyError, TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.shape != (8,) or not np.isfinite(numbers).all():
        raise PisrlError(
            f"Unknown wind {wind!r}. Give one of {', '.join(WINDS)}, or a list of eight numbers: "
            "max, frequency, phase and centre for north-south, then for east-west."
        )
    return numbers.reshape(2, 4)


def _schedule(wind: str | Sequence[float], horizon: int = HORIZON) -> NDArray[np.float64]:
    """[step, 21]: both wind speeds for each sub-step, then the steps that a crash forfeits."""
    peak, frequency, phase, centre = _wind_numbers(wind).T
    steps = np.arange(horizon)[:, None]
    # The competition's clock truncates, so it sometimes lags one tick.
    time = np.trunc((steps * 0.1 + np.arange(SUBSTEPS) * DT) * 100)[..., None] / 100
    speed = 5 * (peak - centre) * np.sin(2 * np.pi * (10 * frequency * time + phase)) + 5 * centre
    return np.hstack([speed.reshape(horizon, -1), horizon - 1.0 - steps])


def make(wind: str | Sequence[float] = "2009-1", noise: float = 1.0) -> EquationDomain:
    return EquationDomain(
        name="helicopter",
        spec=Spec(12, (-1.0,) * 4, (1.0,) * 4, HORIZON),
        equations=Equations(start, observe, step, teacher),
        noise_std=tuple(noise * std for std in GUST_STD),
        schedule=_schedule(wind),
        defaults=Defaults(sigma=9e-3, theta=0.3, eta=49_735, episodes=1000, cheap_steps=True),
        schedule_for=partial(_schedule, wind),
    )
