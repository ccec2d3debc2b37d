"""Code written out for speed gives what torch would."""

from dataclasses import replace

import pytest
import torch

from pisrl_torch.core.seeding import generator, normals
from pisrl_torch.learning import compiled_values
from pisrl_torch.learning.natural_gradient import zero_network
from pisrl_torch.learning.value_features import LearnedFeatures, _gradient, _layers
from pisrl_torch.learning.values import Transitions, fit_values, refit_values
from pisrl_torch.paper.sharing import BLOCK, add_outputs


@pytest.mark.parametrize("count", [0, 1, BLOCK, 2 * BLOCK + 5])
def test_a_shared_step_adds_the_networks_output_to_every_case(count):
    rng = generator(0)
    network = zero_network(normals(rng, 50, 3) + 2, torch.tensor([1.0, 2, 0.5]), 2, 7, rng)
    network = replace(network, readout=normals(rng, 11, 2))
    states, actions = normals(rng, count, 3), normals(rng, count, 2)
    expected = actions + network(states)
    add_outputs(network, states, actions)
    torch.testing.assert_close(actions, expected)


def test_the_gradient_of_the_value_features_is_autograds():
    rng = generator(0)
    learned = LearnedFeatures.random(torch.zeros(3), torch.ones(3), rng)
    learned.weights[-1] = normals(rng, 1, learned.weights.shape[1])
    states, targets = normals(rng, 20, 3), normals(rng, 20, 1)[:, 0]
    gradient = _gradient(_layers(learned.weights), states, targets)
    learned.weights.requires_grad_()
    (learned(states) @ learned.weights[-1] - targets).var().backward()
    torch.testing.assert_close(gradient, learned.weights.grad, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(("axes", "count"), [(3, 301), (4, 64), (13, 130)])
def test_the_compiled_critic_values_and_refits_as_torch_does(axes, count):
    rng = generator(0)
    starts, picks = (
        3 * normals(rng, count, axes),
        torch.from_numpy(rng.integers(count, size=(32, 5))),
    )
    seen = Transitions(starts, 0.9 * starts, starts[:, 0].sin(), torch.full((count,), 0.9))
    values = fit_values(seen, LearnedFeatures.random(starts[0], torch.full((axes,), 0.5), rng))
    found = compiled_values.values_at(values, starts)
    torch.testing.assert_close(found, values(starts), atol=1e-3, rtol=1e-4)
    compiled, plain = (f(values, seen, picks) for f in (compiled_values.refit, refit_values))
    assert (plain.learned.weights - values.learned.weights).abs().mean() > 1e-3
    torch.testing.assert_close(compiled.learned.weights, plain.learned.weights, atol=1e-4, rtol=0)
    torch.testing.assert_close(compiled(starts), plain(starts), atol=0.02, rtol=0)
