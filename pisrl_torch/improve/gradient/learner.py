"""On-policy actor-critic: each step is used once, and validations guard against decline."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.config.algorithms import PlusOptions
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.errors import PisrlError
from pisrl_torch.guard.constants import MARKED_STEPS
from pisrl_torch.guard.guard import Guard
from pisrl_torch.improve.gradient.exploration import Exploration
from pisrl_torch.improve.gradient.validation import Validation, Validator
from pisrl_torch.improve.settings import GradientSettings
from pisrl_torch.learning import equations, parameters
from pisrl_torch.learning.base import Learner, Setup
from pisrl_torch.learning.batch import Batch
from pisrl_torch.learning.batching import Work, run_alone
from pisrl_torch.learning.critic import Critic
from pisrl_torch.learning.natural_gradient import NaturalGradient, zero_network
from pisrl_torch.plants.logs.demonstrations import vet_log
from pisrl_torch.policy.definition import TEACHER, Kind, Policy
from pisrl_torch.policy.network import Network
from pisrl_torch.policy.plan import Plan


def _with_guard(entries: dict[str, Any]) -> dict[str, Any]:
    """Before version 3, a checkpoint held the known space alone. Such a job goes on unfenced."""
    if "known" in entries:
        options = entries["options"]
        entries["guard"] = Guard.of_parts(entries.pop("known"), None, options.fade, options.guard)
    return entries


@saved_as(
    "plus_gradient",
    "options horizon trace critic start guard average correction exploration",
    "verifier=validator trial_episodes=validation_episodes candidate trial=validation",
    "teacher_turns batch advantage_spread=advantage_std explored updates rollbacks",
    "lost_trials=rejections",
    added={"settings": GradientSettings()},
    upgrade=_with_guard,
)
class GradientLearner(Learner):
    hands_back = True

    def __init__(self, setup: Setup, settings: GradientSettings) -> None:
        self.settings = settings
        self.options = cast(PlusOptions, setup.config.algorithm)
        self.horizon = setup.spec.horizon
        self.trace = parameters.choose_trace(setup, self.options.trace)
        gamma = parameters.choose_gamma(setup, self.options.gamma)
        self.critic = Critic(gamma, setup.teacher_episodes, setup.rng, setup.config.denoise)
        self.start = _network_to_start_from(setup)
        demos, self.log_note = vet_log(setup.demos, setup.spec, setup.teacher_episodes)
        self.guard = Guard(
            setup,
            demos=demos,
            fade=self.options.fade,
            most_cases=self.settings.max_cases,
            widen=False,
            enabled=self.options.guard,
        )
        cases, units = self.guard.known.cases, parameters.choose_units(setup, self.options.units)
        self.average = self.start or zero_network(
            cases.states, cases.scale, setup.spec.action_size, units, setup.rng
        )
        self.correction = NaturalGradient(self.average, parameters.choose_feedback_damping(setup))
        self.exploration = Exploration(setup, settings)
        safe = [e for e in setup.teacher_episodes if not e.failed] or setup.teacher_episodes
        zero = replace(self.average, readout=torch.zeros_like(self.average.readout))
        self.validator = Validator(Validation.of(safe, self.critic), self._frozen(zero), settings)
        self.validation_episodes = 2 if parameters.mean_length(setup) >= 1000 else 5
        self.candidate = self._frozen(self.start) if self.start else None
        self.validation: Validation | None = None
        self.teacher_turns = 0  # episodes that the teacher plays before the next validation
        self.batch = Batch()
        self.advantage_std = 0.0
        self.explored = 0  # episodes since the last validation
        self.updates = self.rollbacks = self.rejections = 0

    def policy(self) -> Policy:
        if self.start is not None and self.candidate is not None:
            return self.guard.renew(self.candidate)  # the user's own, until it is validated
        return self.guard.renew(self.validator.current) if self.validator.beats_teacher else TEACHER

    def plan(self, rng: np.random.Generator) -> Plan:
        if self.teacher_turns:
            return Plan(TEACHER)
        if self.candidate is not None:
            return Plan(self.guard.renew(self.candidate, exploring=True))
        noise = self.exploration.draw(self.horizon, rng)
        return Plan(self.explorer(), noise)

    def learn(self, plan: Plan, episode: Episode, rng: np.random.Generator) -> int:
        return run_alone(self.learn_batched(plan, episode, rng))

    def learn_batched(self, plan: Plan, episode: Episode, rng: np.random.Generator) -> Work[int]:
        if self.teacher_turns:
            self._watch_teacher(episode)
            return 0
        if plan.noise is not None:
            yield from self._explore(plan.noise, episode)
        elif not episode.failed:
            self._validate(episode)
        if episode.failed:
            self._recover_from(episode)
        yield from self.critic.remember(episode, rng)
        updated = self.batch.is_full()
        if updated:
            yield from self._update()
        if self.explored >= self.settings.episodes_per_validation * self.validation_episodes:
            self.candidate, self.explored = self._frozen(self.average), 0
            self.teacher_turns = self._validation_length() if self.validator.wants_evidence else 0
        return int(updated)

    def explorer(self) -> Policy:
        return self.guard.protect(self.correction.network, exploring=True)

    def note_trial(self, episode: Episode, by_teacher: bool) -> None:
        self.guard.note_trial(episode, by_teacher)

    def findings(self) -> list[str]:
        if self.policy() is not TEACHER:
            return []
        return [
            "None of the learner's own validations was clearly better than the teacher. Give more "
            "episodes, or algorithm.update=replay, which needs fewer."
        ]

    def details(self) -> dict[str, Any]:
        details = {
            "update": "gradient",
            "sigma": self.exploration.sigma.tolist(),
            "near_misses": self.exploration.near_misses,
            "rollbacks": self.rollbacks,
        }
        return details | self.guard.details() | super().details()

    def _frozen(self, network: Network) -> Policy:
        return replace(self.guard.protect(network), cases=self.guard.known.cases.copy())

    def _explore(self, noise: Tensor, episode: Episode) -> Work[None]:
        # Without this cost the correction winds up against the guard, and drags the known space
        # along until it meets a limit that no reward warned of.
        handed_over = equations.discounted_sums(1 - episode.trust, self.trace).float()
        handed_over *= 1 - self.trace
        advantages = yield from self.critic.advantages(episode, self.trace)
        advantages -= self.settings.hand_over_penalty * self.advantage_std * handed_over
        drawn = self.exploration.first_steps(noise)
        self.batch.add(episode, drawn, self.exploration.sigma, advantages)
        self.explored += 1
        if not episode.failed:
            normal = self.exploration.after_safe_episode(episode)
            self.guard.observe(episode, suspect=not normal)

    def _update(self) -> Work[None]:
        episodes = len(self.batch.episodes)
        states, noise, advantages = self.batch.take()
        std = float(advantages.std()) + 1e-30
        usual = min(self.advantage_std or std, 2 * std)
        self.advantage_std = usual * min(std / usual, 2.0) ** 0.3
        advantages = (advantages - advantages.mean()) / max(std, self.advantage_std)
        advantages.clamp_(-self.settings.advantage_clip, self.settings.advantage_clip)
        # Held noise gives fewer scores, so each counts for more.
        scores = noise * advantages[:, None] * self.exploration.holds.sqrt()
        sigma, known = self.exploration.sigma, self.guard.known.cases.states
        yield from self.correction.step(states, scores, known, sigma, self.options.rate)
        self.exploration.tune(noise, advantages, episodes)
        self.updates += 1
        weight = 1 / (1 + self.settings.averaged_share * self.updates)
        readout = self.average.readout.lerp(self.correction.network.readout, weight)
        self.average = replace(self.average, readout=readout)

    def _validation_length(self) -> int:
        return self.validation_episodes * (2 if self.validator.wants_evidence else 1)

    def _watch_teacher(self, episode: Episode) -> None:
        """The first episodes of the teacher are too few to tell a small gain from chance."""
        self.teacher_turns -= 1
        self.guard.note(episode)
        self.exploration.after_teacher_episode(episode)
        if not episode.failed:
            self.validator.watch_teacher(Validation.of([episode], self.critic))

    def _validate(self, episode: Episode) -> None:
        self.guard.note(episode)
        played = Validation.of([episode], self.critic)
        self.validation = played if self.validation is None else self.validation.joined(played)
        if len(self.validation.returns) < self._validation_length():
            return
        assert self.candidate is not None
        accepted = self.validator.judge(self.candidate, self.validation, self.critic.values)
        if accepted:
            self.exploration.allow(episode.actions.std(dim=0, correction=0))
        self.rejections = 0 if accepted else self.rejections + 1
        if not accepted and (self.start is not None or self.rejections >= self.settings.patience):
            self._roll_back()
        self.start = self.candidate = self.validation = None

    def _recover_from(self, failure: Episode) -> None:
        if self.exploration.after_failure():
            self.validator.revert(self.critic.values)
        self._roll_back()
        self.correction.shrink_at(failure.states[-MARKED_STEPS:], self.guard.known.cases.states)
        self.average = self.correction.network
        self.guard.observe(failure)

    def _roll_back(self) -> None:
        current = self.validator.current
        assert current.network is not None and current.cases is not None
        self.average = self.correction.network = current.network
        if self.options.guard:
            self.guard.known.restore(current.cases, current.theta)
        self.start = self.candidate = self.validation = None
        self.rollbacks += 1
        self.rejections = 0


def _network_to_start_from(setup: Setup) -> Network | None:
    if setup.start is None or setup.start.kind == Kind.TEACHER:
        return None
    if setup.start.kind != Kind.CORRECTION:
        raise PisrlError(
            "algorithm=pisrl_plus with algorithm.update=gradient can start only from a policy "
            "that it made. Go on with the algorithm that made this policy, and its update."
        )
    return setup.start.network
