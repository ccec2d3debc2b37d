"""One run's rehearsals. A round fits the models, checks their last forecast, improves the
correction, and tries the result before it may be played."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.rehearsal import actor, ascent, models, settings, tracking
from pisrl_torch.improve.rehearsal.actor import Actor
from pisrl_torch.improve.rehearsal.ascent import Scores
from pisrl_torch.improve.rehearsal.ensemble import Ensemble
from pisrl_torch.improve.rehearsal.models import Ensembles
from pisrl_torch.improve.rehearsal.progress import Progress
from pisrl_torch.improve.rehearsal.record import Record, Rows
from pisrl_torch.improve.rehearsal.rollout import Conditions, Scene, parts_of
from pisrl_torch.learning.batching import Call, Work, stacked
from pisrl_torch.policy.network import DeepNetwork

ROW_PADDING, FENCE_PADDING = 512, 16  # filled up to multiples, so that like runs make one batch


class Trial(NamedTuple):
    actor: Actor
    starts: Tensor
    noise: Array | float = 0.0  # [steps, stretches, action]
    handed_over: bool = False  # half-way through each stretch


@saved_as("rehearsal_twin", "noise gain")
class Twin(NamedTuple):
    """The first episode after a change, played with the seed and the noise of the last before."""

    noise: Array  # [steps, action]
    gain: float  # a step, over the rehearsal's length


def wandering_noise(shape: tuple[int, ...], hold: float, rng: np.random.Generator) -> Array:
    """Standard normal, and alike for about `hold` steps along the first axis."""
    kept = 1 - 1 / hold
    fresh, white = (1 - kept**2) ** 0.5, rng.standard_normal(shape)
    white[0] /= fresh
    return lfilter([fresh], [1, -kept], white, axis=0).clip(-2.5, 2.5)


@saved_as(
    "rehearsal_update",
    "record named travel_price hold errors tracks ensembles mix actor earlier move strides noise",
    "travel foretold progress checks twin stakes rounds",
)
class RehearsalUpdate:
    def __init__(
        self,
        record: Record,
        named: list[tuple[int, int]],
        travel_price: float | None,
        hold: float,
        start: DeepNetwork | None,
    ) -> None:
        """`named` are the (value, set-point) pairs that are known, and noise lasts `hold` steps."""
        self.record, self.named, self.travel_price, self.hold = record, named, travel_price, hold
        self.errors: Tensor | None = None  # this and the next three come with the first round
        self.ensembles: Ensembles | None = None
        self.mix: Tensor | None = None
        self.actor: Actor | None = None
        if start is not None:
            self._take(*actor.from_network(start, record.units))
        self.tracks = [list(pair) for pair in named]
        self.earlier: Actor | None = None  # the actor before a change that awaits its check
        self.move = settings.FIRST_MOVE if record.logged is None else settings.MOVE_WITH_LOG
        self.noise = np.full_like(record.units.unit, settings.MOST_NOISE)  # the loudest that pays
        self.strides = self._tensor(np.ones_like(self.noise))
        self.travel = record.calm  # the actor's, a step
        self.foretold, self.progress = 0.0, Progress()  # the first is the last change's gain a step
        self.checks: list[tuple[float, float]] = []  # foretold and real, of each change
        self.twin: Twin | None = None  # of the change that awaits its check
        self.rounds, self.stakes = 0, 1.0

    def network(self, to_keep: bool = False) -> DeepNetwork | None:
        """None while the correction is zero.

        The one `to_keep` has been played, unless it is the first or forecasts have come true.
        """
        unplayed = to_keep and not self.record.new and self.fidelity < settings.FIDELITY
        chosen = (self.earlier if unplayed and self.rounds > 1 else None) or self.actor
        if self.mix is None or chosen is None or not chosen.last.any():
            return None
        return actor.as_network(self.mix, chosen, self.record.units)

    @property
    def fidelity(self) -> float:
        """The share of the foretold gains that came true. No forecast earns no trust."""
        foretold = sum(size for size, _ in self.checks)
        return self.progress.gain / foretold if foretold else 0.0

    @property
    def confirmed(self) -> float:
        return max(self.progress.gain, 0.0)

    @property
    def settled(self) -> bool:
        """The last rounds have added little."""
        latest = [real for _, real in self.checks[-settings.JUDGED_ROUNDS :]]
        few = len(latest) < settings.JUDGED_ROUNDS
        return not few and sum(latest) <= settings.PROGRESS * self.confirmed

    def retreat(self, kept: float) -> None:
        """Take the last change back, and keep only a share of the correction."""
        if self.actor is not None:
            if self.earlier is not None:
                self.checks.append((abs(self.foretold), -abs(self.foretold)))
            self.actor, self.earlier = (self.earlier or self.actor).scaled(kept), None
            self.progress.scale(kept)
            self.move = max(self.move * settings.AFTER_REFUTED, settings.LEAST_MOVE)

    def drop_unproven(self) -> None:
        """Keep only what forecasts were right about."""
        if self.actor is not None:
            self.actor = (self.earlier or self.actor).scaled(float(self.fidelity > 0))
        self.earlier = None

    def price_in_rewards(self) -> Array:
        """[action]: for a unit of travel."""
        return self._price() * self.record.units.reward / self.record.units.unit

    def round(
        self, fences: Array | None, sigma: Array, pace: float, rng: np.random.Generator
    ) -> Work[None]:
        """`sigma` [action] is today's noise, and `pace` scales how far the correction may move."""
        rows, fresh = self.record.all_rows(), self.ensembles is None
        self.stakes = self.record.stakes()
        if fresh:
            self._begin(rows, rng)
            self.progress.begin(self.stakes)
        self.ensembles = yield self._fitting(rows, fresh, rng)
        scene = self._scene(rows, fences)
        forms = self.ensembles, scene, self.actor, self._as_recorded(scene, rows, rng)
        scene = scene._replace(models=(yield Call(models.choose, forms, batched=True)))
        yield from self._check_forecast(scene, rows, rng)
        if self.progress.harmful:
            self.retreat(0.0)
        price = self._price()
        passes = stacked([self._pass(rows, rng) for _ in range(settings.PASSES)])
        shape = settings.PASSES, settings.ACTOR_UPDATES, settings.ACTOR_BATCH
        batches, move = self._tensor(rng.random(shape)), self._tensor(self.move * pace)
        arguments = scene, self.actor, self.strides, passes, batches, move, self._tensor(price)
        better, self.strides = yield Call(ascent.improve, arguments, batched=True)
        yield from self._try_out(scene, rows, better, price, sigma / self.record.units.unit, rng)
        self.rounds, self.record.new = self.rounds + 1, 0

    def _check_forecast(self, scene: Scene, rows: Rows, rng: np.random.Generator) -> Work[None]:
        """Compare the gain that was foretold for the last change with what the new steps show.

        That is what they earned, less what the earlier actor earns in a rehearsal of them. A twin
        shows by how much such a rehearsal is wrong.
        """
        twin, self.twin = self.twin, None
        if self.earlier is None or self.actor is None:
            self.progress = self.progress.weigh(0.0, 0.0, self.stakes)[1]
            return
        starts, pair = self._starts(rows, rng, self.record.new), (self.actor, self.earlier)
        trials = [Trial(it, starts) for it in pair]
        if twin is not None and self.record.new <= rows.size:
            head = torch.full_like(starts, scene.rows.size - self.record.new)
            noise = twin.noise[: self.record.length, None] / self.record.units.unit
            trials += [Trial(it, head, noise) for it in pair]
        rewards = (yield from self._score(scene, trials)).reward
        real, *on_twin = np.nan_to_num(np.median(rewards[::2] - rewards[1::2], axis=1), nan=-np.inf)
        if twin is not None and on_twin and np.isfinite(on_twin[0]):
            real += twin.gain / self.record.units.reward - on_twin[0]
        size = abs(self.foretold)
        real = float(np.clip(real, -2 * size, 2 * size))
        doubt = settings.MODEL_DOUBT * max(size, abs(real))
        real, progress = self.progress.weigh(real, doubt, self.stakes)
        self.checks.append((size, real))
        if real < settings.REFUTED * size:
            self.earlier, self.actor = None, self.earlier
            self.move = max(self.move * settings.AFTER_REFUTED, settings.LEAST_MOVE)
            return
        if real > settings.CONFIRMED * size:
            self.move = min(self.move * settings.EARNED, settings.MOST_MOVE)
        else:
            self._doubt()
        self.progress, self.earlier = progress, None

    def _doubt(self) -> None:
        """A long move shrinks. A short one grows back, as a tiny change drowns in model errors."""
        least = min(settings.DOUBTFUL_MOVE, self.move / settings.AFTER_DOUBTFUL)
        self.move = max(self.move * settings.AFTER_DOUBTFUL, least)

    def _try_out(
        self,
        scene: Scene,
        rows: Rows,
        better: Actor,
        price: float,
        noise: Array,
        rng: np.random.Generator,
    ) -> Work[None]:
        """Keep the best share of the change that no model expects harm from, and size the noise."""
        assert self.actor is not None
        actors = [self.actor, *(Actor(*it) for it in zip(*better, strict=True))]
        starts = torch.cat([self._starts(rows, rng), self._starts(rows, rng)])
        draws = (
            wandering_noise((self.record.length, len(starts), len(noise)), self.hold, rng) * noise
        )
        groups = np.arange(len(noise)) % settings.NOISE_GROUPS
        trials = [Trial(it, starts) for it in actors]
        trials += [Trial(it, starts, draws, handed_over=True) for it in actors]
        for group in np.unique(groups):
            trials += [
                Trial(self.actor, starts, sign * draws * (groups == group)) for sign in (1, -1)
            ]
        scores = yield from self._score(scene, trials)
        calm, rough, noisy = (
            Scores(*it)
            for it in zip(
                *(np.split(it, [len(actors), 2 * len(actors)]) for it in scores), strict=True
            )
        )

        worth = calm.reward - price * calm.travel - calm.straying
        gains = (worth - worth[0]).mean(1) - settings.DOUBT * (worth - worth[0]).std(1, ddof=1)
        allowed = np.isfinite(gains) & ~(self._harms(calm, calm) | self._harms(rough, rough))
        # Calm and room may cost some of the gain, but not more than there is.
        allowed &= (calm.reward - calm.reward[0]).mean(1) >= -self.confirmed
        best = int(np.where(allowed, gains, -np.inf).argmax())
        if best:
            self.earlier, self.actor = self.actor, actors[best]
            self.foretold = float((calm.reward[best] - calm.reward[0]).mean())
            self.travel = float(calm.travel[best].mean())
        else:
            self.checks.append((0.0, 0.0))
            self.foretold = 0.0
            self._doubt()

        # Opposite draws cancel their luck, and leave the cost.
        costs = (calm.reward[0] - noisy.reward).reshape(-1, 2 * settings.MEMBERS).mean(1)
        gain = min(self.confirmed + max(self.foretold, 0), self.stakes)
        affordable = settings.NOISE_COST_SHARE * gain + settings.FREE_NOISE_COST * self.stakes
        affordable /= len(costs)
        change = (affordable / np.nan_to_num(costs, nan=np.inf).clip(1e-9)) ** 0.6
        change[self._harms(noisy, calm).reshape(-1, 2).any(1)] = 0
        self.noise = (noise * change.clip(0.5, 2)[groups]).clip(
            settings.LEAST_NOISE, settings.MOST_NOISE
        )

    def _harms(self, tried: Scores[Array], usual: Scores[Array]) -> Array:
        """[trials]: whether any model expects it further past a fence, or off the record, than the
        first of `usual` goes. After a hand-over, that means that the teacher could not recover."""
        passes = tried.least_room < np.minimum(usual.least_room[0], 0) - settings.ROOM_SLACK
        strays = tried.straying > 2 * usual.straying[0] + settings.STRAYING_SLACK * self.stakes
        return np.asarray((passes | strays).any(1))

    def _price(self) -> float:
        """Of travel, in the record's units."""
        units, calm = self.record.units, self.record.calm
        if self.travel_price is not None:
            return self.travel_price * float(units.unit.mean()) / units.reward
        weight = settings.TRAVEL_SHARE * np.clip(self.travel / calm - 1, *settings.TRAVEL_WEIGHTS)
        return float(
            weight
            * np.clip(self.confirmed, settings.LEAST_GAIN * self.stakes, self.stakes)
            / max(self.travel, calm)
        )

    def _begin(self, rows: Rows, rng: np.random.Generator) -> None:
        units, rows = self.record.units, Rows(*(column.cpu() for column in rows))
        at, scored = parts_of(len(units.centre), len(units.unit)).at, rows.scored[:, 0] > 0
        centre, spread = torch.from_numpy(units.centre), torch.from_numpy(units.spread)
        seen = (rows.steps[:, at["reading"]] + rows.steps[:, at["change"]]) * spread + centre
        errors = tracking.find_errors(seen[scored], rows.rewards[scored, 0], self.named)
        found = tracking.pairs_in(errors[:, len(self.named) :], rows.steps[:, at["change"]])
        self.tracks += found
        errors = torch.cat([spread[:, None] * errors, centre[None] @ errors]).float()
        if self.actor is None:
            inputs = torch.cat([rows.steps[:, at["reading"]], rows.steps[:, at["taught"]]], 1)
            self._take(*actor.first_actor(inputs, errors, rng))
        sizes = [
            (x.shape[-1], y.shape[-1]) for x, y, _ in models.tasks(stacked([rows]), errors[None])
        ]
        drawn = (Ensemble.drawn(*size, rng) for size in sizes)
        self.ensembles = Ensembles(
            *(Ensemble(*(it.to(self.record.device) for it in one)) for one in drawn)
        )
        self.errors = errors.to(self.record.device)

    def _take(self, mix: Tensor, new: Actor) -> None:
        device = self.record.device
        self.mix, self.actor = mix.to(device), Actor(*(part.to(device) for part in new))

    def _fitting(self, rows: Rows, fresh: bool, rng: np.random.Generator) -> Call:
        """Later rows count more, as they show where the correction is now."""
        weights = 0.3 + np.linspace(0, 1, rows.size) ** 2
        count = min(rows.size, settings.FITTED_ROWS)
        picks = rng.choice(rows.size, count, replace=False, p=weights / weights.sum())
        weights = np.r_[weights[picks] ** (count / rows.size), np.zeros(-count % ROW_PADDING)]
        updates = settings.FIT_UPDATES * (2 if fresh else 1)
        batches = rng.choice(len(weights), (updates, settings.FIT_BATCH), p=weights / weights.sum())
        sample = rows.take(self._tensor(np.resize(picks, len(weights))))
        arguments = (
            self.ensembles,
            sample,
            self.errors,
            *map(self._tensor, (weights, batches, fresh)),
        )
        return Call(models.fit_all, arguments, batched=True)

    def _scene(self, rows: Rows, fences: Array | None) -> Scene:
        assert self.errors is not None and self.mix is not None
        record, units = self.record, self.record.units
        fences = np.zeros((len(units.centre) + 1, 0)) if fences is None else fences.astype(float)
        planes = np.zeros((len(fences), (fences.shape[1] // FENCE_PADDING + 1) * FENCE_PADDING))
        planes[-1] = 1
        planes[:, : fences.shape[1]] = np.r_[
            fences[:-1] * units.spread[:, None], fences[-1:] + units.centre @ fences[:-1]
        ]
        bounds = (record.bounds - np.outer([1, 1, 0], units.middle)) / units.unit
        reach = (record.reach - units.centre) / units.spread
        growth = settings.GROWTH * max(self.move, 1) ** 0.5 * np.ptp(reach, axis=0).clip(1)
        box = reach + np.outer([-1, 1], growth)
        padded = np.r_[np.zeros(-rows.size % ROW_PADDING, int), : rows.size]
        rest = map(self._tensor, (bounds, planes, box, record.calm, self.stakes))
        return Scene(rows.take(self._tensor(padded)), None, self.errors, self.mix, *rest)

    def _starts(self, rows: Rows, rng: np.random.Generator, among: int | None = None) -> Tensor:
        """Of stretches in the scene, which cover the last `among` rows, or more the later ones."""
        length = self.record.length
        count = max(settings.REHEARSED_STEPS // length, settings.FEWEST_STRETCHES)
        ages = (np.arange(count) + rng.random(count)) / count
        ages = min(among, rows.size) * ages if among else rows.size * ages**settings.RECENCY
        middle = self._tensor(rows.size - 1 - rng.permutation(ages).astype(int))
        latest = torch.minimum(middle - length // 2, middle + rows.left[middle] - length)
        return torch.maximum(latest, middle - rows.age[middle]) + -rows.size % ROW_PADDING

    def _as_recorded(self, scene: Scene, rows: Rows, rng: np.random.Generator) -> Conditions:
        starts = self._starts(rows, rng)
        at = parts_of(len(self.record.units.centre), len(self.noise)).at
        picks = starts + self._tensor(np.arange(self.record.length))[:, None]
        steps = scene.rows.steps[picks.clamp(max=scene.rows.size - 1)]
        return Conditions(starts, steps[..., at["action"]] - steps[..., at["taught"]])

    def _pass(self, rows: Rows, rng: np.random.Generator) -> Conditions:
        """Some stretches meet a plant that differs, so that the correction keeps a margin."""
        starts, length = self._starts(rows, rng), self.record.length
        kinds = rng.permuted(np.arange(len(starts)) + rng.integers(8))[:, None] % 8
        late, gain = 1.0 * (kinds == 0), np.where(kinds == 1, settings.STRONGER, 1.0)
        draws = rng.standard_normal((length, len(starts), len(self.record.units.centre)))
        misread = self._tensor(draws * (kinds == 2) * settings.MISREADING)
        noise = self._tensor(np.zeros((length, len(starts), len(self.noise))))
        return Conditions(starts, noise, None, self._tensor(late), self._tensor(gain), misread)

    def _score(self, scene: Scene, trials: list[Trial]) -> Work[Scores[Array]]:
        """As arrays [trials, members]."""
        length, conditions = self.record.length, []
        for trial in trials:
            starts = trial.starts
            noise = np.zeros((length, len(starts), len(self.noise))) + trial.noise
            share = np.ones((length, len(starts), 1))
            share[length // 2 :] -= trial.handed_over
            conditions.append(Conditions(starts, self._tensor(noise), self._tensor(share)))
        arguments = scene, stacked([trial.actor for trial in trials]), stacked(conditions)
        scores = yield Call(ascent.score, arguments, batched=True)
        return Scores(*(it.cpu().double().numpy() for it in scores))

    def _tensor(self, values: Array | float) -> Tensor:
        tensor = torch.as_tensor(np.asarray(values))
        return (tensor.float() if tensor.is_floating_point() else tensor).to(self.record.device)
