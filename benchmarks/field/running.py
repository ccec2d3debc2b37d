"""Runs jobs in this process, which must be the Python of their systems' environment."""

import math
import sys
import time
import traceback
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import fmean
from typing import Any

import filelock
import torch

from benchmarks.field import catalogue, plant_log, records, scoring
from benchmarks.field.catalogue import SYSTEMS, TEXTBOOK_LOOPS
from benchmarks.field.jobs import DELAYED, OURS, Job
from benchmarks.field.records import Learning, Played, Record, Score
from benchmarks.field.restating import tunable_domain
from benchmarks.field.step_test import tune_by_step_test
from pisrl_torch import Config, Domain, GymDomain, PisrlError, PlusOptions, RetuneOptions, train
from pisrl_torch.config.options import Options
from pisrl_torch.policy.definition import Kind
from pisrl_torch.retune.tuner import TRAVEL_FACTOR
from pisrl_torch.storage.run_folder import RunFolder

FIRST_PAIRS = 6  # of the trial of `retune`, where `pisrl_plus` follows it
LEAST_LEFT = 20  # episodes: with fewer, `pisrl_plus` seldom proves a gain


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
def _system(name: str, root: Path) -> tuple[GymDomain, Score]:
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
        found = [Record(*_run_rival(domain, job, teacher), None, 0) for job in jobs]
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


def _run_rival(domain: GymDomain, job: Job, teacher: Score) -> tuple[Learning, Score]:
    episodes, most_travel = len(teacher.returns), math.inf
    if job.system in TEXTBOOK_LOOPS and job.method in ("simc", "retuned"):
        by_rule = tune_by_step_test(domain, job.seed, episodes)
        if job.method == "simc":
            return by_rule
        most_travel = max(TRAVEL_FACTOR * (teacher.travel or 0), by_rule[1].travel or 0)
    if job.method == "retuned":
        from benchmarks.field.retuning import retune

        module, gains = catalogue.module(job.system), SYSTEMS[job.system].gains
        return retune(domain, module, gains, job.steps, job.seed, episodes, most_travel)
    from benchmarks.field.rivals import Setting, run_rival

    algorithm, _, uncapped = job.method.partition("_")
    setting = Setting(algorithm, capped=not uncapped, few_steps=job.budget != "large")
    return run_rival(domain, setting, job.steps, job.seed, episodes)


def _run_ours(domain: Domain, jobs: list[Job], root: Path, teacher: Score) -> list[Record]:
    """Several runs of `pisrl_plus` learn as one batch, from the first one's seed."""
    job, log = jobs[0], {}
    if job.method in ("retune", "in_turn"):
        domain = tunable_domain(job.system)
        run = _retune if job.method == "retune" else _in_turn
        return [run(domain, it, root, teacher) for it in jobs]
    path = job.folder(root) / f"runs-{len(jobs)}"
    if job.method == "told_limits":
        domain = catalogue.domain(job.system, told_limits=True)
    if job.method == "with_log":
        path.parent.mkdir(exist_ok=True)
        log = plant_log.write_log(job.system, job.seed, path.with_name("log.csv"))
    options = PlusOptions(guard=job.method != "unguarded")
    train(domain, _config(job, options, runs=len(jobs)), path, resume=True, **log)
    return [_record(domain, [RunFolder(path)], run, teacher) for run in range(len(jobs))]


def _retune(domain: Domain, job: Job, root: Path, teacher: Score) -> Record:
    train(domain, _config(job, RetuneOptions()), job.folder(root), resume=True)
    return _record(domain, [RunFolder(job.folder(root))], 0, teacher)


def _in_turn(domain: Domain, job: Job, root: Path, teacher: Score) -> Record:
    """If `retune` settles early, its trial is cut short, and `pisrl_plus` has the steps left."""
    alone = job._replace(method="retune")
    if not alone.path(root).is_file():
        records.write(alone.path(root), _retune(domain, alone, root, teacher))
    run, horizon = RunFolder(alone.folder(root)).summary.runs[0], domain.spec.horizon
    spared = 2 * horizon * ((run.verdict.pairs if run.verdict else 0) - FIRST_PAIRS)
    if job.steps - (run.steps or 0) + spared < LEAST_LEFT * horizon:
        return records.read_record(alone.path(root))
    config = _config(job, RetuneOptions(), evaluation_episodes=FIRST_PAIRS)
    first = train(domain, config, job.folder(root) / "retune", resume=True)
    config = _config(job, PlusOptions(), steps=job.steps - first.summary.steps)
    start = first.policy_files[0]
    second = train(domain, config, job.folder(root) / "plus", resume=True, start_from=start)
    return _record(domain, [RunFolder(first.folder), RunFolder(second.folder)], 0, teacher)


def _config(job: Job, algorithm: Options, **others: Any) -> Config:
    settings = {"steps": job.steps, "runs": 1, "seed": job.seed, "threads": 1} | others
    return Config(algorithm=algorithm, progress=False, pictures=False, **settings)


def _record(domain: Domain, folders: list[RunFolder], run: int, teacher: Score) -> Record:
    """Of jobs that each start from the one before. A gain that any of them proved is kept."""
    played, watched = [], []
    for folder in folders:
        rows = folder.episodes.where(folder.episodes.run == run)
        own = list(
            map(Played, rows.total_reward.tolist(), rows.steps.tolist(), rows.failed.tolist())
        )
        played += own
        if folder is folders[0]:  # later ones may have another teacher
            watched = [it for it, phase in zip(own, rows.phase, strict=True) if phase == "teacher"]
    verdicts = [
        it.outcome if (it := folder.summary.runs[run].verdict) else "none" for folder in folders
    ]
    policy = folders[-1].policy(run).policy
    handed_back = policy.kind == Kind.TEACHER
    score = teacher if handed_back else scoring.policy_score(domain, policy, teacher)
    verdict = "better" if "better" in verdicts else verdicts[-1]
    return Record(Learning.of(played, watched), score, verdict, 0, handed_back)


if __name__ == "__main__":
    serve(Connection(int(sys.argv[1])))
