"""Intervals, smoothing and the Pareto front. NaN stands for an episode that was not played."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

RESAMPLES = 2000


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


def bootstrap_interval(samples: ArrayLike, confidence: float = 0.95) -> Interval:
    """The mean of `samples` [runs, ...] over its runs, with a percentile bootstrap interval.

    NaNs are left out. With fewer than two values there is no interval, and its ends are NaN. The
    same samples always give the same interval.
    """
    values = np.asarray(samples, dtype=np.float64)
    shape = values.shape[1:]
    columns = values.reshape(len(values), int(np.prod(shape)))
    ends = np.full((2, columns.shape[1]), np.nan)
    tail = (1 - confidence) / 2
    # Columns that lack the same runs share one set of resamples, as a matrix of weights.
    present = ~np.isnan(columns)
    for pattern in {column.tobytes() for column in present.T}:
        runs = np.frombuffer(pattern, dtype=np.bool_)
        if (count := int(runs.sum())) > 1:
            alike = np.all(runs == present.T, axis=1)
            draws = np.random.default_rng(0).multinomial(count, [1 / count] * count, RESAMPLES)
            means = draws / count @ columns[runs][:, alike]
            ends[:, alike] = np.quantile(means, [tail, 1 - tail], axis=0)
    low, high = (end.reshape(shape)[()] for end in ends)
    return Interval(mean_of_played(values, 0), low, high)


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
