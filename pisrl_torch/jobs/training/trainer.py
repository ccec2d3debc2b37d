"""Advances all runs of a job, an episode at a time. It writes no file."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import torch

from pisrl_torch.config.algorithms import CaseOptions
from pisrl_torch.config.training import Config
from pisrl_torch.control.tuning import tunable_of
from pisrl_torch.core.episode import Episode
from pisrl_torch.engines.choice import make_engine
from pisrl_torch.jobs.training.run import Run
from pisrl_torch.jobs.training.task import Task
from pisrl_torch.learning.base import Demonstrations
from pisrl_torch.learning.batching import run_batched
from pisrl_torch.paper.risk import tabulate
from pisrl_torch.plants.base import Domain
from pisrl_torch.policy.definition import Policy
from pisrl_torch.storage.episode_table import Row

# Shorter episodes spend their time in Python, where a second thread slows them.
MIN_THREADED_HORIZON = 1000


def usable_cores() -> int:
    """joblib and Ray tell a worker its share of the machine through OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    share = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores or 1, int(share)) if share.isdigit() and int(share) else cores or 1


class Trainer:
    """Use it in a `with` block, which also holds torch to one thread an operation.

    How torch rounds a sum depends on its thread count, and learning magnifies any difference. So
    each run's arithmetic stays on one thread, and threads are spent on different runs.
    """

    def __init__(
        self,
        domain: Domain,
        config: Config,
        demos: Demonstrations | None = None,
        start: Policy | None = None,
    ) -> None:
        self.task = Task(
            domain.spec, domain.defaults, config, demos, start, tunable=tunable_of(domain)
        )
        if isinstance(config.algorithm, CaseOptions):
            tabulate(str(config.algorithm.risk), 0)  # a bad function is refused before any episode
        self.engine = make_engine(domain, config)
        self.runs = [Run(index, start) for index in range(config.runs)]
        self.latest: Episode | None = None  # of run 0, for replays
        self.remote: set[int] = set()  # the runs that other processes advance
        self.cores = min(config.threads or usable_cores(), config.runs)
        self.groups = 1  # runs are stacked only if their indices are equal modulo this
        self.learning_device = torch.device(config.device)
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> Self:
        self._torch_threads = torch.get_num_threads()
        torch.set_num_threads(1)
        if self.cores > 1:
            self._pool = ThreadPoolExecutor(
                self.cores, initializer=torch.set_num_threads, initargs=(1,)
            )
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        self.engine.close()
        torch.set_num_threads(self._torch_threads)

    @property
    def finished(self) -> bool:
        return all(run.phase(self.task) is None for run in self.runs)

    def advance(self) -> list[Row]:
        """Play and learn from one episode of each unfinished run. Rows come in run order."""
        active = [run for run in self._local() if run.phase(self.task) is not None]
        each = self._pool.map if self._pool and not self.remote else map
        if self.engine.batched or self.task.spec.horizon < MIN_THREADED_HORIZON:
            return self._advance_batch(active, each) if active else []
        return [rows[0] for rows in each(lambda run: self._advance_batch([run], map), active)]

    def catch_up(self) -> Iterator[list[Row]]:
        """The rounds that are still under way. After the last, `runs` is up to date."""
        yield from ()

    def episodes_left(self) -> int:
        """An estimate, for the run that has most."""
        return max(run.episodes_left(self.task) for run in self._local())

    def episodes_left_of_first(self) -> int:
        """The estimate for the first unfinished run, where asking every run would cost too much."""
        return next(filter(None, (run.episodes_left(self.task) for run in self._local())), 0)

    def finish(self) -> list[Row]:
        """Advance to the end and return the rows of every episode played on the way."""
        return [row for rows in iter(self.advance, []) for row in rows]

    def _local(self) -> list[Run]:
        return [run for run in self.runs if run.index not in self.remote]

    def _advance_batch(self, runs: list[Run], each: Callable[..., Iterable[Any]]) -> list[Row]:
        requests = [run.request(self.task) for run in runs]
        episodes = self.engine.play(requests)
        if runs[0].index == 0:
            self.latest = episodes[0]
        works = [
            run.record_batched(self.task, request, episode)
            for run, request, episode in zip(runs, requests, episodes, strict=True)
        ]
        return run_batched(
            works, self.learning_device, each, [it.index % self.groups for it in runs]
        )
