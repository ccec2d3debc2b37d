"""What an update works on: the networks with their optimiser's state, and a round of batches."""

from typing import NamedTuple

import numpy as np

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.replay.perceptron import UNITS, Layers

# A network's rows in a `Stack`: its weights, their slow copy, Adam's two averages, and scratch.
QUICK, SLOW, MEAN, SQUARE, GRADIENT = range(ROLES := 5)
ADAM_DECAYS = (0.9, 0.999)
ADAM_FLOOR = 1e-8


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
        """A view [networks, (quick, slow), inputs + 1, outputs] of one layer."""
        return layer.reshape(-1, ROLES, *layer.shape[1:])[:, : SLOW + 1]


class Batches(NamedTuple):
    """Each update steps the critics. Each second one also steps the actor, unless `pace` is 0."""

    inputs: Array  # [rows, critic's inputs]: the correction, the actor's inputs, the history
    leeway: Array  # [rows, (low, high), action]
    room: Array  # [rows]
    unit: Array  # [action]: both networks measure corrections in it
    features: int  # how many inputs the actor uses
    starts: Array  # [updates, batch], as are the next three
    ends: Array
    rewards: Array
    discounts: Array
    shared: Array  # [updates, batch / 2]: how the errors of two neighbours in a batch correlate
    critic_rate: float
    critic_follow: float
    actor_rate: float
    pace: float
    lead: float  # of the actor over its slow copy, in units, where the critics' pull is usual
    most_pull: float
    anchor: Array  # [action]: the pull back to zero on a unit of correction, in units

    def count_steps(self, actor: Stack, critics: Stack) -> None:
        critics.steps += len(self.starts)
        actor.steps += len(self.starts) // 2 if self.pace else 0


class Update(NamedTuple):
    """A round of batches, and the networks that it changes in place."""

    batches: Batches
    actor: Stack
    critics: Stack
