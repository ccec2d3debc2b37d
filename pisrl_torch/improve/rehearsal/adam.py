"""Adam on layers that lie in one tensor. For networks this small, each call costs more than its
arithmetic, and torch's optimisers make many calls and take seconds to import."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def minimise(
    loss: Callable[[list[Tensor], int], Tensor], layers: Sequence[Tensor], rates: Sequence[float]
) -> list[Tensor]:
    """One update for each of `rates`, from `layers` on. `loss` also gets the update's number."""
    sizes = [layer.numel() for layer in layers]

    def apart(flat: Tensor) -> list[Tensor]:
        return [part.view_as(it) for part, it in zip(flat.split(sizes), layers, strict=True)]

    weights = torch.cat([layer.flatten() for layer in layers])
    mean, square = torch.zeros_like(weights), torch.zeros_like(weights)
    for number, rate in enumerate(rates):
        with torch.enable_grad():
            leaf = weights.detach().requires_grad_()
            (slope,) = torch.autograd.grad(loss(apart(leaf), number), leaf)
        mean.lerp_(slope, 0.1)
        square.lerp_(slope * slope, 0.01)
        unbiased = (1 - 0.99 ** (number + 1)) ** 0.5 / (1 - 0.9 ** (number + 1))
        weights.addcdiv_(mean, square.sqrt().add_(1e-9), value=-rate * unbiased)
    return apart(weights)
