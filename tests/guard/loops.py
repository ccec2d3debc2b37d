"""Small plants, their teachers, and corrections made by hand, which are calibrated as in a job."""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from pisrl_torch.engines.stepper import Stepper
from pisrl_torch.guard.calibration import Calibration
from pisrl_torch.guard.guard import on_trial
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.policy.definition import TEACHER, Kind, Policy
from pisrl_torch.policy.network import Network
from pisrl_torch.policy.plan import Plan

STEPS = 60


@dataclass
class Vessels:
    """Each valve fills a vessel, which leaks into the next. It observes levels, set-points and a
    constant. A level above 1 is an overflow."""

    count: int = 1
    noise: float = 0.002
    quantum: float = 0.0
    gain: float = 1.0
    delay: int = 0
    new_target_every: int = 10**9

    def reset(self, seed):
        self.rng, self.time = np.random.default_rng(seed), 0
        self.level = self.rng.uniform(0.3, 0.5, self.count)
        self.target = self.rng.uniform(0.55, 0.75, self.count)
        self.queue = [np.full(self.count, 0.4)] * self.delay

    def observe(self):
        level = np.round(self.level / self.quantum) * self.quantum if self.quantum else self.level
        return np.concatenate([level, self.target, [3.0]])

    def step(self, action):
        self.queue.append(action)
        outflow = 0.09 * np.sqrt(self.level)
        change = 0.14 * self.gain * self.queue.pop(0) - outflow
        change[1:] += 0.2 * outflow[:-1]
        self.level = np.maximum(self.level + change + self.rng.normal(0, self.noise, self.count), 0)
        self.time += 1
        if self.time % self.new_target_every == 0:
            self.target = self.rng.uniform(0.55, 0.75, self.count)


class Pi:
    """For each vessel. It holds its output while a reading is lost."""

    def __init__(self, kp=0.6, ki=0.04, clamps=True, tracking=0.0, limits=(0, 1)):
        self.kp, self.ki, self.clamps, self.tracking, self.limits = kp, ki, clamps, tracking, limits
        self.integral, self.output = 0.45, None

    def __call__(self, seen, applied):
        count = len(seen) // 2
        error = seen[count:-1] - seen[:count]
        if np.isfinite(error).all():
            if self.output is not None and applied is not None:
                self.integral += self.tracking * (applied - self.output)
            self.integral = self.integral + self.ki * error
            if self.clamps:
                self.integral = np.clip(self.integral, *self.limits)
            self.output = np.clip(self.integral + self.kp * error, *self.limits)
        return self.output


def proportional(kp=0.6):
    return Pi(kp, ki=0.0)


def correction(count, stiffness, bias=0.0):
    """bias + stiffness * error, trusted everywhere."""
    size = 2 * count + 1
    slopes = stiffness * torch.cat([-torch.eye(count), torch.eye(count), torch.zeros(1, count)])
    readout = torch.cat([torch.full((1, count), bias), slopes])
    ones = torch.ones(1, size)
    network = Network(0 * ones, ones, torch.zeros(size, 0), torch.zeros(1, 0), readout)
    cases = CaseBase(torch.ones(size), count)
    cases.add(ones, torch.zeros(1, count))
    return Policy(Kind.CORRECTION, cases, 10.0, 2.0, network=network)


def spec_of(plant):
    return Spec(2 * plant.count + 1, (0.0,) * plant.count, (1.0,) * plant.count, STEPS)


class Trace(NamedTuple):
    """Each is [steps, ...]."""

    seen: np.ndarray
    teacher_action: np.ndarray
    actions: np.ndarray
    levels: np.ndarray
    errors: np.ndarray
    reasons: np.ndarray


def run(plant, teacher, policy, steps, seed=100, sensor=None, event=None, hand_over=()):
    """`sensor(step, seen)` may spoil a reading, and `event(step)` may change the loop."""
    stepper, rows, action = Stepper(replace(spec_of(plant), horizon=steps)), [], None
    stepper.begin(Plan(policy))
    plant.reset(seed)
    for step in range(steps):
        if event:
            event(step)
        seen = sensor(step, plant.observe()) if sensor else plant.observe()
        teacher_action = teacher(seen, action)
        action = stepper.act(seen, teacher_action, step in hand_over)
        plant.step(action)
        error = np.abs(plant.target - plant.level).sum()
        rows.append((seen, teacher_action, action, plant.level, error, stepper.reason.word))
    return Trace(*map(np.array, zip(*rows, strict=True)))


def episode_of(plant, teacher, plan, seed, sensor=None, reward=None):
    stepper, action = Stepper(spec_of(plant)), None
    stepper.begin(plan)
    plant.reset(seed)
    for step in range(STEPS):
        seen = sensor(seed, step, plant.observe()) if sensor else plant.observe()
        plant.step(action := stepper.act(seen, teacher(seen, action)))
        stepper.reward(reward(plant.level, plant.target, action).sum() if reward else 0.0)
    return stepper.end(plant.observe(), False, False)


def calibrate(plant, make_teacher, policy, sensor=None, noise=0.08, reward=None):
    """Two episodes of the teacher, ten with noise, and three on trial, as in a small job."""
    watched = [
        episode_of(plant, make_teacher(), Plan(TEACHER), seed, sensor, reward) for seed in (0, 1)
    ]
    calibration = Calibration(spec_of(plant), watched)
    for seed in range(2, 15):
        exploring = seed < 12
        draws = noise * np.random.default_rng(seed).standard_normal((STEPS, plant.count), "f4")
        played = calibration.attach(policy, exploring)
        plan = Plan(played, torch.from_numpy(draws)) if exploring else Plan(on_trial(played))
        calibration.observe(
            episode_of(plant, make_teacher(), plan, seed, sensor, reward), exploring
        )
    return calibration


@cache
def guarded(make_teacher, stiffness=4.0, bias=0.0, **options):
    plant = Vessels(**options)
    policy = correction(plant.count, stiffness, bias)
    return calibrate(plant, make_teacher, policy).attach(policy, exploring=False)


def frozen(start, end=10**9, position=0):
    held = {}

    def sensor(step, seen):
        if start <= step < end:
            seen[position] = held.setdefault("value", seen[position])
        return seen

    return sensor


def lost(start, end):
    return lambda step, seen: np.r_[np.nan, seen[1:]] if start <= step < end else seen


def travel(actions):
    return np.abs(np.diff(actions, axis=0)).sum()
