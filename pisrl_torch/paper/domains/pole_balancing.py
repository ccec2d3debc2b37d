"""The classic cart-pole, with the reward, noise and limits of the paper's section 4.2."""

import math

import numpy as np
import torch

from pisrl_torch.plants.base import Defaults, Spec
from pisrl_torch.plants.equations import Components, EquationDomain, Equations, Outcome
from pisrl_torch.plants.scalar import portable

HORIZON = 10_000
DT = 0.02
GRAVITY = 9.8
CART_MASS = 1.0
POLE_MASS = 0.1
POLE_HALF_LENGTH = 0.5
MAX_FORCE = 10.0  # newtons, at action 1
MAX_ANGLE = math.radians(12)
MAX_OFFSET = 2.4
START_SPREAD = 0.05
NOISE_STD = 1e-4  # on the action and on the reward
TEACHER_UPRIGHT = 0.005  # rad
TEACHER_DEAD_BAND = 0.15  # m/s

# A state, which is also the observation, is angle, angular speed, cart position and cart speed.


@portable
def start(uniform: Components) -> Components:
    return (
        START_SPREAD * uniform[0],
        START_SPREAD * uniform[1],
        START_SPREAD * uniform[2],
        START_SPREAD * uniform[3],
    )


@portable
def observe(state: Components) -> Components:
    return state


@portable
def step(state: Components, action: Components, noise: Components, given: Components) -> Outcome:
    angle, spin, position, speed = state
    force = MAX_FORCE * torch.clamp(action[0] + noise[0], -1.0, 1.0)
    sine, cosine = torch.sin(angle), torch.cos(angle)
    mass = CART_MASS + POLE_MASS
    push = (force + POLE_MASS * POLE_HALF_LENGTH * spin * spin * sine) / mass
    inertia = POLE_HALF_LENGTH * (4 / 3 - POLE_MASS / mass * cosine * cosine)
    spin_rate = (GRAVITY * sine - cosine * push) / inertia
    acceleration = push - POLE_MASS * POLE_HALF_LENGTH / mass * spin_rate * cosine
    angle, spin = angle + DT * spin, spin + DT * spin_rate
    position, speed = position + DT * speed, speed + DT * acceleration

    tilt, offset = abs(angle) / MAX_ANGLE, abs(position) / MAX_OFFSET
    reward = 1 - (torch.clamp(tilt, 0.0, 1.0) + torch.clamp(offset, 0.0, 1.0)) / 2 + noise[1]
    never = tilt < 0.0
    return (angle, spin, position, speed), reward, (tilt > 1.0) | (offset > 1.0), never


@portable
def teacher(observation: Components) -> Components:
    """Soft gains with two common faults.

    Its upright is a little off, so the cart drifts from the centre. It brakes only above a dead
    band of speed, so the cart keeps swinging.
    """
    angle, spin, position, speed = observation
    excess_speed = speed - torch.clamp(speed, -TEACHER_DEAD_BAND, TEACHER_DEAD_BAND)
    return (2.0 * (angle - TEACHER_UPRIGHT) + 0.4 * spin + 0.08 * position + 0.15 * excess_speed,)


def make(noise: float = 1.0) -> EquationDomain:
    return EquationDomain(
        name="pole_balancing",
        spec=Spec(4, (-1.0,), (1.0,), HORIZON),
        equations=Equations(start, observe, step, teacher, start_size=4),
        noise_std=(noise * NOISE_STD,) * 2,
        schedule=np.zeros((HORIZON, 1)),
        defaults=Defaults(sigma=9e-3, theta=0.02, eta=12_572, episodes=1000, cheap_steps=True),
    )
