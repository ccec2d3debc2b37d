"""The rival of the textbook: a step test in manual, and SIMC's rule on the model that it gives."""

from contextlib import closing

import numpy as np
import torch

from benchmarks.field import scoring
from benchmarks.field.records import Learning, Played, Score
from benchmarks.field.residual import seeds
from pisrl_torch import GymDomain
from pisrl_torch.control.blocks import Blocks
from pisrl_torch.control.model import Record
from pisrl_torch.control.tuning import Tuning
from pisrl_torch.policy.definition import Kind, Policy
from pisrl_torch.retune.identification import Regression
from pisrl_torch.retune.tuner import simc

STEP = 0.1  # of an action's range
TESTS = 2  # episodes for each action: one step up and back, and one down and back
STREAM = 3  # of seeds


def playing(blocks: Blocks, teacher: Blocks) -> Policy:
    return Policy(Kind.RETUNED, tuning=Tuning(blocks, teacher))


def tune_by_step_test(domain: GymDomain, seed: int, episodes: int) -> tuple[Learning, Score]:
    """It gets our identification, and is told which observed values are loads."""
    teacher, spec, worlds = domain.tunable, domain.spec, seeds(seed, STREAM)
    assert isinstance(teacher, Blocks)
    size, records, played = spec.action_size, [], []
    with closing(domain.make_env(torch.device("cpu"))) as env:
        for test in range(TESTS * size):
            actions, loop = np.tile(teacher.biases, (spec.horizon, 1)), teacher.loops[test // TESTS]
            held = slice(spec.horizon // 10, spec.horizon // 2)
            actions[held, test // TESTS] += (-1) ** test * STEP * (loop.high - loop.low)
            seen, total = [env.reset([0], [next(worlds)])[0].tolist()], 0.0
            for action in torch.tensor(actions, dtype=torch.float32):
                step = env.step(action[None], torch.ones(1, dtype=torch.bool))
                seen.append(step.observation[0].tolist())
                total += float(step.reward[0])
            records.append(Record(np.array(seen), actions, teacher.biases))
            played.append(Played.of(total, actions, False))
    wired = {at for it in teacher.loops for at in (it.measure, it.setpoint)}
    signals = [*range(size), *(size + at for at in range(spec.observation_size) if at not in wired)]
    model = tuple(
        Regression(records, it.measure, at_rest=True)
        .fit(action, [other for other in signals if other != action], it.sign)
        .paths[0]
        for action, it in enumerate(teacher.loops)
    )
    with scoring.player(domain, playing(simc(model, teacher), teacher)) as play:
        return Learning.of(played, watched=[]), scoring.score(play, episodes)
