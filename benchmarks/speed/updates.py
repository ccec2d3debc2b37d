"""An update of the replay learner beside SAC, autograd and its bare matrix products."""

import copy

import gymnasium
import numpy as np
import torch

from benchmarks.speed.timing import at_least, at_most, findings_table, microseconds, side_by_side
from pisrl_torch.improve.replay import compiled_update, torch_update
from pisrl_torch.improve.replay.backprop import UNITS, padded
from pisrl_torch.improve.replay.batches import Batches, Stack, Update
from pisrl_torch.improve.settings import DEFAULTS

SETTINGS = DEFAULTS.replay
UPDATES, ROWS, BATCH = 40, 5000, SETTINGS.batch
OBSERVATIONS, ACTIONS = 12, 4  # the helicopter's
FEATURES, INPUTS = OBSERVATIONS + ACTIONS, OBSERVATIONS + 2 * ACTIONS


def _task() -> Update:
    rng = np.random.default_rng(0)
    starts, ends = rng.integers(ROWS, size=(2, UPDATES, BATCH))
    batches = Batches(
        inputs=rng.standard_normal((ROWS, INPUTS), np.float32),
        limits=np.tile(np.array([[-3], [3]], np.float32), (ROWS, 1, ACTIONS)),
        trust=np.ones(ROWS, np.float32),
        unit=np.ones(ACTIONS, np.float32),
        features=FEATURES,
        starts=starts,
        ends=ends,
        rewards=rng.standard_normal((UPDATES, BATCH), np.float32),
        discounts=np.full((UPDATES, BATCH), 0.9, np.float32),
        correlations=np.full((UPDATES, BATCH // 2), 0.5, np.float32),
        neighbours=np.stack([starts - 1, starts + 1]).clip(0, ROWS - 1),
        travel_price=np.ones(ACTIONS, np.float32),
        anchor=np.zeros(ACTIONS, np.float32),
        critic_lr=SETTINGS.critic_lr,
        critic_tau=SETTINGS.critic_tau,
        actor_lr=SETTINGS.actor_lr,
        actor_tau=SETTINGS.actor_tau,
        step_size=0.5,
        gradient_clip=SETTINGS.gradient_clip,
    )
    return Update(batches, Stack(1, FEATURES, padded(ACTIONS), rng), Stack(2, INPUTS, 1, rng))


def _products() -> list[tuple[torch.Tensor, ...]]:
    """The matrix products of two updates, of which one steps the actor."""
    actor = [(FEATURES, UNITS), (UNITS, UNITS), (UNITS, ACTIONS)]
    critic = [(INPUTS, UNITS), (UNITS, UNITS), (UNITS, 1)]
    forward = [(BATCH, a, b) for a, b in 6 * actor + 10 * critic]
    backward = [(BATCH, b, a) for a, b in actor[1:] + 6 * critic[1:] + 2 * [(ACTIONS, UNITS)]]
    gradients = [(a, BATCH, b) for a, b in actor + 4 * critic]
    shapes = forward + backward + gradients
    return [(torch.randn(a, b), torch.randn(b, c), torch.empty(a, c)) for a, b, c in shapes]


def updates() -> str:
    from stable_baselines3 import SAC

    env, sizes = gymnasium.make("pisrl_torch/Helicopter-v0"), {"net_arch": [UNITS, UNITS]}
    sac = SAC("MlpPolicy", env, batch_size=BATCH, buffer_size=ROWS, policy_kwargs=sizes)
    sac.learning_starts = ROWS
    sac.learn(BATCH)
    ours, products = _task(), _products()
    theirs = copy.deepcopy(ours)

    def multiply() -> None:
        for a, b, out in products * (UPDATES // 2):
            torch.mm(a, b, out=out)

    works = {
        "compiled": lambda: compiled_update.update(*ours),
        "autograd": lambda: torch_update.update([theirs], torch.device("cpu")),
        "sac": lambda: sac.train(UPDATES, BATCH),
        "products": multiply,
    }
    counted = {name: lambda work=work: work() or UPDATES for name, work in works.items()}
    seconds = side_by_side(counted, rounds=10)  # type: ignore[arg-type]
    own = seconds["compiled"]
    return findings_table(
        [
            microseconds("an update", own),
            at_least("faster than Stable-Baselines3's SAC", seconds["sac"] / own, 8),
            at_least("faster than the same update by autograd", seconds["autograd"] / own, 2),
            at_most(
                "slower than its matrix products alone, in torch", own / seconds["products"], 3
            ),
        ]
    )
