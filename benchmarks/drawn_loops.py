"""Control loops drawn at random, each with a correction whose guard is calibrated as in a job."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.engines.stepper import Stepper
from pisrl_torch.guard.calibration import Calibration
from pisrl_torch.guard.guard import on_trial
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.policy.definition import TEACHER, Kind, Policy
from pisrl_torch.policy.network import Network
from pisrl_torch.policy.plan import Plan

COURSES = ("held", "steps", "ramp", "wobble", "wave")  # of the set-point
FAULTS = ("hand_over", "dropout", "stuck", "weak_actuator", "retuned")
RESOLUTIONS = (0.0, 0.001, 0.004)
EPISODE_TIMES = 8  # integral times in an episode, and from a fault to the end of a run
WEAK, RETUNED = 0.3, 2.0  # factors on the actuator's and the PI's gain


class Trace(NamedTuple):
    """Each is [steps]."""

    level: Array  # the true value
    error: Array
    correction: Array  # the applied action minus the teacher's
    reason: Array
    episode: Episode


@dataclass(frozen=True)
class Loop:
    """Actions lie in [0, 1], set-points in [0.4, 0.6], and an unmeasured load in [-0.05, 0.05]."""

    lag: float  # steps; an integrating plant has a slope of 1 / lag instead
    second_lag: float
    dead_time: int
    integrating: bool
    tracking: bool
    detuning: float  # SIMC's gain over the PI's
    noise: float
    resolution: float
    bias: float  # the correction's error at zero error, as a learned one has
    course: str  # in service. In training the set-point steps.
    seed: int

    @classmethod
    def drawn(cls, share: Callable[[], float]) -> "Loop":
        """`share` gives a number from 0 up to 1."""
        return cls(
            lag=8 + 17 * share(),
            second_lag=1 + 3 * share(),
            dead_time=int(5 * share()),
            integrating=share() > 0.7,
            tracking=share() > 0.5,
            detuning=2 + 2 * share(),
            noise=(0.0002, 0.001)[int(2 * share())],
            resolution=RESOLUTIONS[int(len(RESOLUTIONS) * share())],
            bias=0.1 * share() - 0.05,
            course=COURSES[int(len(COURSES) * share())],
            seed=int(10**6 * share()),
        )

    @property
    def simc_gain(self) -> float:
        return self.lag / (2 * (self.dead_time + self.second_lag + 1))

    @property
    def integral_time(self) -> float:
        """In steps. On an integrating plant, it keeps the PI's loop well damped."""
        return 2 * self.lag * self.detuning / self.simc_gain if self.integrating else self.lag

    @property
    def episode_steps(self) -> int:
        return round(EPISODE_TIMES * self.integral_time)

    @cached_property
    def policy(self) -> Policy:
        """It adds the gain that the PI lacks. Two episodes of the PI alone, six with exploration
        noise and three of a trial calibrate its guard."""
        gain, ones = self.simc_gain * (1 - 1 / self.detuning), torch.ones(1, 2)
        readout = torch.tensor([[self.bias], [-gain], [gain]])
        network = Network(0 * ones, ones, torch.zeros(2, 0), torch.zeros(1, 0), readout)
        cases = CaseBase(ones[0], 1)
        cases.add(ones * torch.tensor([[0.35], [0.65]]), torch.zeros(2, 1))
        policy, steps = (
            Policy(Kind.CORRECTION, cases, 100.0, 2.0, network=network),
            self.episode_steps,
        )

        def episode(plan: Plan, number: int) -> Episode:
            return replace(self, course="steps", seed=self.seed + number).run(plan, steps).episode

        calibration = Calibration(_spec(steps), [episode(Plan(TEACHER), it) for it in (1, 2)])
        for number in range(3, 12):
            exploring = number < 9
            noise = 0.03 * np.random.default_rng(number).standard_normal((steps, 1), np.float32)
            played = calibration.attach(policy, exploring)
            plan = Plan(played, torch.from_numpy(noise)) if exploring else Plan(on_trial(played))
            calibration.observe(episode(plan, number), exploring)
        return calibration.attach(policy, exploring=False)

    def run(self, plan: Plan, steps: int, fault: str = "", onset: int = 0) -> Trace:
        """A fault lasts from `onset` to the end, but a dropout for two integral times."""
        set_points, loads, noises = self._script(steps)
        stepper, reasons, levels = Stepper(_spec(steps)), [], []
        stepper.begin(plan)
        level = reading = valve = integral = asked = applied = 0.5
        on_the_way = deque([valve] * (self.dead_time + 1), self.dead_time + 1)
        for step in range(steps):
            active = fault if step >= onset else ""
            lost = active == "dropout" and step < onset + 2 * self.integral_time
            if not (lost or active == "stuck"):
                reading = level + noises[step]
                reading -= math.remainder(reading, self.resolution) if self.resolution else 0
            gain = self.simc_gain / self.detuning * (RETUNED if active == "retuned" else 1)
            push = gain * (set_points[step] - reading)
            integral += (push + self.tracking * (applied - asked)) / self.integral_time
            integral = min(max(integral, 0), 1)
            asked = min(max(integral + push, 0), 1)
            seen = (math.nan if lost else reading, set_points[step])
            applied = float(stepper.act(seen, asked, active == "hand_over")[0])
            strength = WEAK if active == "weak_actuator" else 1
            on_the_way.append(0.5 + strength * (applied - 0.5))
            valve += (on_the_way[0] - valve) / self.second_lag
            level += (valve + loads[step] - (0.5 if self.integrating else level)) / self.lag
            stepper.reward(-abs(set_points[step] - level))
            levels.append(level)
            reasons.append(stepper.reason.word)
        episode = stepper.end(seen, False, False)
        correction = (episode.actions - episode.teacher_actions)[:, 0].numpy()
        return Trace(
            np.array(levels),
            np.subtract(set_points, levels),
            correction,
            np.array(reasons),
            episode,
        )

    def _script(self, steps: int) -> list[list[float]]:
        """Set-points, loads and the sensor's noise. A held set-point has a held load."""
        rng, time = np.random.default_rng(self.seed), np.arange(steps)
        turns = (rng.random((2, steps)) < 2 / self.episode_steps).astype(int).cumsum(1)
        stepping, load = np.take_along_axis(rng.uniform(-1, 1, (2, steps + 1)), turns, 1)
        course = {
            "held": np.full(steps, stepping[0]),
            "steps": stepping,
            "ramp": 2 * time / steps - 1,
            "wobble": stepping + 1e-4 * (-1) ** time,
            "wave": np.sin(math.tau * time / (2 * self.episode_steps)),
        }[self.course]
        load = np.full(steps, load[0]) if self.course == "held" else load
        return np.array(
            [0.5 + 0.1 * course, 0.05 * load, rng.normal(0, self.noise, steps)]
        ).tolist()


def _spec(steps: int) -> Spec:
    return Spec(2, (0.0,), (1.0,), steps)
