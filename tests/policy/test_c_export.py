import math
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks import microcontroller
from examples import pendulum
from pisrl_torch.config.training import Config
from pisrl_torch.deploy.export.c_export import export_c
from pisrl_torch.deploy.loaded import load_policy
from pisrl_torch.engines.choice import make_engine
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.commands.evaluate import main
from pisrl_torch.paper.domains import make_domain
from pisrl_torch.plants.gym.domain import GymDomain
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.policy.definition import Kind, Policy
from pisrl_torch.policy.file import read_policy
from pisrl_torch.policy.plan import Plan, Request
from tests.policy.c_programs import build, run_in_c
from tests.policy.sample_policies import SPEC, policies, saved

pytestmark = pytest.mark.filterwarnings("ignore:.*no known space")

FORMATS = Path(__file__).parents[1] / "data" / "formats"


def assert_follows(path, domain, folder, flags):
    """Along an episode that the policy itself played."""
    main([str(path), "--c", str(folder / "policy.h")])
    request = Request(0, 3, Plan(read_policy(path).policy))
    (episode,) = make_engine(domain, Config()).play([request])
    steps, policy = (episode.states.numpy(), episode.teacher_actions.numpy()), load_policy(path)
    expected = [policy.act(*step) for step in zip(*steps, strict=True)]
    actions, risks = run_in_c(folder, *steps, flags)
    np.testing.assert_allclose(actions, [step.action for step in expected], rtol=0, atol=1e-5)
    np.testing.assert_allclose(risks, [step.risk for step in expected], rtol=0, atol=1e-5)
    assert (episode.actions != episode.teacher_actions).any()


def test_a_released_file_acts_the_same_in_c(tmp_path):
    path = FORMATS / "finished" / "policy_0.safetensors"
    assert_follows(path, make_domain("car_parking"), tmp_path, ["-O2"])


@pytest.mark.parametrize("flags", [["-O2"], ["-DPISRL_SINGLE", "-Wdouble-promotion"]], ids=str)
@pytest.mark.parametrize("name", ["sloped", "fenced", "slow deep"])
def test_it_follows_an_episode_in_either_precision(name, flags, tmp_path):
    domain, policy = GymDomain("Pendulum-v1", pendulum.act), policies(actions=1)[name]
    path = saved(tmp_path, replace(policy, theta=0.8), domain.spec)
    assert_follows(path, domain, tmp_path, flags)


@pytest.mark.parametrize("name", ["network", "unguarded", "everywhere", "deep"])
def test_an_input_that_is_not_finite_gives_the_teachers_action(name, tmp_path):
    load_policy(saved(tmp_path, policies()[name])).export_c(tmp_path / "policy.h")
    seen = [[math.nan, 0, 0], [0, 0, -math.inf], [0, 0, 0]]
    actions, risks = run_in_c(tmp_path, seen, [[1, 0.5], [5, 0.5], [math.nan, 0.5]])
    np.testing.assert_array_equal(actions, [[1, 0.5], [2, 0.5], [math.nan, 0.5]])
    assert risks.tolist() == [1, 1, 1]


def test_a_nan_neither_breaks_the_rate_bound_nor_stays_in_the_state(tmp_path):
    cases = CaseBase(torch.ones(3), 2)
    cases.add(torch.zeros(1, 3), torch.ones(1, 2))
    slow = replace(policies()["slow teacher"], kind=Kind.CASES, cases=cases)
    load_policy(saved(tmp_path, slow)).export_c(tmp_path / "policy.h")
    seen, taught = np.zeros((6, 3)), np.zeros((6, 2))
    seen[3, 0] = taught[4, 0] = math.nan
    actions, _ = run_in_c(tmp_path, seen, taught)
    np.testing.assert_allclose(actions[:, 0], [0.05, 0.1, 0.15, 0.1, math.nan, 0.05], 1e-6)


def test_two_prefixes_share_a_file_and_a_program(tmp_path):
    expected = []
    for run, (prefix, name) in enumerate({"left": "unguarded", "right": "slow network"}.items()):
        policy = load_policy(saved(tmp_path, policies()[name], run=run))
        expected.append(policy([0, 0, 0], [0, 0.5])[0])
        main([str(tmp_path), f"run={run}", "--c", f"{tmp_path / prefix}.h", "--prefix", prefix])
    both = '#include <stdio.h>\n#include "left.h"\n#include "right.h"\n#include "left.h"\n'
    step = """void X(void) {
        float seen[3] = {0}, action[2] = {0, 0.5f};
        X_state state;
        X_reset(&state);
        X_act(&state, seen, action, action);
        printf("%.9g ", action[0]);
    }"""
    ending = "void left(void); int main(void) { left(); right(); return 0; }"
    sources = both + step.replace("X", "left"), both + step.replace("X", "right") + ending
    found = subprocess.check_output([build(tmp_path, *sources)]).split()
    assert list(map(float, found)) == pytest.approx(expected)
    assert expected[0] != expected[1]


def test_names_stay_text_and_the_verdict_is_stated(tmp_path, capsys):
    evil = ("*/ #error /*", "a\n#error\r*\\\n/ \\", "*??/\n/ ???/ /*/ °C \0 \u202e $about pisrl_")
    spec = replace(SPEC, observation_names=evil, action_names=("valve", evil[0]))
    verdict = {"outcome": "worse", "gain": -2.5, evil[0]: evil}
    path = saved(tmp_path, policies()["deep"], spec, verdict=verdict, domain={"name": evil[2]})
    main([str(path), "--c", str(tmp_path / "policy.h")])
    assert "judged worse" in capsys.readouterr().err
    run_in_c(tmp_path, np.zeros((1, 3)), np.zeros((1, 2)))
    comment, _, code = (tmp_path / "policy.h").read_text().partition("*/")
    assert code.startswith("\n#ifndef")
    for words in ('teacher: "worse"', '"gain": -2.5', 'action[0] "valve"', "$about pisrl_"):
        assert words in comment


@pytest.mark.skipif(not shutil.which(microcontroller.GCC), reason="needs the ARM compiler")
def test_it_links_for_a_cortex_m4_with_its_tables_in_flash(tmp_path):
    tables = export_c(read_policy(saved(tmp_path, policies()["slow deep"])), tmp_path / "policy.h")
    flash, static, stack = microcontroller.measure(tmp_path, [])
    assert tables < flash < tables + 12_000
    assert static + stack < 1500


def test_it_states_its_sample_time_and_takes_another_asinh(tmp_path):
    path = saved(tmp_path, policies()["unfenced"])
    main([str(path), "--c", str(tmp_path / "policy.h"), "dt=0.25"])
    header = (tmp_path / "policy.h").read_text()
    assert "Sample time: 0.25" in header and "PISRL_SAMPLE_TIME ((pisrl_real)0.25)" in header
    steps = np.random.default_rng(0).normal(size=(50, 3)), np.zeros((50, 2))
    usual, _ = run_in_c(tmp_path, *steps)
    assert run_in_c(tmp_path, *steps, ["-D__AVR__"])[0] == pytest.approx(usual)
    assert run_in_c(tmp_path, *steps, ["-DPISRL_ASINH(x)=(0*(x))"])[0] != pytest.approx(usual)


def test_infinite_action_bounds_compile(tmp_path):
    spec = replace(SPEC, action_low=(-math.inf, 0), action_high=(math.inf, 1))
    load_policy(saved(tmp_path, policies()["teacher"], spec)).export_c(tmp_path / "policy.h")
    assert run_in_c(tmp_path, [[0, 0, 0]], [[-1e9, 1e9]])[0].tolist() == [[-1e9, 1]]


@pytest.mark.parametrize("prefix", ["", "2nd", "a b", "a;", "a\n", "é", "_a"])
def test_a_prefix_must_be_a_name(prefix, tmp_path):
    with pytest.raises(PisrlError, match="cannot begin a name"):
        load_policy(saved(tmp_path, policies()["cases"])).export_c(tmp_path / "policy.h", prefix)


def test_a_huge_case_base_is_refused_with_its_size(tmp_path):
    cases = CaseBase(torch.ones(3), 2)
    cases.add(torch.zeros(450_000, 3), torch.zeros(1, 2))
    path = saved(tmp_path, Policy(Kind.CASES, cases, 1.0))
    with pytest.raises(SystemExit, match=r"450,000 cases, and would take 9\.0 MB"):
        main([str(path), "--c", str(tmp_path / "policy.h")])
    assert not (tmp_path / "policy.h").exists()
