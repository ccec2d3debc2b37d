"""`pisrl`: Figure 8 with the repairs that make it learn. Each can be switched off."""

from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.config.algorithms import PisrlOptions
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.learning import equations, parameters
from pisrl_torch.learning.base import Setup
from pisrl_torch.learning.batch import Batch
from pisrl_torch.learning.batching import Work, run_alone
from pisrl_torch.learning.critic import Critic
from pisrl_torch.learning.natural_gradient import NaturalGradient, zero_network
from pisrl_torch.paper.case_learner import CaseLearner
from pisrl_torch.paper.slopes import local_slope
from pisrl_torch.policy.plan import Plan
from pisrl_torch.search.tree_index import cover

UNITS = 24
USE_DECAY = 0.99  # of the counts of use, per episode
RECENT_RETURNS = 30
CASES_PER_STEP = 10  # a shared step touches every case, so a large base waits for more steps
# Later shared steps shrink. Only the advantage's sign is used, so rare states' actions would drift.
FULL_STEPS = 1200
RETREAT = 0.2  # the share of all shared steps so far that a failure undoes
RIDGE = 1e-3  # in the fit to a saved policy's actions


@saved_as(
    "pisrl",
    "options trace critic shared batch steps_taken returns best",
    added={"start_episodes": None},
)
class Pisrl(CaseLearner):
    """PI-SRL with a critic, and a policy gradient that all cases share. See docs/paper.md.

    setup: what the learner starts from. Its `config.algorithm` is a `PisrlOptions`.
    """

    def __init__(self, setup: Setup) -> None:
        self.options = cast(PisrlOptions, setup.config.algorithm)
        super().__init__(setup, parameters.choose_gamma(setup, self.options.gamma))
        self.trace = parameters.choose_trace(setup, self.options.trace) * self.options.traces
        self.critic = Critic(self.gamma, setup.teacher_episodes, setup.rng, setup.config.denoise)
        states = parameters.teacher_states(setup)
        scale, actions = parameters.padded_scale(setup.teacher_episodes), setup.spec.action_size
        linear = self.options.linear_steps and parameters.is_linear_regulation(setup)
        network = zero_network(states, scale, actions, 0 if linear else UNITS, setup.rng)
        damping = parameters.choose_feedback_damping(setup)
        self.shared = NaturalGradient(network, damping, linear, self.options.focus)
        self.batch = Batch()
        self.steps_taken = 0  # shared ones
        self.returns: list[float] = []  # the recent ones
        self.best: float | None = None
        self.start_episodes: list[Episode] | None = [] if setup.start else None
        if self.options.slopes and self.slope is None:
            self.slope = local_slope(setup.teacher_episodes, self.cases.scale, self.theta)

    def learn(self, plan: Plan, episode: Episode, rng: np.random.Generator) -> int:
        updates = super().learn(plan, episode, rng)
        if self.start_episodes is not None:
            self.start_episodes += [] if episode.failed else [episode]
            if self.phase == "improve":
                if self.start_episodes:
                    self._adopt(self.start_episodes, rng)
                self.start_episodes = None
        return updates

    def improve(self, plan: Plan, episode: Episode, rng: np.random.Generator) -> int:
        return run_alone(self._improve(plan, episode, rng))

    def learn_batched(self, plan: Plan, episode: Episode, rng: np.random.Generator) -> Work[int]:
        # A subclass may have a `learn` or an `improve` of its own.
        if self.phase != "improve" or type(self) is not Pisrl:
            return self.learn(plan, episode, rng)
        return (yield from self._improve(plan, self._observe(episode), rng))

    def _adopt(self, episodes: list[Episode], rng: np.random.Generator) -> None:
        """Fit the critic and the shared steps so far to a saved policy's own `episodes`.

        It may act far from the teacher, whose action alone a new case would otherwise inherit.
        """
        self.critic.restart(episodes, rng)
        states = torch.cat([it.states[it.trust == 1] for it in episodes])
        learned = torch.cat([(it.actions - it.teacher_actions)[it.trust == 1] for it in episodes])
        features = self.shared.network.features(states).double()
        moments = features.T @ features + RIDGE * (len(states) + 1) * torch.eye(features.shape[1])
        self.shared.add(torch.linalg.solve(moments, features.T @ learned.double()).float())

    def _improve(self, plan: Plan, episode: Episode, rng: np.random.Generator) -> Work[int]:
        assert plan.noise is not None
        noise = equations.applied_noise(plan.noise, episode.trust)
        if self.options.fading_uses:
            self.cases.uses.mul_(USE_DECAY)
        equations.count_uses(self.cases, episode.cases)
        if self.options.critic:
            yield from self.critic.remember(episode, rng)
        if episode.failed and self.options.retreat and self.shared.fisher is not None:
            change = -RETREAT * self.shared.network.readout
            self.shared.add(change)
            self._apply_to_cases(change)
        if not self._passes_gate(episode):
            return 0
        returns = equations.discounted_sums(episode.rewards, self.gamma).float()
        advantages = yield from self._advantages(episode, returns)
        self._add_cases(episode, returns)
        updates = self._update_visited(episode, noise, returns, advantages)
        if self.options.shared_steps:
            self.batch.add(episode, noise, self.sigma, advantages)
            if self.batch.is_full(len(self.cases) // CASES_PER_STEP):
                yield from self._shared_step()
        equations.evict_least_used(self.cases, self.eta)
        return updates

    def _passes_gate(self, episode: Episode) -> bool:
        total = episode.total_reward
        if not self.options.steady_gate:
            best = total if self.best is None else self.best
            self.best = max(best, total)
            return total >= best or equations.passes_gate(total, best, self.options.gate)
        if episode.failed:
            return False
        self.returns = [*self.returns, total][-RECENT_RETURNS:]
        return total >= equations.usual_floor(self.returns, 4)

    def _advantages(self, episode: Episode, returns: Tensor) -> Work[Tensor]:
        """[steps]: line 32."""
        if self.options.critic:
            return (yield from self.critic.advantages(episode, self.trace))
        values = torch.cat([self.cases.values, torch.zeros(1)])[episode.cases]
        values = torch.cat([torch.where(episode.cases >= 0, values, returns), torch.zeros(1)])
        deltas = equations.td_errors(episode.rewards, values, self.gamma)
        return equations.discounted_sums(deltas, self.gamma * self.trace).float()

    def _update_visited(
        self, episode: Episode, noise: Tensor, returns: Tensor, advantages: Tensor
    ) -> int:
        """Lines 32 to 35. Where a case is met twice, NumPy lets the last visit stand."""
        rows = episode.cases.numpy()
        known = np.flatnonzero(rows >= 0)
        values = self.cases.values.numpy()
        values[rows[known]] += self.options.alpha * (returns.numpy()[known] - values[rows[known]])
        better = known[advantages.numpy()[known] > 0]
        share = self.options.step if self.options.partial_steps else 1.0
        self.cases.actions.numpy()[rows[better]] += np.float32(share) * noise.numpy()[better]
        return len(better)

    def _add_cases(self, episode: Episode, returns: Tensor) -> None:
        """Line 37, leaving out states that another new case makes known."""
        steps = torch.from_numpy(np.flatnonzero(episode.cases.numpy() < 0))
        if steps.shape[0] == 0:
            return
        if steps.shape[0] > 1:
            steps = steps[cover(episode.states[steps] * self.cases.scale, self.theta)]
        actions = episode.teacher_actions[steps]
        if self.options.inheritance:
            actions = actions + self.shared.network(episode.states[steps])
        # A new case with no uses would be evicted before it could be used.
        usual = self.options.fading_uses and len(self.cases) > 0
        uses = torch.full((len(steps),), float(self.cases.uses.mean()) if usual else 0.0)
        self.cases.add(episode.states[steps], actions, values=returns[steps], uses=uses)

    def _shared_step(self) -> Work[None]:
        states, noise, advantages = self.batch.take()
        scores = noise * (advantages - advantages.median()).sign()[:, None]
        self.steps_taken += 1
        rate = self.options.rate * min(1.0, FULL_STEPS / self.steps_taken) ** 2
        change = yield from self.shared.step(states, scores, self.cases.states, self.sigma, rate)
        self._apply_to_cases(change)

    def _apply_to_cases(self, change: Tensor) -> None:
        """Add the output of the readout `change` to every case's action."""
        network = replace(self.shared.network, readout=change)
        self.cases.actions.add_(network(self.cases.states))
        if self.slope is not None:
            self.slope = self.slope + self.shared.slope_of(change)
