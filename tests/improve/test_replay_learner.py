"""`pisrl_plus` with its replay update, on small systems that each stand for a kind of trouble."""

import random
import signal
from contextlib import suppress

import gymnasium as gym
import numpy as np
import pytest

from pisrl_torch import Config, GymDomain, PlusOptions, load_policy, make_domain, train
from pisrl_torch.guard.history import StateHistory
from pisrl_torch.improve.caution import Caution
from pisrl_torch.improve.choice import first_update
from pisrl_torch.improve.settings import DEFAULTS
from pisrl_torch.plants.base import Defaults, Spec
from pisrl_torch.storage.run_folder import RunFolder
from tests.learning.learner_kit import Outcome, episode, plus_with
from tests.small_jobs import in_round, results

REPLAY = PlusOptions(update="replay", quick=True)


class Slide(gym.Env):
    """The action pushes a point along a line, and being off zero costs."""

    def __init__(self, low=-1.0, high=1.0, lag=0):
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
        self.action_space = gym.spaces.Box(low, high, (1,), np.float32)
        self.lag, self.applied = lag, []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position, self.pipe = self.start(), [0.0] * self.lag
        return np.array([self.position]), {}

    def start(self):
        return self.np_random.uniform(-1, 1)

    def step(self, action):
        self.applied.append(float(action[0]))
        self.pipe.append(float(action[0]))
        self.position += 0.2 * self.pipe.pop(0) + self.np_random.normal(0, 0.01)
        return np.array([self.position]), *self.outcome(), False, {}

    def outcome(self):
        return -(self.position**2), False


class Cliff(Slide):
    """The further the better, until the drop at 1. Every step costs, so an early end would pay."""

    def start(self):
        return self.np_random.uniform(0.4, 0.6)

    def outcome(self):
        return self.position - 5, self.position > 1


def timid(observation):
    return -0.2 * observation


def to_the_middle(observation):
    return 0.5 - observation


def learn(folder, make=Slide, teacher=timid, domain=None, inputs=None, **settings):
    settings = {"algorithm": REPLAY, "runs": 1, "steps": 3500} | settings
    system = GymDomain(entry_point=make, teacher=teacher, max_steps=20, **domain or {})
    return train(system, Config(progress=False, pictures=False, **settings), folder, **inputs or {})


@pytest.mark.parametrize("make", [lambda: Slide(-np.inf, np.inf), lambda: Slide(lag=2)])
def test_a_gain_is_proven_from_few_steps_despite_delay_or_no_bounds(make, tmp_path):
    verdict = learn(tmp_path, make).summary.runs[0].verdict
    assert verdict.outcome == "better"
    assert verdict.gain > 0.2 * abs(verdict.teacher_return)
    assert verdict.correction_largest[0] < 10


def test_a_limit_that_was_met_is_kept_at_a_distance(tmp_path):
    result = learn(tmp_path, Cliff, to_the_middle, steps=6000, sigma=0.12)
    run = result.summary.runs[0]
    assert 1 <= result.summary.failures <= 2
    assert run.details["limits"] == [[0, "high", pytest.approx(1, abs=0.05)]]
    assert run.verdict.outcome == "better"
    # A margin may shrink to a fifth, which is 0.024 here.
    assert load_policy(result.folder).assess(np.array([0.98])).risk == 1


def test_a_limit_that_was_named_is_never_met(tmp_path):
    limit = {"limits": {0: [None, 1]}}
    result = learn(tmp_path, Cliff, to_the_middle, limit, steps=6000, sigma=0.12)
    assert result.summary.failures == 0
    assert result.summary.runs[0].verdict.outcome == "better"


def test_the_distance_to_the_nearer_of_two_walls_is_foreseen():
    times = np.arange(2000) / 10
    position, speed = np.sin(times) * np.sin(times / 7), np.zeros(2000)
    speed[1:] = np.diff(position)
    states = np.c_[position, speed, np.abs(position)]
    history = StateHistory(3)
    history.add(states)
    planes = history.piecewise_predictor(4, 1 / states.std(0), states[:, 2])
    outward, inward = ([[x, way * x / 6, 0.5, 1] for x in (-0.5, 0.5)] for way in (1, -1))
    assert (outward @ planes).max(1) == pytest.approx(0.8, abs=0.1)
    assert (inward @ planes).max(1) == pytest.approx(0.5, abs=0.08)


def test_failures_in_a_row_hand_the_system_back(tmp_path):
    class Touchy(Slide):
        def step(self, action):
            disturbed = abs(action[0] - timid(self.position)) > 1e-6
            return *super().step(action)[:2], disturbed, False, {}

    summary = learn(tmp_path, Touchy).summary
    table, most = RunFolder(tmp_path).episodes, DEFAULTS.caution.max_failure_streak
    in_a_row = table.failed[table.teacher_steps < table.steps].tolist()[-most - 1 :]
    assert in_a_row in ([True] * most, [False] + [True] * most)
    assert summary.failures <= most + 1  # a lone one in the first step passes for a hopeless start
    assert summary.runs[0].verdict.handed_back
    assert any("in a row failed" in note for note in summary.notes)


def test_a_small_steady_dose_is_not_raised_by_clipped_noise(tmp_path):
    def dosing(observation):
        return np.array([10.0 if observation[0] < -0.9 else 0.01])

    pump = Slide(0.0, 30.0)
    learn(tmp_path, lambda: pump, dosing, steps=700)
    steady = np.array([dose for dose in pump.applied if dose < 5])
    assert steady.std() > 0
    assert steady.mean() == pytest.approx(0.01, rel=0.1)
    assert steady.max() < 0.03


@pytest.mark.slow
def test_a_log_with_rewards_is_learned_from(tmp_path):
    states = np.linspace(-1, 1, 300)[:, None]
    policies = []
    for name, log in (("plain", ()), ("rewarded", (-(states[:, 0] ** 2), np.arange(300) // 20))):
        inputs = {"demos": (states, timid(states), *log)}
        result = learn(tmp_path / name, inputs=inputs, steps=None, episodes=55)
        policies.append(result.summary.runs[0].verdict.correction_rms)
    assert policies[0] != policies[1]


def test_a_policy_is_taken_up_where_it_was_left(tmp_path):
    first = learn(tmp_path / "first")
    second = learn(
        tmp_path / "second",
        inputs={"start_from": first.policy_files[0]},
        steps=1200,
        evaluation_episodes=20,
    )
    states = np.linspace(-0.5, 0.5, 9)[:, None]
    before, after = (load_policy(it.folder, timid)(states) for it in (first, second))
    assert np.abs(before - timid(states)).max() > 0.1
    np.testing.assert_allclose(after, before, atol=1e-4)


def test_a_run_depends_on_no_other_run_thread_or_resume(tmp_path):
    whole = learn(tmp_path / "whole", runs=2, threads=2, steps=2000)
    with in_round(70, lambda: signal.raise_signal(signal.SIGINT)), suppress(KeyboardInterrupt):
        learn(tmp_path / "broken", runs=2, threads=1, steps=2000)
    learn(tmp_path / "broken", runs=2, threads=1, steps=2000, inputs={"resume": True})
    assert results(tmp_path / "broken") == results(whole.folder)
    alone = RunFolder(learn(tmp_path / "alone", steps=2000).folder).episodes
    among = RunFolder(whole.folder).episodes
    assert alone.updates.sum() > 0
    assert alone.total_reward.tolist() == among.total_reward[among.run == 0].tolist()


def test_the_oldest_steps_make_room():
    system = GymDomain(entry_point=Slide, teacher=timid, max_steps=20)
    job = Outcome(system, REPLAY, learner=plus_with(replay={"buffer_size": 600}), steps=3500)
    assert job.learner.replay.buffer.size <= 600 < job.learner.replay.buffer.seen
    assert job.mean("evaluate") > 0.8 * job.mean("teacher")


@pytest.mark.parametrize(
    ("steps", "asked", "first"),
    [
        (None, "auto", "gradient"),
        (150_000, "auto", "rehearsal"),
        (10**7, "auto", "gradient"),
        (None, "replay", "replay"),
    ],
)
def test_compiled_domains_learn_on_policy_unless_steps_are_few(steps, asked, first):
    config, car = (
        Config(algorithm=PlusOptions(update=asked), steps=steps),
        make_domain("car_parking"),
    )
    assert first_update(config, car.defaults, None, car.spec) == first


@pytest.mark.parametrize(("asked", "first"), [("auto", "replay"), ("rehearsal", "rehearsal")])
def test_many_observed_values_select_replay_unless_rehearsal_was_asked_for(asked, first):
    config, spec = Config(algorithm=PlusOptions(update=asked)), Spec(41, (-1.0,), (1.0,), 9)
    assert first_update(config, Defaults(sigma=0.1, theta=0.5, eta=10), None, spec) == first


@pytest.mark.parametrize(("cases", "factor"), [([-1, -1], 1.0), ([0, -1], 0.25)])
def test_a_failure_costs_noise_only_if_the_learner_had_a_say(cases, factor):
    caution = Caution([episode([0, 1, 2])] * 2, DEFAULTS.caution)
    caution.judge(episode([0, 1, 9], cases=cases, failed=True), fenced=False, close=False)
    assert (caution.factor, caution.streak) == (factor, 1)


@pytest.mark.parametrize(("failures", "excused"), [(1, False), (25, True)])
def test_only_a_teacher_that_surely_fails_excuses_a_failure(failures, excused):
    fine, failed = (episode([0, 1, 2], cases=[0, 0], failed=it) for it in (False, True))
    caution = Caution([fine, *[failed] * failures], DEFAULTS.caution)
    for _ in range(3):
        caution.judge(fine, fenced=False, close=False)
    assert caution.judge(failed, fenced=False, close=False) == (0 if excused else 1)


@pytest.mark.parametrize(("start", "blame"), [(2.0, 1.0), (0.0, 0.0)])
def test_the_teachers_failure_from_where_the_correction_left_it_is_the_corrections(start, blame):
    caution = Caution([episode([0, 1, 2])] * 2, DEFAULTS.caution)
    caution.judge(episode([0, 1, 2], cases=[0, 0]), fenced=False, close=False)
    failure = episode([start, 5, 9], failed=True)
    assert caution.excuses(failure) == (not blame)
    assert caution.judge(failure, fenced=False, close=False) == blame


@pytest.mark.parametrize(("reward", "factor"), [(1.0, 1.0), (0.0, 0.25)])
def test_caution_after_a_failure_lifts_only_for_a_gain(reward, factor):
    caution = Caution([episode([0, 1, 2])] * 2, DEFAULTS.caution)
    caution.judge(episode([0, 1, 9], cases=[0, 0], failed=True), fenced=True, close=False)
    for _ in range(20):
        caution.judge(episode([0] * 501, rewards=[reward] * 500, cases=[0] * 500), False, False)
    assert caution.factor == factor


class Gusty(Slide):
    """Its rewards are mostly luck, which the seed decides, or else a generator of its own."""

    def __init__(self, seeded):
        super().__init__()
        self.luck, self.starts = None if seeded else random.Random(0), []

    def start(self):
        self.starts.append(super().start())
        return self.starts[-1]

    def outcome(self):
        return -(self.position**2) + 3 * (self.luck or self.np_random).uniform(-1, 1), False


@pytest.mark.parametrize("seeded", [True, False])
def test_a_pair_counts_as_correlated_only_if_its_seed_repeats_its_luck(seeded):
    plant = Gusty(seeded)
    system = GymDomain(entry_point=lambda: plant, teacher=timid, max_steps=20)
    settings = {"episodes": 100, "evaluation_episodes": 1, "denoise": False}
    pairs = Outcome(system, REPLAY, **settings).learner.replay.pairs
    assert sum(np.diff(plant.starts) == 0) >= 30
    assert pairs.correlation > 0.8 if seeded else pairs.correlation < 0.3
