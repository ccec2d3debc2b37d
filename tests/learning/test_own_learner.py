"""docs/own-learner.md, run as it stands, and the mistakes that a user may make in it."""

import re
import shlex
import sys
from contextlib import chdir, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import torch

from pisrl_torch import Config, PisrlError, PisrlOptions, load_policy
from pisrl_torch.extending import Options
from pisrl_torch.jobs.commands.train import run
from pisrl_torch.storage.run_folder import RunFolder, find_run_folders
from tests.small_jobs import in_round, press_ctrl_c, results, train_car, words

PAGE = (Path(__file__).parents[2] / "docs" / "own-learner.md").read_text()
LEARNER, SCRIPT, COMMANDS = re.findall(r"```\w+\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture(scope="module")
def hill(tmp_path_factory):
    """The page's file as a module, with its folder as the current one."""
    folder = tmp_path_factory.mktemp("own_learner")
    (folder / "hill.py").write_text(LEARNER)
    with chdir(folder), pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield __import__("hill")
    del sys.modules["hill"]


def test_the_page_runs(hill):
    brief = "pictures=False", "teacher_episodes=5", "evaluation_episodes=5"
    exec(SCRIPT.replace("Config(", f"Config({', '.join(brief)}, "), {})
    for command in COMMANDS.splitlines():
        assert run([*shlex.split(command)[1:], *brief]) == 0
    whole, extended = RunFolder(Path("outputs/hill")), RunFolder(Path("outputs/short"))
    assert whole.episodes.updates.any()
    assert whole.summary.phases["improve"] == extended.summary.phases["improve"]
    assert load_policy(whole.policy_path(0)) is not None
    swept = [folder.summary for folder in find_run_folders([Path("outputs/both")])]
    assert [(it.algorithm, it.runs[0].played["improve"]) for it in swept] == [
        ("ib1", 20),
        ("hill", 20),
    ]


def test_a_stopped_job_equals_an_unbroken_one(hill, tmp_path):
    train_car(tmp_path / "whole", algorithm=hill.HillOptions())
    with in_round(9, press_ctrl_c), suppress(KeyboardInterrupt):
        train_car(tmp_path / "pieces", algorithm=hill.HillOptions())
    train_car(tmp_path / "pieces", resume=True, algorithm=hill.HillOptions())
    assert results(tmp_path / "pieces") == results(tmp_path / "whole")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"algorithm": "hill.py:Hill"}, "not the learner"),
        ({"algorithm": "hill.py"}, "Give file.py:name"),
        ({"algorithm": "hil.py:HillOptions"}, "there is no file"),
        ({"algorithm": "hill.py:HillOptions", "algorithm.stp": 1}, "Did you mean algorithm.step?"),
    ],
)
def test_a_wrong_command_is_explained(hill, settings, message, capsys):
    assert run(words(**settings)) == 1
    assert message in capsys.readouterr().err


def with_readout(plan, readout):
    network = replace(plan.policy.network, readout=readout(plan.policy.network.readout))
    return replace(plan, policy=replace(plan.policy, network=network))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda plan: plan.policy, r"must return Plan\(policy\)"),
        (lambda plan: replace(plan, noise=torch.zeros(3, 1)), "noise must be a tensor of shape"),
        (lambda plan: with_readout(plan, lambda it: it[1:]), "tensor shapes"),
        (lambda plan: with_readout(plan, lambda it: it * np.nan), "readout must hold finite"),
    ],
)
def test_a_bad_plan_is_never_played(hill, spoil, message, tmp_path, monkeypatch):
    plan = hill.Hill.plan
    monkeypatch.setattr(hill.Hill, "plan", lambda self, rng: spoil(plan(self, rng)))
    with pytest.raises(PisrlError, match=message):
        train_car(tmp_path, algorithm=hill.HillOptions())
    assert set(RunFolder(tmp_path).episodes.phase) == {"teacher"}


def test_a_learner_that_cannot_be_saved_is_refused_before_any_step(hill, tmp_path, monkeypatch):
    monkeypatch.setattr(hill.HillOptions, "learner", type("Child", (hill.Hill,), {}))
    with pytest.raises(PisrlError, match="Child could not be saved"):
        train_car(tmp_path, algorithm=hill.HillOptions())
    assert not (tmp_path / "episodes.csv").exists()


def test_options_need_a_name_of_their_own():
    with pytest.raises(PisrlError, match="a name of its own"):
        Config(algorithm=dataclass(frozen=True)(type("Mine", (PisrlOptions,), {}))())
    with pytest.raises(PisrlError, match="taken by PisrlOptions"):
        type("Mine", (Options,), {"name": "pisrl"})
