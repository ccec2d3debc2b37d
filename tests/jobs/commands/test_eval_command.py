import json
import re
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch

from examples import batched_domain
from pisrl_torch import GymDomain
from pisrl_torch.deploy.loaded import load_policy
from pisrl_torch.jobs.commands import scoring
from pisrl_torch.jobs.commands.evaluate import main
from pisrl_torch.paper.domains import make_domain
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.definition import TEACHER, Kind, Policy
from pisrl_torch.policy.file import PolicyFile
from pisrl_torch.policy.network import Network
from pisrl_torch.verdict.evaluation import Score, t_interval
from tests.policy.sample_policies import saved

FORMATS = Path(__file__).parents[2] / "data/formats"
RAIL = f"{batched_domain.__file__}:Rail"


def linear(*gains):
    zero, one, readout = torch.zeros(1, 2), torch.ones(1, 2), torch.tensor([0.0, *gains, 0.0])
    network = Network(zero, one, torch.zeros(2, 1), torch.zeros(1, 1), readout[:, None])
    return Policy(Kind.NETWORK, network=network)


def scores(folder, *words):
    main([str(folder), "--json", str(folder / "scores.json"), *words])
    return json.loads((folder / "scores.json").read_text())["scores"]


@pytest.fixture
def own_system(tmp_path, monkeypatch):
    """A policy whose file names a teacher, and a file that importing that teacher creates."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    code, mark = tmp_path / "own_teacher.py", tmp_path / "imported"
    code.write_text(f"open({str(mark)!r}, 'w').close()\ndef act(observation): return 0.0")
    keys = {"name": "gym", "id": "Pendulum-v1", "teacher": f"{code}:act", "max_steps": 9}
    saved(tmp_path, TEACHER, Spec(3, (-2.0,), (2.0,), 9), domain=keys)
    return keys, mark


def test_intervals_match_the_tables():
    assert t_interval(np.array([1.0, 2.0, 3.0])) == pytest.approx((2, -0.4841, 4.4841), abs=1e-4)
    never = Score(*np.zeros((7, 100)))
    assert never.failure_rate == pytest.approx((0, 0, 1 - 0.025**0.01))


def test_each_run_is_judged_against_the_teacher_on_the_same_episodes(tmp_path, capsys):
    for run, policy in enumerate([linear(-3, -2), linear(1, 0), TEACHER]):
        saved(tmp_path, policy, batched_domain.Rail.spec, run)
    teacher, good, bad, same = scores(tmp_path, "--domain", RAIL, "episodes=20")
    assert len(set(teacher["returns"])) == 20
    assert (good["verdict"], good["failures"], good["teacher_share"]) == ("better", 0, 0)
    assert (bad["verdict"], bad["failures"]) == ("worse; fails more often", 20)
    assert same["gain"] == {"mean": 0, "low": 0, "high": 0}
    assert "20: 100.0% [83.2%, 100.0%]" in capsys.readouterr().out


def test_a_folder_exports_the_run_to_deploy(tmp_path, capsys):
    def exported(*words):
        main([str(tmp_path), "--c", str(tmp_path / "policy.h"), *words])
        return int(re.search(r"policy_(\d+)", capsys.readouterr().out)[1])

    for run, (outcome, low) in enumerate([("worse", 9), ("better", 1), ("better", 2)]):
        saved(tmp_path, TEACHER, run=run, verdict={"outcome": outcome, "low": low})
    assert exported() == 2  # by the files' own verdicts, as there is no summary
    summary = json.loads((FORMATS / "verdict/finished/summary.json").read_text())
    for deploy, expected in (1, 1), (None, 0):
        (tmp_path / "summary.json").write_text(json.dumps(summary | {"deploy": deploy}))
        assert (exported(), exported("run=2")) == (expected, 2)


class WarmingRig(gymnasium.Env):
    """Pays more in every episode, whatever is done."""

    observation_space = gymnasium.spaces.Box(-9, 9, (2,), np.float64)
    action_space = gymnasium.spaces.Box(-1, 1, (1,), np.float64)
    warmth = 0.0

    def reset(self, *, seed=None, options=None):
        self.warmth += 1
        return np.ones(2), {}

    def step(self, action):
        return np.ones(2), self.warmth, False, False, {}


def test_a_single_rig_is_played_in_turns_and_the_change_has_a_size():
    rig = WarmingRig()
    domain = GymDomain(
        teacher=lambda _: 0.25, entry_point=lambda: rig, max_steps=3, action_names=["valve"]
    )
    rows = scoring.score({"new": PolicyFile(linear(0.5, 0.25), domain.spec, {})}, domain, 6, 0)
    assert (len(rows[1]["returns"]), rows[1]["gain"]["mean"]) == (6, 0)
    assert "on 100.0% of the steps, as rms (largest): valve by 0.5 (0.5)" in scoring.table(rows)


def test_the_wind_comes_from_the_file_unless_another_is_given(tmp_path):
    spec = make_domain("helicopter").spec
    saved(tmp_path, TEACHER, spec, domain={"name": "helicopter", "wind": "calm"})
    recorded, calm, windy = (
        scores(tmp_path, "--episodes", "2", *words)[1]["return"]["mean"]
        for words in ([], ["domain.wind=[0,0,0,0,0,0,0,0]"], ["domain.wind=2009-1"])
    )
    assert recorded == calm
    assert windy == pytest.approx(-78_036, rel=0.05) and calm > 0.5 * windy


@pytest.mark.parametrize("consent", ["--trust-code", "domain.teacher={teacher}"])
def test_code_named_in_a_file_runs_only_with_consent(own_system, consent, tmp_path):
    keys, mark = own_system
    load_policy(tmp_path)
    with pytest.raises(SystemExit, match=r"(?s)own_teacher.py:act.*--trust-code"):
        main([str(tmp_path)])
    assert not mark.exists()
    plain = scores(tmp_path, consent.format(**keys), "episodes=2")
    heavy = scores(tmp_path, consent.format(**keys), "episodes=2", "+domain.kwargs.g=30")
    assert mark.exists()
    assert plain[0]["returns"] != heavy[0]["returns"]


@pytest.mark.parametrize("key", ["id", "entry_point", "failure", "kwargs"])
def test_naming_the_teacher_is_no_consent_to_other_code(own_system, key, tmp_path):
    keys, mark = own_system
    named = {"plugin": keys["teacher"]} if key == "kwargs" else keys["teacher"]
    saved(tmp_path, TEACHER, domain=keys | {key: named})
    with pytest.raises(SystemExit, match=f"domain.{key}"):
        main([str(tmp_path), "domain.teacher=numpy:sum"])
    assert not mark.exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "--domain file.py:name"),
        (["episodes=1"], "at least 2"),
        (["wind=calm"], "domain.KEY=VALUE"),
        (["domain.wind=[1,"], "Check brackets"),
        (["domain=helicopter", "domain.wnd=calm"], "wind"),
        (["domain=helicopter"], "is for 3 observed values.* has 12"),
        (["--domain", "math:pi"], "gave a float"),
        (["--onnx", "policy_0.safetensors"], "could destroy a policy"),
        (["--stateful"], "Add --onnx"),
        (["--onnx", "policy.onnx", "--stateful"], "no stateful model"),
        (["--stress", "--c", "policy.h"], "in two commands"),
        (["--fmu", "policy", "--c", "./policy"], "--c and --fmu name the same file"),
    ],
)
def test_a_wrong_command_gets_one_clear_message(words, message, tmp_path):
    with pytest.raises(SystemExit, match=message):
        main([str(saved(tmp_path, TEACHER, domain={"name": "rail"})), *words])
