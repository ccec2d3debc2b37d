"""Whether a job's reward is for holding the set-points."""

import numpy as np

from pisrl_torch.core.arrays import Array
from pisrl_torch.guard import constants as c


def pays_for_holding(errors: Array, rewards: Array) -> Array:
    """[loops] bool: whether `rewards` [rows] are highest where `errors` [rows, loops] are zero.

    The reward is fitted as a sum of piecewise linear functions, one of each error.
    """
    knots = [np.unique([0, *np.quantile(it, c.REWARD_KNOTS)]) for it in errors.T]
    hats = [
        np.interp(error, own, corner)
        for error, own in zip(errors.T, knots, strict=True)
        for corner in np.eye(len(own))
    ]
    rewards = rewards.clip(*np.quantile(rewards, [0.01, 0.99])) - np.median(rewards)
    fitted = np.linalg.lstsq(np.transpose(hats), rewards, rcond=None)[0]
    curves = np.split(fitted, np.cumsum([len(own) for own in knots])[:-1])
    return np.array(
        [
            curve.max() - curve[own == 0][0] <= c.PAYS_OTHERWISE * np.ptp(curve)
            for curve, own in zip(curves, knots, strict=True)
        ]
    )
