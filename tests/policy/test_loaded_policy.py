import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

from examples import pendulum
from pisrl_torch.config.training import Config
from pisrl_torch.deploy.loaded import TeacherNeeded, load_policy
from pisrl_torch.engines.choice import make_engine
from pisrl_torch.errors import PisrlError
from pisrl_torch.paper.domains import make_domain
from pisrl_torch.plants.base import Spec
from pisrl_torch.plants.gym.domain import GymDomain
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.policy.definition import TEACHER, Bounds, Kind, Policy
from pisrl_torch.policy.plan import Plan, Request
from tests.policy.sample_policies import policies, saved

pytestmark = pytest.mark.filterwarnings("ignore:.*no known space")

FAR = [3.0, 2.0, 0.0]
ONE_ACTION = Spec(3, (-9.0,), (9.0,), 5)


class Integrator:
    def reset(self):
        self.total = 0.0

    def act(self, observation):
        self.total += 0.1 * observation[1]
        return self.total


@pytest.fixture
def one_case(tmp_path):
    """Known within 1 of the origin, where the second value counts double."""

    def load(teacher=None, **origin):
        cases = CaseBase(torch.tensor([1.0, 2.0, 1.0]), 1)
        cases.add(torch.zeros(1, 3), torch.tensor([[9.0]]))
        policy, spec = Policy(Kind.CASES, cases, 1.0), Spec(3, (-1.0,), (4.0,), 5)
        return load_policy(saved(tmp_path, policy, spec, **origin), teacher)

    return load


def play(domain, policy):
    return make_engine(domain, Config()).play([Request(0, 3, Plan(policy))])[0]


@pytest.mark.parametrize("teacher", [pendulum.act, Integrator])
@pytest.mark.parametrize("name", policies())
def test_it_repeats_an_episodes_actions_exactly(name, teacher, tmp_path):
    domain, policy = GymDomain("Pendulum-v1", teacher, max_steps=60), policies(actions=1)[name]
    episode = play(domain, policy)
    loaded = load_policy(saved(tmp_path, policy, domain.spec), teacher)
    for _ in range(2):
        loaded.reset()
        np.testing.assert_array_equal([loaded(s) for s in episode.states.numpy()], episode.actions)
    if policy.watch or (policy.bounds and policy.bounds.has_rate):
        return
    batch = loaded.act(episode.states, episode.teacher_actions)
    np.testing.assert_array_equal(batch.action, episode.actions)
    np.testing.assert_array_equal(batch.risk, 1 - episode.trust)


def test_it_repeats_the_fused_engine_with_a_built_in_teacher(tmp_path):
    domain = make_domain("helicopter")
    watched, cases = play(domain, TEACHER), CaseBase(torch.ones(12), 4)
    cases.add(watched.states[::2], watched.actions[::2])
    policy = Policy(Kind.CASES, cases, 0.3)
    episode = play(domain, policy)
    assert 0 < episode.teacher_steps < len(episode)
    loaded = load_policy(saved(tmp_path, policy, domain.spec), domain)
    for each in (loaded, pickle.loads(pickle.dumps(loaded))):
        np.testing.assert_array_equal(each(episode.states), episode.actions)


def test_it_scales_clips_and_tells_who_acted(one_case):
    policy = one_case(lambda observation: -7.0)
    action, *rest = policy.act([0, 0.25, 0])
    assert (action.tolist(), rest) == ([4], [0.5, 0, "policy"])
    decision = policy.act([[0, 0, 0], [0, 0.5, 0], FAR])
    assert decision.action.tolist() == [[4], [-1], [-1]]
    assert decision.distance.tolist() == [0, 1, 5]
    assert decision.actor.tolist() == ["policy", "teacher", "teacher"]
    assert policy(np.empty((0, 3))).shape == (0, 1)


def test_without_a_teacher_it_never_guesses(one_case):
    policy = one_case()
    assert policy([0, 0, 0]).tolist() == [4]
    assert policy.assess(FAR) == (5, 1, True)
    with pytest.raises(TeacherNeeded, match="Observation 1 is unknown: it lies 5 from"):
        policy([[0, 0, 0], FAR])
    assert policy(FAR, teacher_action=0.5).tolist() == [0.5]


def test_a_correction_needs_the_teacher_even_on_a_case(tmp_path):
    correction = policies()["correction"]
    policy, states = load_policy(saved(tmp_path, correction)), correction.cases.states
    assert set(policy.act(states, np.zeros((120, 2))).actor) == {"policy", "both", "teacher"}
    with pytest.raises(TeacherNeeded, match="corrects the teacher's action"):
        policy(states[correction.cases.dangers.argmin()])


@pytest.mark.parametrize("name", ["network", "unguarded"])
def test_a_policy_without_a_known_space_says_so(name, tmp_path):
    with pytest.warns(UserWarning, match="no known space"):
        load_policy(saved(tmp_path, policies()[name]))


def test_it_acts_in_the_environments_own_shapes(one_case):
    layout = {"observation": [[["a"], []], [["b", "c"], [2, 1]]], "action": [1, 1]}
    policy = one_case(lambda observation: observation["b"]["c"][0, 0], layout=layout)
    assert policy({"b": {"c": [[2], [0]]}, "a": 3}).tolist() == [[2]]
    assert policy(FAR).tolist() == [[2]]
    batch = {"a": [0, 3], "b": {"c": [[[0], [0]], [[2], [0]]]}}
    assert policy(batch).tolist() == [[[4]], [[2]]]
    with pytest.raises(PisrlError, match=r"'b.c': \(2, 1\)}.* the keys \['a'\]"):
        policy({"a": 3})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 0],), r"shape \(3,\).* shape \(2,\)"),
        ((np.zeros((2, 2, 3)),), r"shape \(2, 2, 3\)"),
        (({"a": 0},), "An observation must be an array of numbers"),
        (([0, np.nan, 0],), "nan as value 1"),
        ((FAR, [0, 0]), r"Give it as \(1,\)"),
        ((FAR, np.inf), "teacher_action has inf"),
    ],
)
def test_bad_input_gives_no_action(one_case, arguments, message):
    with pytest.raises(PisrlError, match=message):
        one_case()(*arguments)


def test_a_teachers_state_is_never_mixed_between_batches(one_case):
    policy = one_case(Integrator)
    policy([FAR, FAR])
    with pytest.raises(PisrlError, match=r"Call reset\(\)"):
        policy(FAR)


def test_a_rate_bound_is_remembered_for_each_row_until_a_reset(tmp_path):
    cases = CaseBase(torch.ones(3), 1)
    cases.add(torch.zeros(1, 3), torch.tensor([[9.0]]))
    slow = Policy(Kind.CASES, cases, 1.0, bounds=Bounds((3.0,), (1.0,)))
    policy = load_policy(saved(tmp_path, slow, Spec(3, (-9.0,), (9.0,), 5)))
    near, taught = [0, 0, 0], [[0], [0]]
    with pytest.raises(TeacherNeeded, match="bounded"):
        policy(near)
    assert policy([near, FAR], taught).tolist() == [[1], [0]]
    assert policy.assess(near).needs_teacher
    assert policy([near, near], taught).tolist() == [[2], [1]]
    decision = policy.act([FAR, FAR], taught)
    assert (decision.action.tolist(), decision.actor.tolist()) == ([[1], [0]], ["both", "teacher"])
    with pytest.raises(PisrlError, match=r"Call reset\(\)"):
        policy(near, 0)
    policy.reset()
    assert policy(near, 0).tolist() == [1]


def test_a_pickled_policy_goes_on_from_the_same_step(tmp_path):
    policy = load_policy(saved(tmp_path, policies(1)["slow network"], ONE_ACTION), Integrator)
    policy(FAR)
    twin = pickle.loads(pickle.dumps(policy))
    assert twin(FAR) == policy(FAR)
    twin.reset()
    assert twin(FAR) != policy(FAR)


def test_another_process_finds_a_teacher_that_was_named(tmp_path, monkeypatch):
    (tmp_path / "counting_pid.py").write_text(
        "class Pid:\n n = 0\n def act(self, seen):\n  self.n += 1\n  return self.n\n"
    )
    monkeypatch.chdir(tmp_path)
    policy = load_policy(saved(tmp_path, TEACHER, ONE_ACTION), "counting_pid.py:Pid")
    policy(FAR)
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)([0, 0, 0]))"
    answer = subprocess.check_output(
        [sys.executable, "-c", code], input=pickle.dumps(policy), cwd=Path(__file__).parents[2]
    )
    assert answer.strip() == b"[2.]"


def test_info_reaches_the_policy_and_its_teacher(tmp_path):
    def teacher(observation, info):
        return info["advice"]

    layout = {"observation": [[[], [2]]], "action": [1], "info": [["wind", 1, None]]}
    cases = CaseBase(torch.ones(3), 1)
    cases.add(torch.zeros(1, 3), torch.tensor([[9.0]]))
    path = saved(tmp_path, Policy(Kind.CASES, cases, 1.0), ONE_ACTION, layout=layout)
    policy = load_policy(path, teacher)
    assert policy.assess([0, 0], {"wind": 4}).distance == 4
    infos = [{"wind": 0, "advice": 2}, {"wind": 4, "advice": 3}]
    assert policy([[0, 0], [0, 0]], info=infos).tolist() == [[9], [3]]


def test_only_a_policy_that_was_judged_worse_warns(one_case, tmp_path):
    with pytest.warns(UserWarning, match="judged worse"):
        assert one_case(verdict={"outcome": "worse", "gain": -3}).verdict["gain"] == -3
    with warnings.catch_warnings(action="error"):
        assert one_case(verdict={"outcome": "better"}).verdict == {"outcome": "better"}
        assert one_case().verdict is None
        load_policy(saved(tmp_path, TEACHER, verdict={"outcome": "worse", "handed_back": True}))


def test_a_pickle_or_a_damaged_file_is_refused(tmp_path):
    path = saved(tmp_path, policies()["cases"])
    path.write_bytes(path.read_bytes()[:-1] + b"\x55")
    torch.save({"weights": torch.ones(1)}, tmp_path / "pickled.pt")
    for wrong in (path, tmp_path / "pickled.pt"):
        with pytest.raises(PisrlError, match="damaged, or is not"):
            load_policy(wrong)
    with pytest.raises(PisrlError, match="no policy of run 3"):
        load_policy(tmp_path, run=3)
