import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]
PATIENCE = 300  # seconds; a first start compiles


class Command(subprocess.Popen):
    """`python train.py`, leading a process group as it would in a shell."""

    def __init__(self, *words, **options):
        super().__init__(
            [sys.executable, ROOT / "train.py", *words],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
            env=os.environ | {"PYTHONPATH": str(ROOT)},
            **options,
        )

    def wait_until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while True:
            with suppress(FileNotFoundError):
                if condition():
                    return
            assert self.poll() is None, self.output()
            assert time.monotonic() < deadline
            time.sleep(0.01)

    def output(self):
        return self.communicate(timeout=PATIENCE)[0]


@pytest.fixture
def start(tmp_path):
    started = []

    def start(*words, **options):
        started.append(Command(*words, cwd=tmp_path, **options))
        return started[-1]

    yield start
    for command in started:
        if command.poll() is None:
            os.killpg(command.pid, signal.SIGKILL)
            command.output()


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
