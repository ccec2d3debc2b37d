"""Plays recorded stretches again under another correction. Only the change is the models' work:

    next state = recorded next state + model(state, action) - model(recorded state and action)

So a rehearsal is exact for what was played, and keeps the real disturbances and set-points. That
is known as on-policy corrections (Fröhlich and others, 2022). All tensors begin with [runs].
"""

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from pisrl_torch.improve.rehearsal import settings
from pisrl_torch.improve.rehearsal.actor import Actor
from pisrl_torch.improve.rehearsal.ensemble import Model, Predictor
from pisrl_torch.improve.rehearsal.record import Parts, Rows
from pisrl_torch.improve.rehearsal.tracking import smooth_size

RESTING = 0.9  # of the steps, in which a set-point does not move
parts_of = cache(Parts)


class Models(NamedTuple):
    plant: Model  # from the state and the action to the reading's change
    teacher: Model  # from those and that change to the teacher's
    reward: Model


class Scene(NamedTuple):
    """All that a round rehearses on, in the record's units."""

    rows: Rows
    models: Models | None
    errors: Tensor  # [observation + 1, errors]: tracking errors
    mix: Tensor  # [observation + action + 1, features]: the actor's inputs
    bounds: Tensor  # [(low, high, largest correction), action]
    fences: Tensor  # [observation + 1, fences]
    box: Tensor  # [(low, high), observation]: as far as this round may go
    calm: Tensor  # []: the teacher's travel a step
    stakes: Tensor  # []: the spread of the latest rewards, which prices are multiples of


class Conditions(NamedTuple):
    """Which stretches to play, and how. The last four may be left out."""

    starts: Tensor  # [stretches]: rows
    noise: Tensor  # [steps, stretches, action], added to the correction
    share: Tensor | None = None  # [steps, stretches, 1]: 0 where the teacher has taken over
    late: Tensor | None = None  # [stretches, 1]: 1 where actions come two steps late
    gain: Tensor | None = None  # [stretches, 1]: on an action's difference from the recorded one
    misread: Tensor | None = None  # [steps, stretches, observation]: errors in what the actor sees


class Outcome(NamedTuple):
    """The first five are [members, stretches], and means over the steps."""

    reward: Tensor
    travel: Tensor
    straying: Tensor  # the price of leaving the box, and of pressing into the fences
    departure: Tensor  # from the recorded readings
    least_room: Tensor  # that the fences left at any step; below 0 is past them
    features: Tensor  # [steps, stretches, features], as the actor saw them on average
    excess: Tensor  # [steps, stretches, action]: what the bounds clipped off
    left: Tensor  # [steps, stretches]: steps to the end of the stretch, or 0 after it


def examples_of(rows: Rows, errors: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Each model's inputs and outputs."""
    at, steps = _parts(rows, errors).at, rows.steps
    whole = steps[..., : at["change"].stop]
    return [
        (steps[..., : at["action"].stop], steps[..., at["change"]]),
        (whole, steps[..., at["next"]] - steps[..., at["taught"]]),
        (judged(whole, errors, at), rows.rewards),
    ]


def judged(steps: Tensor, errors: Tensor, at: dict[str, slice]) -> Tensor:
    """What a reward may depend on. Costs are mostly sizes and squares."""
    change, action = steps[..., at["change"]], steps[..., at["action"]]
    reading = steps[..., at["reading"]] + change
    sizes = smooth_size(_affine(reading, errors))
    plain = torch.cat([reading, action, action - steps[..., at["last"]], sizes], -1)
    return torch.cat([plain, change, sizes.log(), plain * plain], -1)


class Rehearsal:
    """A scene that is ready to be played, any number of times."""

    def __init__(self, scene: Scene, copies: int = 1, unaided: bool = False) -> None:
        """With `copies`, each run counts as so many runs in a row.

        `unaided` leaves the plant's model to itself, with only the start and the set-points given.
        """
        self.parts, models = _parts(scene.rows, scene.errors), scene.models
        assert models is not None
        runs, self.members = models.plant.line.shape[:2]
        self._advance = self.parts.advance().to(scene.mix.device)
        self._residuals = [  # each [runs, members, rows, outputs], and with the model's bias in it
            outputs[:, None]
            - Predictor(model)(self._each(inputs), outputs.new_zeros(())).unflatten(0, (runs, -1))
            for model, (inputs, outputs) in zip(
                models, examples_of(scene.rows, scene.errors), strict=True
            )
        ]
        if unaided:
            rests = (scene.rows.steps[..., self.parts.at["change"]] == 0).float().mean(1) > RESTING
            bias = models.plant.line[:, :, -1:]
            self._residuals[0] = torch.where(rests[:, None, None], self._residuals[0], bias)
        # Where no reward was logged, the model's own stands in.
        scored = scene.rows.scored[:, None] > 0
        usual = (self._residuals[2] * scored).sum(2, True) / scored.sum(2, True).clamp(min=1)
        self._residuals[2] = torch.where(scored, self._residuals[2], usual)
        self._own = own = torch.arange(runs, device=scene.mix.device).repeat_interleave(copies)
        self.scene = Scene(scene.rows, scene.models, *(it[own] for it in scene[2:]))
        self._models = [Predictor(Model(*(it[own] for it in model))) for model in models]
        states = scene.rows.steps[..., : self.parts.state_size]
        low, high = (it[own] for it in states.aminmax(dim=1, keepdim=True))
        self._extremes = self._each(low - 10 * (high - low)), self._each(high + 10 * (high - low))
        self._fenced = bool(scene.fences[:, :-1].any())
        self._capped = bool(scene.bounds[:, 2].isfinite().any())

    def play(self, actor: Actor, conditions: Conditions) -> Outcome:
        scene, at, own, runs = self.scene, self.parts.at, self._own, len(self._own)
        starts, noise, share, late, gain, misread = conditions
        members, time = (torch.arange(n, device=own.device) for n in (self.members, noise.shape[1]))
        length = scene.rows.left[own[:, None], starts].clamp(max=len(time))[:, None]
        left = (length - time[:, None]).clamp(min=0)
        rows = starts[:, None] + torch.minimum(
            time[:, None], length - 1
        )  # [runs, steps, stretches]
        recorded = scene.rows.steps[own[:, None, None], rows]
        picks = own[:, None, None, None], members[:, None, None], rows[:, None]
        plant_rest, teacher_rest, reward_rest = (it[picks].flatten(0, 1) for it in self._residuals)
        low, high, largest = self._each(scene.bounds)[:, :, None].unbind(1)
        # A teacher that was on a bound stays there, as nothing tells how hard it pressed.
        free, held = scene.rows.free[own[:, None, None], rows], recorded[..., at["taught"]]
        floor, ceiling = (torch.where(free, scene.bounds[:, n, None, None], held) for n in (0, 1))
        mix, fences = self._each(scene.mix), self._each(scene.fences)
        on_state, on_planes = (self._on_state(it[:, : at["reading"].stop]) for it in (mix, fences))
        on_taught, shifts = mix[:, at["reading"].stop : -1], scene.mix[:, None, -1:]
        if misread is not None:
            shifts = shifts + misread @ scene.mix[:, None, at["reading"]]

        plant_rests, teacher_rests = plant_rest.unbind(1), teacher_rest.unbind(1)
        floors, ceilings, noises, applied, offsets, shares = (
            () if it is None else self._each(it.expand(-1, len(time), -1, -1)).unbind(1)
            for it in (floor, ceiling, noise, recorded[..., at["action"]], shifts, share)
        )
        lateness, strength = (None if it is None else self._each(it) for it in (late, gain))
        state = self._each(recorded[:, 0, :, : self.parts.state_size])
        wanted, queue = state[..., at["taught"]], [state[..., at["before"]], state[..., at["last"]]]
        steps, seen, wishes = [], [], []
        for now in range(len(time)):
            taught = wanted.clamp(floors[now], ceilings[now])
            features = torch.baddbmm(offsets[now], state, on_state)
            features = torch.baddbmm(features, taught, on_taught).asinh()
            correction = actor(features.view(runs, -1, features.shape[2])).view_as(taught)
            correction = correction + noises[now]
            if self._fenced:
                room = torch.baddbmm(fences[:, -1:], state, on_planes).amin(2, keepdim=True)
                correction = correction * room.clamp(0, 1)
            if shares:
                correction = correction * shares[now]
            wish = action = taught + correction
            if self._capped:
                action = taught + correction.clamp(-largest, largest)
            queue.append(action := action.clamp(low, high))
            if lateness is not None and strength is not None:
                action = applied[now].lerp(action.lerp(queue[-3], lateness), strength)
            step = torch.cat([state, action], 2)
            step = torch.cat([step, self._models[0](step, plant_rests[now])], 2)
            wanted = wanted + self._models[1](step, teacher_rests[now])
            state = (torch.cat([step, wanted], 2) @ self._advance).clamp(*self._extremes)
            steps.append(step)
            seen.append(features)
            wishes.append(wish)

        whole, actions = torch.stack(steps, 1), torch.stack(queue[2:], 1)
        inputs = judged(whole, self._each(scene.errors), at).flatten(1, 2)
        rewards = self._models[2](inputs, reward_rest.flatten(1, 2)).view(whole.shape[:3])
        ending = self._each(scene.rows.scored[own[:, None, None], rows, 0] < 0)
        readings = whole[..., at["reading"]] + whole[..., at["change"]]
        bottom, top = self._each(scene.box)[:, :, None, None].unbind(1)
        beyond = (torch.maximum(readings - top, bottom - readings).relu() / (top - bottom)).sum(3)
        room = _affine(readings, fences).amin(3)
        straying = settings.STRAYING_PRICE * beyond.square()
        straying = straying + settings.FENCE_PRICE * (settings.LEAST_ROOM - room).relu()
        straying = straying * self._each(scene.stakes)[:, None, None]
        slight = 0.1 * self._each(scene.calm)[:, None, None, None] / actions.shape[3]
        travel = (actions.diff(dim=1, prepend=actions[:, :1]).square() + slight**2).sqrt().sum(3)
        on = self._each(left > 0)
        weights = on / on.sum(1, keepdim=True).float().mean(2, keepdim=True)
        real = self._each(recorded[..., at["reading"]] + recorded[..., at["change"]])
        departure = (readings.detach() - real).abs().mean(3)
        means = [(it * weights).sum(1) for it in (rewards * ~ending, travel, straying, departure)]
        least_room = room.detach().where(on, torch.inf).amin(1)
        traces = torch.stack(seen, 1).detach(), (torch.stack(wishes, 1) - actions).detach()
        parts = [it.unflatten(0, (runs, -1)) for it in (*means, least_room)]
        parts += [it.unflatten(0, (runs, -1)).mean(1).nan_to_num(0, 0, 0) for it in traces]
        return Outcome._make([*parts, left])

    def _each(self, values: Tensor) -> Tensor:
        """[runs, ...] -> [runs * members, ...]"""
        return values.repeat_interleave(self.members, 0)

    def _on_state(self, matrix: Tensor) -> Tensor:
        """From a matrix on the reading to one on the whole state, which saves slicing it."""
        return torch.nn.functional.pad(matrix, (0, 0, 0, self.parts.state_size - matrix.shape[1]))


def _parts(rows: Rows, errors: Tensor) -> Parts:
    return parts_of(errors.shape[-2] - 1, rows.free.shape[-1])


def _affine(values: Tensor, planes: Tensor) -> Tensor:
    """[batch, ..., n] and [batch, n + 1, planes] -> [batch, ..., planes]"""
    flat = torch.baddbmm(planes[:, -1:], values.flatten(1, -2), planes[:, :-1])
    return flat.unflatten(1, values.shape[1:-1])
