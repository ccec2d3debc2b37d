"""Model-based policy search in a trust region.

A round fits a model ensemble, compares the last change's actual gain with the predicted one to set
the trust radius, improves the actor on rollouts, and accepts the best safe candidate.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as, without
from pisrl_torch.improve.caution import Caution
from pisrl_torch.improve.noise import NoiseSchedule, correlated_noise
from pisrl_torch.improve.rehearsal import actor, models, tracking
from pisrl_torch.improve.rehearsal.actor import Actor
from pisrl_torch.improve.rehearsal.dataset import Dataset, Rows
from pisrl_torch.improve.rehearsal.ensemble import Ensemble
from pisrl_torch.improve.rehearsal.gain_estimate import GainEstimate
from pisrl_torch.improve.rehearsal.models import Ensembles
from pisrl_torch.improve.rehearsal.policy_search import Scores
from pisrl_torch.improve.rehearsal.round import Case, Round
from pisrl_torch.improve.settings import RehearsalSettings
from pisrl_torch.improve.travel import automatic_price
from pisrl_torch.learning.batching import Work, stacked
from pisrl_torch.plants.logs.demonstrations import Demonstrations
from pisrl_torch.policy.network import DeepNetwork
from pisrl_torch.policy.plan import Plan

SECONDS_A_STEP, SECONDS_A_FIT = 0.009, 1.5  # of a rollout's length, and of the models


@saved_as(
    "rehearsal_update",
    "record=dataset named travel_price errors tracks ensembles mix actor earlier=previous",
    "move=trust_radius strides=step_sizes noise=max_sigma travel foretold=predicted_gain",
    "progress=estimate checks stakes=reward_std rounds schedule=noise",
    added={
        "schedule": None,
        "caution": None,
        "initial": None,
        "episode_length": 0.0,
        "since_round": (0, 0),
    },
    upgrade=without("hold", "twin"),
)
class RehearsalUpdate:
    name = "rehearsal"

    def __init__(
        self,
        teacher_episodes: list[Episode],
        bounds: Array,
        noise: NoiseSchedule,
        caution: Caution,
        travel_price: float | None,
        start: DeepNetwork | None,
        named: list[tuple[int, int]],
        settings: RehearsalSettings,
        device: str,
    ) -> None:
        """`named` are the known (value, set-point) pairs. A `travel_price` of None is automatic."""
        unit = settings.unit * noise.action_scale
        self.dataset = Dataset(teacher_episodes, bounds, unit, settings, device)
        self.noise, self.caution, self.travel_price = noise, caution, travel_price
        if not noise.fixed:
            noise.sigma = settings.initial_sigma * unit
        noise.growing = False
        safe_lengths = [len(it) for it in teacher_episodes if not it.failed]
        self.episode_length = float(np.mean(safe_lengths or caution.length))
        self.named, self.tracks = named, [list(pair) for pair in named]
        self.errors: Tensor | None = None  # this and the next three come with the first round
        self.ensembles: Ensembles | None = None
        self.mix: Tensor | None = None
        self.actor: Actor | None = None
        if start is not None:
            self._adopt(*actor.from_network(start, self.dataset.scales))
        self.initial: Actor | None = self.actor  # of `start_from`
        self.previous: Actor | None = None  # the actor before a change that is not checked yet
        self.trust_radius = settings.initial_radius
        self.max_sigma = np.full_like(unit, settings.sigma_range[1])  # in units
        self.step_sizes = torch.ones(len(unit), device=device)
        self.travel = self.dataset.teacher_travel  # the actor's, a step
        self.predicted_gain, self.estimate = 0.0, GainEstimate()
        self.checks: list[tuple[float, float]] = []  # the predicted and actual gain of each change
        self.rounds, self.reward_std = 0, 1.0
        self.since_round = 0, 0  # steps and episodes

    @property
    def settings(self) -> RehearsalSettings:
        return self.dataset.settings

    @property
    def near_miss_tolerance(self) -> float:
        return self.settings.near_miss_tolerance

    @property
    def seconds_a_round(self) -> float:
        return SECONDS_A_STEP * self.dataset.length + SECONDS_A_FIT * (1 if self.rounds else 2)

    @property
    def fidelity(self) -> float:
        """The share of the predicted gains that came true, or 0 before any prediction."""
        predicted = sum(size for size, _ in self.checks)
        return self.estimate.gain / predicted if predicted else 0.0

    @property
    def confirmed_gain(self) -> float:
        return max(self.estimate.gain, 0.0)

    def gives_way(self, steps_left: float) -> bool:
        """Whether the models' gains are false or negligible, and critics still have the time."""
        settings = self.settings
        failing = self.fidelity < settings.min_fidelity or self.confirmed_gain < settings.min_gain
        return failing and steps_left > settings.min_replay_steps

    def exploring(self) -> DeepNetwork | None:
        """None while the correction is zero."""
        return self._network(self.actor)

    def candidate(self) -> DeepNetwork | None:
        """A change that was never played counts if it is the first, or the models are trusted."""
        untested = not self.dataset.new and self.fidelity < self.settings.min_fidelity
        return self._network(
            (self.previous if untested and self.rounds > 1 else None) or self.actor
        )

    def draw_noise(self, steps: int, rng: np.random.Generator) -> Array:
        """[steps, action]"""
        draws = correlated_noise((steps, len(self.max_sigma)), self.noise.timing.hold, rng)
        return draws * self.noise.sigma * self.caution.factor

    def add_log(self, log: Demonstrations) -> None:
        self.dataset.add_log(log)
        if self.dataset.logged is not None:
            self.trust_radius = self.settings.radius_with_log

    def add(self, plan: Plan, episode: Episode, rewards: Array, terminated: bool) -> None:
        self.dataset.add(episode, rewards, terminated)
        if not episode.failed and (episode.policy_acted or not self.rounds):
            self.estimate.note(rewards.sum() / (self.episode_length * self.dataset.scales.reward))

    def is_due(self, steps: int, seen: int, planned: float, last_chance: bool) -> bool:
        """Whether a round follows an episode of `steps`. The run has then `seen` so many of its
        `planned` steps. `last_chance` says that the trial must begin afterwards."""
        settings, steps, count = self.settings, self.since_round[0] + steps, self.since_round[1] + 1
        if not self.noise.sigma.all():
            return False
        if not self.rounds:
            least = settings.warmup_episodes if self.dataset.logged is None else 1
            return last_chance or (count >= least and steps >= settings.warmup_steps)
        interval = np.clip(planned / settings.rounds, *settings.round_steps)
        gains = [actual for _, actual in self.checks[-settings.judged_rounds :]]
        little = settings.min_progress * self.confirmed_gain
        stalled = len(gains) == settings.judged_rounds and sum(gains) <= little
        # Rounds thin out once they add nothing, unless the next one may hand over to the critics.
        share = settings.round_share * (3 if stalled and not self.gives_way(planned - seen) else 1)
        return bool(steps >= max(interval, share * seen))

    def train(
        self, steps: int, due: bool, fences: Array | None, rate: float, rng: np.random.Generator
    ) -> Work[None]:
        """After an episode of `steps`. `rate` scales the trust radius."""
        self.since_round = (0, 0) if due else (self.since_round[0] + steps, self.since_round[1] + 1)
        self._limit_noise()
        if due:
            yield from self.round(fences, rate * self.caution.factor**0.5, rng)
            self.caution.gain_is_confirmed = self.fidelity >= self.settings.min_fidelity
            self._limit_noise()

    def round(self, fences: Array | None, rate: float, rng: np.random.Generator) -> Work[None]:
        fresh, self.reward_std = not self.rounds, self.dataset.reward_std()
        if fresh:
            self._begin(rng)
        assert self.errors is not None and self.mix is not None
        assert self.ensembles is not None and self.actor is not None
        work = Round(self.dataset, self.errors, self.mix, fences, self.trust_radius, rng)
        self.ensembles = yield from work.fit(self.ensembles, self.actor, fresh)
        yield from self._check_last_change(work)
        if self.estimate.shows_harm(self.settings.harm):
            self.retreat(0.0)
            self.actor = self.initial or self.actor
        price, radius = self._price(), self.trust_radius * rate
        found, self.step_sizes = yield from work.improve(self.actor, self.step_sizes, radius, price)
        yield from self._accept_best(work, [self.actor, *found], price)
        self.rounds, self.dataset.new = self.rounds + 1, 0

    def retreat(self, kept: float) -> None:
        """Undo a change that is not checked yet, and keep only a share of the correction."""
        if self.actor is None:
            return
        if self.previous is not None:
            self.checks.append((abs(self.predicted_gain), -abs(self.predicted_gain)))
        self.actor = (self.previous or self.actor).scaled(kept)
        self.previous = None
        self.estimate.scale(kept)
        self._scale_radius(self.settings.radius_cut)
        if not self.rounds:  # `start_from` itself has done harm
            self.initial = self.actor

    def hand_over(self) -> DeepNetwork | None:
        """The last checked actor if there is a gain, and else the initial one."""
        return self._network((self.previous or self.actor) if self.fidelity > 0 else self.initial)

    def findings(self) -> list[str]:
        if not self.rounds:
            return ["The steps ran out before there were enough to model. Give more steps."]
        if self.fidelity >= self.settings.min_fidelity:
            return []
        return [
            f"Only {max(self.fidelity, 0):.0%} of the gains that its models predicted came true. "
            "With 20,000 steps or more, it learns without models where they fail."
        ]

    def details(self) -> dict[str, Any]:
        return {"rounds": self.rounds, "fidelity": self.fidelity, "tracks": self.tracks}

    def _check_last_change(self, work: Round) -> Work[None]:
        """The ratio test of a trust region. The actual gain is what the new steps earned, less
        what the previous actor earns in their rollouts."""
        settings = self.settings
        if self.previous is None or self.actor is None:
            self.estimate = self.estimate.update(0.0, 0.0, self.reward_std)[1]
            return
        starts = work.starts(latest=self.dataset.new)
        scores = yield from work.evaluate([Case(self.actor, starts), Case(self.previous, starts)])
        actual = np.nan_to_num(np.median(scores.reward[0] - scores.reward[1]), nan=-np.inf)
        predicted = abs(self.predicted_gain)
        actual = float(np.clip(actual, -2 * predicted, 2 * predicted))
        error = settings.model_error * max(predicted, abs(actual))
        actual, estimate = self.estimate.update(actual, error, self.reward_std)
        self.checks.append((predicted, actual))
        if actual < settings.reject_below * predicted:
            self.actor = self.previous
            self._scale_radius(settings.radius_cut)
        else:
            self.estimate = estimate
            if actual > settings.grow_above * predicted:
                self._scale_radius(settings.radius_growth)
            else:
                self._move_radius_to_neutral()
        self.previous = None

    def _accept_best(self, work: Round, actors: list[Actor], price: float) -> Work[None]:
        """Take the best of `actors` that no model expects harm from. The first is the current one.

        The same rollouts set the noise.
        """
        settings, count = self.settings, len(actors)
        sigma = self.noise.sigma * self.caution.factor / self.dataset.scales.unit
        starts = torch.cat([work.starts(), work.starts()])
        shape = self.dataset.length, len(starts), len(sigma)
        noise = correlated_noise(shape, self.noise.timing.hold, work.rng) * sigma
        groups = np.arange(len(sigma)) % settings.noise_groups
        cases = [Case(it, starts) for it in actors]
        cases += [Case(it, starts, noise, hand_over=True) for it in actors]
        for group in np.unique(groups):
            cases += [Case(actors[0], starts, sign * noise * (groups == group)) for sign in (1, -1)]
        scores = yield from work.evaluate(cases)
        plain, handed_over, noisy = (
            Scores(*it)
            for it in zip(*(np.split(it, [count, 2 * count]) for it in scores), strict=True)
        )

        gains = plain.reward - price * plain.travel - plain.penalty
        gains = gains - gains[0]
        gains = gains.mean(1) - settings.pessimism * gains.std(1, ddof=1)
        unsafe = self._is_unsafe(plain, plain) | self._is_unsafe(handed_over, handed_over)
        # Reject a candidate whose loss of reward exceeds the confirmed gain.
        reward_gains = (plain.reward - plain.reward[0]).mean(1)
        allowed = np.isfinite(gains) & ~unsafe & (reward_gains >= -self.confirmed_gain)
        if best := int(np.where(allowed, gains, -np.inf).argmax()):
            self.previous, self.actor = actors[0], actors[best]
            self.predicted_gain = float(reward_gains[best])
            self.travel = float(plain.travel[best].mean())
        else:
            self.checks.append((0.0, 0.0))
            self.predicted_gain = 0.0
            self._move_radius_to_neutral()

        # The first-order effects of opposite draws cancel, which leaves the noise's cost.
        costs = (plain.reward[0] - noisy.reward).reshape(-1, 2 * settings.members).mean(1)
        gain = min(self.confirmed_gain + max(self.predicted_gain, 0), self.reward_std)
        affordable = np.dot(settings.noise_cost, (gain, self.reward_std)) / len(costs)
        change = (affordable / np.nan_to_num(costs, nan=np.inf).clip(1e-9)) ** 0.6
        change[self._is_unsafe(noisy, plain).reshape(-1, 2).any(1)] = 0
        self.max_sigma = (sigma * change.clip(0.5, 2)[groups]).clip(*settings.sigma_range)

    def _is_unsafe(self, scores: Scores[Array], reference: Scores[Array]) -> Array:
        """[cases]: whether any model expects it further past a fence, or further from the data,
        than the first of `reference`. After a hand-over, the teacher could then not recover."""
        settings = self.settings
        margin = np.minimum(reference.fence_margin[0], 0) - settings.fence_tolerance
        penalty = 2 * reference.penalty[0] + settings.penalty_tolerance * self.reward_std
        return np.asarray(((scores.fence_margin < margin) | (scores.penalty > penalty)).any(1))

    def _scale_radius(self, factor: float) -> None:
        self.trust_radius = float(np.clip(self.trust_radius * factor, *self.settings.radius_range))

    def _move_radius_to_neutral(self) -> None:
        """A large radius shrinks. A small one grows, as model errors hide a tiny change's gain."""
        decay, radius = self.settings.radius_decay, self.trust_radius
        self.trust_radius = max(radius * decay, min(self.settings.neutral_radius, radius / decay))

    def _price(self) -> float:
        """Of travel, in the dataset's scales."""
        scales, teacher_travel = self.dataset.scales, self.dataset.teacher_travel
        if self.travel_price is None:
            return automatic_price(
                self.travel, teacher_travel, self.confirmed_gain, self.reward_std
            )
        return self.travel_price * float(scales.unit.mean()) / scales.reward

    def _limit_noise(self) -> None:
        if not self.noise.fixed:
            most = self.max_sigma * self.dataset.scales.unit / self.caution.factor
            self.noise.sigma = np.minimum(self.noise.sigma, most)

    def _begin(self, rng: np.random.Generator) -> None:
        """Find the tracking errors, and make the networks."""
        dataset, at = self.dataset, self.dataset.at
        rows = Rows(*(column.cpu() for column in dataset.all_rows()))
        centre, std = map(torch.from_numpy, dataset.scales[:2])
        changes, scored = rows.steps[:, at["change"]], rows.scored[:, 0] > 0
        observations = (rows.steps[:, at["obs"]] + changes) * std + centre
        errors = tracking.find_errors(observations[scored], rows.rewards[scored, 0], self.named)
        self.tracks += tracking.pairs_in(errors[:, len(self.named) :], changes)
        errors = torch.cat([std[:, None] * errors, centre[None] @ errors]).float()
        if self.actor is None:
            inputs = torch.cat([rows.steps[:, at["obs"]], rows.steps[:, at["teacher"]]], 1)
            self._adopt(*actor.zero_actor(inputs, errors, rng))
        data = models.training_data(stacked([rows]), errors[None])
        drawn = (Ensemble.random(x.shape[-1], y.shape[-1], self.settings, rng) for x, y, _ in data)
        self.ensembles = Ensembles(
            *(Ensemble(*(it.to(dataset.device) for it in one)) for one in drawn)
        )
        self.errors = errors.to(dataset.device)
        self.estimate.begin(self.reward_std)

    def _adopt(self, mix: Tensor, new: Actor) -> None:
        device = self.dataset.device
        self.mix, self.actor = mix.to(device), Actor(*(part.to(device) for part in new))

    def _network(self, chosen: Actor | None) -> DeepNetwork | None:
        if self.mix is None or chosen is None or not chosen.last.any():
            return None
        return actor.as_network(self.mix, chosen, self.dataset.scales)
