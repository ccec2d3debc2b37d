"""Limits on single observed values, named by the user or guessed from a failure."""

import numpy as np

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.guard import constants as c
from pisrl_torch.guard.screen import large_step
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.watch import RANGE_QUANTILES

SIDES = np.array([[-1.0], [1.0]])


def extremes(states: Array) -> Array:
    """[(low, high), observation] of `states` [steps, observation], with the low side negated."""
    states = np.asfortranarray(states)  # several times quicker to reduce
    return np.array([-states.min(0), states.max(0)], float)


@saved_as(
    "limits",
    "usual survived named met=failed_at hopeless_starts=has_bad_starts knocks=disturbances",
    added={"hopeless_starts": False, "knocks": 0.0},
)
class Limits:
    """Each array is [(low, high), observation], and its low side is negated: more is worse."""

    def __init__(self, spec: Spec, episodes: list[Episode]) -> None:
        safe = [episode for episode in episodes if not episode.failed] or episodes
        # A value taken from `info` may be missing at the start.
        states = np.concatenate([episode.observations.numpy()[1:] for episode in safe])
        self.usual = SIDES * np.quantile(states, RANGE_QUANTILES, axis=0)
        self.survived = np.full_like(self.usual, -np.inf)
        self.named, self.failed_at = np.full((2, *self.usual.shape), np.inf)
        self.has_bad_starts = False
        self.disturbances = np.zeros_like(self.usual)  # the greatest towards each named limit
        for axis, low, high in spec.limits:
            self.named[:, axis] = np.inf if low is None else -low, np.inf if high is None else high
        for episode in sorted(episodes, key=lambda episode: episode.failed):
            self.learn(episode)

    def learn(self, episode: Episode) -> None:
        self.survived, self.failed_at = self._after(episode)
        self.has_bad_starts |= self.was_bad_start(episode)
        if len(episode) > 2 * c.QUIET_STEPS and np.isfinite(self.named).any():
            self.disturbances = np.maximum(self.disturbances, self._disturbances_in(episode))

    def was_bad_start(self, episode: Episode) -> bool:
        """Whether it failed at once, as the teacher alone is known to."""
        early = episode.failed and len(episode) <= c.FIRST_STEPS
        return early and (self.has_bad_starts or not episode.policy_acted)

    def shows_new_limit(self, episode: Episode) -> bool:
        return bool((np.isfinite(self._after(episode)[1]) & ~np.isfinite(self.known())).any())

    def known(self) -> Array:
        """The named limits and the guessed ones. A value that takes both signs, such as a current,
        is assumed to have a guessed limit on both sides, until a state beyond it is survived."""
        guessed = self.survived + c.GUESS * (self.failed_at - self.survived)
        two_sided = (self.survived > 0).all(0) & (self.failed_at[::-1] > self.survived)
        mirrored = np.where(two_sided, np.maximum(guessed[::-1], self.survived), np.inf)
        return np.minimum(self.named, np.where(np.isfinite(self.failed_at), guessed, mirrored))

    def fenced(self) -> Array:
        """The known limits less room for a disturbance, but outside the teacher's usual range."""
        known, room = self.known(), c.DISTURBANCE_MARGIN * self.disturbances
        return np.maximum(known - room, np.minimum(known, self.usual))

    def _disturbances_in(self, episode: Episode) -> Array:
        """Leaps that no action caused. One that the teacher would seldom survive is left out."""
        states, actions = episode.observations.numpy(), episode.actions.numpy()
        moves, action_moves = np.diff(states, axis=0), np.diff(actions, axis=0)
        quiet = (np.abs(action_moves) <= c.QUIET * large_step(action_moves)).all(1)
        quiet = np.convolve(quiet, np.ones(c.QUIET_STEPS), "valid") == c.QUIET_STEPS
        rises, after = (SIDES * it[-len(quiet) :, None] for it in (moves, states))
        least = np.maximum(
            c.LEAP * large_step(moves), c.MIN_DISTURBANCE * (self.named - self.usual)
        )
        survivable = (self.usual - self.usual[::-1]) / 2 + rises < self.named
        found = quiet[:, None, None] & (rises > least) & (after > self.usual) & survivable
        return np.where(found, rises, 0).max(0)

    def _after(self, episode: Episode) -> tuple[Array, Array]:
        """`survived` and `failed_at` with this episode. A failure suggests a limit in each value
        that lies further out than ever before. It is dropped once a state beyond is survived."""
        states = episode.observations.numpy()
        survived = np.maximum(self.survived, extremes(states[: len(states) - episode.failed]))
        failed_at = np.where(self.failed_at < survived, np.inf, self.failed_at)
        last = SIDES * states[-1]
        if episode.failed and not ((last >= self.named).any() or self.was_bad_start(episode)):
            failed_at = np.where(last > survived, np.minimum(failed_at, last), failed_at)
        return survived, failed_at
