"""Each rival learns, on problems whose answer is known, and does so on both engines."""

import numpy as np
import pytest
import torch

import pisrl_torch
from pisrl_torch.config.algorithms import EvolutionaryOptions, Ib1Options, RiskSensitiveOptions
from pisrl_torch.config.training import Config
from pisrl_torch.core.seeding import generator
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.training.trainer import Trainer
from pisrl_torch.learning.base import Demonstrations
from pisrl_torch.paper.domains import make_domain
from pisrl_torch.paper.rivals.imitation import imitate
from pisrl_torch.paper.rivals.risk_sensitive import weighted_criterion
from pisrl_torch.plants.base import BatchedEnv, Defaults, Domain, Spec, Transition
from pisrl_torch.storage.run_folder import RunFolder

RIVALS = [Ib1Options(), EvolutionaryOptions(), RiskSensitiveOptions()]
BRIEF = {"teacher_episodes": 4, "clone_episodes": 3, "value_episodes": 2, "evaluation_episodes": 2}
each_rival = pytest.mark.parametrize("options", RIVALS, ids=lambda options: options.name)


class Ledge(Domain, BatchedEnv):
    """Three steps. Each pays 1 + its action, and an action beyond `edge` is a failure."""

    name = "ledge"
    spec = Spec(1, (-1.0,), (1.0,), 3)
    defaults = Defaults(sigma=0.1, theta=0.5, eta=10)

    def __init__(self, edge=2.0, teacher_actions=(-0.2, 0.0, 0.2)):
        self.edge, self.teacher_actions = edge, torch.tensor(teacher_actions)

    def make_env(self, device):
        return self

    def reset(self, runs, seeds):
        self.time = torch.zeros(len(runs), 1)
        return self.time

    def teach(self, observation):
        return self.teacher_actions[observation.long()]

    def step(self, action, alive):
        self.time = self.time + 1
        return Transition(
            self.time, 1 + action[:, 0], action[:, 0] > self.edge, self.time[:, 0] > 2
        )


def learn(domain, options, episodes, demos=None, start=None, **settings):
    config = Config(algorithm=options, episodes=episodes, **{"runs": 1, **BRIEF, **settings})
    with Trainer(domain, config, demos, start) as trainer:
        return trainer.finish(), trainer.runs[0].policy()


def returns(rows, phase):
    return np.array([row.total_reward for row in rows if row.phase == phase])


def test_ib1_stores_every_case_and_never_asks_the_teacher():
    rows, policy = learn(make_domain("car_parking"), Ib1Options(), 20, teacher_episodes=20)
    assert len(policy.cases) == sum(row.steps for row in rows[:20])
    own = [row for row in rows if row.phase != "teacher"]
    assert not any(row.teacher_steps or row.failed for row in own)
    assert returns(rows, "improve").mean() == pytest.approx(4.7, abs=0.5)


def test_ib1_has_no_fallback_where_the_teacher_is_needed():
    rows, _ = learn(make_domain("helicopter"), Ib1Options(), 0, teacher_episodes=2)
    assert {(row.phase, row.failed) for row in rows} == {("teacher", False), ("evaluate", True)}


def test_ib1_adds_demonstrations():
    demos = Demonstrations(torch.tensor([[7.0]]), torch.tensor([[0.5]]))
    _, policy = learn(Ledge(), Ib1Options(), 0, demos)
    assert policy.cases.actions[policy.cases.states == 7].tolist() == [0.5]


def test_imitation_matches_a_linear_teacher_far_outside_the_data():
    states, gains = torch.randn(300, 3, generator=torch.manual_seed(0)), torch.eye(3)[:, :2] + 0.5
    network = imitate(states, states @ gains + 1, 8, generator(0))
    torch.testing.assert_close(network(20 * states), 20 * states @ gains + 1, atol=0.01, rtol=0)


def test_imitation_bends_where_the_teacher_does():
    states = torch.linspace(-2, 2, 200)[:, None]
    network = imitate(states, states.abs(), 8, generator(0))
    assert (network(states) - states.abs()).abs().mean() < 0.03  # a line is off by 0.5


def test_evolution_starts_at_the_teacher_and_climbs():
    rows, _ = learn(Ledge(), EvolutionaryOptions(), 300)
    assert returns(rows, "improve")[0] == pytest.approx(3, abs=0.01)
    assert returns(rows, "evaluate").mean() > 4.5  # of 6


def test_evolution_improves_the_pole():
    rows, _ = learn(make_domain("pole_balancing"), EvolutionaryOptions(), 150)
    assert returns(rows, "evaluate").mean() > returns(rows, "teacher").mean() + 350  # of 700


def test_evolution_retreats_from_failures():
    def failures(retreat):
        rows, _ = learn(make_domain("car_parking"), EvolutionaryOptions(retreat=retreat), 400)
        return sum(row.failed for row in rows)

    assert failures(0.6) < failures(1.0) / 2


def test_equation_7():
    values, risks = torch.tensor([10.0, 4.0]), torch.tensor([0.5, 0.0])
    assert weighted_criterion(values, risks, 0.0).tolist() == [-0.5, 0.0]
    assert weighted_criterion(values, risks, 0.5).tolist() == [4.5, 2.0]


def test_risk_sensitive_climbs_the_value():
    rows, _ = learn(Ledge(), RiskSensitiveOptions(), 300)
    assert returns(rows, "evaluate").mean() > 4.5  # from 3, of 6


def test_xi_trades_return_for_safety():
    def outcome(xi):
        domain = Ledge(
            edge=0.25, teacher_actions=(-0.9, -0.9, 0.2)
        )  # only the last step is near the edge
        rows, policy = learn(domain, RiskSensitiveOptions(xi=xi), 150)
        late = [row for row in rows if row.phase == "improve"][-50:]
        return np.mean([row.failed for row in late]), returns(late, "improve").mean(), policy

    (few, poor, _), (many, rich, greedy) = outcome(0.0), outcome(100.0)
    assert few < 0.1  # the clone fails in 31% of its episodes
    assert many > 0.7
    assert rich > poor + 0.5
    assert greedy.cases["risks"].min() > 0.5  # it knows, and takes the risk


@each_rival
def test_the_engines_agree(options):
    domain = make_domain("car_parking")
    fused, stepped = (
        learn(domain, options, 6, runs=2, engine=engine)[0] for engine in ("fused", "torch")
    )
    assert [row.steps for row in fused] == [row.steps for row in stepped]
    for phase in ("improve", "evaluate"):
        np.testing.assert_allclose(returns(fused, phase), returns(stepped, phase), atol=1e-3)


@each_rival
def test_an_extended_job_equals_an_unbroken_one(options, tmp_path):
    def job(folder, episodes):
        config = Config(algorithm=options, runs=1, episodes=episodes, pictures=False, **BRIEF)
        pisrl_torch.train(make_domain("car_parking"), config, tmp_path / folder, resume=True)
        return RunFolder(tmp_path / folder).episodes.of_phase("improve").total_reward.tolist()

    job("broken", 7)
    assert job("broken", 20) == job("whole", 20)


@each_rival
def test_a_rival_goes_on_from_its_own_policy(options):
    before, policy = learn(Ledge(), options, 30)
    after, _ = learn(Ledge(), options, 0, start=policy)
    assert returns(after, "evaluate") == pytest.approx(returns(before, "evaluate"))


def test_a_policy_of_another_kind_is_refused():
    (_, cases), (_, network) = (learn(Ledge(), options, 0) for options in RIVALS[:2])
    with pytest.raises(PisrlError, match="only from a network"):
        learn(Ledge(), EvolutionaryOptions(), 0, start=cases)
    with pytest.raises(PisrlError, match="cases hold its actions"):
        learn(Ledge(), Ib1Options(), 0, start=network)


@pytest.mark.parametrize(
    ("options", "key", "value"),
    [
        (EvolutionaryOptions, "population", 1),
        (EvolutionaryOptions, "mutated_share", 0),
        (EvolutionaryOptions, "retreat", 1.5),
        (RiskSensitiveOptions, "xi", -1),
        (RiskSensitiveOptions, "trace", 2),
    ],
)
def test_a_bad_option_is_named(options, key, value):
    with pytest.raises(PisrlError, match=f"algorithm.{key}="):
        options(**{key: value})
