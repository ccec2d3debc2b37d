import runpy
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import torch

from pisrl_torch import LiteralOptions, PisrlError, PisrlOptions, load_policy, make_domain, train
from pisrl_torch.config.recipe import Recipe
from pisrl_torch.extending import Pisrl, binary_risk, continuous_risk, saved_as
from pisrl_torch.jobs.commands.train import run
from pisrl_torch.learning.base import Demonstrations
from pisrl_torch.paper.risk import tabulate
from pisrl_torch.storage.claim import read_job
from pisrl_torch.storage.run_folder import RunFolder
from tests.learning.learner_kit import column, episode, setup_on_a_line, show
from tests.small_jobs import in_round, press_ctrl_c, results, train_car, words

SAMPLES = Path(__file__).parents[1] / "data" / "formats"
SQUARE = "def square(distance, failures):\n    return (distance / 2).clamp(max=1) ** 2\n"


def improving(**options):
    """One case at 0 with action 1, and theta 0.5."""
    demos = Demonstrations(column([0]), column([1]))
    options = PisrlOptions(critic=False, traces=False, step=1.0, **options)
    learner = Pisrl(setup_on_a_line(options, demos=demos, clone_episodes=0, value_episodes=1))
    show(learner, episode([0, 9], cases=[0]))
    return learner


def test_the_binary_function_needs_no_curve_and_is_the_printed_algorithms():
    assert tabulate("binary", 3) == (1, None)
    assert LiteralOptions().risk == PisrlOptions(risk=binary_risk).risk == "binary"


@pytest.mark.parametrize(("failures", "core"), [(0, 0.8), (1, 0.56), (50, 0.25)])
def test_the_continuous_function_leaves_well_known_states_to_the_policy(failures, core):
    risks = continuous_risk(torch.tensor([0, core - 1e-6, core + 0.01, 0.99, 1.2]), failures)
    assert risks[0] == risks[1] == 0 < risks[2] < risks[3] < risks[4] == 1


def test_a_failure_moves_the_curve_towards_the_cases():
    learner = improving()
    before = learner.policy()
    show(learner, episode([0, 9], cases=[0], failed=True))
    assert learner.policy().reach < before.reach
    assert learner.policy().risk.count_nonzero() > before.risk.count_nonzero()


def test_only_the_noise_that_was_applied_gets_credit():
    learner = improving()
    show(learner, episode([0.45, 9], rewards=[1], cases=[0], trust=torch.tensor([0.25])), [0.4])
    assert learner.cases.actions[0, 0] == pytest.approx(1.1)
    assert learner.batch.take().noise.item() == pytest.approx(1.0)  # in sigmas of 0.1


def test_a_state_beyond_theta_becomes_a_case_though_a_case_had_a_say():
    learner, played = improving(), episode([0.45, 0.55, 9], cases=[0, 0])
    show(learner, replace(played, distances=torch.tensor([0.45, 0.55])))
    assert learner.cases.states[:, 0].tolist() == pytest.approx([0, 0.55])


def test_a_users_function_serves_both_engines_a_resume_and_the_saved_policy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("own_risk.py").write_text(SQUARE)
    given = [*words(engine="torch", search="torch"), "algorithm.risk=own_risk.py:square"]
    with in_round(14, press_ctrl_c):
        assert run([*given, "hydra.run.dir=torch"]) == 130
    monkeypatch.chdir("torch")
    assert run(["resume=."]) == 0
    square = runpy.run_path("../own_risk.py")["square"]
    fused = train_car(tmp_path / "fused", algorithm=PisrlOptions(risk=square)).folder
    assert results(fused) == results(Path())
    policy, cases = load_policy(fused, run=0), RunFolder(fused).policy(0).policy.cases
    distance, risk, _ = policy.assess(cases.states + torch.tensor([0.2, -0.2, 0.1]))
    assert ((risk > 0.3) & (risk < 0.9)).any()
    np.testing.assert_allclose(risk, square(torch.tensor(distance / policy.theta), 0), atol=1e-4)


@pytest.mark.parametrize(
    ("risk", "message"),
    [
        ("smooth", "Choose from: continuous, binary, file.py:name"),
        ("missing.py:risk", "there is no file"),
        (lambda distance: distance, r"called with \(distances, failures\), raised TypeError"),
        (lambda distance, failures: distance, "from 0 to 1"),
        (lambda distance, failures: 0.5, "for each distance"),
        (lambda distance, failures: distance / distance, "NaN"),
        (lambda distance, failures: distance >= 0, "only the teacher"),
    ],
)
def test_a_bad_function_is_refused_before_any_episode(risk, message, tmp_path):
    with pytest.raises(PisrlError, match=message):
        train_car(tmp_path / "job", algorithm=PisrlOptions(risk=risk))
    assert not (tmp_path / "job").exists()


def test_a_job_stopped_before_there_was_a_choice_keeps_the_binary_function(tmp_path):
    job = RunFolder(shutil.copytree(SAMPLES / "checkpoint_2/stopped/pisrl", tmp_path / "job"))
    assert run([f"resume={job.path}"]) == 0
    recipe = Recipe.from_settings(read_job(job.path))
    assert recipe.config.algorithm == PisrlOptions(risk="binary", focus=False, linear_steps=False)
    # The program that began the job names none of these options.
    config = replace(recipe.config, algorithm=PisrlOptions(), episodes=13)
    train(make_domain("car_parking"), config, job.path, resume=True)
    assert job.summary.config == read_job(job.path)
    assert job.summary.config["algorithm"] == recipe.settings()["algorithm"]
    assert job.summary.runs[0].details["risk"] == "binary"
    assert (job.policy(0).policy.fade, job.policy(0).policy.risk) == (1, None)


def test_the_sample_with_a_risk_curve_acts_as_when_it_was_written():
    policy = load_policy(SAMPLES / "policy_risk_curve.safetensors")  # one case at 0, with action 1
    decision = policy.act(np.array([[0.39], [0.5], [0.61]]), np.zeros((3, 1)))
    assert decision.action[:, 0] == pytest.approx([1, 0.5, 0], abs=1e-5)


@saved_as("counting_pisrl", "seen")
class Counting(Pisrl):
    seen = 0

    def improve(self, plan, episode, rng):
        self.seen += 1
        return super().improve(plan, episode, rng)

    def details(self):
        return {"seen": self.seen}


@dataclass(frozen=True, kw_only=True)
class CountingOptions(PisrlOptions):
    name = "counting"
    learner = Counting


def test_a_subclass_of_pisrl_gets_each_episode_and_learns_alike(tmp_path):
    own = train_car(tmp_path / "own", runs=1, algorithm=CountingOptions())
    plain = train_car(tmp_path / "plain", runs=1)
    assert own.summary.runs[0].details["seen"] == 12
    assert results(own.folder)["episodes.csv"] == results(plain.folder)["episodes.csv"]
