"""The update in torch, for all runs at once and on any device. It is the one to read.

Runs differ in their number of inputs and of updates. Both are filled up with zeros, and a run that
has had its updates is masked.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import layer_norm, pad

from pisrl_torch.core.arrays import Array
from pisrl_torch.improve.replay.batches import (
    ADAM_BETAS,
    ADAM_EPS,
    GRADIENT,
    ONLINE,
    ROLES,
    TARGET,
    TRAVEL_SMOOTHING,
    Stack,
    Update,
)
from pisrl_torch.policy.network import NORM_FLOOR


class Batched:
    """The same `Stack` of several runs: for each layer, [role, runs, networks, inputs + 1, out]."""

    def __init__(self, stacks: Sequence[Stack], device: torch.device) -> None:
        self.stacks = stacks
        self.inputs = max(stack.first.shape[1] for stack in stacks) - 1
        self.steps = torch.tensor([stack.steps for stack in stacks]).float().to(device)
        self.layers = []
        for same in zip(*(stack.layers for stack in stacks), strict=True):
            rows = max(layer.shape[1] for layer in same)
            wide = [np.insert(it, [-1] * (rows - it.shape[1]), 0, axis=1) for it in same]
            joined = torch.from_numpy(np.stack(wide)).unflatten(1, (-1, ROLES)).movedim(2, 0)
            self.layers.append(joined[:GRADIENT].contiguous().to(device))

    def weights(self, role: int) -> list[Tensor]:
        return [layer[role].detach().requires_grad_(role == ONLINE) for layer in self.layers]

    def step(self, gradients: Sequence[Tensor], rate: Tensor, tau: Tensor, active: Tensor) -> None:
        """Adam, for the runs that are `active` [runs]. `rate` and `tau` are [runs] too."""
        self.steps += active
        steps, rate, tau, on = (
            it[:, None, None, None] for it in (self.steps.clamp(min=1), rate, tau, active.float())
        )
        first, second = ADAM_BETAS
        for (online, target, mean, square), gradient in zip(self.layers, gradients, strict=True):
            mean.lerp_(gradient, on * (1 - first))
            square.lerp_(gradient.square(), on * (1 - second))
            size = (square / (1 - second**steps)).sqrt() + ADAM_EPS
            online -= on * rate / (1 - first**steps) * mean / size
            target.lerp_(online, on * tau)

    def write_back(self) -> None:
        for index, batched in enumerate(self.layers):
            for stack, new in zip(self.stacks, batched.movedim(0, 2).cpu().numpy(), strict=True):
                layer = stack.layers[index]
                rows = np.r_[: layer.shape[1] - 1, -1]
                layer.reshape(-1, ROLES, *layer.shape[1:])[:, :GRADIENT] = new[:, :, rows]


def forward(weights: Sequence[Tensor], x: Tensor) -> Tensor:
    """[runs, batch, inputs] -> [runs, networks, batch, outputs]"""
    x = x[:, None]
    for index, layer in enumerate(weights):
        x = x @ layer[..., :-1, :] + layer[..., -1:, :]
        if index < len(weights) - 1:
            x = layer_norm(x, x.shape[-1:], eps=NORM_FLOOR).relu()
    return x


class Round:
    """The batches of several runs, and their networks, on a device."""

    def __init__(self, task: Sequence[Update], device: torch.device) -> None:
        rounds = [it.batches for it in task]
        self.actor = Batched([it.actor for it in task], device)
        self.critics = Batched([it.critics for it in task], device)
        self.given = {
            name: _padded_stack([np.asarray(getattr(batches, name)) for batches in rounds]).to(
                device
            )
            for name in rounds[0]._fields
        }
        self.counts = torch.tensor([len(batches.starts) for batches in rounds]).to(device)
        self.runs = torch.arange(len(rounds), device=device)[:, None]
        self.actions = len(rounds[0].unit)

    def update(self, number: int) -> None:
        given, active = self.given, self.counts > number
        with torch.no_grad():
            features, _, context, limits, trust = self._rows(given["ends"][:, number])
            next_action = (self._act(self.actor.weights(ONLINE), features) * trust).clamp(*limits)
            later = self._q(self.critics.weights(TARGET), next_action, context).mean(1)
            targets = given["rewards"][:, number] + given["discounts"][:, number] * later

        features, applied, context, limits, trust = self._rows(given["starts"][:, number])
        weights = self.critics.weights(ONLINE)
        values = self._q(weights, applied, context)
        errors = (values.detach() - targets[:, None]).clamp(-1, 1)  # the Huber loss's gradient
        pairs, correlation = errors.unflatten(2, (-1, 2)), given["correlations"][:, number]
        correlation = correlation[:, None, :, None]
        errors = ((pairs - correlation * pairs.flip(3)) / (1 - correlation.square())).flatten(2)
        gradients = torch.autograd.grad((values * errors).mean(2).sum(), weights)
        self.critics.step(gradients, given["critic_lr"], given["critic_tau"], active)
        if number % 2 == 0:
            return

        weights = self.actor.weights(ONLINE)
        proposal = self._act(weights, features)
        action = (proposal.detach() * trust).clamp(*limits).requires_grad_()
        value = self._q(self.critics.weights(TARGET), action, context).sum()
        (ascent,) = torch.autograd.grad(value, action)
        for rows in given["neighbours"][:, :, number].unbind(1):
            change = (proposal - self._act(weights, self._rows(rows)[0])).detach()
            sign = change / (change.square() + TRAVEL_SMOOTHING**2).sqrt()
            ascent = ascent - given["travel_price"][:, None] * sign
        clip, step_size = given["gradient_clip"][:, None, None], given["step_size"][:, None, None]
        direction = (ascent / (ascent.abs().mean((1, 2), keepdim=True) + 1e-30)).clamp(-clip, clip)
        target = self._act(self.actor.weights(TARGET), features) + step_size * direction
        excess = proposal - proposal.detach().clamp(*limits)
        size_penalty = given["anchor"][:, None] * proposal.square()
        loss = ((proposal - target).square() + excess.square() + size_penalty).sum(2).mean(1) / 2
        gradients = torch.autograd.grad(loss.sum(), weights)
        self.actor.step(
            gradients, given["actor_lr"], given["actor_tau"], active & (given["actor_tau"] > 0)
        )

    def _rows(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor, tuple[Tensor, ...], Tensor]:
        """The actor's inputs, the correction, the critics' other inputs, its limits, the trust."""
        given, unit = self.given, self.given["unit"][:, None]
        inputs = given["inputs"][self.runs, rows]
        context = inputs[..., self.actions :]
        used = torch.arange(self.actor.inputs, device=rows.device) < given["features"][:, None]
        features = pad(context, (0, self.actor.inputs - context.shape[2])) * used[:, None]
        limits = (given["limits"][self.runs, rows] / unit[:, None]).unbind(2)
        trust = given["trust"][self.runs, rows, None]
        return features, inputs[..., : self.actions] / unit, context, limits, trust

    def _act(self, weights: Sequence[Tensor], features: Tensor) -> Tensor:
        return forward(weights, features)[:, 0, :, : self.actions]

    def _q(self, weights: Sequence[Tensor], action: Tensor, context: Tensor) -> Tensor:
        return forward(weights, torch.cat([action, context], dim=2))[..., 0]


def update(task: Sequence[Update], device: torch.device) -> None:
    together = Round(task, device)
    with torch.enable_grad():
        for number in range(max(len(it.batches.starts) for it in task)):
            together.update(number)
    together.actor.write_back()
    together.critics.write_back()
    for batches, actor, critics in task:
        batches.count_steps(actor, critics)


def _padded_stack(arrays: Sequence[Array]) -> Tensor:
    """Stack arrays of any sizes, filled up with zeros."""
    kind = np.float32 if arrays[0].dtype.kind == "f" else np.int64
    stacked = np.zeros(
        (len(arrays), *np.max([it.shape for it in arrays], axis=0).astype(int)), kind
    )
    for index, array in enumerate(arrays):
        corner: Any = (index, *map(slice, array.shape))
        stacked[corner] = array
    return torch.from_numpy(stacked)
