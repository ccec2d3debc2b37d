"""The batched way of learning that a GPU takes, as far as a CPU can show it."""

from collections import Counter

import numpy as np
import pytest
import torch

from pisrl_torch import Config, PisrlOptions, PlusOptions, make_domain
from pisrl_torch.jobs.training.trainer import Trainer
from pisrl_torch.learning import batching as module
from pisrl_torch.learning.batching import Call, run_alone, run_batched, vmap_calls
from tests.learning.learner_kit import plus_with, use_learner
from tests.meta_device import CPU, META, Traffic
from tests.simulated_gpu import GPU, simulated_gpu

# vmap warns where it has no batched form of an operation, and loops over the runs.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def batches(monkeypatch):
    """Each batch of calls that was meant for a device. The CPU makes it in the device's way."""
    seen = []

    def on_the_cpu(calls, device):
        seen.append(calls)
        return vmap_calls(calls, CPU)

    monkeypatch.setattr(module, "vmap_calls", on_the_cpu)
    return seen


def learn(options, device, episodes, learner=None, **settings):
    phases = {"teacher_episodes": 20, "clone_episodes": 10, "value_episodes": 2}
    config = Config(algorithm=options, runs=3, episodes=episodes, threads=1, **phases | settings)
    with Trainer(make_domain("car_parking"), config) as trainer:
        trainer.learning_device = device
        if learner:
            use_learner(trainer, learner)
        return trainer.finish()


def test_runs_with_different_needs_each_get_their_own_answers(batches):
    def work(rows, extra):
        yield Call(torch.abs, (torch.ones(1),))
        if extra:
            yield Call(torch.neg, (torch.ones(1),))
        doubled = yield Call(torch.mul, (torch.arange(rows), 2))
        return doubled[:rows].tolist()

    def nothing():
        yield from ()
        return "idle"

    works = [work(2, False), nothing(), work(3, True), work(1, False)]
    assert run_batched(works, META) == [[0, 2], "idle", [0, 2, 4], [0]]
    assert [len(calls) for calls in batches] == [3, 1, 3]
    assert run_alone(work(3, True)) == [0, 2, 4]


def test_batched_calls_are_stacked_only_within_their_group():
    def batch_sum(numbers):
        return numbers.sum().expand(len(numbers))

    def work(number):
        return int((yield Call(batch_sum, (torch.tensor(number),), batched=True)))

    assert run_batched([work(1), work(2), work(4)], CPU) == [7, 7, 7]
    assert run_batched([work(1), work(2), work(4)], CPU, groups=[0, 1, 0]) == [5, 2, 5]


def test_each_call_of_pisrl_gives_the_same_in_a_batch_and_stays_on_the_device(batches):
    learn(PisrlOptions(), META, 12, evaluation_episodes=1)
    examples = {calls[0].function.__name__: calls[0] for calls in batches}
    assert examples.keys() == {"__call__", "refit_values", "_step"}
    for name, call in examples.items():
        own, batched = call.run(), vmap_calls([call, call], CPU)[1]
        if name == "refit_values":
            states = call.arguments[1].starts
            own, batched = own(states), batched(states)
        torch.testing.assert_close(batched, own, atol=5e-3, rtol=5e-3)
        if name == "refit_values":  # two steps show what sixty would
            call = call._replace(arguments=(*call.arguments[:2], call.arguments[2][:, :2]))
        with simulated_gpu():
            there = vmap_calls([call, call], GPU)[1]
        here = vmap_calls([call, call], CPU)[1]
        torch.testing.assert_close(*(list(module._leaves(it)) for it in (there, here)))
        counts = []
        for runs in (1, 3):
            with Traffic() as watch:
                vmap_calls([call] * runs, META)
            counts.append(watch.counts)
        assert counts[0] == counts[1] and counts[0]["to cpu"] and not counts[0]["value"]


@pytest.mark.slow
def test_batched_runs_gain_as_much_as_runs_alone(batches):
    def quicker_by(device):
        rows = learn(PisrlOptions(), device, 120, evaluation_episodes=20)
        mean = {
            phase: np.mean([row.steps for row in rows if row.phase == phase])
            for phase in ("teacher", "evaluate")
        }
        return mean["teacher"] - mean["evaluate"]

    by_themselves = quicker_by(CPU)
    assert by_themselves > 0.3 and not batches
    assert quicker_by(META) == pytest.approx(by_themselves, rel=0.5)
    assert Counter(map(len, batches)).most_common(1)[0][0] == 3


def test_replay_runs_update_in_one_batch(batches):
    brief = plus_with(replay={"warmup_updates": 4})
    rows = learn(PlusOptions(update="replay"), META, 16, brief, evaluation_episodes=1, sigma=0.05)
    assert {row.run for row in rows if row.updates} == {0, 1, 2}
    assert max(map(len, batches)) > 1
