"""Finds an integrator by what it does to a correction, in a teacher too bent to be modelled."""

from collections.abc import Sequence

import numpy as np
from scipy.signal import lfilter

from pisrl_torch.guard.models import Track, errors_of, regress

PACES = (0.03, 0.1, 0.2, 0.35)  # slower ones show too little within an episode
UNDONE = (0.9, 1.15)  # shares of the correction
MOST_LEFT = 0.5  # of the error of a fit without the past corrections
MOST_ROWS, BENDS = 3000, 24


def undoing_pace(tracks: Sequence[Track], action: int) -> float:
    """The pace at which the teacher takes a correction back, or 0 if it does not.

    In the same state, the action of a cascade's inner loop is short by a lag of the corrections.
    Today's correction is a cause in both fits, since a policy may have learned to undo the teacher.
    """
    corrections = [(it.applied - it.taught)[:, action].astype(float) for it in tracks]
    taught = np.concatenate([it.taught[:, [action]] for it in tracks]).astype(float)
    now = np.concatenate(corrections)
    if not now.any():
        return 0.0
    rows = slice(None, None, -(-len(taught) // MOST_ROWS))
    seen, taught = np.concatenate([it.seen for it in tracks])[rows].astype(float), taught[rows]
    rng, scaled = np.random.default_rng(0), (seen - seen.mean(0)) / (seen.std(0) + 1e-30)
    mix = rng.standard_normal((seen.shape[1], BENDS)) / seen.shape[1] ** 0.5
    causes = np.c_[seen, np.tanh(scaled @ mix + rng.standard_normal(BENDS)), now[rows]]
    best, least = 0.0, MOST_LEFT * errors_of(regress(causes, taught), causes, taught).mean()
    for pace in PACES:
        lag = np.concatenate([lfilter([0, pace], [1, pace - 1], it) for it in corrections])
        inputs = np.c_[causes, lag[rows]]
        model = regress(inputs, taught)
        error = errors_of(model, inputs, taught).mean()
        at_once, lagged = -model[-2:, 0]
        if UNDONE[0] < at_once + lagged < UNDONE[1] and lagged > at_once and error < least:
            best, least = pace, error
    return best
