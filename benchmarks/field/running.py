"""Runs jobs in this process, which must be the Python of their systems' environment."""

import time
import traceback
from collections.abc import Iterable
from itertools import accumulate
from pathlib import Path

import filelock
import torch

from benchmarks.field import catalogue, records, scoring
from benchmarks.field.jobs import METHODS, Job
from benchmarks.field.records import Learning, Played, Record, Score
from pisrl_torch import Config, Domain, PlusOptions, train
from pisrl_torch.storage.run_folder import RunFolder


def run_jobs(jobs: Iterable[Job], root: Path) -> int:
    """Returns how many went wrong. Skips a job that is done, or that another process has."""
    torch.set_num_threads(1)
    errors = 0
    for job in jobs:
        job.path(root).parent.mkdir(parents=True, exist_ok=True)
        try:
            with filelock.FileLock(job.folder(root).with_suffix(".lock"), timeout=0):
                if not job.path(root).is_file():
                    _run(job, root)
        except filelock.Timeout:
            print(f"{job}: another process is running it", flush=True)
        except Exception:  # hours of other jobs may be waiting
            errors += 1
            print(f"{job}: went wrong\n{traceback.format_exc()}", flush=True)
    return errors


def _run(job: Job, root: Path) -> None:
    began, method = time.process_time(), METHODS[job.method]
    domain = catalogue.domain(job.system)
    teacher = scoring.teacher_score(domain, records.teacher_path(root, job.system))
    episodes, verdict = len(teacher.returns), None
    if method.options is None:
        from benchmarks.field.rivals import run_rival

        learning, score = run_rival(domain, job.method, job.steps, method.seed + job.run, episodes)
    else:
        if method.told_limits:
            domain = catalogue.domain(job.system, told_limits=True)
        learning, score, verdict = _run_ours(domain, job, job.folder(root), episodes)
    seconds = round(time.process_time() - began)
    records.write(job.path(root), Record(learning, score, verdict, seconds))
    gain = (sum(score.returns) - sum(teacher.returns)) / episodes
    print(
        f"{job}: gain {gain:.4g}, {learning.failures} failures while learning and "
        f"{score.failures} afterwards, {verdict or 'no verdict'}, {seconds} s",
        flush=True,
    )


def _run_ours(domain: Domain, job: Job, path: Path, episodes: int) -> tuple[Learning, Score, str]:
    method = METHODS[job.method]
    options = PlusOptions(**method.options or {})
    config = Config(algorithm=options, steps=job.steps, runs=1, seed=method.seed + job.run)
    (run,) = train(domain, config, path, resume=True).summary.runs
    folder = RunFolder(path)
    log = folder.episodes
    played = list(map(Played, log.total_reward.tolist(), log.steps.tolist(), log.failed.tolist()))
    watched = [it for it, phase in zip(played, log.phase, strict=True) if phase == "teacher"]
    learning = Learning.of(played, accumulate(it.steps for it in played), watched, job.steps)
    with scoring.player(domain, folder.policy(0).policy) as play:
        score = scoring.score(play, episodes)
    return learning, score, run.verdict.outcome if run.verdict else "none"
