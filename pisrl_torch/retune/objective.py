"""What tuning minimises: the job's reward as a function of errors and actions, or else the IAE."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from pisrl_torch.control.blocks import Blocks
from pisrl_torch.control.model import Record
from pisrl_torch.core.arrays import Array

QUANTILES = (0.02, 0.06, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95)  # of a term's size: where its cost bends
MIN_EXPLAINED = 0.6  # of the reward's variance, for the fit to stand in for it
WORTHWHILE = 0.8  # a further kind of term must leave at most this share of what was unexplained
IAE_SHARE = 0.05  # it is added to a fitted reward, which is flat where nothing was recorded


class Objective:
    """A cost for each step: a sum of non-decreasing, piecewise linear functions.

    They are of the size of each error, and of each action and move if the reward depends on those.
    They are fitted to minus the rewards by non-negative least squares.
    """

    def __init__(self, records: Sequence[Record], teacher: Blocks) -> None:
        errors = np.concatenate([teacher.errors(it.observations) for it in records])
        actions = np.concatenate([it.actions for it in records])
        moves = np.concatenate([moves_of(it.actions) for it in records])
        self._loops, self._middle = errors.shape[1], np.median(actions, axis=0)
        self._iae = 1 / (abs(errors).mean(axis=0) + 1e-30) / self._loops  # [loop]
        self._curves: dict[int, tuple[Array, Array]] = {}  # by term: knots, and the costs there
        self._prices = np.zeros(self._loops)  # of each action itself
        rewards = [it.rewards for it in records if it.rewards is not None]
        if len(rewards) == len(records) and (costs := -np.concatenate(rewards)).std() > 0:
            self._fit(self._terms(errors, actions, moves), actions, costs)

    @property
    def follows_reward(self) -> bool:
        return bool(self._curves)

    def __call__(self, errors: Array, actions: Array, moves: Array) -> float:
        """The mean cost, from arrays [steps, loop]."""
        cost = abs(errors).mean(axis=0) @ self._iae
        if self._curves:
            terms = self._terms(errors, actions, moves)
            cost += sum(np.interp(terms[at], *it).mean() for at, it in self._curves.items())
            cost += (actions.mean(axis=0) - self._middle) @ self._prices
        return float(cost)

    def _terms(self, errors: Array, actions: Array, moves: Array) -> Array:
        """[4 * loop, steps]: sizes of the errors, the moves, the overshoots and the actions."""
        parts = errors, moves, np.minimum(errors, 0), actions - self._middle
        return abs(np.concatenate([it.T for it in parts]))

    def _fit(self, terms: Array, actions: Array, costs: Array) -> None:
        knots = [np.unique([0, *np.quantile(it, QUANTILES), 1e3 * it.max() + 1]) for it in terms]
        ramps = [
            (term[:, None] - at[:-1]).clip(0, np.diff(at))
            for term, at in zip(terms, knots, strict=True)
        ]

        def solved(kinds: list[int]) -> tuple[float, dict[int, Array], Array]:
            used = [kind * self._loops + loop for kind in kinds for loop in range(self._loops)]
            prices = [actions, -actions] if 3 in kinds else [0 * actions] * 2
            columns = np.hstack([*(ramps[at] for at in used), *prices])
            sizes = columns.std(axis=0) + 1e-30
            columns = (columns - columns.mean(axis=0)) / sizes
            slopes, left = nnls(columns, costs - costs.mean(), maxiter=100 * len(sizes))
            *parts, rest = np.split(slopes / sizes, np.cumsum([len(knots[at]) - 1 for at in used]))
            unexplained = left**2 / len(costs) / costs.var()
            return unexplained, dict(zip(used, parts, strict=True)), np.subtract(*np.split(rest, 2))

        kinds, best = [0], solved([0])
        for kind in (1, 2, 3):
            if (richer := solved([*kinds, kind]))[0] < WORTHWHILE * best[0] - 1e-3:
                kinds, best = [*kinds, kind], richer
        unexplained, slopes, prices = best
        if 1 - unexplained >= MIN_EXPLAINED:
            self._prices = prices
            for at, slope in slopes.items():
                self._curves[at] = knots[at], np.append(0, np.cumsum(slope * np.diff(knots[at])))
            usual = sum(np.interp(terms[at], *it).mean() for at, it in self._curves.items())
            self._iae *= IAE_SHARE * usual


def moves_of(actions: Array) -> Array:
    """[steps, action]: each action's change from the step before, which is 0 at the first."""
    return np.diff(actions, axis=0, prepend=actions[:1])
