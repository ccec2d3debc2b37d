"""The hand-written gradients against autograd, and runs in a batch against runs alone."""

import copy

import numpy as np
import pytest
import torch

from pisrl_torch.improve.replay import compiled_update, torch_update
from pisrl_torch.improve.replay.backprop import padded
from pisrl_torch.improve.replay.batches import MEAN, ROLES, Batches, Stack, Update

CPU = torch.device("cpu")


def task(seed, features=5, updates=2, actor_tau=0.1, actions=3, rows=200):
    rng, width = np.random.default_rng(seed), padded(actions + features, 4)
    actor, critics = Stack(1, padded(features, 4), padded(actions), rng), Stack(2, width, 1, rng)
    for last, outputs in ((actor.last, actions), (critics.last, 1)):
        weights = Stack.weights(last)[..., :outputs]
        weights[:] = 0.2 * rng.standard_normal(weights.shape)

    def drawn(low, high, *shape):
        return rng.uniform(low, high, shape).astype(np.float32)

    batches = Batches(
        inputs=drawn(-2, 2, rows, width),
        limits=drawn(0, 2, rows, 2, actions) * np.float32([[-1], [1]]),
        trust=drawn(0, 2, rows).clip(max=1),
        unit=drawn(0.5, 2, actions),
        features=features,
        starts=rng.integers(rows, size=(updates, 32)),
        ends=rng.integers(rows, size=(updates, 32)),
        rewards=drawn(-2, 2, updates, 32),
        discounts=drawn(0, 1, updates, 32),
        correlations=drawn(-0.9, 0.9, updates, 16).clip(0),
        neighbours=rng.integers(rows, size=(2, updates, 32)),
        travel_price=drawn(0, 1, actions),
        anchor=drawn(0, 0.5, actions),
        critic_lr=1e-3,
        critic_tau=0.1,
        actor_lr=1e-3,
        actor_tau=actor_tau,
        step_size=0.5,
        gradient_clip=2.0,
    )
    return Update(batches, actor, critics)


@pytest.mark.parametrize("actions", [1, 3, 17])
def test_compiled_gradients_are_those_of_autograd(actions):
    ours = task(0, actions=actions)
    theirs = copy.deepcopy(ours)
    compiled_update.update(*ours)
    torch_update.update([theirs], CPU)
    for own, other in zip(ours[1:], theirs[1:], strict=True):
        for layer, expected in zip(own.layers, other.layers, strict=True):
            slopes = expected[MEAN::ROLES]  # Adam's average of the gradients
            assert np.abs(slopes).max() > 1e-3
            np.testing.assert_allclose(layer[MEAN::ROLES], slopes, atol=2e-5)


def test_unlike_runs_learn_in_a_batch_as_they_do_alone():
    alone = [task(1, 5, 6), task(2, 11, 2, rows=90), task(3, 8, 4, actor_tau=0.0)]
    before, together = copy.deepcopy(alone), copy.deepcopy(alone)
    for it in alone:
        compiled_update.update(*it)
    torch_update.update(together, CPU)
    for old, ours, theirs in zip(before, alone, together, strict=True):
        for start, own, other in zip(old[1:], ours[1:], theirs[1:], strict=True):
            assert own.steps == other.steps
            for layers in zip(start.layers, own.layers, other.layers, strict=True):
                first, compiled, batched = map(Stack.weights, layers)
                moved = np.abs(compiled - first).mean()
                assert (moved > 0) == (own.steps > 0)
                assert np.abs(compiled - batched).mean() <= 0.01 * moved


def test_a_batch_updates_on_a_device_without_asking_the_host():
    """The meta device holds no values, so any read or any tensor left on the CPU would raise."""
    together = torch_update.Round([task(1), task(2, 11)], torch.device("meta"))
    together.update(0)
    together.update(1)
    assert all(layer.is_meta for layer in together.actor.layers + together.critics.layers)


def test_a_price_on_travel_smooths_the_actor():
    def travel(price):
        batches, actor, critics = task(0, updates=200)
        price = np.full(3, price, np.float32)
        near = np.stack([batches.starts - 1, batches.starts + 1]).clip(0, 199)
        compiled_update.update(
            batches._replace(travel_price=price, neighbours=near), actor, critics
        )
        features = np.pad(batches.inputs[None, :, 3:8], ((0, 0), (0, 0), (0, 3)))
        weights = [torch.from_numpy(layer[None, :1]) for layer in actor.layers]
        return torch_update.forward(weights, torch.from_numpy(features)).diff(dim=2).abs().sum()

    assert travel(3.0) < 0.3 * travel(0.0)
