"""`pisrl_plus`: rehearsals lead while their forecasts come true, and critics where they do not."""

from typing import Any

import numpy as np
import torch

from pisrl_torch.config.algorithms import PlusOptions
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.rehearsal import settings
from pisrl_torch.improve.rehearsal.actor import imitation
from pisrl_torch.improve.rehearsal.duels import Duels
from pisrl_torch.improve.rehearsal.record import Record
from pisrl_torch.improve.rehearsal.tracking import named_pairs
from pisrl_torch.improve.rehearsal.update import RehearsalUpdate, Twin, wandering_noise
from pisrl_torch.improve.replay import settings as replay_settings
from pisrl_torch.improve.replay.learner import Replay
from pisrl_torch.improve.replay.networks import Networks
from pisrl_torch.improve.replay.timing import reached_an_end
from pisrl_torch.learning.base import Demonstrations, Setup
from pisrl_torch.learning.batching import Work
from pisrl_torch.policy.definition import TEACHER, Policy
from pisrl_torch.policy.network import DeepNetwork
from pisrl_torch.policy.plan import Plan
from pisrl_torch.verdict.evidence import LEAST_PAIRS

SECONDS_A_STEP, SECONDS_A_FIT = 0.009, 1.5  # of a round's rehearsals, and of its models


@saved_as(
    "plus_rehearsal",
    "rehearsal duels length budget repeats elder since_round episodes_since_round",
    added={"learning_steps": np.inf},
)
class Rehearser(Replay):
    def _prepare(self, setup: Setup, demos: Demonstrations | None) -> None:
        config, episodes, schedule = setup.config, setup.teacher_episodes, self.schedule
        record = Record(
            episodes, self.memory.bounds, settings.UNIT * schedule.telling, config.device
        )
        if demos is not None:
            record.add_log(demos)
        price = None if self.options.travel_price == "auto" else float(self.options.travel_price)
        start = None if setup.start is None else setup.start.deep
        named = named_pairs(self.spec, self.options.track)
        self.rehearsal = RehearsalUpdate(record, named, price, self.memory.timing.hold, start)
        lived = [len(it) for it in episodes if not it.failed]
        self.length = float(np.mean(lived or self.caution.length))  # of a usual episode
        for episode in episodes:
            self._record(episode)
        if not schedule.fixed:
            schedule.sigma = settings.FIRST_NOISE * record.units.unit
        schedule.climbing = False  # only critics wait for it
        planned = (config.episodes or setup.defaults.episodes) * self.length
        self.budget = config.steps or planned
        # The exploring steps that leave room for the shortest trial.
        kept = sum(map(len, episodes)) + 2 * LEAST_PAIRS * self.length
        self.learning_steps = (config.steps or np.inf) - kept
        # Twins cost variety, which a few episodes cannot spare.
        self.repeats = self.budget >= settings.TWIN_EPISODES * self.length
        self.elder: tuple[torch.Tensor, Episode] | None = None  # with its noise; awaits its twin
        self.duels: Duels | None = None  # from when the critics lead
        self.since_round = self.episodes_since_round = 0

    @property
    def rehearsing(self) -> bool:
        return self.duels is None

    def policy(self) -> Policy:
        if self.duels is not None and self.duels.critics_lead:
            return super().policy()
        network = self.rehearsal.network(to_keep=True)
        return TEACHER if self.stopped or network is None else self.guard.protect(network)

    def explorer(self) -> Policy:
        network = self.rehearsal.network() if self.rehearsing else None
        return (
            super().explorer() if network is None else self.guard.protect(network, exploring=True)
        )

    def plan(self, rng: np.random.Generator) -> Plan:
        shape = self.spec.horizon, self.spec.action_size
        if self.caution.teacher_turns:
            return Plan(TEACHER)
        if (duellist := self._duellist()) is not None:
            assert self.duels is not None
            policy = self.guard.protect(duellist, exploring=True)
            return Plan(policy, torch.zeros(shape), again=self.duels.under_way)
        if not self.rehearsing:
            return super().plan(rng)
        if self.elder is not None:
            return Plan(self.explorer(), self.elder[0], again=True)
        draws = torch.from_numpy(wandering_noise(shape, self.rehearsal.hold, rng))
        return Plan(self.explorer(), (draws * self._sigma()).float())

    def learn_batched(self, plan: Plan, episode: Episode, rng: np.random.Generator) -> Work[int]:
        duel = plan.noise is not None and self._duellist() is not None
        updates = yield from super().learn_batched(plan, episode, rng)
        if self.duels is not None:
            late = self.memory.seen > settings.DUEL_SHARE * self.budget
            self.duels.note(episode, duel, late, self.rehearsal.price_in_rewards())
            if duel:
                self.twins.noise = None
        elif updates and self.repeats and self.rehearsal.earlier and not episode.failed:
            assert plan.noise is not None
            self.elder = None if plan.again else (plan.noise, episode)
        return updates

    def work_ahead(self, steps: int) -> float:
        if not (self.rehearsing and self._round_is_due(steps)):
            return super().work_ahead(steps)
        fits = 1 if self.rehearsal.rounds else 2
        return SECONDS_A_STEP * self.rehearsal.record.length + SECONDS_A_FIT * fits

    def findings(self) -> list[str]:
        rehearsal, found = self.rehearsal, super().findings()
        if not self.rehearsing:
            return found
        if not rehearsal.rounds:
            found.append("The steps ran out before there were enough to model. Give more steps.")
        elif rehearsal.fidelity < settings.FIDELITY:
            found.append(
                f"Only {max(rehearsal.fidelity, 0):.0%} of the gains that its models foretold came "
                "true. With 20,000 steps or more, it learns without models where they fail."
            )
        return found

    def details(self) -> dict[str, Any]:
        rehearsal, own = self.rehearsal, self.duels is None or not self.duels.critics_lead
        return super().details() | {
            "update": "rehearsal" if own else "replay",
            "rounds": rehearsal.rounds,
            "fidelity": rehearsal.fidelity,
            "tracks": rehearsal.tracks,
        }

    @property
    def _leeway(self) -> float:
        """A rehearsal tells a poor correction from a hard episode, which a return alone cannot."""
        return settings.LEEWAY if self.rehearsing else 1.0

    def _duellist(self) -> DeepNetwork | None:
        if self.duels is None or not self.duels.due:
            return None
        return self.networks.averaged() if self.duels.under_way else self.rehearsal.network()

    def _remember(self, plan: Plan, episode: Episode) -> None:
        super()._remember(plan, episode)
        elder, self.elder = self.elder, None
        if not self.rehearsing:
            return
        if elder is not None and plan.again:
            self._compare_twins(*elder, episode)
        self._record(episode)

    def _compare_twins(self, noise: torch.Tensor, elder: Episode, twin: Episode) -> None:
        record = self.rehearsal.record
        # A plant that does not repeat its start will not repeat its disturbances either.
        self.repeats = torch.equal(elder.observations[0], twin.observations[0])
        if self.repeats:
            whole = max(len(elder), len(twin)) < 2 * record.length
            steps = slice(None if whole else record.length)
            before, after = (self.step_cost.rewards(it)[steps] for it in (elder, twin))
            self.rehearsal.twin = Twin(
                noise.numpy(), float(after.sum() - before.sum()) / len(after)
            )

    def _record(self, episode: Episode) -> None:
        rewards, ended = self.step_cost.rewards(episode), reached_an_end(episode, self.spec.horizon)
        rehearsal = self.rehearsal
        rehearsal.record.add(episode, rewards.numpy(), ended)
        if not episode.failed and (episode.policy_acted or not rehearsal.rounds):
            usual = self.length * rehearsal.record.units.reward
            rehearsal.progress.note(float(rewards.sum()) / usual)

    def _retreat(self, kept: float) -> None:
        super()._retreat(kept)
        if self.duels is None or (self.duels.due and not self.duels.under_way):
            self.rehearsal.retreat(kept)

    def _study(self, steps: int, rng: np.random.Generator) -> Work[int]:
        if not self.rehearsing:
            return (yield from super()._study(steps, rng))
        due, rehearsal = self._round_is_due(steps), self.rehearsal
        self.since_round += steps
        self.episodes_since_round += 1
        self._cap_noise()
        if not due:
            return 0
        self.since_round = self.episodes_since_round = 0
        sigma, pace = self._sigma().numpy(), self.caution.factor**0.5 * self.options.rate
        yield from rehearsal.round(self.guard.fences, sigma, pace / PlusOptions.rate, rng)
        self.caution.vouched = rehearsal.fidelity >= settings.FIDELITY
        self._cap_noise()
        judged = rehearsal.rounds > settings.JUDGED_ROUNDS
        time_left = settings.LEARNING_SHARE * self.budget - self.memory.seen > settings.CRITIC_STEPS
        if judged and time_left and rehearsal.fidelity < settings.FIDELITY:
            self._call_critics(rng)
        return 1

    def _round_is_due(self, steps: int) -> bool:
        """After one more episode, of `steps`."""
        steps, episodes = self.since_round + steps, self.episodes_since_round + 1
        if not self.schedule.sigma.all():
            return False
        if not self.rehearsal.rounds:
            least = settings.FIRST_EPISODES if self.rehearsal.record.logged is None else 1
            last_chance = 0 <= self.learning_steps - self.explored < self.length
            return last_chance or (episodes >= least and steps >= settings.FIRST_STEPS)
        between = np.clip(self.budget / settings.ROUNDS, *settings.ROUND_STEPS)
        share = settings.ROUND_SHARE * (3 if self.rehearsal.settled else 1)
        return steps >= max(between, share * self.memory.seen) and episodes > self.repeats

    def _cap_noise(self) -> None:
        if not self.schedule.fixed:
            loudest = self.rehearsal.noise * self.rehearsal.record.units.unit / self.caution.factor
            self.schedule.sigma = np.minimum(self.schedule.sigma, loudest)

    def _call_critics(self, rng: np.random.Generator) -> None:
        """They go on from the rehearsed correction, if that has gained anything."""
        rehearsal = self.rehearsal
        rehearsal.drop_unproven()
        if (network := rehearsal.network()) is not None:
            start = imitation(network, self.networks.averaged(), *rehearsal.record.inputs(), rng)
            self.networks = Networks(self.memory, start, rng)
        elif self.networks.average[-1].any():  # the job's first policy, which has lost its gain
            self.networks.retreat(0.0)
        self.duels, self.twins.noise = Duels(contested=network is not None), None
        self.caution.vouched, self.schedule.climbing = False, not self.schedule.fixed
        self.owed = self.explored * replay_settings.UPDATES_PER_STEP / 2
