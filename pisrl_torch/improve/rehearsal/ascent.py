"""Scores and improves corrections by rehearsing them.

These are pure functions, for all runs at once and on any device.
"""

from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity

from pisrl_torch.improve.rehearsal import settings
from pisrl_torch.improve.rehearsal.actor import Actor
from pisrl_torch.improve.rehearsal.adam import minimise
from pisrl_torch.improve.rehearsal.rollout import Conditions, Outcome, Rehearsal, Scene

Values = TypeVar("Values")


class Scores(NamedTuple, Generic[Values]):
    """Each is [runs, trials, members]: a mean over the stretches, or the least of them."""

    reward: Values
    travel: Values
    straying: Values
    least_room: Values


def score(scene: Scene, actors: Actor, conditions: Conditions) -> Scores[Tensor]:
    """Several trials for each run: `actors` and `conditions` begin with [runs, trials]."""
    runs, trials = conditions.starts.shape[:2]
    rehearsal = Rehearsal(scene, copies=trials)
    flat = Conditions._make(it if it is None else it.flatten(0, 1) for it in conditions)
    outcome = rehearsal.play(Actor(*(it.flatten(0, 1) for it in actors)), flat)
    parts = [*(it.mean(2) for it in outcome[:3]), outcome.least_room.amin(2)]
    return Scores(*(it.unflatten(0, (runs, trials)) for it in parts))


def improve(
    scene: Scene,
    actor: Actor,
    strides: Tensor,
    passes: Conditions,
    batches: Tensor,
    move: Tensor,
    price: Tensor,
) -> tuple[Actor, Tensor]:
    """Follow the slope of the rehearsed return, until the correction has changed by `move` [runs].

    `passes` begin with [runs, passes], and `batches` are [runs, passes, updates, batch], from 0 to
    1. `price` [runs] is that of travel. `strides` [runs, action] are given back for the next round,
    after the actors [runs, stops].

    A pass finds how each step's correction should change, and the actor is then fitted to that.
    This treats all states alike, however the network happens to weigh them.
    """
    rehearsal, count = Rehearsal(scene), batches.shape[1]
    at, steps = rehearsal.parts.at, scene.rows.steps[:, -1000:]
    inputs = torch.cat([steps[..., at["reading"]], steps[..., at["taught"]]], 2)
    recent = torch.baddbmm(scene.mix[:, -1:], inputs, scene.mix[:, :-1]).asinh()
    on_taught = scene.mix[:, at["reading"].stop : -1]
    first = now = actor(recent)
    going, heading, last = torch.ones_like(move) > 0, torch.zeros_like(now), actor
    path = []
    for number in range(count):
        conditions = Conditions._make(it if it is None else it[:, number] for it in passes)
        with torch.enable_grad():
            noise = conditions.noise.clone().requires_grad_()
            outcome = rehearsal.play(actor, conditions._replace(noise=noise))
            worth = outcome.reward - price[:, None, None] * outcome.travel - outcome.straying
            doubted = worth.mean(1) - settings.DOUBT * (worth.var(1) + 1e-10).sqrt()
            (slope,) = torch.autograd.grad(doubted.sum(), noise)
        longest = strides.amax(1)[:, None, None]
        pull = _pull(slope, outcome.left) * (strides[:, None] / longest)[:, None]
        followed = _follow(
            actor, outcome, pull - 0.5 * outcome.excess, batches[:, number], on_taught
        )

        # A stride grows while passes agree, and shrinks when they undo each other.
        wanted = followed(recent) - now
        agreement = cosine_similarity(wanted, heading, dim=1)
        growth = (settings.STRIDE_GROWTH * agreement * going[:, None]).exp()
        strides, heading = (strides * growth).clamp(*settings.STRIDES), wanted
        share = strides.amax(1) * min(1, 3 * (1 - number / count))
        share = (
            torch.minimum(share, settings.MOST_IN_A_PASS * move / (_size(wanted) + 1e-9)) * going
        )
        ahead = actor.towards(followed, share[:, None, None])
        momentum = settings.MOMENTUM * going[:, None, None]
        parts = zip(ahead, actor, last, strict=True)
        last, actor = actor, Actor(*(new + momentum * (own - old) for new, own, old in parts))
        now = actor(recent)
        going = going & (_size(now - first) <= move)
        path.append(actor)
        if not going.any():
            break
    # Passes may go astray, so earlier points of the way are offered too.
    way = [path[min(max(round(share * count), 1), len(path)) - 1] for share in settings.STOPS]
    return Actor(*(torch.stack(parts, 1) for parts in zip(*way, strict=True))), strides


def _size(corrections: Tensor) -> Tensor:
    return corrections.square().mean((1, 2)).sqrt()


def _pull(slope: Tensor, left: Tensor) -> Tensor:
    """`slope` [runs, steps, stretches, action] in units of its usual size, and kept from extremes.

    Slopes explode where a rehearsed loop is unstable, and must not drown the others then.
    """
    weights = (left / (settings.TAPER * left.shape[1])).clamp(max=1)[..., None]
    slope = slope.nan_to_num(0, 0, 0).clamp(-1e15, 1e15) * weights
    sizes = (slope.square().sum(1, True) / weights.sum(1, True)).sqrt() + 1e-20
    usual = sizes.median(2, keepdim=True).values
    pull = slope / torch.maximum(usual, sizes / 2)
    return pull.clamp(-settings.MOST_PULL, settings.MOST_PULL)


def _follow(
    actor: Actor, outcome: Outcome, pull: Tensor, batches: Tensor, on_taught: Tensor
) -> Actor:
    """The actor that has moved by `pull` [runs, steps, stretches, action], as far as it can.

    `on_taught` [runs, action, features] is how the teacher's action enters the features.
    """
    played = (outcome.left > 0).flatten(1).cumsum(1)
    rows = torch.searchsorted(played, (batches.flatten(1) * played[:, -1:]).long() + 1)
    picks = (
        torch.arange(len(rows), device=rows.device)[:, None],
        rows.clamp(max=played.shape[1] - 1),
    )
    features = outcome.features.flatten(1, 2)
    goals = actor(features) + settings.STEP * pull.flatten(1, 2)
    inputs, outputs = (it[picks].unflatten(1, batches.shape[1:]) for it in (features, goals))
    # Some of the rows come again, with one of the teacher's actions a unit higher or lower.
    axes, some = torch.eye(pull.shape[3], device=pull.device), batches.shape[2] // 4
    nudges = torch.cat([axes, -axes]).repeat(some, 1)[:some]
    nudged = (inputs[:, :, :some].sinh() + (nudges @ on_taught)[:, None]).asinh()
    inputs = torch.cat([inputs, nudged], 2)

    def loss(layers: list[Tensor], n: int) -> Tensor:
        plain, again = Actor(*layers)(inputs[:, n]).split([batches.shape[2], some], 1)
        undone = ((plain[:, :some] - again) * nudges).sum(2)
        numbing = (undone - settings.MOST_UNDONE).relu().square().mean(1)
        misses = (plain - outputs[:, n]).square().mean((1, 2))
        return (misses + settings.UNDOING_PRICE * numbing).sum()

    updates = batches.shape[1]
    rates = [settings.ACTOR_RATE * (1 - n / updates) for n in range(updates)]
    return Actor(*minimise(loss, actor, rates))
