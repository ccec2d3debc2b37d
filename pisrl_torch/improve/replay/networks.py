"""A run's actor and two critics, whose inputs and outputs are rescaled as they learn."""

import numpy as np
import torch

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.replay.backprop import padded
from pisrl_torch.improve.replay.batches import ONLINE, ROLES, TARGET, Batches, Stack
from pisrl_torch.improve.replay.buffer import Buffer, Targets
from pisrl_torch.improve.replay.encoder import Encoder
from pisrl_torch.improve.replay.torch_update import forward
from pisrl_torch.learning.products import ROWS
from pisrl_torch.policy.network import DeepNetwork


@saved_as("replay_networks", "senses=encoder unit centre spread=std actor critics average rounds")
class Networks:
    def __init__(self, buffer: Buffer, start: DeepNetwork | None, rng: np.random.Generator) -> None:
        self.encoder: Encoder = buffer.encoder
        self.unit = self.encoder.action_size.copy()  # [action]
        self.centre, self.std = 0.0, 1.0  # of the returns that the critics give
        features, actions = self.encoder.feature_count, len(self.unit)
        self.actor = Stack(1, padded(features, ROWS), padded(actions), rng)
        self.critics = Stack(2, buffer.width, 1, rng)
        if start is not None:
            first, second, last = map(Stack.weights, self.actor.layers)
            first[:, :, np.r_[:features, -1]] = start.first.numpy()
            second[:], last[..., :actions] = start.second.numpy(), start.last.numpy() / self.unit
        self.average = [layer[TARGET].copy() for layer in self.actor.layers]
        self.rounds = 0

    def online(self) -> DeepNetwork:
        return self._deep([layer[ONLINE] for layer in self.actor.layers])

    def averaged(self) -> DeepNetwork:
        return self._deep(self.average)

    def update_average(self, share: float) -> None:
        self.rounds += 1
        for average, layer in zip(self.average, self.actor.layers, strict=True):
            average += (layer[TARGET] - average) / (1 + share * self.rounds)

    def retreat(self, kept: float) -> None:
        """Go back to the averaged actor, and keep only a share of its correction."""
        self.average[-1] *= kept
        for average, layer in zip(self.average, self.actor.layers, strict=True):
            Stack.weights(layer)[:] = average

    def rescale(self, unit: Array, centre: float, std: float) -> None:
        """Change the scales and preserve the outputs, as in PopArt."""
        ratio, actions = (unit / self.unit).astype(np.float32), len(unit)
        Stack.weights(self.actor.last)[..., :actions] /= ratio
        self.average[-1][:, :actions] /= ratio
        if self.critics.steps:
            Stack.weights(self.critics.first)[:, :, :actions] *= ratio[:, None]
            last = Stack.weights(self.critics.last)
            last *= self.std / std
            last[:, :, -1] += (self.centre - centre) / std
        self.unit, self.centre, self.std = unit, centre, std

    def batches(
        self,
        buffer: Buffer,
        starts: Array,
        correlations: Array,
        actor_tau: float,
        step_size: float,
        anchor: Array,
        travel_price: Array,
    ) -> Batches:
        """`anchor` and `travel_price` [action] are in the plant's units."""
        settings, (ends, rewards, discounts) = buffer.settings, self._targets(buffer, starts)
        # The gradient sums two critics, and the noise that they learn from lasts about n steps.
        travel_price = 2 * buffer.timing.n_steps * travel_price * self.unit / self.std
        return Batches(
            inputs=buffer["inputs"],
            limits=buffer["leeway"],
            trust=buffer["room"],
            unit=self.unit.astype(np.float32),
            features=self.encoder.feature_count,
            starts=starts,
            ends=ends,
            rewards=rewards,
            discounts=discounts,
            correlations=correlations.astype(np.float32),
            neighbours=buffer.neighbours(starts),
            critic_lr=settings.critic_lr,
            critic_tau=settings.critic_tau,
            actor_lr=settings.actor_lr,
            actor_tau=float(actor_tau),
            step_size=float(step_size),
            gradient_clip=settings.gradient_clip,
            anchor=(anchor * self.unit).astype(np.float32),
            travel_price=travel_price.astype(np.float32),
        )

    def errors(self, buffer: Buffer, rows: Array) -> Array:
        """The critics' clipped temporal-difference errors at `rows` [2, steps]."""
        ends, rewards, discounts = self._targets(buffer, rows)
        inputs = buffer["inputs"][np.concatenate([rows, ends])]
        inputs[..., : len(self.unit)] /= self.unit
        weights = [torch.from_numpy(it[TARGET::ROLES].copy()) for it in self.critics.layers]
        now, later = forward(weights, torch.from_numpy(inputs)).mean(1)[..., 0].chunk(2)
        return (now.numpy() - rewards - discounts * later.numpy()).clip(-1, 1)

    def _targets(self, buffer: Buffer, starts: Array) -> Targets:
        """In the critics' scale."""
        ends, rewards, discounts = buffer.targets(starts)
        rewards = (rewards + (discounts - 1) * self.centre) / self.std
        return Targets(ends, rewards.astype(np.float32), discounts.astype(np.float32))

    def _deep(self, layers: list[Array]) -> DeepNetwork:
        encoder, (first, second, last) = self.encoder, layers
        first = first[np.r_[: encoder.feature_count, -1]]
        last = last[:, : len(self.unit)] * self.unit
        parts = (encoder.centre, encoder.mix, encoder.shift, first, second, last)
        return DeepNetwork(*(torch.from_numpy(part.astype(np.float32)) for part in parts))
