"""The update in torch, for all runs at once and on any device. It is the one to read.

Runs differ in their number of inputs and of updates. Both are filled up with zeros, and a run that
has had its updates is held still.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import layer_norm

from pisrl_torch.core.arrays import Array
from pisrl_torch.improve.replay.batches import (
    ADAM_DECAYS,
    ADAM_FLOOR,
    GRADIENT,
    QUICK,
    ROLES,
    SLOW,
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
        return [layer[role].detach().requires_grad_(role == QUICK) for layer in self.layers]

    def step(self, slopes: Sequence[Tensor], rate: Tensor, follow: Tensor, active: Tensor) -> None:
        """Adam, for the runs that are `active` [runs]. `rate` and `follow` are [runs] too."""
        self.steps += active
        steps, rate, follow, on = (
            it[:, None, None, None]
            for it in (self.steps.clamp(min=1), rate, follow, active.float())
        )
        first, second = ADAM_DECAYS
        for (quick, slow, mean, square), slope in zip(self.layers, slopes, strict=True):
            mean.lerp_(slope, on * (1 - first))
            square.lerp_(slope.square(), on * (1 - second))
            size = (square / (1 - second**steps)).sqrt() + ADAM_FLOOR
            quick -= on * rate / (1 - first**steps) * mean / size
            slow.lerp_(quick, on * follow)

    def hand_back(self) -> None:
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
            name: _filled([np.asarray(getattr(batches, name)) for batches in rounds]).to(device)
            for name in rounds[0]._fields
        }
        self.counts = torch.tensor([len(batches.starts) for batches in rounds]).to(device)
        self.runs = torch.arange(len(rounds), device=device)[:, None]
        self.actions = len(rounds[0].unit)

    def update(self, number: int) -> None:
        given, active = self.given, self.counts > number
        with torch.no_grad():
            features, _, context, leeway, room = self._rows(given["ends"][:, number])
            next_move = (self._propose(self.actor.weights(QUICK), features) * room).clamp(*leeway)
            later = self._judge(self.critics.weights(SLOW), next_move, context).mean(1)
            targets = given["rewards"][:, number] + given["discounts"][:, number] * later

        features, applied, context, leeway, room = self._rows(given["starts"][:, number])
        weights = self.critics.weights(QUICK)
        values = self._judge(weights, applied, context)
        # Generalised least squares: the luck that twins share counts for little.
        errors = (values.detach() - targets[:, None]).clamp(-1, 1).unflatten(2, (-1, 2))
        shared = given["shared"][:, number, None, :, None]
        errors = (errors - shared * errors.flip(3)) / (1 - shared.square())
        slopes = torch.autograd.grad((values * errors.flatten(2)).mean(2).sum(), weights)
        self.critics.step(slopes, given["critic_rate"], given["critic_follow"], active)
        if number % 2 == 0:
            return

        weights = self.actor.weights(QUICK)
        proposal = self._propose(weights, features)
        move = (proposal.detach() * room).clamp(*leeway).requires_grad_()
        value = self._judge(self.critics.weights(SLOW), move, context).sum()
        (ascent,) = torch.autograd.grad(value, move)
        most, lead = given["most_pull"][:, None, None], given["lead"][:, None, None]
        pull = (ascent / (ascent.abs().mean((1, 2), keepdim=True) + 1e-30)).clamp(-most, most)
        goal = self._propose(self.actor.weights(SLOW), features) + lead * pull
        excess = proposal - proposal.detach().clamp(*leeway)
        straying = given["anchor"][:, None] * proposal.square()
        loss = ((proposal - goal).square() + excess.square() + straying).sum(2).mean(1) / 2
        slopes = torch.autograd.grad(loss.sum(), weights)
        self.actor.step(slopes, given["actor_rate"], given["pace"], active & (given["pace"] > 0))

    def _rows(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor, tuple[Tensor, ...], Tensor]:
        """The actor's inputs, the correction, the critics' other inputs, the leeway, the room."""
        given, unit = self.given, self.given["unit"][:, None]
        inputs = given["inputs"][self.runs, rows]
        context = inputs[..., self.actions :]
        used = torch.arange(self.actor.inputs, device=rows.device) < given["features"][:, None]
        features = context[..., : self.actor.inputs] * used[:, None]
        leeway = (given["leeway"][self.runs, rows] / unit[:, None]).unbind(2)
        room = given["room"][self.runs, rows, None]
        return features, inputs[..., : self.actions] / unit, context, leeway, room

    def _propose(self, weights: Sequence[Tensor], features: Tensor) -> Tensor:
        return forward(weights, features)[:, 0, :, : self.actions]

    def _judge(self, weights: Sequence[Tensor], move: Tensor, context: Tensor) -> Tensor:
        return forward(weights, torch.cat([move, context], dim=2))[..., 0]


def update(task: Sequence[Update], device: torch.device) -> None:
    together = Round(task, device)
    with torch.enable_grad():
        for number in range(max(len(it.batches.starts) for it in task)):
            together.update(number)
    together.actor.hand_back()
    together.critics.hand_back()
    for batches, actor, critics in task:
        batches.count_steps(actor, critics)


def _filled(arrays: Sequence[Array]) -> Tensor:
    """Stack arrays of any sizes, filled up with zeros."""
    kind = np.float32 if arrays[0].dtype.kind == "f" else np.int64
    stacked = np.zeros(
        (len(arrays), *np.max([it.shape for it in arrays], axis=0).astype(int)), kind
    )
    for index, array in enumerate(arrays):
        corner: Any = (index, *map(slice, array.shape))
        stacked[corner] = array
    return torch.from_numpy(stacked)
