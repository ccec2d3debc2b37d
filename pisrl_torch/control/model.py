"""A linear model of the plant, as paths of lags and dead time. Times are in samples.

Signals are numbered with the actions first and the observed values after them.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.state import saved_as

INTEGRATOR = 1e6  # a lag of so many samples stands for an integrator
WIDEST_SPAN, UNBOUNDED_SPAN = 200, 1e30  # times the range that the teacher uses; and in any unit


@saved_as("retune_record", "observations actions before rewards")
class Record(NamedTuple):
    """An unbroken stretch of control."""

    observations: Array  # [steps + 1, observation] float64
    actions: Array  # [steps, action] float64
    before: Array  # [action]: what was applied before the first step, as far as is known
    rewards: Array | None = None  # [steps]

    def changes(self, source: int) -> Array:
        """[steps]: how a signal changed at each step."""
        if source < len(self.before):
            return np.diff(self.actions[:, source], prepend=self.before[source])
        values = self.observations[:-1, source - len(self.before)]
        return np.diff(values, prepend=values[0])


def working_spans(low: Sequence[float], high: Sequence[float], actions: Array) -> Array:
    """[action]: each range, but at most WIDEST_SPAN times that of `actions` [steps, action]."""
    spans, used = np.subtract(high, low), WIDEST_SPAN * np.ptp(actions, axis=0)
    return np.where(used > 0, np.minimum(spans, used), np.where(spans < UNBOUNDED_SPAN, spans, 1.0))


class Filter(NamedTuple):
    """out[t] = b0 in[t-d] + b1 in[t-d-1] + b2 in[t-d-2] - a1 out[t-1] - a2 out[t-2]"""

    source: int
    target: int
    d: int
    b0: float
    b1: float
    b2: float
    a1: float
    a2: float

    def __call__(self, values: Array) -> Array:
        """Along the last axis, from rest."""
        from scipy.signal import lfilter  # slow to import, and a loaded policy has no use for it

        result, kept = np.zeros(values.shape), values.shape[-1] - self.d
        if kept > 0:
            result[..., self.d :] = lfilter(self[3:6], (1.0, *self[6:]), values[..., :kept])
        return result


def as_table(filters: Sequence[Filter]) -> Array:
    """[filters, 8] float64, for compiled code."""
    return np.array(filters, np.float64).reshape(-1, len(Filter._fields))


@saved_as("retune_path", "source target gain lags delay lead damping")
@dataclass(frozen=True)
class Path:
    """gain (1 + lead s) exp(-delay s) / product of (1 + lag s). A negative lead is an inverse
    response."""

    source: int  # a signal
    target: int  # a position in the observation
    gain: float
    lags: tuple[float, ...]  # one or two
    delay: float
    lead: float = 0.0
    # Below 1, two equal lags T stand for 1 + 2 damping T s + (T s)^2, which oscillates.
    damping: float = 1.0

    @property
    def complex_lags(self) -> tuple[complex, ...]:
        """The slowest first, and never two equal ones."""
        if self.damping < 1:
            lag = self.lags[0] * complex(self.damping, math.sqrt(1 - self.damping**2))
            return lag, lag.conjugate()
        slow, fast = max(self.lags), min(self.lags)
        return (slow,) if len(self.lags) == 1 else (max(slow, fast * (1 + 1e-6)), fast)

    @property
    def integrates(self) -> bool:
        return max(self.lags) >= INTEGRATOR

    def step_response(self, time: float) -> float:
        """For a gain of 1, at a `time` after the dead time."""
        slow, fast = (*self.complex_lags, 0.0)[:2]
        weight = (self.lead - fast) / (slow - fast)
        fading = cmath.exp(-time / fast) if fast else 0.0
        return (1 + (weight - 1) * cmath.exp(-time / slow) - weight * fading).real

    def filter(self) -> Filter:
        """Exact for an input that is held. Its output at t is the reading at t + 1."""
        whole, part = divmod(self.delay, 1.0)
        first, second = (*(cmath.exp(-1 / lag) for lag in self.complex_lags), 0.0)[:2]
        a1, a2 = -(first + second).real, (first * second).real
        s0, s1, s2 = (self.gain * self.step_response(k - part) for k in (1, 2, 3))
        h0, h1, h2 = s0, s1 - s0, s2 - s1
        b1, b2 = h1 + a1 * h0, h2 + a1 * h1 + a2 * h0
        return Filter(self.source, self.target, int(whole), h0, b1, b2, a1, a2)

    def spectrum(self, shift: Array) -> Array:
        """The frequency response at `shift` = exp(-j frequency)."""
        it = self.filter()
        response: Array = shift ** (it.d + 1) * (it.b0 + shift * (it.b1 + shift * it.b2))
        for lag in self.complex_lags:
            response = response / (1 - cmath.exp(-1 / lag) * shift)
        return response

    def first_order(self) -> tuple[float, float]:
        """(lag, dead time) by Skogestad's half rule, with half a sample for the hold."""
        slow, fast = (*sorted(self.lags, reverse=True), 0.0)[:2]
        fast = max(fast - max(self.lead, 0.0), 0.0)
        return (slow + fast / 2) * self.damping, self.delay + fast / 2 + max(-self.lead, 0.0) + 0.5


Model = tuple[Path, ...]


def path_between(model: Model, source: int, target: int) -> Path | None:
    return next((it for it in model if (it.source, it.target) == (source, target)), None)
