"""Whether a black-box teacher integrates, and how fast.

Any function of the observation turns only as the observation moves. An integrator also turns by
the observation's level: turn = change of f(x) + g(x). The size of g beside f gives its pace.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pisrl_torch.core.arrays import Array
from pisrl_torch.guard.models import Rows, errors_of, regress

SUMS = (12, 30)  # steps, over which an integrator stands out from rounding, noise and a dead band
BENDS = 24  # random features, for a teacher that is not linear
SLOWEST, FASTEST = 1e-4, 0.5  # paces
FEWEST_ROWS = 20
EXACT = 0.02  # the most that a linear fit leaves of a linear teacher
MOST_PRODUCTS, PICKS = 1600, 6  # of a reading and a move, to choose from and chosen


class Fit(NamedTuple):
    pace: float  # if it is an integrator; 0 if it forgets, or follows the applied action
    unexplained: float  # share of the turns' size, without g
    left: float  # share of that, with g
    integrand: Array  # [rows]: g
    follows: bool = False  # the applied action


def integral_pace(rows: Rows, action: int, spread: Array) -> float | None:
    """1 / the integral time of one of the teacher's actions.

    It is 0 if no correction displaces it, and None if these fits cannot tell.
    """
    fit = _fit(rows, action, spread, bends=0, summed=1)
    if len(fit.integrand) and (fit.unexplained < 1e-3 or (fit.follows and fit.left <= EXACT)):
        return 0.0
    if fit.left > EXACT:
        found = (_inexact_fit(rows, action, spread, summed) for summed in SUMS)
        fit = next(filter(None, found), fit._replace(pace=0.0))
    return fit.pace if fit.pace and not _is_a_velocity(rows, fit.integrand) else None


def _inexact_fit(rows: Rows, action: int, spread: Array, summed: int) -> Fit | None:
    """Curvature can pass for an integrator in a linear fit, and chance in a curved one."""
    if len(rows.turn) < 10 * summed:
        return None
    linear = _fit(rows, action, spread, 0, summed)
    bent = _fit(rows, action, spread, min(BENDS, len(rows.turn) // summed // 2), summed)
    if not bent.pace or bent.unexplained < 0.04:
        return None
    if bent.left < 0.3 and bent.unexplained > 0.15 and not (linear.pace and linear.left < 0.3):
        return bent
    return linear if linear.pace and linear.left < 0.78 and bent.left < 0.75 else None


def _fit(rows: Rows, action: int, spread: Array, bends: int, summed: int) -> Fit:
    nothing, count = Fit(0.0, 0.0, 1.0, np.empty(0)), len(rows.time) + 1 - summed
    if count < FEWEST_ROWS:
        return nothing
    unbroken = rows.time[summed - 1 :] - rows.time[:count] == summed - 1
    rng, size = np.random.default_rng(0), len(spread)
    scale = np.divide(size**-0.5, spread, np.zeros(size), where=spread > 0)
    mix = rng.standard_normal((size, bends)) * scale[:, None]
    shift = rng.standard_normal(bends) - rows.seen.mean(0) @ mix

    def features(seen: Array) -> Array:
        return np.hstack([seen, np.tanh(seen @ mix + shift)])

    def sums(*parts: Array) -> Array:
        return sliding_window_view(np.hstack(parts), summed, axis=0).sum(2)[unbroken]

    def solve(inputs: Array, targets: Array) -> tuple[Array, float]:
        model = regress(inputs, targets, ridge=1e-10, rounds=4)
        return model[:, 0], float(errors_of(model, inputs, targets).mean())

    turn, taught = sums(rows.turn[:, [action]]), rows.taught[:, [action]]
    if len(turn) < FEWEST_ROWS or not turn.any():
        return nothing
    level = features(rows.seen + rows.move)
    change, lags = level - features(rows.seen), np.hstack([rows.last_move, rows.smoothed])
    correction = rows.applied[:, [action]] - taught
    # Mirrored rows leave no constant, which would stand for the integral of a steady error.
    moving = sums(change, lags)
    _, memoryless = solve(np.vstack([moving, -moving]), np.vstack([turn, -turn]))
    model, error = solve(sums(change, lags, level, correction), turn)
    ends = np.cumsum([1, *(part.shape[1] for part in (change, lags, level))])
    constant, on_change, on_lags, on_level, (tracking,) = np.split(model, ends)
    # A derivative term cancels in the sum over the lags.
    proportional = change @ on_change + rows.move @ on_lags.reshape(-1, size).sum(0)
    integral = change @ on_level
    if (alike := float(proportional @ integral)) > 0:
        pace = float(integral @ integral) / (alike + float(integral @ integral))
    else:
        pace = FASTEST if np.abs(proportional).sum() < np.abs(integral).sum() else 0.0
    # A filter also turns by levels, but it forgets: it turns back by its own output.
    leaky, leaky_error = solve(sums(change, lags, level, correction, taught), turn)
    forgets = leaky_error < 0.7 * error and -leaky[-1] > pace / 10
    follows = bool(tracking > max(pace, SLOWEST) / 4)
    return Fit(
        0.0 if forgets or follows or pace < SLOWEST else min(pace, FASTEST),
        memoryless / float(np.abs(turn).mean()),
        error / max(memoryless, 1e-30),
        level @ on_level + constant / summed,
        follows,
    )


def _is_a_velocity(rows: Rows, integrand: Array) -> bool:
    """A PD on an angle that is seen as sine and cosine looks like a PI on its velocity. But a
    velocity is made of the readings' moves, each weighed by a reading."""
    size = rows.move.shape[1]
    if size * size > MOST_PRODUCTS:
        products = rows.move
    else:
        weights = np.hstack([np.ones((len(rows.seen), 1)), rows.seen + rows.move / 2])
        products = (weights[:, :, None] * rows.move[:, None]).reshape(len(weights), -1)
    products = products / (np.linalg.norm(products, axis=0) + 1e-30)
    left = integrand
    for _ in range(PICKS):
        norms = np.linalg.norm(products, axis=0) + 1e-6
        best = int(np.argmax(np.abs(left @ products) / norms))
        picked = products[:, best] / norms[best]
        left = left - picked * (picked @ left)
        products = products - np.outer(picked, picked @ products)
    # By the median, as an error that a start makes great also goes with the moves.
    typical = np.median(np.abs(left)) < 0.3 * np.median(np.abs(integrand))
    return bool(typical or np.linalg.norm(left) < 0.03 * np.linalg.norm(integrand))
