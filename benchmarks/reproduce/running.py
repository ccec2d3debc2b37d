"""Runs jobs in a few long-lived processes, the longest first."""

import multiprocessing
import time
from collections.abc import Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from pathlib import Path

from benchmarks.reproduce.jobs import Job
from pisrl_torch.errors import PisrlError


def with_needs(jobs: Iterable[Job]) -> list[Job]:
    """`jobs` and all that they need, each once, and after its needs."""
    found: dict[str, Job] = {}
    for job in jobs:
        for each in (*with_needs(job.needs), job):
            found.setdefault(each.name, each)
    return list(found.values())


def run_jobs(jobs: list[Job], root: Path, workers: int) -> dict[str, str]:
    """Run the unfinished `jobs`. One that fails stops no other. Returns the errors by name."""
    waiting = sorted((job for job in jobs if not job.finished(root)), key=lambda job: -job.seconds)
    total, ended = len(waiting), 0
    print(f"{len(jobs) - total} of {len(jobs)} jobs are already finished.", flush=True)
    problems: dict[str, str] = {}
    running: dict[Future[float], Job] = {}
    # Processes, as short episodes spend their time in Python. They start only when first used.
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        while waiting or running:
            unfinished = {job.name for job in (*waiting, *running.values())}
            ready = [job for job in waiting if unfinished.isdisjoint(n.name for n in job.needs)]
            for job in ready[: workers - len(running)]:
                waiting.remove(job)
                future = _run_here(job, root) if workers == 1 else pool.submit(_run, job, root)
                running[future] = job
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                name, ended = running.pop(future).name, ended + 1
                if (error := future.exception()) is None:
                    outcome = f"{future.result():.0f} s"
                elif isinstance(error, Exception):
                    outcome = problems[name] = f"{type(error).__name__}: {error}"
                else:
                    raise error
                print(f"[{ended}/{total}] {name}: {outcome}", flush=True)
    return problems


def _run(job: Job, root: Path) -> float:
    began = time.perf_counter()
    for need in job.needs:
        if not need.finished(root):
            raise PisrlError(f"It needs {need.name}, which has not finished.")
    if not job.finished(root):  # a need that was run again may have given the same result
        job.run(root)
    return time.perf_counter() - began


def _run_here(job: Job, root: Path) -> Future[float]:
    future: Future[float] = Future()
    try:
        future.set_result(_run(job, root))
    except Exception as error:
        future.set_exception(error)
    return future
