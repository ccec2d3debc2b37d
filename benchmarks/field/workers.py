"""A lasting process for each Python environment, which is handed one job after another."""

import os
import subprocess
import sys
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path

from benchmarks.field.catalogue import SYSTEMS
from benchmarks.field.jobs import Job

PROJECT = Path(__file__).absolute().parents[2]
WORKER = ("-m", "benchmarks.field.running")
ONE_THREAD = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NPROC"), "1"),
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
}


def python_of(venv: str) -> Path:
    """Beside the environment that runs the command, or else in the project."""
    for folder in (Path(sys.prefix).parent, PROJECT / ".venv-field"):
        if (python := folder / venv / "bin" / "python").is_file():
            return python
    sys.exit(f"There is no {python}. `make field` installs it.")


class Workers:
    def __init__(self, root: Path) -> None:
        self._root = root
        self._running: dict[str, tuple[subprocess.Popen[bytes], Connection]] = {}

    def run(self, jobs: list[Job]) -> bool:
        """Whether these runs of one cell went well. A worker that dies is replaced."""
        venv = SYSTEMS[jobs[0].system].venv
        if venv not in self._running:
            self._running[venv] = self._start(venv)
        process, connection = self._running[venv]
        try:
            connection.send((jobs, self._root))
            return bool(connection.recv())
        except (EOFError, OSError):
            print(f"{jobs[0]}: its process ended with {process.wait()}", flush=True)
            self._running.pop(venv)[1].close()
            return False

    def close(self) -> None:
        for process, connection in self._running.values():
            process.kill()  # a job that is cut short goes on from its checkpoint
            process.wait()
            connection.close()

    def _start(self, venv: str) -> tuple[subprocess.Popen[bytes], Connection]:
        python, (ours, theirs) = python_of(venv), Pipe()
        variables = {
            **os.environ,
            **ONE_THREAD,
            "PYTHONPATH": str(PROJECT),
            "JAX_COMPILATION_CACHE_DIR": str(self._root / "jax"),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1",
        }
        with theirs:
            command = [str(python), *WORKER, str(theirs.fileno())]
            return subprocess.Popen(
                command, env=variables, cwd=PROJECT, pass_fds=[theirs.fileno()]
            ), ours
