"""What a log does in a job, above all one that disagrees with the teacher."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch

from pisrl_torch import Config, GymDomain, LiteralOptions, PisrlError, make_domain, train
from pisrl_torch.config.recipe import Recipe
from pisrl_torch.config.training import ALGORITHMS
from pisrl_torch.core.seeding import generator
from pisrl_torch.jobs.commands.single import _printed_warnings
from pisrl_torch.jobs.commands.train import run
from pisrl_torch.jobs.training.api import load_demos
from pisrl_torch.jobs.training.trainer import Trainer
from pisrl_torch.plants.base import Spec
from pisrl_torch.plants.logs.demonstrations import vet_log
from pisrl_torch.plants.logs.reading import demos_from_arrays
from pisrl_torch.storage.run_folder import RunFolder
from tests.learning.learner_kit import episode
from tests.small_jobs import SMALL, results, words

SPEC = Spec(3, (-2.0, -2.0), (2.0, 2.0), 50)
GAINS = np.array([[-0.5, 0.0], [-0.1, 0.1], [0.0, -0.4]])  # [observation, action]


def teacher(states):
    return np.tanh(states @ GAINS)


def vetted(states, actions):
    played = []
    for seen in torch.from_numpy(generator(1).normal(size=(10, 51, 3))).float():
        done = torch.from_numpy(teacher(seen[:-1].numpy())).float()
        played.append(replace(episode(range(51)), observations=seen, actions=done))
    demos = demos_from_arrays((states, actions), SPEC)
    return vet_log(demos, SPEC, played)


X = generator(2).normal(size=(400, 3))
U = teacher(X)
MISTAKES = {
    "action 1 goes the other way": (X, U * [1, -1]),
    "action 0 goes the other way, as": (X[:12], -3 * U[:12]),
    "in a part of it": (X, np.vstack([U[:250], -U[250:]])),
    "action 0 is about 100 times": (X, U * [100, 1]),
    "action 1 is about 0.02 times": (X, U * [1, 1 / 57.3]),
    "actions 0 and 1 are swapped": (X, 2 * U[:, ::-1]),
    "observations 0 and 1 are swapped": (X[:, [1, 0, 2]], U),
    "observation 2 is put in another unit": (X * [1, 1, 1000], U),
    "unit": (X * [0.01, 1, 1], U),
}


@pytest.mark.filterwarnings("ignore:demos")
@pytest.mark.parametrize(("message", "log"), MISTAKES.items(), ids=MISTAKES)
def test_a_log_that_contradicts_the_teacher_is_withheld(message, log):
    with pytest.warns(UserWarning, match=f"contradicts the teacher: .*{message}.*trust_demos"):
        assert vetted(*log).demos is None


@pytest.mark.parametrize(
    ("log", "note"),
    [
        ((X, U), None),
        ((X, 1.2 * U + 0.05 * generator(3).normal(size=U.shape)), None),
        ((0.05 * X, teacher(0.05 * X)), None),
        ((10 * X, teacher(10 * X)), "unchecked"),
        ((X, (5 * U).clip(-2, 2)), "disagrees with the teacher on action 0, 1"),
        ((X, 2 * np.sign(U)), "disagrees"),
        ((X, np.tanh(X @ [[-0.6, 0.2], [-0.6, 0], [0.1, -0.9]]) + 0.2), "disagrees"),
        ((X + 50, U), "unchecked"),
    ],
)
@pytest.mark.filterwarnings("ignore:The log disagrees")
def test_a_decent_log_is_used(log, note):
    found = vetted(*log)
    assert found.demos is not None
    assert found.note is None if note is None else note in found.note


@pytest.mark.parametrize("name", ["car_parking", "pole_balancing", "helicopter", "simba"])
def test_the_teachers_own_log_passes_and_its_mirror_image_does_not(name):
    domain = make_domain(name)
    with Trainer(domain, Config(runs=1, teacher_episodes=20)) as trainer:
        played = [trainer.advance() and trainer.latest for _ in range(6)]
    states, actions = played[-1].states, played[-1].actions
    own = demos_from_arrays((states, actions), domain.spec)
    assert vet_log(own, domain.spec, played[:-1]).demos is own
    with pytest.warns(UserWarning):
        mirrored = demos_from_arrays((states, -actions), domain.spec)
        assert vet_log(mirrored, domain.spec, played[:-1]).demos is None


class Tank(gym.Env):
    """The level is to be brought to zero."""

    observation_space = gym.spaces.Box(-9, 9, (1,))
    action_space = gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = self.np_random.uniform(-1, 1, 1).astype(np.float32)
        return self.level, {}

    def step(self, action):
        self.level = self.level + np.float32(0.25) * action
        return self.level, -abs(float(self.level[0])), False, False, {}


def test_a_log_with_the_wrong_sign_acts_only_if_it_is_trusted(tmp_path):
    def job(name, **inputs):
        domain = GymDomain(entry_point=Tank, teacher=lambda level: -0.3 * level, max_steps=15)
        config = Config(algorithm=LiteralOptions(), **SMALL | {"runs": 1, "episodes": 2})
        return train(domain, config, tmp_path / name, **inputs)

    levels, plain = np.linspace(-1, 1, 200)[:, None], job("plain")
    with pytest.warns(UserWarning, match="goes the other way"):
        withheld = job("withheld", demos=(levels, levels))
        trusted = job("trusted", demos=(levels, levels), trust_demos=True)
    assert "It is not used" in str(withheld)
    assert results(withheld.folder) == results(plain.folder)
    assert "used all the same" in str(trusted)
    assert trusted.final.mean_return < 2 * plain.final.mean_return
    with pytest.warns(UserWarning, match="disagrees"):
        assert job("better", demos=(levels, -levels)).final.mean_return > plain.final.mean_return


@pytest.mark.parametrize("algorithm", ["ib1", "evolutionary"])
def test_the_rivals_withhold_such_a_log_too(algorithm, tmp_path):
    def job(name, **inputs):
        domain = GymDomain(entry_point=Tank, teacher=lambda level: -0.3 * level, max_steps=15)
        config = Config(algorithm=ALGORITHMS[algorithm](), **SMALL | {"runs": 1, "episodes": 2})
        return train(domain, config, tmp_path / name, **inputs)

    levels = np.linspace(-1, 1, 200)[:, None]
    with pytest.warns(UserWarning, match="goes the other way"):
        withheld = job("withheld", demos=(levels, levels))
    assert "It is not used" in str(withheld)
    assert results(withheld.folder) == results(job("plain").folder)


def test_rewards_and_episodes_come_as_further_arrays():
    def load(*more):
        return load_demos(Recipe({}, demos=()), SPEC, (X[:3], U[:3], *more))

    assert (load().rewards, load().last.tolist()) == (None, [False, False, True])
    assert load(None, [7, 8, 8]).last.tolist() == [True, False, True]
    assert load([1, 2, 3]).last.tolist() == [False, False, True]
    log = load([[1], [2], [3]], ["a", "b", "b"])
    assert (log.rewards.tolist(), log.last.tolist()) == ([1, 2, 3], [True, False, True])
    for more in (([1, 2],), ([1, 2, np.nan],), ([1, 2, 3], [0])):
        with pytest.raises(PisrlError, match=r"rewards \[rows\]"):
            load(*more)


def test_arrays_without_rewards_are_steps_only_if_they_follow_one_another():
    walk, grid = X.cumsum(axis=0), np.linspace([0, 0, 0], [1, 2, 3], len(X))
    assert demos_from_arrays((walk, U), SPEC).last.nonzero().tolist() == [[len(X) - 1]]
    for states in (X, generator(0).permutation(walk), grid):
        assert demos_from_arrays((states, U), SPEC).last is None


def test_the_rows_left_out_are_told_with_the_results_of_a_job(tmp_path):
    rows = [f"{step},{0.9**step},{-0.3 * 0.9**step}" for step in range(12)]
    rows[5] = "5,I/O Timeout,0"
    (tmp_path / "log.csv").write_text("\n".join(["time,obs_0,action_0", *rows]))
    domain = GymDomain(entry_point=Tank, teacher=lambda level: -0.3 * level, max_steps=15)
    config = Config(algorithm=LiteralOptions(), **SMALL | {"runs": 1, "episodes": 2})
    with pytest.warns(UserWarning, match="1 row was left out"):
        result = train(domain, config, tmp_path / "job", demos=tmp_path / "log.csv")
    assert "1 row was left out and 11 kept" in str(result)


@pytest.mark.parametrize(
    ("header", "assumed"),
    [("time", "the domain has no dt"), ("row", "no time was found")],
)
def test_the_command_gives_each_remark_once(tmp_path, monkeypatch, capsys, header, assumed):
    monkeypatch.chdir(tmp_path)
    rows = [f"{step},{'Bad' if step == 5 else 1},2,{step % 3},0" for step in range(12)]
    Path("log.csv").write_text("\n".join([f"{header},obs_0,obs_1,obs_2,action_0", *rows]))
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda *parts: print(warnings.formatwarning(*parts[:4]))
        assert run([*words(demos="log.csv", progress="true"), "hydra.run.dir=job"]) == 0
    printed = " ".join(capsys.readouterr())
    stored = " ".join(RunFolder(Path("job")).summary.notes)
    for remark in ("1 row was left out", assumed):
        assert (printed.count(remark), stored.count(remark)) == (1, 1)


def test_the_command_prints_a_warning_of_several_runs_once():
    with _printed_warnings():
        texts = [warnings.formatwarning("alike", UserWarning, "file.py", 1) for _ in range(2)]
    assert ["alike" in it for it in texts] == [True, False]


def test_the_keys_work_on_the_command_line_and_an_older_job_lacks_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("log.txt").write_text("1 2 0 0.5 -1 7\n")
    log = words(demos="log.txt", demo_observations="[0,1,2]", demo_actions=3, demo_episodes=5)
    assert run([*log, "demo_rewards=6", "hydra.run.dir=job"]) == 1
    assert run([*log, "demo_rewards=4", "trust_demos=true", "hydra.run.dir=job"]) == 0
    assert RunFolder(Path("job")).summary.config["demo_rewards"] == "4"

    assert run([*words(), "hydra.run.dir=older"]) == 0
    stored = json.loads(Path("older/job.json").read_text())
    for key in ("demo_rewards", "demo_episodes", "trust_demos"):
        del stored["config"][key]
    Path("older/job.json").write_text(json.dumps(stored))
    assert run(["resume=older", "episodes=13"]) == 0
