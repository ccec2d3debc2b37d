"""A process that plays and learns for some of a job's runs, and the handle on it."""

import os
import pickle
import subprocess
import sys
import threading
import traceback
from contextlib import suppress
from dataclasses import replace
from typing import IO, Any, NamedTuple

from pisrl_torch.config.training import Config
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.domain_keys import domain_from_keys
from pisrl_torch.jobs.training import keeper
from pisrl_torch.jobs.training.run import Run
from pisrl_torch.jobs.training.stopping import leave_to_the_job
from pisrl_torch.jobs.training.trainer import Trainer
from pisrl_torch.plants.base import Domain
from pisrl_torch.storage.codec import decode, encode
from pisrl_torch.storage.episode_table import Row

# The worker gets a pipe of its own for answers, as the user's code may print. It leaves signals to
# the job, and ends when the job's end of the pipe closes. If it is blocked, its keeper ends it.
START = """
import os, sys
answers = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
sys.path[:] = sys.argv[1:]
from pisrl_torch.jobs.training.worker import serve
serve(os.fdopen(os.dup(0), "rb"), answers)
"""


class Round(NamedTuple):
    rows: list[Row]
    episodes_left: int  # an estimate
    notes: list[str]  # the domain's
    stopped: dict[int, str]  # why a run learns no more, by its index


class Worker:
    """Runs are sent in the encoding of a checkpoint, so results do not depend on the process."""

    def __init__(self, domain: Domain, config: Config) -> None:
        self.indices: list[int] = []  # of the runs that it holds
        self.ready = False  # stays False if it cannot make the same domain
        self._process = subprocess.Popen(
            [sys.executable, "-c", START, *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"OMP_NUM_THREADS": "1"},
            start_new_session=True,
        )
        self._keeper = subprocess.Popen(
            [sys.executable, "-I", "-S", keeper.__file__, str(self._process.pid)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            start_new_session=True,
        )
        self.unanswered = 0  # requests
        self._starting = threading.Thread(target=self._start, args=(domain, config), daemon=True)
        self._starting.start()

    @property
    def is_starting(self) -> bool:
        return self._starting.is_alive()

    def take(self, runs: list[Run], groups: int) -> None:
        self._ask("take", encode(runs), groups)
        self._answer()
        self.indices = [run.index for run in runs]

    def ask_for_rounds(self, count: int) -> None:
        """Request rounds until `count` are under way."""
        while self.unanswered < count:
            self._ask("advance")

    def end_round(self) -> Round:
        return self._answer()

    def fetch_runs(self) -> list[Run]:
        self._ask("fetch")
        return decode(*self._answer())

    def close(self) -> None:
        """An idle worker closes its environments first. What they leave running is ended too."""
        if self.unanswered or self.is_starting:
            keeper.kill_group(self._process.pid)
        self._starting.join()
        with suppress(OSError, subprocess.TimeoutExpired):
            self._process.communicate(timeout=keeper.SECONDS_TO_CLOSE)
        keeper.kill_group(self._process.pid)
        self._process.wait()
        self._keeper.kill()
        self._keeper.communicate()

    def _start(self, domain: Domain, config: Config) -> None:
        with suppress(PisrlError):
            self._ask("start", domain.name, dict(domain.options), replace(config, threads=1))
            self.ready = self._answer() == _identity(domain)

    def _ask(self, *request: Any) -> None:
        self.unanswered += 1
        assert self._process.stdin is not None
        with suppress(OSError):  # `_answer` reports a dead worker
            _send(self._process.stdin, request)

    def _answer(self) -> Any:
        assert self._process.stdout is not None
        try:
            problem, answer = pickle.load(self._process.stdout)
        except (EOFError, pickle.UnpicklingError) as error:
            raise PisrlError(
                f"A worker process ended with status {self._process.wait()}, perhaps for lack of "
                "memory or by a crash of the simulator. threads=1 keeps all runs in one process."
            ) from error
        self.unanswered -= 1
        if problem is not None:
            raise PisrlError(problem) from RuntimeError(f"In a worker process:\n{answer}")
        return answer


def serve(requests: IO[bytes], answers: IO[bytes]) -> None:
    leave_to_the_job()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    with suppress(EOFError, BrokenPipeError):
        try:
            _, name, options, config = pickle.load(requests)
            domain = domain_from_keys(name, options)
            with Trainer(domain, config) as trainer:
                trainer.task.learner_class()  # its import registers the classes that runs hold
                _send(answers, (None, _identity(domain)))
                while requests.peek(1):  # type: ignore[attr-defined]
                    _send(answers, (None, _reply(trainer, domain, *pickle.load(requests))))
        except Exception as error:
            problem = str(error) if isinstance(error, PisrlError) else repr(error)
            _send(answers, (problem, traceback.format_exc()))


def _reply(
    trainer: Trainer, domain: Domain, request: str, runs: Any = None, groups: int = 1
) -> Any:
    if request == "take":
        trainer.runs, trainer.groups = decode(*runs), groups
        return None
    if request == "fetch":
        return encode(trainer.runs)
    rows = trainer.advance()
    stopped = {it.index: why for it in trainer.runs if it.learner and (why := it.learner.stopped)}
    return Round(rows, trainer.episodes_left_of_first(), list(domain.notes), stopped)


def _identity(domain: Domain) -> Any:
    return domain.spec, domain.defaults, dict(domain.options)


def _send(pipe: IO[bytes], message: Any) -> None:
    pipe.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    pipe.flush()
