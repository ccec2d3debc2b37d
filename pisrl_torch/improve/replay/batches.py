"""What an update works on: the networks with their optimiser's state, and a round of batches."""

from typing import NamedTuple

import numpy as np

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.replay.backprop import UNITS, Layers

# A network's rows in a `Stack`: its weights, its target network, Adam's moments, the gradient.
ONLINE, TARGET, MEAN, SQUARE, GRADIENT = range(ROLES := 5)
ADAM_BETAS = (0.9, 0.999)
ADAM_EPS = 1e-8
TRAVEL_SMOOTHING = 0.05  # units; |x| is taken as sqrt(x^2 + this^2)


@saved_as("stack", "first second last steps")
class Stack:
    """Networks of one shape, each as ROLES rows. They start with an output of zero."""

    def __init__(self, networks: int, inputs: int, outputs: int, rng: np.random.Generator) -> None:
        shapes = ((inputs + 1, UNITS), (UNITS + 1, UNITS), (UNITS + 1, outputs))
        self.first, self.second, self.last = (
            np.zeros((networks * ROLES, *shape), np.float32) for shape in shapes
        )
        for layer in (self.first, self.second):
            drawn = rng.standard_normal((networks, 1, *layer.shape[1:]))
            self.weights(layer)[:] = drawn / layer.shape[1] ** 0.5
        self.steps = 0  # of Adam

    @property
    def layers(self) -> Layers:
        return Layers(self.first, self.second, self.last)

    @staticmethod
    def weights(layer: Array) -> Array:
        """A view [networks, (online, target), inputs + 1, outputs] of one layer."""
        return layer.reshape(-1, ROLES, *layer.shape[1:])[:, : TARGET + 1]


class Batches(NamedTuple):
    """Each update steps the critics. Each second one also steps the actor, unless its tau is 0."""

    inputs: Array  # [rows, critic's inputs]: the correction, and then the actor's inputs
    limits: Array  # [rows, (low, high), action]: of the correction
    trust: Array  # [rows]: as the fences leave it
    unit: Array  # [action]: both networks measure corrections in it
    features: int  # how many inputs the actor uses
    starts: Array  # [updates, batch], as are the next three
    ends: Array
    rewards: Array
    discounts: Array
    correlations: Array  # [updates, batch / 2]: of the errors of each two rows in a batch
    neighbours: Array  # [(before, after), updates, batch]: the rows next to `starts`
    critic_lr: float
    critic_tau: float
    actor_lr: float
    actor_tau: float
    step_size: float  # of the actor beyond its target network, in units, at a mean-sized gradient
    gradient_clip: float
    anchor: Array  # [action]: the weight of the squared correction in the actor's loss
    travel_price: Array  # [action]: in the units of the critics' gradient

    def count_steps(self, actor: Stack, critics: Stack) -> None:
        critics.steps += len(self.starts)
        actor.steps += len(self.starts) // 2 if self.actor_tau else 0


class Update(NamedTuple):
    """A round of batches, and the networks that it changes in place."""

    batches: Batches
    actor: Stack
    critics: Stack
