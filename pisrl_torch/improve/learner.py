"""The loop of `pisrl_plus`: residual policy learning (Silver and others, 2018) under a guard."""

from typing import Any, cast

import numpy as np
import torch

from pisrl_torch.config.algorithms import PlusOptions
from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.errors import PisrlError
from pisrl_torch.guard.guard import Guard
from pisrl_torch.improve.caution import Caution
from pisrl_torch.improve.noise import NoiseSchedule
from pisrl_torch.improve.rehearsal.tracking import named_pairs
from pisrl_torch.improve.rehearsal.update import RehearsalUpdate
from pisrl_torch.improve.replay.update import ReplayUpdate
from pisrl_torch.improve.selection import Candidate, Selection
from pisrl_torch.improve.settings import DEFAULTS, Settings
from pisrl_torch.improve.timing import choose_timing, terminated
from pisrl_torch.improve.upgrade import upgrade_learner
from pisrl_torch.learning.base import Learner, Setup
from pisrl_torch.learning.batching import Work, run_alone
from pisrl_torch.learning.step_cost import StepCost
from pisrl_torch.plants.logs.demonstrations import vet_log
from pisrl_torch.policy.definition import TEACHER, Policy
from pisrl_torch.policy.network import DeepNetwork
from pisrl_torch.policy.plan import Plan

ENTRIES = (
    "spec options guard step_cost ladder=noise caution rehearsal replay update selection",
    "on_probation length episodes_left has_step_budget",
)


@saved_as("plus_rehearsal", *ENTRIES, upgrade=upgrade_learner)
@saved_as("plus_replay", *ENTRIES, upgrade=upgrade_learner)  # an earlier name
class ResidualLearner(Learner):
    """action = teacher's action + trust * (correction + noise)

    guard: sets the trust, and learns the known space and the limits.
    noise, caution: size the exploration, and scale it down after failures and near misses.
    update: trains the correction. It is `rehearsal` (model-based) while the gains that its models
        predict come true, and `replay` (actor-critic) otherwise.
    selection: keeps the best policies of both, and picks the one for the trial.
    """

    hands_back = True

    def __init__(self, setup: Setup, settings: Settings = DEFAULTS, rehearses: bool = True) -> None:
        self.phase = "improve"
        self.spec, self.options = setup.spec, cast(PlusOptions, setup.config.algorithm)
        options, episodes, start = self.options, setup.teacher_episodes, _start_network(setup)
        log, self.log_note = vet_log(setup.demos, self.spec, episodes)
        timing = choose_timing(episodes, self.spec.horizon, options, settings.noise)
        self.guard = Guard(
            setup, demos=log, look=timing.n_steps, fade=options.fade, enabled=options.guard
        )
        self.step_cost = StepCost(episodes, setup.config.denoise)
        self.noise = NoiseSchedule(setup, timing, settings.noise)
        self.caution = Caution(episodes, settings.caution)
        self.selection = Selection(settings.selection)
        price = None if options.travel_price == "auto" else float(options.travel_price)
        shared = _bounds(setup), self.noise, self.caution, price, start
        self.replay = ReplayUpdate(episodes, *shared, self.guard.scale, settings.replay, setup.rng)
        self.rehearsal: RehearsalUpdate | None = None
        if rehearses:
            tracks, device = named_pairs(self.spec, options.track), setup.config.device
            self.rehearsal = RehearsalUpdate(episodes, *shared, tracks, settings.rehearsal, device)
        self.update: RehearsalUpdate | ReplayUpdate = self.rehearsal or self.replay
        if log is not None:
            for update in self._fed_updates():
                update.add_log(log)
        for episode in episodes:
            self._store(Plan(TEACHER), episode)
        self.replay.set_fences(self.guard.fences)
        self.on_probation = start is not None  # until its first episode has gone well
        safe_lengths = [len(it) for it in episodes if not it.failed]
        self.length = float(np.mean(safe_lengths or self.caution.length))
        self.episodes_left = 0  # of learning
        self.has_step_budget = setup.config.steps is not None

    def plan(self, rng: np.random.Generator) -> Plan:
        if self.caution.teacher_turns:
            return Plan(TEACHER)
        if self.selection.compared:
            turn = self.selection.turn
            network = self.selection.compared[turn].network
            return Plan(self._guarded(network, exploring=True), again=turn)
        if self.replay.pairs.noise is not None:
            return Plan(self.explorer(), self.replay.pairs.noise, again=1)
        noise = self.update.draw_noise(self.spec.horizon, rng)
        return Plan(self.explorer(), torch.from_numpy(noise).float())

    def learn(self, plan: Plan, episode: Episode, rng: np.random.Generator) -> int:
        return run_alone(self.learn_batched(plan, episode, rng))

    def learn_batched(self, plan: Plan, episode: Episode, rng: np.random.Generator) -> Work[int]:
        selection, updates = self.selection, 0
        comparing = bool(selection.compared) and not self.caution.teacher_turns
        self.step_cost.watch(episode)
        self.replay.pairs.noise = None
        if comparing:
            selection.score(self._score(episode))
        else:
            self._store(plan, episode)
        if plan.noise is not None:
            selection.note(self._latest(self._score(episode)), self.episodes_left)
        self._judge(plan, episode, comparing)
        if self.caution.gives_up:
            self.stopped = (
                f"{self.caution.streak} episodes in a row failed, so learning stopped and the "
                "teacher has the system back. Check that the plant is as it was, and name its "
                "limits with domain.limits or bound the correction with max_correction."
            )
        elif plan.noise is not None:
            updates = yield from self._train(len(episode), rng)
        selection.schedule(self._latest(), self.episodes_left)
        return updates

    def policy(self) -> Policy:
        if self.stopped:
            return TEACHER
        return self._guarded(self.selection.choose(self._latest()).network)

    def explorer(self) -> Policy:
        network = self.update.exploring() or self.replay.exploring()
        return self.guard.protect(network, exploring=True)

    def note_budget(self, episodes_left: int) -> None:
        self.episodes_left = episodes_left

    def note_trial(self, episode: Episode, by_teacher: bool) -> None:
        self.guard.note_trial(episode, by_teacher)

    def work_ahead(self, steps: int) -> float:
        if isinstance(self.update, ReplayUpdate) or self.selection.compared:
            return 0.0
        return self.update.seconds_a_round * self._round_is_due(self.update, steps, ahead=1)

    def findings(self) -> list[str]:
        caution, found = self.caution, self.update.findings()
        if caution.factor < caution.settings.failure_factor:
            found.append(
                f"Failures ({caution.failures}) and near misses ({caution.near_misses}) held the "
                f"noise down to {caution.factor:.0%} of its size. If the system has limits that "
                "can be observed, name them with domain.limits."
            )
        return found

    def details(self) -> dict[str, Any]:
        details = {
            "update": self.selection.choose(self._latest()).update,
            "sigma": (self.noise.sigma * self.caution.factor).tolist(),
            "gamma": self.noise.timing.gamma,
            "near_misses": self.caution.near_misses,
            "rollbacks": self.caution.near_misses + self.caution.failures,
        }
        details |= self.guard.details() | super().details()
        return details | (self.rehearsal.details() if self.rehearsal else {})

    def _store(self, plan: Plan, episode: Episode) -> None:
        rewards = self.step_cost.rewards(episode).numpy()
        for update in self._fed_updates():
            update.add(plan, episode, rewards, terminated(episode, self.spec.horizon))

    def _judge(self, plan: Plan, episode: Episode, comparing: bool) -> None:
        """Shrink the correction after a bad episode, and adapt the noise after a good one."""
        caution, blame = self.caution, 0.0
        if plan.noise is None and not comparing and caution.excuses(episode):
            caution.note_teacher(episode)
        else:
            new_limit, close = self.guard.warnings(episode)
            blame = caution.judge(episode, new_limit, close, self.update.near_miss_tolerance)
            if blame and not comparing:
                self._retreat(episode, blame * (episode.failed or close))
            elif not (blame or episode.failed) and plan.noise is not None:
                self._adapt_noise(plan.noise.numpy(), episode)
                if not plan.again:
                    self.replay.pairs.begin(plan.noise, critics_lead=self.update is self.replay)
            self.on_probation = False
        self.guard.observe(episode, plan.noise is not None or comparing, suspect=blame > 0)
        self.replay.set_fences(self.guard.fences)

    def _retreat(self, episode: Episode, weight: float) -> None:
        settings, share = self.caution.settings, self.caution.settings.shrinkage
        if episode.failed and self.caution.fails_without_gain:
            share = settings.shrinkage_without_gain
        for update in self._fed_updates():
            update.retreat(0.0 if self.on_probation else 1 - share * weight)

    def _adapt_noise(self, noise: Array, episode: Episode) -> None:
        buffer = self.replay.buffer
        features = buffer.encoder.features(episode.states.numpy(), episode.teacher_actions.numpy())
        states = episode.observations.numpy() * self.guard.scale
        recent_std = float(buffer["rewards"][-self.noise.settings.window_steps :].std())
        reward_std, limit = min(recent_std, self.caution.reward_std), self.guard.most_push()
        self.noise.adapt(episode, noise[: len(episode)], states, features, reward_std, limit)

    def _train(self, steps: int, rng: np.random.Generator) -> Work[int]:
        rate = self.options.rate / PlusOptions.rate
        if isinstance(rehearsal := self.update, ReplayUpdate):
            return (yield from self.replay.train(steps, rate, rng))
        due = self._round_is_due(rehearsal, steps)
        yield from rehearsal.train(steps, due, self.guard.fences, rate, rng)
        judged = due and rehearsal.rounds > rehearsal.settings.judged_rounds
        if judged and rehearsal.gives_way(self.episodes_left * self.length):
            self.replay.take_over(rehearsal.hand_over(), rehearsal.dataset.actor_inputs(), rng)
            self.update = self.replay
        return int(due)

    def _round_is_due(self, rehearsal: RehearsalUpdate, steps: int, ahead: int = 0) -> bool:
        """After an episode of `steps`. With `ahead` = 1, that episode is still to come."""
        last_chance = self.has_step_budget and self.episodes_left == ahead
        seen = self.replay.buffer.seen
        planned = seen + self.episodes_left * self.length
        return rehearsal.is_due(steps, seen + ahead * steps, planned, last_chance)

    def _fed_updates(self) -> list[RehearsalUpdate | ReplayUpdate]:
        """The replay update keeps every step, as it may have to take over."""
        return [self.replay] if self.update is self.replay else [self.replay, self.update]

    def _latest(self, *returns: float | None) -> Candidate:
        return Candidate(self.update.name, self.update.candidate(), list(returns))

    def _score(self, episode: Episode) -> float | None:
        """The return, less the user's price of travel. None stands for a failure."""
        travel = float(episode.actions.diff(dim=0).abs().sum())
        price = self.replay.travel_price or 0.0
        return None if episode.failed else episode.total_reward - price * travel

    def _guarded(self, network: DeepNetwork | None, exploring: bool = False) -> Policy:
        return TEACHER if network is None else self.guard.protect(network, exploring)


def _start_network(setup: Setup) -> DeepNetwork | None:
    if setup.start is not None and setup.start.deep is None:
        raise PisrlError(
            "algorithm=pisrl_plus with algorithm.update=replay can start only from a policy that "
            "it made. Go on with the algorithm that made this policy, and its update."
        )
    return None if setup.start is None else setup.start.deep


def _bounds(setup: Setup) -> Array:
    """[(low, high, largest correction), action]"""
    spec, given = setup.spec, setup.config.max_correction
    sizes = given if isinstance(given, tuple) else (given,) * spec.action_size
    largest = [np.inf if size is None else size for size in sizes]
    return np.array([spec.action_low, spec.action_high, largest], float)
