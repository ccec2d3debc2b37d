"""Code written out for speed gives what torch would."""

import pytest
import torch

from pisrl_torch.core.seeding import generator, normals
from pisrl_torch.learning import compiled_values
from pisrl_torch.learning.value_features import LearnedFeatures
from pisrl_torch.learning.values import Transitions, fit_values, refit_values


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
