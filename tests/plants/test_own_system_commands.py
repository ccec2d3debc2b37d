"""The user's own files, named relative to a folder that the workers and a resume do not share."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import pisrl_torch
from pisrl_torch.jobs.commands.train import run
from pisrl_torch.storage.run_folder import RunFolder
from tests.small_jobs import results

ROOT = Path(__file__).parents[2]
TANK = """
import gymnasium
import numpy as np
from gymnasium.spaces import Box, Dict

class Tank(gymnasium.Env):
    observation_space = Dict(level=Box(-9, 9, (1,)), flow=Box(-9, 9, (1,)))
    action_space = Box(0, 3, (1,))

    def __init__(self, pay):
        self.pay = pay

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = self.np_random.uniform(size=1)
        return {"level": self.level, "flow": np.zeros(1)}, {}

    def step(self, action):
        self.level = 0.8 * self.level + 0.1 * action
        return {"level": self.level, "flow": action}, self.pay, False, False, {"cost": 0}

class Pi:
    def reset(self):
        self.total = 0.0

    def act(self, observation):
        self.total += 1 - observation["level"]
        return 0.2 * self.total
"""
JOB = [
    *("domain=gym", "domain.entry_point=own_tank:Tank", "domain.teacher=own_tank.py:Pi"),
    *("domain.max_steps=5", "domain.failure_info=cost", "runs=1", "episodes=2", "pictures=false"),
    *("teacher_episodes=4", "clone_episodes=2", "value_episodes=1", "evaluation_episodes=2"),
]


@pytest.fixture
def project(tmp_path, monkeypatch):
    folder = tmp_path / "project"
    folder.mkdir()
    (folder / "own_tank.py").write_text(TANK)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.chdir(folder)
    yield folder
    sys.modules.pop("own_tank", None)


def train_apart(folder, *words):
    command = [sys.executable, ROOT / "train.py", *words]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.mark.slow
def test_own_code_and_keywords_reach_sweep_workers_and_a_resume(project, monkeypatch):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    sweep = ["-m", "launcher=joblib", "hydra.launcher.n_jobs=2", "hydra.sweep.dir=sweep"]
    said = train_apart(project, *sweep, *JOB, "+domain.kwargs.pay=1,2")
    assert said.count("final policy") == 1
    with monkeypatch.context() as elsewhere:  # before this process has imported own_tank
        elsewhere.chdir(project.parent)
        assert run(["resume=project/sweep/0", "episodes=5"]) == 0
    assert run([*JOB, "+domain.kwargs.pay=2", "hydra.run.dir=serial"]) == 0
    assert results(project / "sweep" / "1") == results(project / "serial")
    for name, episodes, total in (("0", 5, 5), ("1", 2, 10)):
        table = RunFolder(project / "sweep" / name).episodes
        assert len(table.of_phase("improve")) == episodes
        assert set(table.total_reward) == {total}


def test_a_log_seeds_a_policy_that_training_can_start_from(project, capsys):
    (project / "log.csv").write_text("Night shift\nValve;Level;Flow\n2,5;8;7\n", encoding="utf-16")
    log = ["demos=log.csv", "demo_observations=[flow,level]", "demo_actions=[valve]"]
    job = [*JOB, "+domain.kwargs.pay=1", "algorithm=pisrl", "eta=1000"]
    assert run([*job, *log, "hydra.run.dir=first"]) == 0
    assert "it fails when info['cost']" in "".join(capsys.readouterr())
    assert run([*job, "start_from=first/policy_0.safetensors", "hydra.run.dir=second"]) == 0
    for folder in ("first", "second"):
        decision = pisrl_torch.load_policy(folder).act({"level": [8], "flow": [7]})
        assert (decision.action.tolist(), decision.distance) == ([2.5], 0)


def test_a_teacher_that_fails_is_reported(project, capsys):
    job = [*JOB, "+domain.kwargs.pay=1", "domain.failure_reward=1.5"]
    run([*job, "hydra.run.dir=out"])
    assert "The teacher itself failed in 4 of 4 episodes" in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    "limits",
    [
        ["domain.limits.cost=[null,1]", "domain.limits.1=[-9,9]"],
        ["domain.limits={cost:[null,1],1:[-9,9]}"],
    ],
)
def test_names_limits_and_teacher_keywords_come_from_the_command_line(project, capsys, limits):
    (project / "own_valve.py").write_text("def hold(observation, opening):\n    return opening\n")
    teacher = ["domain.teacher=own_valve.py:hold", "domain.teacher_kwargs.opening=2"]
    names = ["domain.observation_names=[flow (l/s),level]", "domain.action_names=valve"]
    job = [word for word in JOB if not word.startswith("domain.teacher")]
    assert run([*job, *teacher, *names, *limits, "domain.kwargs.pay=1", "hydra.run.dir=out"]) == 0
    said = "".join(capsys.readouterr())
    assert "3 observed values" in said
    assert "cost is above 1 or level is below -9 or level is above 9" in said
