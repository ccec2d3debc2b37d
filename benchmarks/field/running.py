"""Runs jobs in this process, which must be the Python of their systems' environment."""

import sys
import time
import traceback
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import fmean

import filelock
import torch

from benchmarks.field import catalogue, plant_log, records, scoring
from benchmarks.field.catalogue import SYSTEMS
from benchmarks.field.jobs import DELAYED, OURS, Job
from benchmarks.field.records import Learning, Played, Record, Score
from pisrl_torch import Config, Domain, PisrlError, PlusOptions, train
from pisrl_torch.jobs.storage.run_folder import RunFolder
from pisrl_torch.policy.definition import Kind


def serve(connection: Connection) -> None:
    """Stays until the command ends, so that each simulator is imported and compiled once."""
    torch.set_num_threads(1)
    with suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            connection.send(run_jobs(*connection.recv()))


def run_jobs(jobs: list[Job], root: Path) -> bool:
    """Runs of one cell. Skips those that are done or taken, and tells if the rest went well."""
    (root / jobs[0].system).mkdir(parents=True, exist_ok=True)
    with ExitStack() as locks:
        free = []
        for job in jobs:
            with suppress(filelock.Timeout):
                locks.enter_context(filelock.FileLock(job.folder(root).with_suffix(".lock"), 0))
                free += [] if job.path(root).is_file() else [job]
        try:
            if free:
                _run(free, root)
        except Exception:  # hours of other jobs may be waiting
            print(f"{free[0]}: went wrong\n{traceback.format_exc()}", flush=True)
            return False
    return True


@cache
def _system(name: str, root: Path) -> tuple[Domain, Score]:
    domain = catalogue.domain(name)
    if domain.spec.horizon != SYSTEMS[name].horizon:
        raise PisrlError(f"{name} has {domain.spec.horizon} steps. Say so in catalogue.py.")
    return domain, scoring.teacher_score(domain, records.teacher_path(root, name), name in DELAYED)


def _run(jobs: list[Job], root: Path) -> None:
    domain, teacher = _system(jobs[0].system, root)
    began = time.process_time()
    if jobs[0].method in OURS:
        found = _run_ours(domain, jobs, root, teacher)
    else:
        found = [Record(*_run_rival(domain, job, len(teacher.returns)), None, 0) for job in jobs]
    seconds = round((time.process_time() - began) / len(jobs))
    for job, record in zip(jobs, found, strict=True):
        records.write(job.path(root), replace(record, cpu_seconds=seconds))
        score, learning = record.score, record.learning
        travel = f"{score.travel / teacher.travel:.1f}" if score.travel and teacher.travel else "0"
        print(
            f"{job}: gain {fmean(score.returns) - fmean(teacher.returns):.4g}, travel x{travel}, "
            f"{learning.failures} failures in {learning.episodes} episodes and {score.failures} "
            f"afterwards, {record.verdict or 'no verdict'}, {seconds} s",
            flush=True,
        )


def _run_rival(domain: Domain, job: Job, episodes: int) -> tuple[Learning, Score]:
    if job.method == "retuned":
        from benchmarks.field.retuning import retune

        module, gains = catalogue.module(job.system), SYSTEMS[job.system].gains
        return retune(domain, module, gains, job.steps, job.seed, episodes)
    from benchmarks.field.rivals import Setting, run_rival

    algorithm, _, uncapped = job.method.partition("_")
    setting = Setting(algorithm, capped=not uncapped, few_steps=job.budget != "large")
    return run_rival(domain, setting, job.steps, job.seed, episodes)


def _run_ours(domain: Domain, jobs: list[Job], root: Path, teacher: Score) -> list[Record]:
    """Several runs learn as one batch, from the first one's seed."""
    job, log = jobs[0], {}
    path = job.folder(root) / f"runs-{len(jobs)}"
    if job.method == "told_limits":
        domain = catalogue.domain(job.system, told_limits=True)
    if job.method == "with_log":
        path.parent.mkdir(exist_ok=True)
        log = plant_log.write_log(job.system, job.seed, path.with_name("log.csv"))
    config = Config(
        algorithm=PlusOptions(guard=job.method != "unguarded"),
        steps=job.steps,
        runs=len(jobs),
        seed=job.seed,
        threads=1,
        progress=False,
        pictures=False,
    )
    summary = train(domain, config, path, resume=True, **log).summary
    folder, found = RunFolder(path), []
    for number, run in enumerate(summary.runs):
        rows = folder.episodes.where(folder.episodes.run == number)
        columns = (rows.total_reward.tolist(), rows.steps.tolist(), rows.failed.tolist())
        played = list(map(Played, *columns))
        watched = [it for it, phase in zip(played, rows.phase, strict=True) if phase == "teacher"]
        policy = folder.policy(number).policy
        handed_back = policy.kind == Kind.TEACHER
        score = teacher if handed_back else scoring.policy_score(domain, policy, teacher)
        verdict = run.verdict.outcome if run.verdict else "none"
        found.append(Record(Learning.of(played, watched), score, verdict, 0, handed_back))
    return found


if __name__ == "__main__":
    serve(Connection(int(sys.argv[1])))
