import pickle
from pathlib import Path

import gymnasium
import numpy as np
import pytest

from benchmarks.field.systems.process_loops import DelayedLag
from pisrl_torch import (
    Config,
    GymDomain,
    LiveJob,
    PisrlError,
    PlusOptions,
    RetuneOptions,
    load_policy,
    train,
)
from pisrl_torch.core.tensor_file import read_container, write_container
from pisrl_torch.jobs.training import job as jobs
from pisrl_torch.jobs.training.trainer import Trainer
from pisrl_torch.plants.pid import Pid
from pisrl_torch.policy.definition import Kind
from pisrl_torch.report.page import write_report
from pisrl_torch.storage.checkpoint import read_checkpoint
from pisrl_torch.storage.run_folder import RunFolder
from tests.retune.kit import NAMES, PID, QUIET, STEPS, Heater, Pi, heater, play, retuned


def sheet_of(result):
    return result.summary.runs[0].details["sheet"]


def teacher():
    return Pid(heater().tunable).act


def test_a_pid_gets_feedforward_a_true_model_and_margins_within_the_bounds(pid_job):
    verdict, sheet = pid_job.summary.runs[0].verdict, sheet_of(pid_job)
    assert verdict.outcome == "better" and verdict.mean_return > 0.1 * verdict.teacher_return
    valve, inlet = sheet["model"]
    assert (valve["gain"], *valve["lags"], valve["delay"]) == pytest.approx((0.5, 16, 6), rel=0.1)
    assert (inlet["input"], inlet["delay"]) == ("inlet", pytest.approx(14, rel=0.1))
    assert sheet["feedforward"][0]["gain"] == pytest.approx(-2, rel=0.1)
    before, after = (sheet["loops"][0][key] for key in ("before", "after"))
    assert (before["Kc"], before["Ti"]) == (0.4, 40)
    assert before["sensitivity_peak"] < after["sensitivity_peak"] <= 1.8
    assert verdict.travel[0] < 1.1 * sheet["travel_bound"]


def test_the_closing_table_and_the_report_give_the_control_figures(pid_job, tmp_path):
    assert not write_report([RunFolder(pid_job.folder)], tmp_path)
    for text in (str(pid_job), (tmp_path / "report.html").read_text()):
        for words in ("integrated error -9", "peak deviation", "settling time", "Valve reversals"):
            assert words in text
        assert all(it in text for it in ("ISA Ti", "delay margin", "Feedforward from inlet"))


def test_the_users_bounds_hold_and_a_block_that_is_forbidden_is_left_out(tmp_path):
    options = {"max_sensitivity": 1.25, "max_travel": 1.5, "feedforward": False}
    result = retuned(heater(), tmp_path, options=options)
    sheet = sheet_of(result)
    assert not sheet["feedforward"] and sheet["loops"][0]["after"]["sensitivity_peak"] <= 1.25
    assert result.summary.runs[0].verdict.travel[0] < 1.6


def test_excitation_and_gains_keep_max_correction_and_its_rate():
    domain = heater()
    bounds = {"max_correction": 2.0, "max_correction_rate": 1.0}
    with Trainer(
        domain, Config(algorithm=RetuneOptions(), steps=15 * STEPS, **QUIET, **bounds)
    ) as it:
        largest = 0.0
        while it.advance():
            correction = (it.latest.actions - it.latest.teacher_actions).numpy()
            largest = max(largest, abs(correction).max())
            assert abs(np.diff(correction, axis=0, prepend=0)).max() <= 1.0001
        assert largest == pytest.approx(2, abs=1e-4) and it.runs[0].verdict(it.task).gain > 0


def test_the_wave_pauses_before_a_named_limit():
    domain = heater(kwargs={"gain": 2.0, "load": 0.0}, limits={"temp": (57.5, 62.5)})
    with Trainer(domain, Config(algorithm=RetuneOptions(), teacher_episodes=2, **QUIET)) as it:
        *_, (wave,) = (it.advance() for _ in range(3))
    assert wave.phase == "improve" and 0 < wave.teacher_steps < STEPS and not wave.failed


class Bare(Heater):
    """It pays nothing, its valve has no bounds, and its measurement is in `info`."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,))
    action_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,))

    def reset(self, **keys):
        seen, _ = super().reset(**keys)
        return seen[1:], {"temp": seen[0]}

    def step(self, action):
        assert abs(action[0] - 50) < 200
        seen, *_ = super().step(action)
        return seen[1:], 0.0, False, False, {"temp": seen[0]}


def test_without_a_reward_or_bounds_the_error_is_tuned_and_judged(tmp_path):
    domain = heater(entry_point=Bare, observation_names=NAMES[1:], observe_info=["temp"])
    result = retuned(domain, tmp_path, options={"feedforward": False})
    assert result.deploy == 0 and "Every reward is 0" in str(result)


class Echoing(Heater):
    """The valve acts by three ways with different dead times, which no lag or two can follow."""

    def reset(self, **keys):
        start = super().reset(**keys)
        ways = DelayedLag(0.5, 1, 1), DelayedLag(-0.6, 1, 7), DelayedLag(0.6, 1, 13)
        self.valve = lambda push: sum(way(push) for way in ways)
        return start


def test_gains_are_searched_where_the_linear_model_fails_its_check(tmp_path, monkeypatch):
    monkeypatch.setattr("pisrl_torch.retune.modelling.MAX_WAVES", 2)
    monkeypatch.setattr("pisrl_torch.retune.identification.MAX_MISMATCH", 0.2)
    domain = heater(entry_point=Echoing, kwargs={"load": 0.1})
    details = retuned(domain, tmp_path, 13).summary.runs[0].details
    assert details["method"] == "search" and "the linear model missed" in details["note"]


def test_a_loaded_pid_needs_no_teacher_and_acts_as_in_its_trial(pid_job):
    policy, trial = load_policy(pid_job.folder), RunFolder(pid_job.folder).replay("final")
    first = [policy(row) for row in trial.states[:30].numpy()]
    policy = pickle.loads(pickle.dumps(policy))
    rest = [policy(row) for row in trial.states[30:].numpy()]
    assert np.array_equal(first + rest, trial.actions.numpy())


def test_it_takes_over_and_comes_back_from_a_hand_over_without_a_bump(pid_job):
    policy, far = load_policy(pid_job.folder), [55.0, 60, 20]
    assert policy(far) > 52
    policy.reset(action=[37.0])
    assert policy(far) == pytest.approx(37)
    assert policy.act(far, [20.0], hand_over=True).reason == "asked"
    assert policy(far) == pytest.approx(20)
    lost = policy.act([np.nan, 60, 20], hand_over=True)
    assert (lost.action, lost.reason) == (pytest.approx(20), "lost_reading")


@pytest.mark.parametrize("change", [{}, {"gain": 2.5}, {"delay": 16.0}])
def test_the_old_gains_return_if_the_plant_changes(pid_job, change):
    policy, reasons = load_policy(pid_job.folder), []

    def act(observation):
        reasons.append((decision := policy.act(observation)).reason)
        return decision.action

    own, taught = (play(it, Heater(**change), steps=1000)[2] for it in (act, teacher()))
    assert ("plant_changed" in reasons) == bool(change)
    assert own > (1.3 if change else 0.1) * taught


def test_a_stored_policy_acts_as_it_did():
    policy = load_policy(Path(__file__).parents[1] / "data/formats/policy_retuned.safetensors")
    assert play(policy)[2] == pytest.approx(-0.45577, rel=1e-3)


def test_the_expected_return_of_the_loads_does_not_depend_on_who_plays(pid_job):
    folder = RunFolder(pid_job.folder)
    learner = read_checkpoint(folder, pid_job.summary.config).runs[0].learner
    taught, own = folder.replay("teacher"), folder.replay("final")
    assert learner.luck(taught) == learner.luck(own)
    assert learner.luck(own) == pytest.approx((taught.total_reward + own.total_reward) / 2, rel=0.1)


def test_code_gets_better_attributes_which_loading_sets(code_job):
    assert code_job.summary.runs[0].verdict.outcome == "better"
    assert code_job.summary.runs[0].verdict.travel[0] < 3.3
    assert Pi.gains == {"p": 0.4, "i": 0.01}
    own, trial = Pi(), RunFolder(code_job.folder).replay("final")
    policy = load_policy(code_job.folder, teacher=own)
    assert list(own.gains.values()) == [it["after"] for it in sheet_of(code_job)["attributes"]]
    assert np.array_equal([policy(row) for row in trial.states.numpy()], trial.actions.numpy())
    with pytest.raises(PisrlError, match="teacher="):
        load_policy(code_job.folder)([60, 60, 20])


class Cart(gymnasium.Env):
    """Speed is paid, and one of 2.5 is a failure."""

    observation_space = action_space = gymnasium.spaces.Box(-9.0, 9.0, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.speed = self.np_random.uniform(0, 0.2)
        return np.float32([self.speed]), {}

    def step(self, action):
        self.speed += 0.1 * float(action[0])
        return np.float32([self.speed]), self.speed, self.speed > 2.5, False, {}


class Cruise:
    speed = 1.0

    def act(self, observation):
        return self.speed - observation


@pytest.mark.parametrize(("limits", "most_failures"), [(None, 1), ({"0": (None, 2.5)}, 0)])
def test_the_search_approaches_a_limit_and_meets_an_unnamed_one_once(
    tmp_path, limits, most_failures
):
    domain = GymDomain(None, Cruise, entry_point=Cart, max_steps=40, gains=["speed"], limits=limits)
    result = retuned(domain, tmp_path, 30)
    assert result.summary.failures <= most_failures and result.deploy == 0
    assert 2.0 < sheet_of(result)["attributes"][0]["after"] < 2.55


@pytest.mark.parametrize("kind", ["pid", "code"])
def test_a_job_that_is_stopped_goes_on_to_the_same_result(kind, request, tmp_path, monkeypatch):
    whole = request.getfixturevalue(f"{kind}_job")
    keys = {} if kind == "pid" else {"teacher": Pi, "gains": ["gains.p", "gains.i"]}
    add_round, episodes = jobs.Job.add_round, whole.summary.config["steps"] // STEPS

    def stopping(job, rows, *rest):
        add_round(job, rows, *rest)
        if (rows[0].phase, rows[0].episode) == ("improve", 2):
            job.save()
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(jobs.Job, "add_round", stopping)
        retuned(heater(**keys), tmp_path, episodes)
    assert retuned(heater(**keys), tmp_path, episodes).summary.runs == whole.summary.runs


def test_pisrl_plus_takes_a_retuned_policy_as_its_teacher_and_else_asks_for_one(pid_job, tmp_path):
    config = Config(algorithm=PlusOptions(quick=True), steps=5 * STEPS, **QUIET)
    assert "Run algorithm=retune first" in str(train(heater(), config, tmp_path / "plain"))
    result = train(heater(), config, tmp_path / "chain", start_from=pid_job.policy_files[0])
    assert result.teacher.mean_return > 0.1 * pid_job.teacher.mean_return
    assert "retune first" not in str(result)
    handed_back, start = (RunFolder(it.folder).policy(0).policy for it in (result, pid_job))
    assert (handed_back.kind, handed_back.tuning) == (Kind.RETUNED, start.tuning)


def test_a_live_plant_that_never_resets_is_retuned_without_a_bump_and_across_a_restart(tmp_path):
    env, spec, actions, phases = Heater(), heater().spec, [], []
    seen, _ = env.reset(seed=0)
    config = Config(algorithm=RetuneOptions(), steps=16 * STEPS, progress=False, pictures=False)
    for keys, episodes in (
        ({"config": config, "teacher": PID, "dt": 2.0, "continuous": True}, 4),
        ({}, 99),
    ):
        with LiveJob(tmp_path, spec, **keys) as job:
            while episodes and not job.finished:
                phases.append(job.phase)
                for step in range(STEPS):
                    restarted = not keys and len(phases) == 5 and not step
                    actions.append(job.act(seen, actions[-1] if restarted else None))
                    seen, reward, *_ = env.step(actions[-1])
                    job.record(reward)
                    assert job.phase != "evaluate" or not job.reason
                job.end_episode(seen)
                episodes -= 1
    assert job.result.summary.runs[0].verdict.outcome == "better"
    assert abs(np.diff(np.ravel(actions))[STEPS - 1 :: STEPS]).max() < 0.3


def test_a_live_job_tunes_code_and_notices_gains_that_are_not_the_teachers(tmp_path):
    def run(folder, act, episodes, **keys):
        config = Config(algorithm=RetuneOptions(), steps=20 * STEPS, progress=False, pictures=False)
        with LiveJob(tmp_path / folder, heater().spec, config, **keys) as job:
            for seed in range(episodes):
                env, own = Heater(), teacher()
                seen, _ = env.reset(seed=seed)
                for _ in range(STEPS):
                    seen, reward, *_ = env.step(act(job, seen, own))
                    job.record(reward)
                job.end_episode(seen)
        return RunFolder(tmp_path / folder).summary.runs[0].details

    found = run(
        "code", lambda job, seen, _: job.act(seen), 6, teacher=Pi, gains=["gains.p", "gains.i"]
    )
    assert found["method"] == "search"
    found = run(
        "pid", lambda job, seen, own: job.act(seen, own(seen)), 2, teacher=PID | {"ki": 0.2}
    )
    assert "not those of the PID" in found["note"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"teacher": Pi}, "needs to know the teacher's gains"),
        ({"teacher": Pi, "gains": ["gain.p"]}, "has no gain. It has: .*gains"),
        ({"teacher": Pi, "gains": ["__class__.gains.p"]}, "has no __class__"),
        ({"teacher": Pi, "gains": ["act"]}, "must be a finite number"),
        ({"teacher": lambda seen: 50.0, "gains": ["kp"]}, "a class or an object"),
        ({"gains": ["kp"]}, "takes no"),
        ({"teacher": PID | {"measure": "inlet"}}, "no set-point for inlet"),
        ({"teacher": PID | {"setpoint": "tmp"}}, "setpoint=tmp is not known"),
    ],
)
def test_what_cannot_be_retuned_is_refused_before_a_step(tmp_path, keys, words):
    with pytest.raises(PisrlError, match=words):
        retuned(heater(**keys), tmp_path)


@pytest.mark.parametrize("change", [{"measure": 3}, {"setpoint": -2}, {"kp": "inf"}, {"extra": 1}])
def test_a_policy_file_whose_blocks_do_not_fit_is_refused(pid_job, tmp_path, change):
    header, tensors = read_container(pid_job.policy_files[0], "policy", 99)
    header["tuning"]["controller"]["loops"][0] |= change
    write_container(tmp_path / "policy.safetensors", "policy", header["version"], header, tensors)
    with pytest.raises(PisrlError, match="do not fit"):
        load_policy(tmp_path / "policy.safetensors")
