"""The verdict on a plant that never resets: python -m benchmarks.verdict_running [jobs]

Each loop runs on in a `LiveJob` of `retune` with 3,000 steps, which gives the share of proven
gains. For the false claims the PID then plays both sides, and the real trial judges stretches of
that record, with the `luck` that the last job's model gives each episode.
"""

import sys
import tempfile
from collections.abc import Iterator
from statistics import fmean
from typing import Any

import numpy as np
import torch

from benchmarks.field.systems.process_loops import PLANTS, SAMPLES, domain
from pisrl_torch import Config, LiveJob, RetuneOptions
from pisrl_torch.core.episode import Episode
from pisrl_torch.learning.base import Learner
from pisrl_torch.plants.pid import Pid
from pisrl_torch.storage.checkpoint import read_checkpoint
from pisrl_torch.storage.run_folder import RunFolder
from pisrl_torch.storage.summary import Verdict
from pisrl_torch.verdict.teacher_stats import TeacherStats
from pisrl_torch.verdict.trial import PairedTrial, TrialScore

JOBS, STEPS = 20, 3000
RECORDED, TRIALS, PAIRS = 1000, 4000, 6  # episodes of the PID, and the trials drawn from them
LEARNING = 7  # episodes before a trial, of which the teacher plays the first two
CASES = {
    "sticky level, unmeasured load": ("sticky_level", RetuneOptions()),
    "heat exchanger, no feedforward": ("heat_exchanger", RetuneOptions(feedforward=False)),
    "heat exchanger": ("heat_exchanger", RetuneOptions()),
}


def retuned(plant: str, options: RetuneOptions, seed: int) -> tuple[Verdict, Learner]:
    env, teacher = PLANTS[plant]["entry_point"](), PLANTS[plant]["teacher"]
    config = Config(algorithm=options, steps=STEPS, seed=seed, progress=False, pictures=False)
    observation, _ = env.reset(seed=seed)
    with tempfile.TemporaryDirectory() as folder:
        keys = {"teacher": teacher, "dt": env.dt, "continuous": True}
        with LiveJob(folder, domain(plant).spec, config, **keys) as job:
            while not job.finished:
                for _ in range(SAMPLES):
                    observation, reward, *_ = env.step(job.act(observation))
                    job.record(reward)
                job.end_episode(observation)
        summary = job.result.summary
        learner = read_checkpoint(RunFolder(job.result.folder), summary.config).runs[0].learner
    assert summary.runs[0].verdict is not None and learner is not None
    return summary.runs[0].verdict, learner


def teachers_episodes(plant: str) -> Iterator[Episode]:
    env, blocks = PLANTS[plant]["entry_point"](), domain(plant).tunable
    pid, observations = Pid(blocks), [env.reset(seed=JOBS)[0]]  # type: ignore[arg-type]
    for _ in range(RECORDED):
        observations, actions, rewards = observations[-1:], [], []
        for _ in range(SAMPLES):
            actions.append(pid.act(observations[-1]))
            observation, reward, *_ = env.step(actions[-1])
            observations.append(observation)
            rewards.append(reward)
        states, applied, paid = (
            torch.tensor(np.array(it)) for it in (observations, actions, rewards)
        )
        unused = torch.zeros(SAMPLES)
        yield Episode(states, applied, applied, paid, unused, unused, unused, False, False)


def false_claims(scores: list[TrialScore]) -> float:
    """The share of `better` among trials whose two sides are the same controller."""
    rng, claims = np.random.default_rng(0), 0
    for start in rng.integers(len(scores) - LEARNING - 2 * PAIRS, size=TRIALS):
        first = tuple(it.total_reward for it in scores[start : start + 2])
        trial = PairedTrial(TeacherStats(2, 2 * SAMPLES, 0, min(first), False, first), PAIRS, 1)
        trial.acted_steps, after_policy = 1, True
        # Of each two pairs the teacher opens one, by lot.
        turns: Any = rng.integers(2, size=(PAIRS // 2, 1)) ^ [0, 1, 1, 0]
        for by_teacher, score in zip(turns.flat, scores[start + LEARNING :], strict=False):
            trial.add_score(score._replace(after_policy=after_policy), bool(by_teacher))
            after_policy = not by_teacher
        claims += trial.outcome == "better"
    return claims / TRIALS


def main(jobs: int) -> None:
    print("| loop | error saved | proven | false claims |\n| --- | --- | --- | --- |")
    for title, (plant, options) in CASES.items():
        verdicts, learners = zip(*(retuned(plant, options, it) for it in range(jobs)), strict=True)
        tried = [it for it in verdicts if it.pairs]
        saved = 1 - fmean(it.mean_return for it in tried) / fmean(it.teacher_return for it in tried)
        proven = sum(it.outcome == "better" for it in verdicts)
        scores = [
            TrialScore.of(it, False, learners[-1].luck(it)) for it in teachers_episodes(plant)
        ]
        print(f"| {title} | {saved:.0%} | {proven} of {jobs} | {false_claims(scores):.1%} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else JOBS)
