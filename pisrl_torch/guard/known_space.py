"""Where the correction may act: near cases from safe episodes, and not near earlier failures."""

from numbers import Integral, Real

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.guard import constants as c
from pisrl_torch.learning import equations, parameters
from pisrl_torch.learning.base import Demonstrations, Setup
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.search.tree_index import cover


def covering_radius(keys: Tensor) -> float:
    """The radius at which about FIRST_CASES of `keys` [n, observation] cover all, by bisection."""
    keys = keys[:: -(-len(keys) // c.KEPT_STEPS)]
    wanted = min(c.FIRST_CASES, max(len(keys) // 4, 1))
    small, large = 1e-3, 10.0 * keys.shape[1] ** 0.5  # keys have unit spread on each axis
    while large > 1.05 * small:
        middle = (small * large) ** 0.5
        small, large = (middle, large) if len(cover(keys, middle)) > wanted else (small, middle)
    return large


@saved_as("known_space", "eta theta_is_fixed cases theta", added={"first_episodes": ()})
class KnownSpace:
    """At most `eta` cases, each of which makes the states within `theta` known."""

    def __init__(self, setup: Setup, demos: Demonstrations | None, max_cases: int) -> None:
        config, states, start = setup.config, parameters.teacher_states(setup), setup.start
        self.eta = config.eta if isinstance(config.eta, Integral) else max_cases
        self.theta_is_fixed = isinstance(config.theta, Real)
        self.first_episodes: tuple[Episode, ...] = ()  # kept while scale and theta may still widen
        if start is not None and start.cases is not None:
            self.cases, self.theta = start.cases.copy(), start.theta
        else:
            scale = parameters.padded_scale(setup.teacher_episodes)
            self.cases = CaseBase(scale, setup.spec.action_size)
            self.theta = covering_radius(states * self.cases.scale)
        if isinstance(config.theta, Real):
            self.theta = float(config.theta)
        if demos is not None:  # first, as the oldest cases are the first to be evicted
            self._add_spaced(demos.observations, demos.actions, from_old=True)
        self._add_spaced(states, parameters.teacher_actions(setup), from_old=True)
        equations.evict_least_used(self.cases, self.eta)

    def widen(self, episodes: list[Episode]) -> None:
        """Widens theta until most of each episode is known from the others.

        Few episodes leave wide gaps between their starts and goals, which are no less safe. If they
        are very few, the first safe episodes of learning go on to widen theta and the scale.
        """
        if self.theta_is_fixed:
            return
        self.first_episodes = tuple(episodes) if len(episodes) < c.ENOUGH_EPISODES else ()
        samples = (it.states[:: max(len(it) // c.FIRST_CASES, 1)] for it in episodes)
        keys = [it * self.cases.scale for it in samples][: c.ENOUGH_EPISODES]
        others = (torch.cat(keys[:index] + keys[index + 1 :]) for index in range(len(keys)))
        gaps = torch.cat([torch.cdist(*it).amin(1) for it in zip(keys, others, strict=True)])
        least = c.MIN_THETA * len(self.cases.scale) ** 0.5  # if the teacher always takes one path
        self.theta = max(self.theta, float(gaps.quantile(c.COVERED)), least)

    def restore(self, cases: CaseBase, theta: float) -> None:
        """Goes back to an earlier known space, but keeps the present danger marks."""
        present, self.cases, self.theta = self.cases, cases.copy(), theta
        self.cases.remove((self.cases.dangers > 0).nonzero()[:, 0])
        columns = ("states", "actions", "dangers", "uses")
        self.cases.add(**{name: present[name][present.dangers > 0] for name in columns})

    def learn(self, episode: Episode, safe: bool) -> None:
        """Notes which cases the episode visited. If it was `safe`, adds its unknown states."""
        # `uses` tells how recently a case was visited. A count would favour the old policy's path.
        rows, uses, dangers = (episode.cases.numpy(), self.cases.uses.numpy(), self.cases.dangers)
        uses *= c.USE_DECAY
        uses[rows[rows >= 0]] = 1
        dangers.numpy()[uses == 1] *= c.DANGER_DECAY
        uses[dangers.numpy() > c.MIN_DANGER] = 2  # a mark is not evicted for being avoided
        if safe and self.first_episodes:
            episodes = [*self.first_episodes, episode]
            self.cases = self.cases.copy()  # an index would keep the old keys of the same object
            self.cases.scale = torch.minimum(self.cases.scale, parameters.padded_scale(episodes))
            self.widen(episodes)
        unknown = np.flatnonzero(episode.distances.numpy() >= self.theta)
        if not (safe and len(unknown)):
            return
        chosen = torch.from_numpy(unknown[:: -(-len(unknown) // c.MAX_NEW_CASES)])
        self._add_spaced(episode.states[chosen], episode.teacher_actions[chosen])
        share = len(unknown) / len(episode)
        if len(self.cases) > self.eta and share > c.UNKNOWN_SHARE and not self.theta_is_fixed:
            self.theta *= 1 + c.THETA_GROWTH * share
        equations.evict_least_used(self.cases, self.eta)

    def mark_failure(self, episode: Episode) -> None:
        """The last states before a failure become cases, the more dangerous the later they came."""
        count = min(c.MARKED_STEPS, len(episode))
        dangers = torch.arange(c.MARKED_STEPS - count + 1, c.MARKED_STEPS + 1) / c.MARKED_STEPS
        states, actions = episode.states[-count:], episode.teacher_actions[-count:]
        self.cases.add(states, actions, dangers=dangers, uses=torch.full((count,), 2.0))
        equations.evict_least_used(self.cases, self.eta)

    def _add_spaced(self, states: Tensor, actions: Tensor, from_old: bool = False) -> None:
        """Adds the states that lie theta from each other and, if asked, from the old cases."""
        old = self.cases.keys(slice(None if from_old else 0))
        rows = cover(torch.cat([old, states * self.cases.scale]), self.theta) - len(old)
        rows = rows[rows >= 0]
        self.cases.add(states[rows], actions[rows], uses=torch.ones(len(rows)))
