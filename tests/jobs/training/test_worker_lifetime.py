"""What becomes of a worker, and of its simulator's processes, when something is to end."""

import multiprocessing
import os
import signal
import sys
import time
from contextlib import suppress

import psutil
import pytest

from pisrl_torch import Config, GymDomain
from pisrl_torch.jobs.training.stopping import Stop
from pisrl_torch.jobs.training.worker import Worker

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and fork")

PLANT = """
import ctypes, multiprocessing, os, pathlib, signal, subprocess, time
import gymnasium
import numpy as np

class Plant(gymnasium.Env):
    observation_space = action_space = gymnasium.spaces.Box(-1, 1, (1,))

    def reset(self, seed=None, options=None):
        return np.zeros(1, np.float32), {}

    def step(self, action):
        os.kill(os.getpid(), signal.SIGTERM)  # which is the job's affair
        started = subprocess.Popen(["sleep", "60"])
        started.send_signal(signal.SIGINT)
        forked = multiprocessing.get_context("fork").Process(target=time.sleep, args=(60,))
        forked.start()
        forked.terminate()
        forked.join(10)
        left = subprocess.Popen(["sleep", "60"])
        said = pathlib.Path(__file__).with_suffix(".part")
        said.write_text(f"{started.wait(10)} {forked.exitcode} {left.pid}")
        said.rename(said.with_suffix(".txt"))
        ctypes.PyDLL(None).sleep(60)  # native code that keeps the interpreter's lock

def act(observation):
    return 0.0
"""


def has_ended(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


def comes_true(condition):
    deadline = time.monotonic() + 40
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


@pytest.mark.slow
def test_a_blocked_worker_ends_with_its_job_and_its_children_obey_signals(tmp_path):
    (path := tmp_path / "blocking_plant.py").write_text(PLANT)
    domain = GymDomain(entry_point=f"{path}:Plant", teacher=f"{path}:act", max_steps=5)
    worker = Worker(domain, Config(runs=1))
    try:
        worker._starting.join()
        worker.ask_for_rounds(1)
        assert comes_true(path.with_suffix(".txt").exists)
        started, forked, left = map(int, path.with_suffix(".txt").read_text().split())
        assert (started, forked) == (-signal.SIGINT, -signal.SIGTERM)
        assert not has_ended(left)
        # All that a killed job does is to drop its pipes.
        worker._keeper.stdin.close()
        worker._keeper.stdin = None
        assert comes_true(lambda: has_ended(worker._process.pid) and has_ended(left))
        assert worker._keeper.wait(10) == 0
    finally:
        worker.close()


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_that_is_forked_in_the_jobs_own_process_can_be_terminated():
    with Stop() as stop:
        child = multiprocessing.get_context("fork").Process(target=time.sleep, args=(20,))
        child.start()
        child.terminate()
        child.join()
        assert child.exitcode == -signal.SIGTERM and not stop.requested
        os.kill(os.getpid(), signal.SIGTERM)
        assert comes_true(lambda: stop.requested)
