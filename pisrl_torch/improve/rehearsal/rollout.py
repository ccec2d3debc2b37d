"""Differentiable rollouts of recorded segments under another correction:

    next state = recorded next state + model(state, action) - model(recorded state and action)

These are on-policy corrections (Fröhlich and others, 2022). A rollout is exact for the recorded
actions, and keeps the real disturbances and set-points. All tensors begin with [runs].
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pisrl_torch.improve.rehearsal.actor import Actor
from pisrl_torch.improve.rehearsal.dataset import Columns, Rows, columns
from pisrl_torch.improve.rehearsal.ensemble import Model, Predictor
from pisrl_torch.improve.rehearsal.tracking import smooth_abs
from pisrl_torch.improve.settings import RehearsalSettings

SET_POINT_REST = 0.9  # a value that is unchanged in this share of the steps is a set-point


class Models(NamedTuple):
    plant: Model  # from the state and the action to the observation's change
    teacher: Model  # from those and that change to the change of the teacher's action
    reward: Model


class Problem(NamedTuple):
    """The control problem of one round, in the dataset's scales."""

    rows: Rows
    models: Models | None
    errors: Tensor  # [observation + 1, errors]: gives the tracking errors
    mix: Tensor  # [observation + action + 1, features]: gives the actor's inputs
    bounds: Tensor  # [(low, high, largest correction), action]
    fences: Tensor  # [observation + 1, fences]
    box: Tensor  # [(low, high), observation]: the states that are free of a penalty
    teacher_travel: Tensor  # []: a step
    reward_std: Tensor  # []


class Scenario(NamedTuple):
    """Which segments to roll out, and under which perturbations."""

    starts: Tensor  # [segments]: rows
    noise: Tensor  # [steps, segments, action], added to the correction
    trust: Tensor | None = None  # [steps, segments, 1]: 0 where the teacher has taken over
    delayed: Tensor | None = None  # [segments, 1]: 1 where actions come two steps late
    gain: Tensor | None = None  # [segments, 1]: on an action's difference from the recorded one
    sensor_noise: Tensor | None = None  # [steps, segments, observation], seen by the actor


class Rollout(NamedTuple):
    """The first five are [members, segments], and the first four are means over the steps."""

    reward: Tensor
    travel: Tensor
    penalty: Tensor  # for leaving the box, and for entering the fences
    deviation: Tensor  # from the recorded observations
    fence_margin: Tensor  # the least at any step; below 0 is past a fence
    features: Tensor  # [steps, segments, features]: the actor's inputs, averaged over members
    clipped: Tensor  # [steps, segments, action]: what the bounds took off the actions
    left: Tensor  # [steps, segments]: steps to the end of the segment, or 0 after it


def columns_of(rows: Rows, errors: Tensor) -> Columns:
    return columns(errors.shape[-2] - 1, rows.free.shape[-1])


def model_examples(rows: Rows, errors: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The inputs and outputs of each of `Models`."""
    at, steps = columns_of(rows, errors).at, rows.steps
    with_change = steps[..., : at["change"].stop]
    return [
        (steps[..., : at["action"].stop], steps[..., at["change"]]),
        (with_change, steps[..., at["next_teacher"]] - steps[..., at["teacher"]]),
        (reward_features(with_change, errors, at), rows.rewards),
    ]


def reward_features(steps: Tensor, errors: Tensor, at: dict[str, slice]) -> Tensor:
    """Costs are mostly absolute values and squares, so those are inputs of their own."""
    change, action = steps[..., at["change"]], steps[..., at["action"]]
    observation = steps[..., at["obs"]] + change
    sizes = smooth_abs(_affine(observation, errors))
    plain = torch.cat([observation, action, action - steps[..., at["lag_1"]], sizes], -1)
    return torch.cat([plain, change, sizes.log(), plain * plain], -1)


class Simulator:
    def __init__(
        self,
        problem: Problem,
        settings: RehearsalSettings,
        copies: int = 1,
        open_loop: bool = False,
    ) -> None:
        """copies: each run counts as so many runs in a row.
        open_loop: the plant's model gets no residuals, but for those of the set-points.
        """
        rows, models, self.settings = problem.rows, problem.models, settings
        assert models is not None
        self.columns = columns_of(rows, problem.errors)
        runs, self.members = models.plant.linear.shape[:2]
        self._transition = self.columns.transition().to(problem.mix.device)
        self._residuals = [  # each [runs, members, rows, outputs], and with the model's bias in it
            outputs[:, None]
            - Predictor(model)(self._each(inputs), outputs.new_zeros(())).unflatten(0, (runs, -1))
            for model, (inputs, outputs) in zip(
                models, model_examples(rows, problem.errors), strict=True
            )
        ]
        if open_loop:
            unchanged = rows.steps[..., self.columns.at["change"]] == 0
            set_points = (unchanged.float().mean(1) > SET_POINT_REST)[:, None, None]
            bias = models.plant.linear[:, :, -1:]
            self._residuals[0] = torch.where(set_points, self._residuals[0], bias)
        # Where no reward was logged, the model's prediction stands in.
        scored = rows.scored[:, None] > 0
        mean = (self._residuals[2] * scored).sum(2, True) / scored.sum(2, True).clamp(min=1)
        self._residuals[2] = torch.where(scored, self._residuals[2], mean)
        self._run = run = torch.arange(runs, device=problem.mix.device).repeat_interleave(copies)
        self.problem = Problem(rows, models, *(it[run] for it in problem[2:]))
        self._models = [Predictor(Model(*(it[run] for it in model))) for model in models]
        states = rows.steps[..., : self.columns.state_size]
        low, high = (it[run] for it in states.aminmax(dim=1, keepdim=True))
        # These keep an unstable rollout finite.
        self._extremes = self._each(low - 10 * (high - low)), self._each(high + 10 * (high - low))
        self._has_fences = bool(problem.fences[:, :-1].any())
        self._has_max_correction = bool(problem.bounds[:, 2].isfinite().any())

    def roll_out(self, actor: Actor, scenario: Scenario) -> Rollout:
        problem, at, run, runs = self.problem, self.columns.at, self._run, len(self._run)
        starts, noise, trust, delayed, gain, sensor_noise = scenario
        members, time = (torch.arange(n, device=run.device) for n in (self.members, noise.shape[1]))
        length = problem.rows.left[run[:, None], starts].clamp(max=len(time))[:, None]
        left = (length - time[:, None]).clamp(min=0)
        rows = starts[:, None] + torch.minimum(time[:, None], length - 1)  # [runs, steps, segments]
        recorded = problem.rows.steps[run[:, None, None], rows]
        picks = run[:, None, None, None], members[:, None, None], rows[:, None]
        residuals = [it[picks].flatten(0, 1) for it in self._residuals]
        low, high, largest = self._each(problem.bounds)[:, :, None].unbind(1)
        # A teacher that was saturated stays so, as its unclipped action is unknown.
        free, held = problem.rows.free[run[:, None, None], rows], recorded[..., at["teacher"]]
        floor, ceiling = (torch.where(free, problem.bounds[:, n, None, None], held) for n in (0, 1))
        mix, fences = self._each(problem.mix), self._each(problem.fences)
        state_mix, state_fences = (self._padded(it[:, at["obs"]]) for it in (mix, fences))
        teacher_mix, shift = mix[:, at["obs"].stop : -1], problem.mix[:, None, -1:]
        if sensor_noise is not None:
            shift = shift + sensor_noise @ problem.mix[:, None, at["obs"]]

        plant_residuals, teacher_residuals = (it.unbind(1) for it in residuals[:2])
        floors, ceilings, noises, recorded_actions, shifts, trusts = (
            () if it is None else self._each(it.expand(-1, len(time), -1, -1)).unbind(1)
            for it in (floor, ceiling, noise, recorded[..., at["action"]], shift, trust)
        )
        delayed, gain = (None if it is None else self._each(it) for it in (delayed, gain))
        state = self._each(recorded[:, 0, :, : self.columns.state_size])
        unclipped, sent = state[..., at["teacher"]], [state[..., at[f"lag_{n}"]] for n in (2, 1)]
        steps, inputs, requests = [], [], []
        for t in range(len(time)):
            teacher_action = unclipped.clamp(floors[t], ceilings[t])
            features = torch.baddbmm(shifts[t], state, state_mix)
            features = torch.baddbmm(features, teacher_action, teacher_mix).asinh()
            correction = actor(features.view(runs, -1, features.shape[2])).view_as(teacher_action)
            correction = correction + noises[t]
            if self._has_fences:
                margin = torch.baddbmm(fences[:, -1:], state, state_fences).amin(2, keepdim=True)
                correction = correction * margin.clamp(0, 1)
            if trusts:
                correction = correction * trusts[t]
            request = action = teacher_action + correction
            if self._has_max_correction:
                action = teacher_action + correction.clamp(-largest, largest)
            sent.append(action := action.clamp(low, high))
            if delayed is not None and gain is not None:
                action = recorded_actions[t].lerp(action.lerp(sent[-3], delayed), gain)
            step = torch.cat([state, action], 2)
            step = torch.cat([step, self._models[0](step, plant_residuals[t])], 2)
            unclipped = unclipped + self._models[1](step, teacher_residuals[t])
            state = (torch.cat([step, unclipped], 2) @ self._transition).clamp(*self._extremes)
            steps.append(step)
            inputs.append(features)
            requests.append(request)

        whole, actions = torch.stack(steps, 1), torch.stack(sent[2:], 1)
        features = reward_features(whole, self._each(problem.errors), at).flatten(1, 2)
        rewards = self._models[2](features, residuals[2].flatten(1, 2)).view(whole.shape[:3])
        rewards = rewards * self._each(problem.rows.scored[run[:, None, None], rows, 0] >= 0)
        observations = whole[..., at["obs"]] + whole[..., at["change"]]
        margin = _affine(observations, fences).amin(3)
        penalty = self._penalty(observations, margin)
        smoothing = 0.1 * self._each(problem.teacher_travel)[:, None, None, None] / actions.shape[3]
        moves = actions.diff(dim=1, prepend=actions[:, :1])
        travel = (moves.square() + smoothing**2).sqrt().sum(3)
        real = self._each(recorded[..., at["obs"]] + recorded[..., at["change"]])
        deviation = (observations.detach() - real).abs().mean(3)
        running = self._each(left > 0)
        weights = running / running.sum(1, keepdim=True).float().mean(2, keepdim=True)
        means = [(it * weights).sum(1) for it in (rewards, travel, penalty, deviation)]
        least_margin = margin.detach().where(running, torch.inf).amin(1)
        traces = torch.stack(inputs, 1).detach(), (torch.stack(requests, 1) - actions).detach()
        parts = [it.unflatten(0, (runs, -1)) for it in (*means, least_margin)]
        parts += [it.unflatten(0, (runs, -1)).mean(1).nan_to_num(0, 0, 0) for it in traces]
        return Rollout._make([*parts, left])

    def _penalty(self, observations: Tensor, fence_margin: Tensor) -> Tensor:
        """[runs * members, steps, segments]"""
        settings = self.settings
        low, high = self._each(self.problem.box)[:, :, None, None].unbind(1)
        outside = torch.maximum(observations - high, low - observations).relu() / (high - low)
        penalty = settings.box_penalty * outside.sum(3).square()
        intrusion = (settings.min_fence_trust - fence_margin).relu()
        penalty = penalty + settings.fence_penalty * intrusion
        return penalty * self._each(self.problem.reward_std)[:, None, None]

    def _each(self, values: Tensor) -> Tensor:
        """[runs, ...] -> [runs * members, ...]"""
        return values.repeat_interleave(self.members, 0)

    def _padded(self, matrix: Tensor) -> Tensor:
        """From a matrix on the observation to one on the whole state, which saves a slice."""
        missing = self.columns.state_size - matrix.shape[1]
        return torch.nn.functional.pad(matrix, (0, 0, 0, missing))


def _affine(values: Tensor, planes: Tensor) -> Tensor:
    """[batch, ..., n] and [batch, n + 1, planes] -> [batch, ..., planes]"""
    flat = torch.baddbmm(planes[:, -1:], values.flatten(1, -2), planes[:, :-1])
    return flat.unflatten(1, values.shape[1:-1])
