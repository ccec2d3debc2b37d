"""Advances all runs of a job, an episode at a time. It touches no file."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Self

import torch

from pisrl_torch.config.training import Config
from pisrl_torch.domains.base import Domain
from pisrl_torch.engines.choice import make_engine
from pisrl_torch.episode import Episode
from pisrl_torch.learners.base import Demonstrations
from pisrl_torch.policy import Policy
from pisrl_torch.storage.episode_table import Row
from pisrl_torch.training.run import Run
from pisrl_torch.training.task import Task

# Shorter episodes spend their time in Python, where a second thread only gets in the way.
SHORTEST_THREADED_HORIZON = 1000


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
        self.task = Task(domain.spec, domain.defaults, config, demos, start)
        self.engine = make_engine(domain, config)
        self.runs = [Run(index) for index in range(config.runs)]
        self.latest: Episode | None = None  # of run 0, for replays
        self._plays_in_threads = False
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> Self:
        self._torch_threads = torch.get_num_threads()
        torch.set_num_threads(1)
        threads = min(self.task.config.threads or usable_cores(), len(self.runs))
        worthwhile = self.task.config.threads or self.task.spec.horizon >= SHORTEST_THREADED_HORIZON
        self._plays_in_threads = bool(worthwhile) and not self.engine.batched
        if threads > 1:
            self._pool = ThreadPoolExecutor(
                threads, initializer=torch.set_num_threads, initargs=(1,)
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
        active = [run for run in self.runs if run.phase(self.task) is not None]
        batches = [active] if self.engine.batched and active else [[run] for run in active]
        each = self._pool.map if self._pool else map
        results = (each if self._plays_in_threads else map)(self._advance_batch, batches)
        rows = [row for rows in results for row in rows]
        if learners := [run.learner for run in active if run.learner is not None]:
            learners[0].study_together(learners, torch.device(self.task.config.device), each)
        return rows

    def finish(self) -> list[Row]:
        """Advance to the end and return the rows of every episode played on the way."""
        rows = []
        while not self.finished:
            rows += self.advance()
        return rows

    def _advance_batch(self, runs: list[Run]) -> list[Row]:
        requests = [run.request(self.task) for run in runs]
        episodes = self.engine.play(requests)
        if runs[0].index == 0:
            self.latest = episodes[0]
        return [
            run.record(self.task, request, episode)
            for run, request, episode in zip(runs, requests, episodes, strict=True)
        ]
