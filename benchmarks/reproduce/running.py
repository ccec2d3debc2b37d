"""Runs jobs in a few long-lived processes, the longest first."""

import multiprocessing
import signal
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager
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
    with _processes(workers) as pool:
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


@contextmanager
def _processes(workers: int) -> Iterator[ProcessPoolExecutor]:
    """Not threads, as short episodes spend their time in Python. Each starts when first needed."""
    others = set(multiprocessing.active_children())
    context, deaf = multiprocessing.get_context("spawn"), (signal.SIGINT, signal.SIG_IGN)
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ProcessPoolExecutor(workers, context, signal.signal, deaf) as pool:
        try:
            yield pool
        except KeyboardInterrupt:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()  # one that is training saves first
            raise
        except BrokenExecutor as error:
            raise PisrlError(
                "A worker process died, perhaps for lack of memory. Finished jobs are kept: "
                "start again, with fewer --workers if need be."
            ) from error
        finally:
            signal.signal(signal.SIGTERM, before)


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
