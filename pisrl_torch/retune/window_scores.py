"""Scores episodes that share no seed, from all their steps.

A return is then mostly luck: where the episode began, and what disturbed it. So each episode is cut
into windows, and a window's reward is regressed on the reward before it and on the disturbances in
it. The residual is the effect of the gains.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pisrl_torch.control.model import Record
from pisrl_torch.core.arrays import Array

WINDOWS = 20  # in an episode of full length
KNOTS = (0.2, 0.4, 0.6, 0.8)  # quantiles at which the effect of the earlier reward may bend
UNPREDICTED = 0.5  # the share of a value's changes that no model explains, if it is a disturbance
RIDGE = 1e-3
HUBER, ITERATIONS = 2.25, 5  # residuals are clipped at so many times their median size


def window_scores(records: Sequence[Record], points: Array) -> Array:
    """[episodes]: the mean residual of each one's windows, played by `points` [episodes, gains]."""
    width = max(max(len(it.actions) for it in records) // WINDOWS, 1)
    rows, rewards, episodes = [], [], []
    for episode, (record, loads) in enumerate(zip(records, _disturbances(records), strict=True)):
        reward = record.rewards
        assert reward is not None
        for start, stop in pairwise(range(1, len(reward) + 1, width)):
            moved, earlier = loads[start:stop] - loads[start - 1], max(start - width, 0)
            before = reward[start - 1], reward[(earlier + start) // 2 : start].mean()
            time = start, start == 1, start == 1 + width
            sizes = np.sqrt([abs(moved).mean(axis=0), abs(loads[start] - loads[earlier])])
            rows.append([*before, *time, *moved.mean(axis=0), *sizes.flat])
            rewards.append(reward[start:stop].mean())
            episodes.append(episode)
    if not rows:
        return np.zeros(len(records))
    features, targets = np.array(rows), np.array(rewards)
    hinges = (features[:, :1] - np.quantile(features[:, 0], KNOTS)).clip(0)
    # The gains are regressors too, so that the others do not take up their effect.
    design = np.hstack([features, hinges, points[episodes]])
    design = (design - design.mean(axis=0)) / (design.std(axis=0) + 1e-12)
    solver = np.linalg.inv(design.T @ design + RIDGE * len(design) * np.eye(design.shape[1]))
    clipped, luck = targets, slice(-points.shape[1])
    for _ in range(ITERATIONS):  # an unmeasured load makes outliers
        expected = design[:, luck] @ (solver @ (clipped @ design))[luck]
        expected += np.median(targets - expected)
        bound = HUBER * np.median(abs(targets - expected))
        clipped = expected + (targets - expected).clip(-bound, bound)
    counts = np.bincount(episodes, minlength=len(records))
    return np.bincount(episodes, clipped - expected, len(records)) / counts.clip(1)


def _disturbances(records: Sequence[Record]) -> list[Array]:
    """For each record, [steps + 1, any]: the summed changes that a linear model did not predict."""
    changes = [np.diff(it.observations, axis=0, prepend=it.observations[:1]) for it in records]
    known = np.vstack(
        [
            np.column_stack([it.observations[:-1], own[:-1], it.actions, np.ones(len(it.actions))])
            for it, own in zip(records, changes, strict=True)
        ]
    )
    following = np.vstack([it[1:] for it in changes])
    errors = following - known @ np.linalg.lstsq(known, following, rcond=None)[0]
    errors = errors[:, errors.var(axis=0) > UNPREDICTED * following.var(axis=0) + 1e-20]
    parts = np.split(errors, np.cumsum([len(it.actions) for it in records])[:-1])
    return [np.pad(it.cumsum(axis=0), ((1, 0), (0, 0))) for it in parts]
