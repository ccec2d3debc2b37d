"""The learner: explore, step the correction, grow the known space, verify."""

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
from pisrl_torch.improve.gradient import settings
from pisrl_torch.improve.gradient.exploration import Exploration
from pisrl_torch.improve.gradient.verification import Trial, Verifier
from pisrl_torch.learning import equations, parameters
from pisrl_torch.learning.base import Learner, Setup
from pisrl_torch.learning.batch import Batch
from pisrl_torch.learning.batching import Work, run_alone
from pisrl_torch.learning.critic import Critic
from pisrl_torch.learning.natural_gradient import NaturalGradient, zero_network
from pisrl_torch.plants.logs.agreement import vet_log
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
    "options horizon trace critic start guard average correction exploration verifier",
    "trial_episodes candidate trial teacher_turns batch advantage_spread explored updates",
    "rollbacks lost_trials",
    upgrade=_with_guard,
)
class Plus(Learner):
    hands_back = True

    def __init__(self, setup: Setup) -> None:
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
            most_cases=settings.MOST_CASES,
            widen=False,
            enabled=self.options.guard,
        )
        cases, units = self.guard.known.cases, parameters.choose_units(setup, self.options.units)
        self.average = self.start or zero_network(
            cases.states, cases.scale, setup.spec.action_size, units, setup.rng
        )
        self.correction = NaturalGradient(self.average, parameters.choose_feedback_damping(setup))
        self.exploration = Exploration(setup)
        lived = [e for e in setup.teacher_episodes if not e.failed] or setup.teacher_episodes
        nothing = replace(self.average, readout=torch.zeros_like(self.average.readout))
        self.verifier = Verifier(Trial.of(lived, self.critic), self._frozen(nothing))
        self.trial_episodes = 2 if parameters.mean_length(setup) >= 1000 else 5
        self.candidate = self._frozen(self.start) if self.start else None
        self.trial: Trial | None = None
        self.teacher_turns = 0  # episodes that the teacher plays before the next trial
        self.batch = Batch()
        self.advantage_spread = 0.0
        self.explored = 0  # episodes since the last trial
        self.updates = self.rollbacks = self.lost_trials = 0

    def policy(self) -> Policy:
        if self.start is not None and self.candidate is not None:
            return self.guard.renew(self.candidate)  # the user's own, until its trial is over
        return self.guard.renew(self.verifier.champion) if self.verifier.beats_teacher else TEACHER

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
            self._try_out(episode)
        if episode.failed:
            self._recover_from(episode)
        yield from self.critic.remember(episode, rng)
        updated = self.batch.is_full()
        if updated:
            yield from self._update()
        if self.explored >= settings.EXPLORING_PER_TRIAL_EPISODE * self.trial_episodes:
            self.candidate, self.explored = self._frozen(self.average), 0
            self.teacher_turns = self._trial_length() if self.verifier.wants_evidence else 0
        return int(updated)

    def explorer(self) -> Policy:
        return self.guard.protect(self.correction.network, exploring=True)

    def note_trial(self, episode: Episode, by_teacher: bool) -> None:
        self.guard.note_trial(episode, by_teacher)

    def findings(self) -> list[str]:
        if self.policy() is not TEACHER:
            return []
        return [
            "None of the learner's own trials was clearly better than the teacher. Give more "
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
        strayed = equations.discounted_sums(1 - episode.trust, self.trace).float()
        strayed *= 1 - self.trace
        advantages = yield from self.critic.advantages(episode, self.trace)
        advantages -= settings.STRAYING_COST * self.advantage_spread * strayed
        drawn = self.exploration.first_steps(noise)
        self.batch.add(episode, drawn, self.exploration.sigma, advantages)
        self.explored += 1
        if not episode.failed:
            calm = self.exploration.after_safe_episode(episode)
            self.guard.observe(episode, suspect=not calm)

    def _update(self) -> Work[None]:
        episodes = len(self.batch.episodes)
        states, noise, advantages = self.batch.take()
        spread = float(advantages.std()) + 1e-30
        usual = min(self.advantage_spread or spread, 2 * spread)
        self.advantage_spread = usual * min(spread / usual, 2.0) ** 0.3
        advantages = (advantages - advantages.mean()) / max(spread, self.advantage_spread)
        advantages.clamp_(-settings.LARGEST_ADVANTAGE, settings.LARGEST_ADVANTAGE)
        # Held noise gives fewer scores, so each counts for more.
        scores = noise * advantages[:, None] * self.exploration.holds.sqrt()
        sigma, known = self.exploration.sigma, self.guard.known.cases.states
        yield from self.correction.step(states, scores, known, sigma, self.options.rate)
        self.exploration.tune(noise, advantages, episodes)
        self.updates += 1
        weight = 1 / (1 + settings.AVERAGED_SHARE * self.updates)
        readout = self.average.readout.lerp(self.correction.network.readout, weight)
        self.average = replace(self.average, readout=readout)

    def _trial_length(self) -> int:
        return self.trial_episodes * (settings.LONGER_TRIALS if self.verifier.wants_evidence else 1)

    def _watch_teacher(self, episode: Episode) -> None:
        """The first episodes of the teacher are too few to tell a small gain from luck."""
        self.teacher_turns -= 1
        self.guard.note(episode)
        self.exploration.after_teacher_episode(episode)
        if not episode.failed:
            self.verifier.watch_teacher(Trial.of([episode], self.critic))

    def _try_out(self, episode: Episode) -> None:
        self.guard.note(episode)
        trial = Trial.of([episode], self.critic)
        self.trial = trial if self.trial is None else self.trial.joined(trial)
        if len(self.trial.returns) < self._trial_length():
            return
        assert self.candidate is not None
        crowned = self.verifier.judge(self.candidate, self.trial, self.critic.values)
        if crowned:
            self.exploration.allow(episode.actions.std(dim=0, correction=0))
        self.lost_trials = 0 if crowned else self.lost_trials + 1
        if not crowned and (self.start is not None or self.lost_trials >= settings.PATIENCE):
            self._roll_back()
        self.start = self.candidate = self.trial = None

    def _recover_from(self, failure: Episode) -> None:
        if self.exploration.after_failure():
            self.verifier.depose(self.critic.values)
        self._roll_back()
        self.correction.shrink_at(failure.states[-MARKED_STEPS:], self.guard.known.cases.states)
        self.average = self.correction.network
        self.guard.observe(failure)

    def _roll_back(self) -> None:
        champion = self.verifier.champion
        assert champion.network is not None and champion.cases is not None
        self.average = self.correction.network = champion.network
        if self.options.guard:
            self.guard.known.restore(champion.cases, champion.theta)
        self.start = self.candidate = self.trial = None
        self.rollbacks += 1
        self.lost_trials = 0


def _network_to_start_from(setup: Setup) -> Network | None:
    if setup.start is None or setup.start.kind == Kind.TEACHER:
        return None
    if setup.start.kind != Kind.CORRECTION:
        raise PisrlError(
            "algorithm=pisrl_plus with algorithm.update=gradient can start only from a policy "
            "that it made. Go on with the algorithm that made this policy, and its update."
        )
    return setup.start.network
