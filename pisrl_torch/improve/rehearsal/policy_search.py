"""Evaluates and improves the actor by backpropagation through rollouts.

These are pure functions, for all runs at once and on any device.
"""

from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity

from pisrl_torch.improve.rehearsal.actor import Actor
from pisrl_torch.improve.rehearsal.adam import minimise
from pisrl_torch.improve.rehearsal.rollout import Problem, Rollout, Scenario, Simulator
from pisrl_torch.improve.settings import RehearsalSettings

Values = TypeVar("Values")
RECENT_ROWS = 1000  # on which a change of the actor is measured


class Scores(NamedTuple, Generic[Values]):
    """Each is [runs, actors, members]. The last is the least over the segments, and not a mean."""

    reward: Values
    travel: Values
    penalty: Values
    fence_margin: Values


def evaluate(
    problem: Problem, actors: Actor, scenarios: Scenario, settings: RehearsalSettings
) -> Scores[Tensor]:
    """`actors` and `scenarios` begin with [runs, actors]."""
    runs, count = scenarios.starts.shape[:2]
    flat = Scenario._make(it if it is None else it.flatten(0, 1) for it in scenarios)
    simulator = Simulator(problem, settings, copies=count)
    rollout = simulator.roll_out(Actor(*(it.flatten(0, 1) for it in actors)), flat)
    parts = [*(it.mean(2) for it in rollout[:3]), rollout.fence_margin.amin(2)]
    return Scores(*(it.unflatten(0, (runs, count)) for it in parts))


def improve(
    problem: Problem,
    actor: Actor,
    step_sizes: Tensor,
    scenarios: Scenario,
    batches: Tensor,
    radius: Tensor,
    travel_price: Tensor,
    settings: RehearsalSettings,
) -> tuple[Actor, Tensor]:
    """Gradient ascent on the pessimistic return, until the correction has changed by `radius`.

    An iteration takes the gradient with respect to each step's action, and then regresses the actor
    on the improved actions. That weighs all states alike, whatever the network's parameters.

    `scenarios` begin with [runs, iterations], and `batches` [runs, iterations, updates, batch] are
    uniform in [0, 1). `radius` and `travel_price` are [runs].
    Gives the actors [runs, candidates], and the adapted `step_sizes` [runs, action].
    """
    simulator, count = Simulator(problem, settings), batches.shape[1]
    at, steps, mix = simulator.columns.at, problem.rows.steps[:, -RECENT_ROWS:], problem.mix
    inputs = torch.cat([steps[..., at["obs"]], steps[..., at["teacher"]]], 2)
    recent = torch.baddbmm(mix[:, -1:], inputs, mix[:, :-1]).asinh()
    teacher_mix = mix[:, at["obs"].stop : -1]
    initial = current = actor(recent)
    inside, last_change, previous = torch.ones_like(radius) > 0, torch.zeros_like(current), actor
    path = []
    for number in range(count):
        scenario = Scenario._make(it if it is None else it[:, number] for it in scenarios)
        with torch.enable_grad():
            noise = scenario.noise.clone().requires_grad_()
            rollout = simulator.roll_out(actor, scenario._replace(noise=noise))
            value = rollout.reward - travel_price[:, None, None] * rollout.travel - rollout.penalty
            lower_bound = value.mean(1) - settings.pessimism * (value.var(1) + 1e-10).sqrt()
            (gradient,) = torch.autograd.grad(lower_bound.sum(), noise)
        relative_sizes = step_sizes[:, None] / step_sizes.amax(1)[:, None, None]
        direction = _normalised(gradient, rollout.left, settings) * relative_sizes[:, None]
        direction = direction - 0.5 * rollout.clipped
        target = _regress(actor, rollout, direction, batches[:, number], teacher_mix, settings)

        # A step size grows while successive changes agree, and shrinks when they oscillate.
        change = target(recent) - current
        agreement = cosine_similarity(change, last_change, dim=1)
        growth = (settings.step_adaptation * agreement * inside[:, None]).exp()
        step_sizes, last_change = (step_sizes * growth).clamp(*settings.step_range), change
        step = step_sizes.amax(1) * min(1, 3 * (1 - number / count))
        step = torch.minimum(step, settings.max_step * radius / (_rms(change) + 1e-9)) * inside
        stepped = actor.towards(target, step[:, None, None])
        momentum = settings.momentum * inside[:, None, None]
        layers = zip(stepped, actor, previous, strict=True)
        previous, actor = actor, Actor(*(new + momentum * (now - old) for new, now, old in layers))
        current = actor(recent)
        inside = inside & (_rms(current - initial) <= radius)
        path.append(actor)
        if not inside.any():
            break
    # The search may diverge, so earlier iterates are candidates too.
    ends = [min(max(round(share * count), 1), len(path)) for share in settings.candidates]
    candidates = zip(*(path[end - 1] for end in ends), strict=True)
    return Actor(*(torch.stack(layers, 1) for layers in candidates)), step_sizes


def _rms(corrections: Tensor) -> Tensor:
    return corrections.square().mean((1, 2)).sqrt()


def _normalised(gradient: Tensor, left: Tensor, settings: RehearsalSettings) -> Tensor:
    """`gradient` [runs, steps, segments, action] over its median size, and clipped.

    Gradients explode in a segment whose loop is unstable, and must not outweigh the others.
    """
    weights = (left / (settings.taper * left.shape[1])).clamp(max=1)[..., None]
    gradient = gradient.nan_to_num(0, 0, 0).clamp(-1e15, 1e15) * weights
    sizes = (gradient.square().sum(1, True) / weights.sum(1, True)).sqrt() + 1e-20
    gradient = gradient / torch.maximum(sizes.median(2, keepdim=True).values, sizes / 2)
    return gradient.clamp(-settings.gradient_clip, settings.gradient_clip)


def _regress(
    actor: Actor,
    rollout: Rollout,
    direction: Tensor,
    batches: Tensor,
    teacher_mix: Tensor,
    settings: RehearsalSettings,
) -> Actor:
    """The actor, fitted to its own actions plus a step in `direction` [runs, steps, segments,
    action]. `teacher_mix` [runs, action, features] takes the teacher's action into the features."""
    valid = (rollout.left > 0).flatten(1).cumsum(1)
    rows = torch.searchsorted(valid, (batches.flatten(1) * valid[:, -1:]).long() + 1)
    picks = torch.arange(len(rows), device=rows.device)[:, None], rows.clamp(max=valid.shape[1] - 1)
    features = rollout.features.flatten(1, 2)
    targets = actor(features) + settings.step_size * direction.flatten(1, 2)
    inputs, targets = (it[picks].unflatten(1, batches.shape[1:]) for it in (features, targets))
    # A quarter of the rows come again with one of the teacher's actions shifted by a unit.
    axes, repeated = torch.eye(direction.shape[3], device=rows.device), batches.shape[2] // 4
    shifts = torch.cat([axes, -axes]).repeat(repeated, 1)[:repeated]
    shifted = (inputs[:, :, :repeated].sinh() + (shifts @ teacher_mix)[:, None]).asinh()
    inputs = torch.cat([inputs, shifted], 2)

    def loss(layers: list[Tensor], n: int) -> Tensor:
        outputs, after_shift = Actor(*layers)(inputs[:, n]).split([batches.shape[2], repeated], 1)
        cancelled = ((outputs[:, :repeated] - after_shift) * shifts).sum(2)
        penalty = (cancelled - settings.max_cancellation).relu().square().mean(1)
        return ((outputs - targets[:, n]).square().mean((1, 2)) + penalty).sum()

    updates = batches.shape[1]
    rates = [settings.actor_lr * (1 - n / updates) for n in range(updates)]
    return Actor(*minimise(loss, actor, rates))
