"""A run's actor and twin critics, kept in units that suit today's noise and returns."""

import numpy as np
import torch

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.replay import settings
from pisrl_torch.improve.replay.batches import QUICK, ROLES, SLOW, Batches, Stack
from pisrl_torch.improve.replay.encoder import Encoder
from pisrl_torch.improve.replay.memory import Memory, Targets
from pisrl_torch.improve.replay.perceptron import padded
from pisrl_torch.improve.replay.torch_update import forward
from pisrl_torch.learning.products import ROWS
from pisrl_torch.policy.network import DeepNetwork


@saved_as("replay_networks", "senses=encoder unit centre spread actor critics average rounds")
class Networks:
    def __init__(self, memory: Memory, start: DeepNetwork | None, rng: np.random.Generator) -> None:
        self.encoder: Encoder = memory.encoder
        self.unit = self.encoder.action_size.copy()  # [action]
        self.centre, self.spread = 0.0, 1.0  # of the returns that the critics give
        features, actions = self.encoder.feature_count, len(self.unit)
        self.actor = Stack(1, padded(features, ROWS), padded(actions), rng)
        self.critics = Stack(2, memory.width, 1, rng)
        if start is not None:
            first, second, last = map(Stack.weights, self.actor.layers)
            first[:, :, np.r_[:features, -1]] = start.first.numpy()
            second[:], last[..., :actions] = start.second.numpy(), start.last.numpy() / self.unit
        self.average = [layer[SLOW].copy() for layer in self.actor.layers]
        self.rounds = 0

    def exploring(self) -> DeepNetwork:
        return self._deep([layer[QUICK] for layer in self.actor.layers])

    def averaged(self) -> DeepNetwork:
        return self._deep(self.average)

    def note_round(self) -> None:
        self.rounds += 1
        for average, layer in zip(self.average, self.actor.layers, strict=True):
            average += (layer[SLOW] - average) / (1 + settings.AVERAGED_SHARE * self.rounds)

    def retreat(self, kept: float) -> None:
        """Go back to the averaged actor, and keep only a share of its correction."""
        self.average[-1] *= kept
        for average, layer in zip(self.average, self.actor.layers, strict=True):
            Stack.weights(layer)[:] = average

    def rescale(self, unit: Array, centre: float, spread: float) -> None:
        """Change the units, but nothing that the networks say."""
        ratio, actions = (unit / self.unit).astype(np.float32), len(unit)
        Stack.weights(self.actor.last)[..., :actions] /= ratio
        self.average[-1][:, :actions] /= ratio
        if self.critics.steps:
            Stack.weights(self.critics.first)[:, :, :actions] *= ratio[:, None]
            last = Stack.weights(self.critics.last)
            last *= self.spread / spread
            last[:, :, -1] += (self.centre - centre) / spread
        self.unit, self.centre, self.spread = unit, centre, spread

    def batches(
        self,
        memory: Memory,
        starts: Array,
        shared: Array,
        pace: float,
        lead: float,
        anchor: Array,
    ) -> Batches:
        ends, rewards, discounts = self._targets(memory, starts)
        return Batches(
            inputs=memory["inputs"],
            leeway=memory["leeway"],
            room=memory["room"],
            unit=self.unit.astype(np.float32),
            features=self.encoder.feature_count,
            starts=starts,
            ends=ends,
            rewards=rewards,
            discounts=discounts,
            shared=shared.astype(np.float32),
            critic_rate=settings.CRITIC_RATE,
            critic_follow=settings.CRITIC_FOLLOW,
            actor_rate=settings.ACTOR_RATE,
            pace=float(pace),
            lead=float(lead),
            most_pull=settings.MOST_PULL,
            anchor=(anchor * self.unit).astype(np.float32),
        )

    def errors(self, memory: Memory, rows: Array) -> Array:
        """How far the critics are from their targets at `rows` [2, steps], as an update sees it."""
        ends, rewards, discounts = self._targets(memory, rows)
        inputs = memory["inputs"][np.concatenate([rows, ends])]
        inputs[..., : len(self.unit)] /= self.unit
        weights = [torch.from_numpy(layer[SLOW::ROLES].copy()) for layer in self.critics.layers]
        here, there = forward(weights, torch.from_numpy(inputs)).mean(1)[..., 0].chunk(2)
        return (here.numpy() - rewards - discounts * there.numpy()).clip(-1, 1)

    def _targets(self, memory: Memory, starts: Array) -> Targets:
        """In the critics' units."""
        ends, rewards, discounts = memory.targets(starts)
        rewards = (rewards + (discounts - 1) * self.centre) / self.spread
        return Targets(ends, rewards.astype(np.float32), discounts.astype(np.float32))

    def _deep(self, layers: list[Array]) -> DeepNetwork:
        encoder, (first, second, last) = self.encoder, layers
        first = first[np.r_[: encoder.feature_count, -1]]
        last = last[:, : len(self.unit)] * self.unit
        parts = (encoder.centre, encoder.mix, encoder.shift, first, second, last)
        return DeepNetwork(*(torch.from_numpy(part.astype(np.float32)) for part in parts))
