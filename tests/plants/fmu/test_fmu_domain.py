"""Plants and teachers that are FMUs, run for real."""

import shutil
from contextlib import closing

import numpy as np
import psutil
import pytest

from pisrl_torch import FmuDomain, PisrlError
from pisrl_torch.deploy.export.packing import zip_folder
from pisrl_torch.jobs.domain_keys import domain_from_keys
from pisrl_torch.plants.fmu import instance
from tests.plants.fmu.fmu_kit import KEYS, play, tank

ERROR, DISCARD, CRASH, HANG, NOT_A_NUMBER, TERMINATE = range(1, 7)


def half_open(observation):
    return [0.5]


def pumping_cost(values):
    return -values["inflow"] - values["valve"] + values["level_setpoint"]


@pytest.mark.parametrize("version", [2, 3])
def test_an_episode_follows_the_models_equations_and_rewards_a_small_error(fmus, version):
    domain = tank(fmus, half_open, version, parameters={"gain": 0.2, "level_start": 0.1}, dt=0.5)
    assert domain.spec.observation_names == ("level", "level_setpoint")
    assert (domain.spec.observation_units, domain.spec.action_units) == (("m", "m"), ("1",))
    [episode] = play(domain)
    level, wanted = episode.observations.numpy().T
    inflow = 0.2 * 0.5
    assert level[1:] == pytest.approx(level[:-1] + 0.5 * (inflow - 0.01 - 0.05 * level[:-1]))
    assert (level[0], len(episode), episode.failed) == (np.float32(0.1), 20, False)
    assert episode.rewards.numpy() == pytest.approx(-abs(level - wanted)[1:] / 0.4, abs=1e-6)
    assert not domain.notes


def test_the_fmu_supplies_what_is_left_out(fmus):
    domain = FmuDomain(fmus / "tank2.fmu", half_open, actions=["valve"], track={"inflow": 0.05})
    assert domain.spec.observation_names == ("level", "inflow", "inflow_setpoint")
    assert (domain.spec.action_high, domain.spec.horizon, domain.dt) == ((1.0,), 20, 0.5)
    assert len(play(domain.with_horizon(50))[0]) == 50  # past its stop time


def test_an_element_of_an_array_is_set_and_the_others_keep_their_start_values(fmus):
    domain = tank(fmus, half_open, 3, observations=["feeds"], disturbances={"feeds[1]": 0.004})
    assert domain.spec.observation_names[:2] == ("feeds[1]", "feeds[2]")
    assert play(domain)[0].observations[-1, :2].tolist() == pytest.approx([0.004, 0.002])


def test_draws_depend_on_the_seed_alone_though_the_fmu_has_one_state_for_a_process(fmus):
    domain = tank(
        fmus,
        observations=["level", "pipe.demand"],
        parameters={"level_start": (0.2, 0.3)},
        disturbances={"pipe": {"demand": (0.01, 0.02)}},
        disturbance_steps=8,
    )
    first, other, twin = play(domain, 1, 2, 1)
    assert first.observations.equal(twin.observations)
    assert first.observations.equal(play(domain, 1)[0].observations)
    assert (first.observations[0] != other.observations[0]).all()
    level, demand, wanted = first.observations.numpy().T
    assert 0.2 < level[0] < 0.3 and 0.4 < wanted[0] < 0.8 and len(set(wanted)) == 1
    assert np.flatnonzero(np.diff(demand)).tolist() == [8, 16]
    assert demand.min() > 0.01 and demand.max() < 0.02


def test_episodes_leave_no_process_or_descriptor_behind(fmus):
    with closing(tank(fmus)._new_env()) as env:
        server = psutil.Process(instance._SERVER._process.pid)
        others = set(server.children())
        env.reset(seed=0)
        before = psutil.Process().num_fds()
        for seed in range(20):
            env.reset(seed=seed)
        assert psutil.Process().num_fds() <= before
    assert not psutil.wait_procs(set(server.children()) - others, timeout=30)[1]


def test_a_system_without_fork_plays_the_same_episode(fmus, monkeypatch):
    domain = tank(fmus)
    [forked] = play(domain)
    monkeypatch.setattr(instance, "CAN_FORK", False)
    assert play(domain)[0].observations.equal(forked.observations)


@pytest.mark.parametrize(
    ("version", "fault", "said"),
    [
        (2, ERROR, "the solver gave up"),
        (3, ERROR, "fmi3DoStep failed"),
        (2, DISCARD, "discard"),
        (2, CRASH, "crashed"),
        (3, HANG, "timeout=1 "),
        (2, NOT_A_NUMBER, "level is nan"),
    ],
)
def test_a_failed_step_fails_its_episode_and_the_next_one_starts_afresh(fmus, version, fault, said):
    faulty = {"fault": fault, "fault_time": 104}
    domain = tank(fmus, None, version, parameters=faulty, timeout=1 if fault == HANG else 60)
    with closing(domain._new_env()) as env:
        start = env.reset(seed=0)[0]
        steps = [env.step(np.float32([0.5])) for _ in range(5)]
        assert (env.reset(seed=0)[0] == start).all()
    assert [info["step failed"] for *_, info in steps] == [False] * 4 + [True]
    assert np.isfinite(steps[-1][0]).all()
    assert steps[-1][1] <= -16  # it pays for the steps that it skips
    [note] = domain.notes
    assert "step 5" in note and said in note


@pytest.mark.parametrize("version", [2, 3])
def test_an_fmu_that_ends_the_simulation_fails_unless_the_user_says_otherwise(fmus, version):
    ending = {"parameters": {"fault": TERMINATE, "fault_time": 104}, "version": version}
    for failure, failed in ((None, True), ("never", False)):
        [episode] = play(tank(fmus, failure=failure, **ending))
        assert (len(episode), episode.failed, episode.terminal) == (5, failed, True)


def test_a_limit_may_be_on_any_variable_and_failing_early_does_not_pay(fmus):
    domain = tank(fmus, limits={"inflow": (None, 0.03), "level": (0, 1)})
    assert domain.spec.observation_names[-1] == "inflow"
    assert domain.spec.observation_units[-1] == "m/s"
    [episode] = play(domain)
    assert episode.failed and episode.total_reward < play(tank(fmus))[0].total_reward


def test_a_reward_function_reads_any_variable_and_the_options_make_the_domain_again(fmus):
    domain = tank(fmus, half_open, reward=pumping_cost)
    [episode] = play(domain_from_keys("fmu", domain.options))
    assert episode.rewards.numpy() == pytest.approx(episode.observations[0, 1].item() - 0.55)
    assert domain.can_be_remade(asked=True)
    assert not tank(fmus, lambda observation: [0.5]).can_be_remade(asked=True)


def test_a_second_fmu_teaches_and_is_told_the_applied_action(fmus):
    wiring = {"teacher_variables": {"level_setpoint": "sp"}, "teacher_kwargs": {"k": 3}}
    domain = tank(fmus, fmus / "controller.fmu", **wiring)
    for episode in play(domain, 0, 1):
        level, wanted = episode.states.numpy().T
        actions = episode.actions.numpy()[:, 0]
        expected = np.clip(np.append(0, actions[:-1]) + 3 * (wanted - level), 0, 1)
        assert actions == pytest.approx(expected, abs=1e-6)
    with pytest.raises(PisrlError, match=r"Nothing is connected to sp.*teacher_variables"):
        tank(fmus, fmus / "controller.fmu")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"observations": ["levle"]}, "no variable 'levle'. Did you mean level"),
        ({"disturbances": {"Demand": 0.1}}, "Did you mean pipe.demand"),
        ({"limits": {"inflw": (0, 1)}}, "domain.limits.*Did you mean inflow"),
        ({"actions": {"gain": (0, 1)}}, "cannot be set while.*inputs are valve, pipe.demand"),
        ({"actions": {"valve": (1, 0)}}, "two finite numbers"),
        ({"actions": ["pipe.demand"]}, "two finite numbers"),
        ({"actions": None}, "No action"),
        ({"parameters": {"level": 0.3}}, "takes no start value"),
        ({"parameters": {"level_start": -1}}, "level_start=-1.*cannot be negative"),
        ({"parameters": {"gain": "high"}}, "Give a number"),
        ({"disturbances": {"valve": 0.1}}, "also in domain.actions"),
        ({"track": None}, "domain.track.*domain.reward"),
        ({"dt": 0}, "domain.dt=0"),
        ({"teacher_kwargs": {"kp": 1}}, "does not apply"),
    ],
)
def test_a_wrong_key_is_refused_with_its_cure(fmus, keys, message):
    with pytest.raises(PisrlError, match=message):
        tank(fmus, **keys)


def rewrite(folder, old, new):
    file = folder / "modelDescription.xml"
    file.write_text(file.read_text().replace(old, new))


def for_windows(folder):
    next(folder.glob("binaries/*")).rename(folder / "binaries" / "win32")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda it: rewrite(it, "CoSimulation", "ModelExchange"), "model exchange.*co-simulation"),
        (lambda it: rewrite(it, "</ModelVariables>", ""), "cannot be read"),
        (lambda it: (it / "modelDescription.xml").unlink(), "no modelDescription.xml"),
        (for_windows, "win32 only.*fmpy compile"),
        (lambda it: (for_windows(it), shutil.rmtree(it / "sources")), "win32 only.*Export it"),
        (lambda it: next(it.glob("binaries/*/*")).write_text("text"), "could not be loaded"),
    ],
)
def test_an_fmu_that_cannot_run_here_is_refused_with_its_cure(fmus, tmp_path, spoil, message):
    folder = shutil.copytree(fmus / "tank2", tmp_path / "tank")
    spoil(folder)
    zip_folder(folder, tmp_path / "tank.fmu")
    with pytest.raises(PisrlError, match=message):
        FmuDomain(tmp_path / "tank.fmu", half_open, **KEYS)


def test_a_missing_file_a_cut_one_and_a_missing_extra_are_named(fmus, tmp_path, monkeypatch):
    with pytest.raises(PisrlError, match="there is no file"):
        tank(tmp_path)
    (tmp_path / "tank2.fmu").write_bytes((fmus / "tank2.fmu").read_bytes()[:500])
    with pytest.raises(PisrlError, match="damaged"):
        tank(tmp_path)
    monkeypatch.setattr("pisrl_torch.plants.fmu.find_spec", lambda name: None)
    with pytest.raises(PisrlError, match=r"\[fmu\]"):
        tank(fmus)
