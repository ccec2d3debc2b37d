"""Code written out for speed gives what torch would."""

from dataclasses import replace

import pytest
import torch

from pisrl_torch.core.seeding import generator, normals
from pisrl_torch.learning.smooth import blank_network
from pisrl_torch.learning.value_features import LearnedFeatures, _gradient, _layers
from pisrl_torch.paper.sharing import BLOCK, add_outputs


@pytest.mark.parametrize("count", [0, 1, BLOCK, 2 * BLOCK + 5])
def test_a_shared_step_adds_the_networks_output_to_every_case(count):
    rng = generator(0)
    network = blank_network(normals(rng, 50, 3) + 2, torch.tensor([1.0, 2, 0.5]), 2, 7, rng)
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
