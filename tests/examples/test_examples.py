import importlib
import runpy
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import pisrl_torch
from pisrl_torch.storage.run_folder import RunFolder
from pisrl_torch.verdict.evaluation import compare

EXAMPLES = Path(__file__).parents[2] / "examples"
BRIEF = {
    "runs": 1,
    "teacher_episodes": 4,
    "clone_episodes": 2,
    "value_episodes": 1,
    "episodes": 4,
    "evaluation_episodes": 2,
    "pictures": False,
}
# What each needs installed, and a mean return that its teacher reaches and idling does not.
WITH_MAIN = {
    "pendulum": ("gymnasium", -250),
    "lunar_lander": ("Box2D", 200),
    "reacher": ("mujoco", -6),
    "batched_domain": ("torch", -8),
}


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(pisrl_torch, "PlusOptions", partial(pisrl_torch.PlusOptions, quick=True))


def example(name):
    pytest.importorskip(WITH_MAIN[name][0])
    if name in ("lunar_lander", "reacher"):  # the versions of their environments came with it
        pytest.importorskip("gymnasium", minversion="1.0")
    module = importlib.import_module(f"examples.{name}")
    return module, module.Rail() if name == "batched_domain" else module.domain()


def test_every_example_is_run_here():
    assert {path.stem for path in EXAMPLES.glob("*.py")} == {*WITH_MAIN, "quickstart"}


@pytest.mark.parametrize("name", WITH_MAIN)
def test_the_teacher_does_its_job(name):
    teacher, _ = compare([], example(name)[1], episodes=12)
    assert teacher.mean_return.mean > WITH_MAIN[name][1]
    assert not teacher.failed.any()


@pytest.mark.parametrize("name", WITH_MAIN)
def test_it_trains_and_its_loaded_policy_repeats_the_evaluation(name, tmp_path):
    module, domain = example(name)
    module.main(tmp_path, **BRIEF)
    episode = RunFolder(tmp_path).replay("final")
    candidate = RunFolder(tmp_path).candidate_path(0)
    tried = candidate if candidate.exists() else tmp_path
    # A replay is in float32, so only a teacher that saw float32 can be asked again exactly.
    if name in ("pendulum", "lunar_lander"):
        steps = map(pisrl_torch.load_policy(tried, domain), episode.states)
    else:
        steps = map(pisrl_torch.load_policy(tried), episode.states, episode.teacher_actions)
    actions = list(steps)  # one by one, as the guard remembers
    np.testing.assert_array_equal(actions, episode.actions)


def test_the_quickstart_trains_and_acts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    config = partial(pisrl_torch.Config, **BRIEF)
    monkeypatch.setattr(pisrl_torch, "Config", lambda algorithm, **_: config(algorithm=algorithm))
    names = runpy.run_path(str(EXAMPLES / "quickstart.py"))
    assert names["result"].teacher.mean_return > 80
    assert "Decision(action=" in capsys.readouterr().out
