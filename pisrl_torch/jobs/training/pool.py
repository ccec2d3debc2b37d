"""Spreads a job's runs over worker processes, if the job is going to take long enough."""

import time
from collections import deque
from collections.abc import Iterator
from statistics import median
from typing import Any, cast

from pisrl_torch.config import risk_names
from pisrl_torch.config.training import Config
from pisrl_torch.jobs.training.memory import available_bytes, estimate_bytes
from pisrl_torch.jobs.training.trainer import Trainer
from pisrl_torch.jobs.training.worker import Worker
from pisrl_torch.learning.base import Learner
from pisrl_torch.plants.base import Domain
from pisrl_torch.storage.episode_table import Row

WORTHWHILE_SECONDS = 10.0  # that the job still has to run; a worker takes about three to start
TIMED_ROUNDS = 3  # their median leaves out the first one's compiling
# Runs learn at different moments, so a worker may play ahead. A stop waits for the job to catch up.
SLACK_SECONDS, MAX_ROUNDS_AHEAD = 1.0, 16
WORKER_BYTES = 600_000_000  # Python, torch and a usual simulator


class WorkerPool(Trainer):
    """Run 0 stays in this process. Of a remote run, `runs` holds what `catch_up` last fetched.

    The rounding of a batch depends on which runs are in it. So the runs are grouped from the start
    and move as groups, and no result depends on whether or when the workers start.
    """

    def __init__(self, domain: Domain, config: Config, *inputs: Any) -> None:
        super().__init__(domain, config, *inputs)
        self._domain = domain
        self._workers: list[Worker] = []
        self._may_start_workers = self.cores > 1 and self._can_be_remade()
        self.groups = self.cores if self._may_start_workers else 1
        self._seconds: deque[float] = deque(maxlen=TIMED_ROUNDS)
        self._left_elsewhere = 0

    def __exit__(self, *details: object) -> None:
        for worker in self._workers:
            worker.close()
        super().__exit__(*details)

    def advance(self) -> list[Row]:
        if self._may_start_workers:
            self._start_workers_if_worthwhile()
        elif self._workers and not self.remote:
            self._distribute_runs()
        slack = min(SLACK_SECONDS, self.task.config.checkpoint_seconds)
        ahead = int(slack / max(*self._seconds, 1e-6, slack / MAX_ROUNDS_AHEAD))
        return self._round(1 + ahead)

    def catch_up(self) -> Iterator[list[Row]]:
        while any(worker.unanswered for worker in self._busy()):
            if rows := self._round(under_way=0):
                yield rows
        for worker in self._busy():
            for run in worker.fetch_runs():
                self.runs[run.index] = run

    def episodes_left(self) -> int:
        return max(super().episodes_left(), self._left_elsewhere)

    def _busy(self) -> list[Worker]:
        return [worker for worker in self._workers if worker.indices]

    def _round(self, under_way: int) -> list[Row]:
        began = time.perf_counter()
        for worker in self._busy():
            worker.ask_for_rounds(under_way)
        rows = super().advance()
        rounds = [worker.end_round() for worker in self._busy()]
        self._seconds.append(time.perf_counter() - began)
        self._left_elsewhere = max((it.episodes_left for it in rounds), default=0)
        for it in rounds:
            rows += it.rows
            if new := [note for note in it.notes if note not in self._domain.notes]:
                self._domain.notes += new  # type: ignore[operator]
            for index, why in it.stopped.items():
                cast(Learner, self.runs[index].learner).stopped = why
        return sorted(rows, key=lambda row: row.run)

    def _can_be_remade(self) -> bool:
        config = self.task.config
        plain = config.device == "cpu" and config.search in ("auto", "tree") and not config.compile
        plain = plain and getattr(config.algorithm, "risk", "binary") in risk_names.BUILT_IN
        asked = config.threads is not None
        return plain and not self.task.has_own_learner and self._domain.can_be_remade(asked)

    def _start_workers_if_worthwhile(self) -> None:
        left = self.episodes_left_of_first()
        if len(self._seconds) < TIMED_ROUNDS or median(self._seconds) * left < WORTHWHILE_SECONDS:
            return
        self._may_start_workers = False
        spare = available_bytes() - 2 * estimate_bytes(self.task)
        for _ in range(min(self.cores - 1, spare // WORKER_BYTES)):
            self._workers.append(Worker(self._domain, self.task.config))

    def _distribute_runs(self) -> None:
        """Only runs that have a learner can move, as workers get no log and no start policy."""
        active = [run for run in self.runs if run.phase(self.task) is not None]
        if any(it.is_starting for it in self._workers) or not all(it.learner for it in active):
            return
        for worker in self._workers:
            if not worker.ready:
                worker.close()
        self._workers = [worker for worker in self._workers if worker.ready]
        places = len(self._workers) + 1
        for number, worker in enumerate(self._workers, 1):
            runs = [run for run in active if run.index % self.groups % places == number]
            worker.take(runs, self.groups)
            self.remote.update(worker.indices)
