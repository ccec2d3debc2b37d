"""What the policy's episodes cost the later ones, on a plant that never resets."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

LEVEL = 0.05  # of the one-sided test of each effect
ROUNDING = 1e-6  # of a return: float32 actions alone make such differences
# The policy plays half of a trial. Left running, it would wear the plant twice as much.
LASTING_WEIGHT = 2.0


class Turn(NamedTuple):
    total_reward: float
    by_policy: bool
    after_policy: bool


class Charge(NamedTuple):
    """How much of the gain within pairs would be lost if the policy were left running."""

    cost: float = 0.0
    error: float = 0.0  # its standard error


def carry_over(first_returns: Sequence[float], turns: Sequence[Turn]) -> Charge:
    """Fits return = level + a [policy's] + b [after the policy's] + c [in the trial].

    The teacher's `first_returns` are from before any policy acted. b is the effect on the next
    episode, and c a lasting one. Each is subtracted if it is a significant loss, and never added.
    """
    own = [turn.after_policy for turn in turns if turn.by_policy]
    teacher = [turn.after_policy for turn in turns if not turn.by_policy]
    if not (own and teacher):
        return Charge()
    first = first_returns[len(first_returns) > 2 :]  # the very first may be a start-up
    returns = np.array([*first, *(turn.total_reward for turn in turns)])
    design = np.array(
        [(1, 0, 0, 0)] * len(first) + [(1, it.by_policy, it.after_policy, 1) for it in turns], float
    )
    # Left running, the policy always follows itself. The pairs hold only a part of that.
    weights = np.array([0, 0, 1 - np.mean(own) + np.mean(teacher), LASTING_WEIGHT])
    known = [0, 1, *[2] * _both_orders(own, teacher), *[3] * bool(first)]
    design, weights, freedom = design[:, known], weights[known], len(returns) - len(known)
    if freedom < 1:
        return Charge()
    inverse = np.linalg.inv(design.T @ design)
    effects = inverse @ design.T @ returns
    covariance = inverse * np.square(returns - design @ effects).sum() / freedom
    clear = stdtrit(freedom, 1 - LEVEL) * np.sqrt(covariance.diagonal())
    weights *= -effects > clear + ROUNDING * np.abs(returns).mean()
    return Charge(abs(float(weights @ effects)), math.sqrt(max(weights @ covariance @ weights, 0)))


def _both_orders(own: Sequence[bool], teacher: Sequence[bool]) -> bool:
    """b can be told from a only if one side has played after each of the two."""
    return len(set(own)) > 1 or len(set(teacher)) > 1
