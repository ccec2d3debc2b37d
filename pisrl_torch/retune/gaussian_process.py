"""Gaussian-process regression of an episode's return, travel or peak value on the log gains."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from pisrl_torch.core.arrays import Array

# Predictions are averaged over this grid, weighted by the marginal likelihood. With a dozen
# episodes the best setting alone is too erratic. Variances are relative to the Matern kernel's.
LENGTH_SCALES = (0.7, 1.4, 2.8)
SEED_VARIANCES = (0.03, 0.3)  # of the part of the function that differs between seeds
NOISE_VARIANCES = (0.003, 0.05, 0.5, 5.0)
NOISE_PENALTY = 1.5  # on the log prior of each next noise variance, where seeds repeat
OFFSET_VARIANCE = 1e3  # of the mean, and of each seed's offset
SLOPE_VARIANCE, COMMON_SLOPE_VARIANCE = 0.25, 0.1  # of each gain's slope, and of one for all gains
SWITCH_VARIANCE = 0.5  # of the further noise in an episode that the fallback ended


class Inputs(NamedTuple):
    """A row for each episode."""

    points: Array  # [episodes, gains]: the gains that began the episode
    fallbacks: Array  # [episodes, gains]: those that ended it
    shares: Array  # [episodes]: of the steps that `points` played
    seeds: Array  # [episodes]: equal where the start and the disturbances were


def _kernel(first: Array, second: Array, length: float) -> Array:
    """Matern 5/2 plus a linear trend."""
    distance = math.sqrt(5) * cdist(first, second) / length
    common = COMMON_SLOPE_VARIANCE * np.outer(first.sum(1), second.sum(1))
    trend = SLOPE_VARIANCE * first @ second.T + common
    return (1 + distance + distance**2 / 3) * np.exp(-distance) + trend


class GaussianProcess:
    """value = share * f(point) + (1 - share) * f(fallback) + offset + noise

    Episodes on one seed share their offset. Where no seed repeats, it is a part of the noise.
    """

    def __init__(self, inputs: Inputs, values: Array) -> None:
        """values: [episodes]"""
        count, same = len(values), inputs.seeds[:, None] == inputs.seeds
        values, seeded = values - values.mean(), same.sum() > count
        self._points = np.vstack([inputs.points, inputs.fallbacks])
        self._mixing = np.hstack([np.diag(inputs.shares), np.diag(1 - inputs.shares)])
        by_seed = SEED_VARIANCES if seeded and not same.all() else (0.0,)
        grid = list(itertools.product(by_seed, enumerate(NOISE_VARIANCES)))
        switching = SWITCH_VARIANCE * inputs.shares * (1 - inputs.shares)
        covariances = OFFSET_VARIANCE * (1 + seeded * same) + np.array(
            [
                [prior * (1 + own * same) + np.diag(noise + switching) for own, (_, noise) in grid]
                for length in LENGTH_SCALES
                for prior in [self._cross(self._points, length).T @ self._mixing.T]
            ]
        )
        inverses = np.linalg.inv(covariances)  # [length, grid, episodes, episodes]
        # The kernel's scale is integrated out, and each offset takes a degree of freedom.
        freedom = max(count - (len(np.unique(inputs.seeds)) if seeded else 1), 1)
        scales = (inverses @ values @ values).clip(1e-30) / freedom
        costs = (freedom * np.log(scales) + np.linalg.slogdet(covariances)[1]) / 2
        weights = softmax(-costs - [NOISE_PENALTY * rank * seeded for _, (rank, _) in grid])
        # For each length scale, summed over the rest of the grid.
        self._weights = np.einsum("lg,lge->le", weights, inverses @ values)
        self._scales = (weights * scales).sum(1)
        self._inverses = np.einsum("lg,lgef->lef", weights * scales, inverses)

    def difference(self, points: Array, other: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation [points] of f(points) - f(other)."""
        steps, mean, variance = points - other, np.zeros(len(points)), np.zeros(len(points))
        # The prior variance of a difference depends only on the step between its two points.
        trend = SLOPE_VARIANCE * np.square(steps).sum(1) + COMMON_SLOPE_VARIANCE * steps.sum(1) ** 2
        for at, length in enumerate(LENGTH_SCALES):
            cross = self._cross(points, length) - self._cross(other[None], length)
            prior = 2 - 2 * _kernel(steps, 0 * other[None], length)[:, 0] + trend
            mean += cross @ self._weights[at]
            variance += self._scales[at] * prior - (cross @ self._inverses[at] * cross).sum(1)
        return mean, np.sqrt(variance.clip(0))

    def _cross(self, points: Array, length: float) -> Array:
        """[points, episodes]: the prior covariance of f at `points` with each episode's value."""
        return _kernel(points, self._points, length) @ self._mixing.T
