import numpy as np
import pytest
import torch

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.gym.domain import GymDomain
from pisrl_torch.plants.teachers.checks import judge_teacher
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.policy.definition import Kind, Policy
from pisrl_torch.policy.plan import Plan
from tests.plants.toy_systems import Integrator, Scripted, follow, follow_batch, play


def with_teacher(teacher):
    return GymDomain(entry_point=Scripted, teacher=teacher, max_steps=4)


def summing_layer():
    layer = torch.nn.Linear(2, 1, bias=False)
    torch.nn.init.ones_(layer.weight)
    return layer


class BatchedIntegrator:
    def reset(self):
        self.total = 0.0

    def __call__(self, observations: torch.Tensor):
        self.total = self.total + observations[:, 1:]
        return self.total


@pytest.mark.parametrize(
    "teacher",
    [
        follow,
        lambda observation: float(observation.sum()),
        lambda observation: [observation.sum()],
        follow_batch,
        lambda observations: observations[:, :1] + observations[:, 1:],
        summing_layer(),
    ],
)
def test_each_kind_of_stateless_teacher_gives_the_same_actions(teacher):
    for episode in play(with_teacher(teacher), seeds=(1, 2, 3)):
        assert len(episode) == 4
        torch.testing.assert_close(episode.actions, episode.states.sum(1, keepdim=True))


@pytest.mark.parametrize("teacher", [Integrator, Integrator(), Integrator().act, BatchedIntegrator])
def test_each_run_has_its_own_teacher_which_is_reset(teacher):
    first, second = play(with_teacher(teacher), seeds=(1, 2), repeats=2)
    assert first.states[0, 1] != second.states[0, 1]
    for episode in (first, second):
        torch.testing.assert_close(episode.actions[:, 0], episode.states[:, 1].cumsum(0))


def test_an_integrator_is_right_when_it_takes_over():
    cases = CaseBase(torch.tensor([1.0, 0.0]), 1)
    cases.add(torch.tensor([[0.0, 0], [1, 0], [2, 0]]), torch.full((3, 1), -7.0))
    [episode] = play(with_teacher(Integrator), plan=Plan(Policy(Kind.CASES, cases, theta=0.5)))
    start = float(episode.states[0, 1])
    assert episode.actions[:, 0].tolist() == pytest.approx([-7, -7, -7, 4 * start])


@pytest.mark.parametrize("algorithm", ["PPO", "SAC", "TD3", "A2C"])
def test_a_stable_baselines_model_teaches_as_object_or_file(algorithm, tmp_path):
    sb3 = pytest.importorskip("stable_baselines3")
    small = {"buffer_size": 1} if algorithm in ("SAC", "TD3") else {}
    model = getattr(sb3, algorithm)(
        "MlpPolicy", Scripted(), policy_kwargs={"net_arch": [4]}, device="cpu", seed=0, **small
    )
    model.save(tmp_path / "model.zip")
    for teacher in (model, str(tmp_path / "model.zip")):
        [episode] = play(with_teacher(teacher))
        expected, _ = model.predict(episode.states.numpy(), deterministic=True)
        np.testing.assert_allclose(episode.actions, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("teacher", "message"),
    [
        (lambda o: np.zeros(3), r"action of shape \(3,\) at step 0 .* shape \(1,\)"),
        (lambda o: None, "gave None"),
        (lambda o: np.nan, "never give NaN"),
        (lambda o: 1 // 0, r"(?s)ZeroDivisionError.*test_gym_teachers.py, line"),
        (torch.nn.Linear(2, 3), r"shape \(1, 3\) for 1 observations"),
        (3, "is a int"),
        (None, "No teacher is given"),
        ("missing.zip", "not a Stable-Baselines3 model"),
    ],
)
def test_a_broken_teacher_is_refused_before_any_step(teacher, message):
    with pytest.raises(PisrlError, match=message):
        with_teacher(teacher)


def test_a_later_nan_is_placed_and_never_reaches_the_environment():
    log = []
    domain = GymDomain(
        entry_point=lambda: Scripted(log=log),
        teacher=lambda o: np.nan if o[0] == 2 else 0.0,
        max_steps=4,
    )
    with pytest.raises(PisrlError, match="at step 2 of run 0"):
        play(domain)
    assert len(log) == 2


def test_a_failing_teacher_is_reported_by_how_often_it_fails():
    assert judge_teacher([False] * 3, [9, 9, 9]) is None
    rare = judge_teacher([False, True, False], [9, 4, 9])
    assert "1 of 3 episodes, typically at step 4" in rare
    assert "domain.failure" not in rare
    assert "domain.failure" in judge_teacher([True, True, False], [3, 4, 9])
