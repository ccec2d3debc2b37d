"""The learner: explore within the known space, remember every step, and study them again."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import torch

from pisrl_torch.config.algorithms import PlusOptions
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.errors import PisrlError
from pisrl_torch.guard.guard import Guard
from pisrl_torch.improve.replay import compiled_update, settings, torch_update
from pisrl_torch.improve.replay.batches import Update
from pisrl_torch.improve.replay.caution import Caution
from pisrl_torch.improve.replay.encoder import Encoder
from pisrl_torch.improve.replay.memory import CUT_SHORT, FAILED, FINISHED, Memory, Stretch
from pisrl_torch.improve.replay.networks import Networks
from pisrl_torch.improve.replay.noise import NoiseSchedule
from pisrl_torch.improve.replay.timing import choose_timing, reached_an_end
from pisrl_torch.improve.replay.twins import Twins
from pisrl_torch.improve.replay.upgrade import with_guard
from pisrl_torch.learning.base import Demonstrations, Learner, Setup
from pisrl_torch.learning.batching import Call, Work, run_alone
from pisrl_torch.learning.step_cost import StepCost
from pisrl_torch.plants.logs.agreement import vet_log
from pisrl_torch.policy.definition import TEACHER, Policy
from pisrl_torch.policy.network import DeepNetwork
from pisrl_torch.policy.plan import Plan


@saved_as(
    "plus_replay",
    "spec options guard scale step_cost ladder=schedule caution memory networks",
    "on_probation twins explored owed",
    upgrade=with_guard,
)
class Replay(Learner):
    hands_back = True

    def __init__(self, setup: Setup) -> None:
        self.phase = "improve"
        self.spec, self.options = setup.spec, cast(PlusOptions, setup.config.algorithm)
        episodes, start = setup.teacher_episodes, _network_to_start_from(setup)
        demos, self.log_note = vet_log(setup.demos, setup.spec, setup.teacher_episodes)
        timing = choose_timing(episodes, self.spec.horizon, self.options)
        self.guard = Guard(
            setup, demos=demos, look=timing.look, fade=self.options.fade, enabled=self.options.guard
        )
        self.scale = self.guard.scale
        self.step_cost = StepCost(episodes, setup.config.denoise)
        self.schedule, self.caution = NoiseSchedule(setup, timing), Caution(episodes)
        encoder = Encoder(episodes, self.scale, self.schedule.telling, start)
        self.memory = Memory(encoder, timing, _bounds(setup))
        for stretch in (*_logged(demos), *map(self._stretch, episodes)):
            self.memory.add(stretch)
        self.networks = Networks(self.memory, start, setup.rng)
        self.memory.set_fences(self.guard.fences)
        self.on_probation = start is not None  # until its first episode has gone well
        self.twins = Twins()
        self.explored = 0  # steps
        self.owed = 0.0  # updates
        self._prepare(setup, demos)

    def _prepare(self, setup: Setup, demos: Demonstrations | None) -> None:
        """For what a subclass adds. `demos` is the log, if it has passed its check."""

    def policy(self) -> Policy:
        if self.stopped or not (self.networks.actor.steps or self.networks.average[-1].any()):
            return TEACHER
        return self.guard.protect(self.networks.averaged())

    def explorer(self) -> Policy:
        return self.guard.protect(self.networks.exploring(), exploring=True)

    def plan(self, rng: np.random.Generator) -> Plan:
        if self.caution.teacher_turns:
            return Plan(TEACHER)
        elders = self.twins.noise
        draws = self.schedule.draw(self.spec.horizon, rng) if elders is None else -elders
        return Plan(self.explorer(), (draws * self._sigma()).float(), again=elders is not None)

    def learn(self, plan: Plan, episode: Episode, rng: np.random.Generator) -> int:
        return run_alone(self.learn_batched(plan, episode, rng))

    def learn_batched(self, plan: Plan, episode: Episode, rng: np.random.Generator) -> Work[int]:
        self._remember(plan, episode)
        if plan.noise is None and self.caution.excuses(episode):
            self.caution.note_teacher(episode)
            self._show_guard(episode, exploring=False, suspect=False)
            return 0
        self._judge(plan, episode)
        if self.caution.gives_up:
            self.stopped = (
                f"{self.caution.streak} episodes in a row failed, so learning stopped and the "
                "teacher has the system back. Check that the plant is as it was, and name its "
                "limits with domain.limits or bound the correction with max_correction."
            )
            return 0
        return (yield from self._study(len(episode), rng))

    def note_trial(self, episode: Episode, by_teacher: bool) -> None:
        self.guard.note_trial(episode, by_teacher)

    def findings(self) -> list[str]:
        caution, found = self.caution, []
        if self.schedule.climbing:
            found.append("The steps ran out while the noise was still climbing. Give more steps.")
        if caution.factor < settings.AFTER_FAILURE:
            found.append(
                f"Failures ({caution.failures}) and near misses ({caution.near_misses}) held the "
                f"noise down to {caution.factor:.0%} of its size. If the system has limits that "
                "can be observed, name them with domain.limits."
            )
        return found

    def details(self) -> dict[str, Any]:
        details = {
            "update": "replay",
            "sigma": self._sigma().tolist(),
            "gamma": self.memory.timing.gamma,
            "near_misses": self.caution.near_misses,
            "rollbacks": self.caution.near_misses + self.caution.failures,
        }
        return details | self.guard.details() | super().details()

    @property
    def _leeway(self) -> float:
        return 1.0

    def _sigma(self) -> torch.Tensor:
        return torch.from_numpy(self.schedule.sigma * self.caution.factor)

    def _remember(self, plan: Plan, episode: Episode) -> None:
        self.step_cost.watch(episode)
        self.memory.add(self._stretch(episode)._replace(noise=self._noise_in(episode, plan)))
        if plan.noise is None:
            return
        self.explored += len(episode)
        if plan.again:
            rows = self.memory.pair_last_two()
            if self.networks.critics.steps and rows.size:
                self.twins.judge(self.networks.errors(self.memory, rows))
        self.twins.noise = None

    def _judge(self, plan: Plan, episode: Episode) -> None:
        """Retreat after an episode that went badly, and else let the noise climb."""
        new_limit, close = self.guard.warnings(episode)
        # The noise's size is about to change.
        draws = None if plan.noise is None else plan.noise / self._sigma().clamp(min=1e-30)
        blame = self.caution.judge(episode, new_limit, close, self._leeway)
        if blame:
            share = (
                settings.RETREAT_IN_VAIN
                if episode.failed and self.caution.in_vain
                else settings.RETREAT
            )
            self._retreat(
                0.0 if self.on_probation else 1 - share * blame * (episode.failed or close)
            )
        elif not episode.failed and draws is not None:
            self._climb(plan, episode)
            if not plan.again:
                self.twins.await_twin(draws)
        self.on_probation = False
        self._show_guard(episode, exploring=plan.noise is not None, suspect=blame > 0)

    def _retreat(self, kept: float) -> None:
        self.networks.retreat(kept)

    def _show_guard(self, episode: Episode, exploring: bool, suspect: bool) -> None:
        self.guard.observe(episode, exploring, suspect)
        if self.guard.fences is not self.memory.fences:
            self.memory.set_fences(self.guard.fences)

    def _stretch(self, episode: Episode) -> Stretch:
        ended = reached_an_end(episode, self.spec.horizon)
        return Stretch(
            episode.states.numpy(),
            episode.teacher_actions.numpy(),
            (episode.actions - episode.teacher_actions).numpy(),
            self.step_cost.rewards(episode).numpy(),
            FAILED if episode.failed else FINISHED if ended else CUT_SHORT,
        )

    def _noise_in(self, episode: Episode, plan: Plan) -> np.ndarray | None:
        """[steps, action]: how each action differed from the policy's own, after all clipping."""
        if plan.policy.deep is None or plan.noise is None:
            return None
        taught, trust, bounds = episode.teacher_actions, episode.trust[:, None], self.memory.bounds
        actions, own = (
            episode.actions.numpy(),
            taught + trust * plan.policy.deep(episode.states, taught),
        )
        # In a hand-over the action also holds the guard's offset, which is no noise.
        shared = (trust.numpy() < 1) & (bounds[0] < actions) & (actions < bounds[1])
        drawn = (trust * plan.noise[: len(episode)]).numpy()
        return np.where(shared, drawn, actions - own.numpy().clip(*bounds[:2]))

    def _climb(self, plan: Plan, episode: Episode) -> None:
        assert plan.noise is not None
        features = self.memory.encoder.features(
            episode.states.numpy(), episode.teacher_actions.numpy()
        )
        keys, noise = episode.observations.numpy() * self.scale, plan.noise.numpy()[: len(episode)]
        spread = float(self.memory["rewards"][-settings.EVIDENCE_STEPS :].std())
        most = settings.MOST_PUSHES * self.guard.most_push()
        spread = min(spread, self.caution.reward_spread)
        self.schedule.climb(episode, noise, keys, features, spread, most)

    def _study(self, steps: int, rng: np.random.Generator) -> Work[int]:
        memory, networks, schedule = self.memory, self.networks, self.schedule
        waits = settings.EVIDENCE_STEPS if schedule.climbing else settings.FEWEST_STEPS
        if self.explored < waits or not schedule.sigma.all():
            return 0
        thinning = min(settings.FULL_RATE_STEPS / memory.seen, 1.0) ** 0.5
        self.owed += steps * settings.UPDATES_PER_STEP * thinning
        if self.owed < settings.FEWEST_UPDATES:
            return 0
        updates = int(self.owed) // 2 * 2
        self.owed -= updates
        networks.rescale(settings.UNIT * schedule.sigma, *memory.size_of_returns())
        pace = min(settings.PACE, 2 * settings.MOST_MOVE / updates)
        pace = min(pace * self.options.rate / PlusOptions.rate, 1.0)
        rounds = [(updates, pace)]
        if not networks.critics.steps:
            rounds.insert(0, (settings.FIRST_UPDATES, 0.0))
        lead = self.caution.factor / settings.UNIT
        anchor = settings.ANCHOR * self.caution.anchor * lead / schedule.top
        for count, pace in rounds:
            starts, paired = memory.draw(count, rng)
            batches = networks.batches(
                memory, starts, paired * self.twins.shared, pace, lead, anchor
            )
            task = Update(batches, networks.actor, networks.critics)
            yield Call(compiled_update.update, task, on_device=torch_update.update)
            networks.note_round()
        return sum(count for count, _ in rounds)


def _network_to_start_from(setup: Setup) -> DeepNetwork | None:
    if setup.start is None:
        return None
    if setup.start.deep is None:
        raise PisrlError(
            "algorithm=pisrl_plus with algorithm.update=replay can start only from a policy that "
            "it made. Go on with the algorithm that made this policy, and its update."
        )
    return setup.start.deep


def _bounds(setup: Setup) -> np.ndarray:
    spec, given = setup.spec, setup.config.max_correction
    sizes = given if isinstance(given, tuple) else (given,) * spec.action_size
    largest = [np.inf if size is None else size for size in sizes]
    return np.array([spec.action_low, spec.action_high, largest], float)


def _logged(demos: Demonstrations | None) -> Iterator[Stretch]:
    """What a log's controller did stands in for the teacher's action, with no correction."""
    if demos is None or demos.rewards is None or demos.last is None:
        return
    kept = slice(-settings.MOST_STEPS // 2, None)
    ends = np.flatnonzero(demos.last.numpy()[kept]) + 1
    columns = (demos.observations, demos.actions, demos.rewards)
    pieces = (np.split(column.numpy()[kept], ends) for column in columns)
    for states, actions, rewards in zip(*pieces, strict=True):
        if len(rewards) > 1:
            yield Stretch(states, actions, np.zeros_like(actions), rewards, CUT_SHORT)
