"""A trial's gain and its confidence interval."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from pisrl_torch.core.arrays import Array
from pisrl_torch.verdict.carry_over import Charge
from pisrl_torch.verdict.evidence import (
    FALSE_CLAIMS,
    MIN_PAIRS,
    chance_of_gain,
    last_miss,
    standard_errors,
)

FEW_PAIRS = 8  # up to here, a gain may also be proven by the ratios of the shortfalls
LOG_FLOOR = 0.05  # of the mean shortfall, added to each: a nearly ideal episode must not dominate
# The unpaired test errs on other trials than the paired one, so it gets this share of its level.
UNPAIRED_LEVEL = 0.4


class Gain(NamedTuple):
    mean: float
    low: float = -math.inf
    high: float = math.inf
    chance: float = 1.0  # the p-value


def measured_gain(
    differences: Sequence[float], last: bool, charge: Charge, extensions: int
) -> Gain:
    """Student's paired interval. `last` says that the pairs are all that were planned.

    A drift can look like carry-over, so the `charge` leaves the interval's upper end where it is.
    """
    pairs = len(differences)
    paired = float(np.mean(differences)) if pairs else 0.0
    mean, quantile = paired - charge.cost, standard_errors(pairs, last, extensions)
    if pairs < MIN_PAIRS or math.isinf(quantile):
        return Gain(mean)
    paired_error = _standard_error(differences)
    error = math.hypot(paired_error, charge.error)
    chance = chance_of_gain(_t_value(mean, error), pairs, last, extensions)
    return Gain(mean, mean - quantile * error, paired + quantile * paired_error, chance)


def with_proportional_gain(
    gain: Gain, own: Array, teacher: Array, extensions: int, paired: bool
) -> Gain:
    """`own` and `teacher` [pairs] are how far each return fell short of an ideal one.

    A policy that halves every cost gains little in an easy episode and much in a hard one. That
    spread hides a gain in a few differences, but not in the logarithms of the shortfalls. Unless
    they are `paired` by a seed, the two-sample test has twice the degrees of freedom.
    """
    floor = LOG_FLOOR * float(np.mean([own, teacher]))
    if gain.mean <= 0 or min(own.min(), teacher.min()) + floor <= 0:
        return gain
    own, teacher = np.log(own + floor), np.log(teacher + floor)
    saved, freedom, level = float((teacher - own).mean()), len(own) - 1, last_miss(extensions) / 2
    error = _standard_error(teacher - own)
    if not paired:
        error = math.hypot(_standard_error(teacher), _standard_error(own))
        freedom, level = 2 * freedom, UNPAIRED_LEVEL * level
    chance = float(stdtr(freedom, -_t_value(saved, error))) * FALSE_CLAIMS / level
    quantile = float(stdtrit(freedom, 1 - level))
    # The least share that is saved, times the least that the teacher's usual shortfall may be.
    share = -math.expm1(quantile * error - saved)
    low = share * math.exp(teacher.mean() - quantile * _standard_error(teacher))
    low = max(gain.low, min(low, gain.mean)) if share > 0 else gain.low
    return gain._replace(low=low, chance=min(chance, gain.chance))


def _standard_error(values: Sequence[float] | Array) -> float:
    return float(np.std(values, ddof=1)) / math.sqrt(len(values))


def _t_value(mean: float, error: float) -> float:
    return mean / error if error else math.inf if mean > 0 else 0.0
