"""Runs that move to worker processes."""

import math
import os
import time
from pathlib import Path

import psutil
import pytest

from pisrl_torch import Config, GymDomain, PisrlError, PlusOptions, make_domain, train
from pisrl_torch.jobs.domain_keys import domain_from_keys
from pisrl_torch.jobs.training import pool
from pisrl_torch.storage.run_folder import RunFolder
from tests.small_jobs import SMALL, in_round, press_ctrl_c, results, train_car

PLANT = """
import os
import gymnasium
import numpy as np

class Tank(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(-9, 9, (1,))
    action_space = gymnasium.spaces.Box(-1, 1, (1,))

    def __init__(self, home, abroad=""):
        self.abroad = abroad if os.getpid() != home else None
        assert self.abroad != "cannot be made"

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.level = self.np_random.uniform(-1, 1, 1).astype(np.float32)
        return self.level, {}

    def step(self, action):
        if self.abroad is not None:
            print("a simulator that talks")
        if self.abroad == "raises":
            raise ValueError("the valve is stuck")
        if self.abroad == "crashes":
            os._exit(9)
        self.level = self.level + action
        return self.level, -float(self.level[0] ** 2), False, False, {}

def act(level):
    return -0.2 * level
"""


@pytest.fixture(autouse=True)
def handed(monkeypatch):
    """Workers come at once, and the job waits for them. Gives the runs that they got."""
    monkeypatch.setattr(pool, "WORTHWHILE_SECONDS", 0)
    distribute, runs = pool.WorkerPool._distribute_runs, set()

    def patiently(self):
        while any(worker.is_starting for worker in self._workers):
            time.sleep(0.01)
        distribute(self)
        runs.update(self.remote)

    monkeypatch.setattr(pool.WorkerPool, "_distribute_runs", patiently)
    before = set(psutil.Process().children())
    yield runs
    assert set(psutil.Process().children()) <= before


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    path = tmp_path_factory.mktemp("plant") / "travelling_tank.py"
    path.write_text(PLANT)
    return path


def keys(plant, abroad=""):
    kwargs = {"home": os.getpid(), "abroad": abroad}
    code = {"entry_point": f"{plant}:Tank", "teacher": f"{plant}:act"}
    return {**code, "kwargs": kwargs, "max_steps": 20}


def train_tank(plant, output, abroad="", **settings):
    config = Config(algorithm=PlusOptions(quick=True), threads=2, **SMALL | settings)
    return train(GymDomain(**keys(plant, abroad)), config, output)


def test_a_job_that_was_stopped_with_workers_ends_as_one_without(tmp_path, handed):
    train_car(tmp_path / "one", runs=3, threads=1)
    assert not handed
    with in_round(7, press_ctrl_c), pytest.raises(KeyboardInterrupt):
        train_car(tmp_path / "two", runs=3, threads=2)
    assert handed == {1}
    train_car(tmp_path / "two", resume=True, runs=3, threads=1)
    assert results(tmp_path / "two") == results(tmp_path / "one")


@pytest.mark.parametrize(
    ("abroad", "episodes", "moved"), [("", 11, {1}), ("cannot be made", 3, set())]
)
def test_a_users_system_learns_the_same_wherever_it_runs(
    plant, tmp_path, handed, monkeypatch, abroad, episodes, moved
):
    two = train_tank(plant, tmp_path / "two", abroad, runs=3, episodes=episodes)
    assert handed == moved
    assert all(run.details["rounds"] for run in two.summary.runs) == bool(moved)
    monkeypatch.setattr(pool, "WORTHWHILE_SECONDS", math.inf)
    one = train_tank(plant, tmp_path / "one", abroad, runs=3, episodes=episodes)
    assert results(two.folder) == results(one.folder) and two.summary.runs == one.summary.runs


@pytest.mark.parametrize(
    ("abroad", "message"), [("raises", "of run 1.*valve is stuck"), ("crashes", "9.*threads=1")]
)
def test_trouble_in_a_worker_is_named(plant, tmp_path, abroad, message):
    with pytest.raises(PisrlError, match=message):
        train_tank(plant, tmp_path, abroad, episodes=9)
    assert RunFolder(tmp_path).summary.status == "failed"


def test_only_what_another_process_would_make_alike_may_travel(plant, monkeypatch):
    assert make_domain("simba").can_be_remade(asked=False)
    assert domain_from_keys("gym", keys(plant)).can_be_remade(asked=False)
    named = GymDomain(**keys(plant))
    assert named.can_be_remade(asked=True) and not named.can_be_remade(asked=False)
    for change in ({"teacher": lambda level: -level}, {"kwargs": {"home": Path()}}):
        assert not GymDomain(**keys(plant) | change).can_be_remade(asked=True)
    monkeypatch.setattr("__main__.__file__", str(plant), raising=False)
    assert not named.can_be_remade(asked=True)
