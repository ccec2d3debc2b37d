"""Intervals, smoothing and the Pareto front. NaN stands for an episode that was not played."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import stdtrit

Floats = NDArray[np.float64]


class Interval(NamedTuple):
    mean: Floats
    low: Floats
    high: Floats


def ratio(total: ArrayLike, count: ArrayLike) -> Floats:
    """`total / count`, and NaN where nothing was counted."""
    return np.divide(total, np.where(np.asarray(count) > 0, count, np.nan))


def mean_of_played(values: Floats, axis: int | None = None) -> Floats:
    """`np.nanmean`, without its warning where all is NaN."""
    return ratio(np.nansum(values, axis), np.count_nonzero(~np.isnan(values), axis))


def student_interval(samples: ArrayLike, confidence: float = 0.95) -> Interval:
    """The mean of `samples` [runs, ...] over its runs, with Student's interval.

    NaNs are left out. With fewer than two values there is no interval, and its ends are NaN.
    """
    values = np.asarray(samples, dtype=np.float64)
    count, mean = np.count_nonzero(~np.isnan(values), 0), mean_of_played(values, 0)
    variance = ratio(np.nansum((values - mean) ** 2, 0), count * (count - 1))  # of the mean
    margin = stdtrit(np.maximum(count - 1, 1), (1 + confidence) / 2) * np.sqrt(variance)
    return Interval(mean, mean - margin, mean + margin)


def window_means(values: Floats, width: int) -> tuple[Floats, Floats]:
    """Cuts `values` [runs, episodes] into windows: their centres, and means [runs, windows]."""
    starts = np.arange(0, values.shape[1], width)
    ends = np.minimum(starts + width, values.shape[1])
    played = ~np.isnan(values)
    totals = np.add.reduceat(np.where(played, values, 0.0), starts, axis=1)
    counts = np.add.reduceat(played.astype(np.int64), starts, axis=1)
    return (starts + ends - 1) / 2, ratio(totals, counts)


def pareto_front(failures: ArrayLike, returns: ArrayLike) -> NDArray[np.bool_]:
    """Marks each point that no other beats in one respect while at least matching in the other."""
    cost, gain = np.asarray(failures, dtype=np.float64), np.asarray(returns, dtype=np.float64)
    no_worse = (cost[:, None] <= cost) & (gain[:, None] >= gain)
    better = (cost[:, None] < cost) | (gain[:, None] > gain)
    return ~(no_worse & better).any(axis=0) & ~np.isnan(cost + gain)
