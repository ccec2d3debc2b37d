"""Where the correction may act: cases that grow from calm episodes and carry danger marks."""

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
    """The radius at which about FIRST_CASES of `keys` [n, observation] make all of them known."""
    keys = keys[:: -(-len(keys) // 10_000)]
    wanted = min(c.FIRST_CASES, max(len(keys) // 4, 1))
    small, large = 1e-3, 10.0 * keys.shape[1] ** 0.5  # keys have unit spread on each axis
    while large > 1.05 * small:
        middle = (small * large) ** 0.5
        if len(cover(keys, middle)) > wanted:
            small = middle
        else:
            large = middle
    return large


@saved_as("known_space", "eta theta_is_fixed cases theta", added={"first_episodes": ()})
class KnownSpace:
    def __init__(self, setup: Setup, demos: Demonstrations | None, most: int) -> None:
        config, states, start = setup.config, parameters.teacher_states(setup), setup.start
        self.eta = config.eta if isinstance(config.eta, Integral) else most
        self.theta_is_fixed = isinstance(config.theta, Real)
        self.first_episodes: tuple[Episode, ...] = ()  # held while scale and theta may loosen
        if start is not None and start.cases is not None:
            self.cases, self.theta = start.cases.copy(), start.theta
        else:
            self.cases = CaseBase(
                parameters.padded_scale(setup.teacher_episodes), setup.spec.action_size
            )
            self.theta = covering_radius(states * self.cases.scale)
        if isinstance(config.theta, Real):
            self.theta = float(config.theta)
        if demos is not None:  # first, as the oldest cases are the first to make room
            self._add_apart(demos.observations, demos.actions, beside_old=True)
        self._add_apart(states, parameters.teacher_actions(setup), beside_old=True)
        equations.evict_least_used(self.cases, self.eta)

    def reach_other_episodes(self, episodes: list[Episode]) -> None:
        """Widen theta until most of one of the teacher's episodes is known from the others.

        Few episodes leave wide gaps between their starts and goals, which are no less safe.
        If they are very few, the first calm episodes of learning go on to loosen the scale too.
        """
        if self.theta_is_fixed:
            return
        self._bridge_gaps(episodes[: c.ENOUGH_EPISODES])
        self.first_episodes = tuple(episodes) if len(episodes) < c.ENOUGH_EPISODES else ()

    def _loosen(self, episode: Episode) -> None:
        episodes = [*self.first_episodes, episode]
        self.first_episodes = tuple(episodes) if len(episodes) < c.FIRST_EPISODES else ()
        self.cases = self.cases.copy()  # an index would keep the old keys of the same object
        self.cases.scale = torch.minimum(self.cases.scale, parameters.padded_scale(episodes))
        self._bridge_gaps(episodes)

    def _bridge_gaps(self, episodes: list[Episode]) -> None:
        keys = [e.states[:: max(len(e) // 300, 1)] * self.cases.scale for e in episodes]
        gaps = [
            torch.cdist(own, torch.cat(keys[:index] + keys[index + 1 :])).amin(1)
            for index, own in enumerate(keys)
        ]
        least = 0.15 * len(self.cases.scale) ** 0.5  # for a teacher that always takes one path
        self.theta = max(self.theta, float(torch.cat(gaps).quantile(0.75)), least)

    def restore(self, cases: CaseBase, theta: float) -> None:
        """Go back to an earlier known space, but keep today's danger marks."""
        today, self.cases, self.theta = self.cases, cases.copy(), theta
        self.cases.remove((self.cases.dangers > 0).nonzero()[:, 0])
        marked = today.dangers > 0
        self.cases.add(
            today.states[marked],
            today.actions[marked],
            dangers=today.dangers[marked],
            uses=today.uses[marked],
        )

    def learn(self, episode: Episode, calm: bool) -> None:
        self._note_visits(episode)
        if not calm:
            return
        if self.first_episodes:
            self._loosen(episode)
        steps = np.flatnonzero(episode.distances.numpy() >= self.theta)
        if len(steps) == 0:
            return
        chosen = torch.from_numpy(steps[:: -(-len(steps) // c.MOST_NEW_CASES)])
        self._add_apart(episode.states[chosen], episode.teacher_actions[chosen])
        crowded = len(self.cases) > self.eta and len(steps) > c.UNKNOWN_SHARE * len(episode)
        if crowded and not self.theta_is_fixed:
            self.theta *= 1 + c.THETA_GROWTH * len(steps) / len(episode)
        equations.evict_least_used(self.cases, self.eta)

    def mark_failure(self, episode: Episode) -> None:
        """The last states before a failure become cases, the more dangerous the later they came."""
        count = min(c.MARKED_STEPS, len(episode))
        dangers = torch.arange(c.MARKED_STEPS - count + 1, c.MARKED_STEPS + 1) / c.MARKED_STEPS
        states, actions = episode.states[-count:], episode.teacher_actions[-count:]
        self.cases.add(states, actions, dangers=dangers, uses=torch.full((count,), 2.0))
        equations.evict_least_used(self.cases, self.eta)

    def _add_apart(self, states: Tensor, actions: Tensor, beside_old: bool = False) -> None:
        """Add the states that lie theta from each other and, if asked, from the old cases."""
        old = self.cases.keys(slice(None if beside_old else 0))
        rows = cover(torch.cat([old, states * self.cases.scale]), self.theta) - len(old)
        rows = rows[rows >= 0]
        self.cases.add(states[rows], actions[rows], uses=torch.ones(len(rows)))

    def _note_visits(self, episode: Episode) -> None:
        """`uses` tells how lately a case was met. A count would favour where the policy was."""
        rows = episode.cases.numpy()
        uses, dangers = self.cases.uses.numpy(), self.cases.dangers.numpy()
        uses *= c.USE_MEMORY
        uses[rows[rows >= 0]] = 1
        marked = np.flatnonzero(dangers)
        dangers[marked[uses[marked] == 1]] *= c.FORGIVENESS
        uses[marked[dangers[marked] > c.FAINT]] = 2  # it is not forgotten for being avoided
