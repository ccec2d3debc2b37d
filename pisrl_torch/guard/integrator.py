"""Identifies the integral action of a black-box teacher from its episodes.

A static controller's output changes only as the observation x moves. An integrator also changes
with the level of x: delta = change of f(x) + g(x). The size of g beside f gives the integral rate.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from pisrl_torch.core.arrays import Array
from pisrl_torch.guard import constants as c
from pisrl_torch.guard.models import Rows, Trajectory, regress, residuals


class Integrator(NamedTuple):
    rate: float = 0.0  # 1 / its integral time in steps, or 0 if there is none
    tracks: bool = False  # the applied action, so that no correction displaces it
    integrand: Array = np.empty(0)  # [rows]: g, if it is known
    static_error: float = 1.0  # of the fit without g, as a share of the deltas' size
    error: float = 1.0  # of the fit with g, as a share of that error


def find_integrator(rows: Rows, action: int, spread: Array) -> Integrator | None:
    """That of one of the teacher's actions, or None if these fits cannot tell."""
    found = _fit(rows, action, spread, features=0, summed=1)
    if found.static_error < c.STATIC:
        return Integrator()
    if found.error > c.EXACT:
        fits = (_nonlinear_fit(rows, action, spread, summed) for summed in c.SUMMED_STEPS)
        found = next(filter(None, fits), Integrator())
    elif found.tracks:
        return found
    return found if found.rate and not _is_a_velocity(rows, found.integrand) else None


def _nonlinear_fit(rows: Rows, action: int, spread: Array, summed: int) -> Integrator | None:
    """A linear fit can take curvature for an integrator, and a curved fit can overfit."""
    if len(rows.time) < c.MIN_SUMS * summed:
        return None
    linear = _fit(rows, action, spread, 0, summed)
    curved = _fit(rows, action, spread, min(c.FEATURES, len(rows.time) // summed // 2), summed)
    if not curved.rate or curved.static_error < c.NEARLY_STATIC:
        return None
    linear_error = linear.error if linear.rate else 1.0
    if curved.error < c.GOOD_FIT <= linear_error and curved.static_error > c.CLEARLY_DYNAMIC:
        return curved
    return linear if max(linear_error, curved.error) < c.FAIR_FIT else None


def _random_features(states: Array, spread: Array, count: int) -> Callable[[Array], Array]:
    """A map from [rows, observation] to those values and `count` smooth functions of them."""
    rng, size = np.random.default_rng(0), len(spread)
    scale = np.divide(size**-0.5, spread, np.zeros(size), where=spread > 0)
    mix = rng.standard_normal((size, count)) * scale[:, None]
    shift = rng.standard_normal(count) - states.mean(0) @ mix
    return lambda it: np.hstack([it, np.tanh(it @ mix + shift)])


def _solve(inputs: Array, targets: Array) -> tuple[Array, float]:
    model = regress(inputs, targets, ridge=1e-10, rounds=4)
    return model[:, 0], float(residuals(model, inputs, targets).mean())


def _fit(rows: Rows, action: int, spread: Array, features: int, summed: int) -> Integrator:
    """Fits sums over `summed` steps, in which an integrator stands out from noise and rounding."""
    if (count := len(rows.time) + 1 - summed) < c.MIN_ROWS:
        return Integrator()
    consecutive = rows.time[summed - 1 :] - rows.time[:count] == summed - 1

    def sums(*parts: Array) -> Array:
        return sliding_window_view(np.hstack(parts), summed, axis=0).sum(2)[consecutive]

    delta, output = sums(rows.delta[:, [action]]), rows.teacher_action[:, [action]]
    if len(delta) < c.MIN_ROWS or not delta.any():
        return Integrator()
    expand = _random_features(rows.observation, spread, features)
    level = expand(rows.observation + rows.move)
    change = level - expand(rows.observation)
    # Mirrored rows leave no constant, which would stand for the integral of a steady error.
    moves = sums(change, rows.last_move)
    _, static_error = _solve(np.vstack([moves, -moves]), np.vstack([delta, -delta]))
    inputs = change, rows.last_move, level, rows.applied[:, [action]] - output
    model, error = _solve(sums(*inputs), delta)
    ends = np.cumsum([1, *(part.shape[1] for part in inputs[:-1])])
    constant, on_change, on_last_move, on_level, (tracking,) = np.split(model, ends)
    # A derivative term cancels in the sum of the coefficients on the two moves.
    proportional, integral = change @ on_change + rows.move @ on_last_move, change @ on_level
    if (overlap := float(proportional @ integral)) > 0:
        rate = float(integral @ integral) / (overlap + float(integral @ integral))
    else:
        rate = c.MAX_RATE if np.abs(proportional).sum() < np.abs(integral).sum() else 0.0
    # A low-pass filter also changes with levels, but it leaks in proportion to its own output.
    leaky, leaky_error = _solve(sums(*inputs, output), delta)
    leaks = leaky_error < c.FAIR_FIT * error and -leaky[-1] > c.LEAK * rate
    return Integrator(
        0.0 if leaks or rate < c.MIN_RATE else min(rate, c.MAX_RATE),
        bool(tracking > c.TRACKING * max(rate, c.MIN_RATE)),
        level @ on_level + constant / summed,
        static_error / float(np.abs(delta).mean()),
        error / max(static_error, 1e-30),
    )


def _is_a_velocity(rows: Rows, integrand: Array) -> bool:
    """A PD on an angle that is observed as sine and cosine looks like a PI on its velocity. But a
    velocity is a short sum of moves times readings, which matching pursuit finds."""
    products = rows.move
    if products.shape[1] ** 2 <= c.MAX_PRODUCTS:
        weights = np.hstack([np.ones((len(products), 1)), rows.observation + rows.move / 2])
        products = (weights[:, :, None] * rows.move[:, None]).reshape(len(weights), -1)
    products, left = products / (np.linalg.norm(products, axis=0) + 1e-30), integrand
    for _ in range(c.VELOCITY_TERMS):
        norms = np.linalg.norm(products, axis=0) + 1e-6
        best = int(np.argmax(np.abs(left @ products) / norms))
        picked = products[:, best] / norms[best]
        left = left - picked * (picked @ left)
        products = products - np.outer(picked, picked @ products)
    # By the median, as the large error after a start also correlates with the moves.
    mostly = np.median(np.abs(left)) < c.GOOD_FIT * np.median(np.abs(integrand))
    return bool(mostly or np.linalg.norm(left) < c.NEARLY_STATIC * np.linalg.norm(integrand))


def inner_loop_rate(episodes: Sequence[Trajectory], action: int, spread: Array) -> float:
    """The rate at which a cascade's inner loop cancels a correction, or 0 if nothing does.

    Its output is then a function of the state, minus a lag of the past corrections. The present
    correction is an input of both fits, since a policy may have learned to cancel the teacher.
    """
    corrections = [(it.applied - it.teacher_action)[:, action].astype(float) for it in episodes]
    if not (present := np.concatenate(corrections)).any():
        return 0.0
    rows = slice(None, None, -(-len(present) // c.FITTED_ROWS))
    states, outputs = (np.concatenate([it[i] for it in episodes])[rows] for i in (0, 1))
    states, output = states.astype(float), outputs[:, [action]].astype(float)
    inputs = np.c_[_random_features(states, spread, c.FEATURES)(states), present[rows]]
    best, least = 0.0, c.INNER_FIT * residuals(regress(inputs, output), inputs, output).mean()
    for rate in c.INNER_RATES:
        lag = np.concatenate([lfilter([0, rate], [1, rate - 1], it) for it in corrections])
        model = regress(with_lag := np.c_[inputs, lag[rows]], output)
        error, (at_once, lagged) = residuals(model, with_lag, output).mean(), -model[-2:, 0]
        cancels = c.CANCELLED[0] < at_once + lagged < c.CANCELLED[1] and lagged > at_once
        if cancels and error < least:
            best, least = rate, error
    return best


def reward_peaks_at_zero(errors: Array, rewards: Array) -> Array:
    """[loops] bool: whether `rewards` [rows] are highest where `errors` [rows, loops] are zero.

    The reward is fitted as a sum of piecewise linear functions, one of each error. Their outer
    knots only keep the tails from bending the middle.
    """
    knots = [np.unique([0, *np.quantile(it, c.REWARD_KNOTS)]) for it in errors.T]
    hats = [
        np.interp(error, [error.min(), *own, error.max()], corner)
        for error, own in zip(errors.T, knots, strict=True)
        for corner in np.eye(len(own) + 2)
    ]
    fitted = np.linalg.lstsq(np.transpose(hats), rewards - np.median(rewards), rcond=None)[0]
    curves = [it[1:-1] for it in np.split(fitted, np.cumsum([len(own) + 2 for own in knots])[:-1])]
    peaks = zip(curves, knots, strict=True)
    return np.array([it.max() - it[own == 0][0] <= c.OFF_PEAK * np.ptp(it) for it, own in peaks])
