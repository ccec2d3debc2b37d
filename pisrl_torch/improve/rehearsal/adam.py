"""Adam on layers that share one tensor. For networks this small, torch's optimisers spend more
time on their many calls than on arithmetic, and take seconds to import."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def minimise(
    loss: Callable[[list[Tensor], int], Tensor],
    layers: Sequence[Tensor],
    learning_rates: Sequence[float],
) -> list[Tensor]:
    """One update for each learning rate, from `layers` on. `loss` also gets the update's number."""
    sizes = [layer.numel() for layer in layers]

    def unflatten(flat: Tensor) -> list[Tensor]:
        return [part.view_as(it) for part, it in zip(flat.split(sizes), layers, strict=True)]

    weights = torch.cat([layer.flatten() for layer in layers])
    mean, square = torch.zeros_like(weights), torch.zeros_like(weights)
    for number, rate in enumerate(learning_rates):
        with torch.enable_grad():
            leaf = weights.detach().requires_grad_()
            (gradient,) = torch.autograd.grad(loss(unflatten(leaf), number), leaf)
        mean.lerp_(gradient, 0.1)
        square.lerp_(gradient * gradient, 0.01)
        bias_correction = (1 - 0.99 ** (number + 1)) ** 0.5 / (1 - 0.9 ** (number + 1))
        weights.addcdiv_(mean, square.sqrt().add_(1e-9), value=-rate * bias_correction)
    return unflatten(weights)
