"""Files that an earlier version wrote must still open."""

import json
import pkgutil
import shutil
import subprocess
from dataclasses import asdict
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from pisrl_torch import LiveJob, load_policy
from pisrl_torch.config.training import ALGORITHMS
from pisrl_torch.core.state import layout_of
from pisrl_torch.jobs.commands.train import run
from pisrl_torch.paper.rivals.evolutionary import Evolutionary
from pisrl_torch.report.closing_table import job_table
from pisrl_torch.storage.checkpoint import read_checkpoint
from pisrl_torch.storage.claim import read_job
from pisrl_torch.storage.run_folder import RunFolder, find_run_folders
from pisrl_torch.storage.summary import read_summary
from tests.data.formats import write
from tests.policy.c_programs import build, run_in_c
from tests.retune import kit
from tests.retune.test_tune_command import tune, write_log

SAMPLES = Path(__file__).parents[1] / "data" / "formats"


@pytest.mark.parametrize(
    ("name", "version"),
    [
        ("finished", 1),
        ("verdict/finished", 2),
        ("checkpoint_3/finished", 3),
        ("checkpoint_4/finished", 4),
    ],
)
def test_a_finished_job_opens(name, version):
    folder = RunFolder(SAMPLES / name)
    assert json.loads((folder.path / "summary.json").read_text())["version"] == version
    final = folder.episodes.of_phase("evaluate")
    assert folder.summary.phases["evaluate"].mean_return == pytest.approx(final.total_reward.mean())
    assert folder.replay("final").total_reward == pytest.approx(final.total_reward[0])
    policy, spec, origin = folder.policy(0)
    assert policy.cases.states.shape == (final.cases[0], spec.observation_size)
    assert origin["domain"]["name"] == folder.summary.domain == "car_parking"
    verdict = folder.summary.runs[0].verdict
    assert (verdict is None) == ("verdict" not in origin) == (version == 1)
    assert all(asdict(verdict)[key] == it for key, it in origin.get("verdict", {}).items())


@pytest.mark.parametrize("name", ["finished", "finished/new", "", "..", "../new"])
def test_new_samples_never_replace_or_join_the_old(name, tmp_path):
    (old := tmp_path / "formats" / "finished").mkdir(parents=True)
    with pytest.raises(SystemExit, match="never changed"):
        write.main(name, old.parent)
    assert set(tmp_path.rglob("*")) == {old, old.parent}


@pytest.mark.parametrize(
    ("samples", "algorithm"),
    [
        *product(["", "checkpoint_2"], ALGORITHMS),
        ("checkpoint_3", "pisrl_plus"),
        *product(["checkpoint_4"], ["pisrl", "pisrl_plus"]),
    ],
)
def test_a_stopped_job_goes_on(samples, algorithm, tmp_path, capsys):
    path = shutil.copytree(SAMPLES / samples / "stopped" / algorithm, tmp_path / "job")
    before = (path / "episodes.csv").read_text()
    assert run([f"resume={path}", "progress=true"]) == 0
    assert "going on after 14 episodes" in capsys.readouterr().err
    assert (path / "episodes.csv").read_text().startswith(before)
    assert len(RunFolder(path).episodes.of_phase("improve")) == 12


@pytest.mark.parametrize("samples", ["checkpoint_2", "checkpoint_4"])
def test_a_stopped_replay_learner_goes_on(samples, tmp_path):
    path = shutil.copytree(SAMPLES / samples / "replay", tmp_path / "job")
    assert run([f"resume={path}"]) == 0
    improving = RunFolder(path).episodes.of_phase("improve")
    assert len(improving) == 16
    assert improving.updates[:13].any() and improving.updates[13:].any()


@pytest.mark.parametrize("samples", ["checkpoint_3", "checkpoint_4"])
def test_a_stopped_rehearsal_goes_on(samples, tmp_path):
    path = shutil.copytree(SAMPLES / samples / "rehearsal", tmp_path / "job")
    before = (path / "episodes.csv").read_text()
    pkgutil.resolve_name(ALGORITHMS["pisrl_plus"].learner)
    (stopped,) = read_checkpoint(RunFolder(path), read_job(path)).runs
    assert stopped.learner.rehearsal.previous is not None  # a change awaits its check
    episodes = stopped.played["improve"] + 12  # enough for one more round
    assert run([f"resume={path}", f"episodes={episodes}"]) == 0
    folder = RunFolder(path)
    assert (path / "episodes.csv").read_text().startswith(before)
    assert len(folder.episodes.of_phase("improve")) == episodes
    details = folder.summary.runs[0].details
    assert details["rounds"] == folder.episodes.updates.sum() > stopped.learner.rehearsal.rounds


@pytest.mark.parametrize("algorithm", ["evolutionary", "risk_sensitive"])
def test_a_rival_from_before_denoise_goes_on_without_it(algorithm):
    pkgutil.resolve_name(ALGORITHMS[algorithm].learner)
    path = SAMPLES / "stopped" / algorithm
    (old,) = read_checkpoint(RunFolder(path), read_job(path)).runs
    assert old.predates_denoise
    assert not old.learner.step_cost.is_constant


def test_a_checkpoint_that_lacks_an_entry_is_refused_by_name(tmp_path, capsys, monkeypatch):
    path = shutil.copytree(SAMPLES / "stopped" / "evolutionary", tmp_path / "job")
    monkeypatch.setitem(layout_of(Evolutionary).attributes, "age", "age")
    assert run([f"resume={path}"]) == 1
    assert "its evolutionary lacks the entry age" in capsys.readouterr().err


def test_a_job_from_before_the_budget_takes_one(tmp_path):
    path = shutil.copytree(SAMPLES / "stopped" / "ib1", tmp_path / "job")
    assert run([f"resume={path}", "steps=2000", "episodes=1000"]) == 0
    folder = RunFolder(path)
    assert 1500 < folder.episodes.steps.sum() == folder.summary.runs[0].steps <= 2000
    assert folder.summary.runs[0].verdict.pairs == 4


@pytest.mark.parametrize("samples", ["verdict", "checkpoint_2", "checkpoint_3", "checkpoint_4"])
def test_a_verdict_opens_and_a_stopped_trial_goes_on(samples, tmp_path):
    assert RunFolder(SAMPLES / "finished").summary.runs[0].verdict is None
    assert RunFolder(SAMPLES / "verdict" / "finished").summary.runs[0].verdict.pairs == 4
    path = shutil.copytree(SAMPLES / samples / "in_trial", tmp_path / "job")
    assert run([f"resume={path}"]) == 0
    summary = RunFolder(path).summary
    assert (summary.episodes, summary.runs[0].verdict.pairs) == (24, 4)


@pytest.mark.parametrize("name", ["retune_pid", "retune_code"])
def test_a_stopped_retuning_goes_on(name, tmp_path):
    path = shutil.copytree(SAMPLES / "checkpoint_4/heater/stopped" / name, tmp_path / "job")
    before = (path / "episodes.csv").read_text()
    with LiveJob(path, kit.heater().spec, **write.HEATER_JOBS[name][1]) as job:
        write.play_heater(job, range(write.STOPPED_AFTER, write.STOPPED_AFTER + 2))
    phases = RunFolder(path).episodes.phase
    assert (path / "episodes.csv").read_text().startswith(before)
    assert len(phases) == write.STOPPED_AFTER + 2 and set(phases[-2:]) != {"teacher"}


@pytest.mark.parametrize("name", ["retune_pid", "pisrl_plus"])
def test_a_stored_policy_of_version_4_repeats_its_trial(name):
    folder = RunFolder(SAMPLES / "checkpoint_4/heater/finished" / name)
    summary, trial = folder.summary, folder.replay("final")
    assert (summary.deploy, summary.sample_time) == (0, kit.Heater.dt)
    assert "Control of temp" in job_table(summary) and 0 in folder.snapshots()
    policy = load_policy(folder.path)
    given = [trial.states] if name == "retune_pid" else [trial.states, trial.teacher_actions]
    np.testing.assert_allclose(list(map(policy, *given)), trial.actions, atol=1e-3)
    assert (trial.actions != trial.teacher_actions).any()


def test_todays_tuning_file_has_all_that_the_stored_one_has(tmp_path):
    stored = json.loads((SAMPLES / "checkpoint_4/tuning/out.json").read_text())
    today = tune(write_log(tmp_path / "log.csv", moves=[(30, 5), (260, -5)]))
    for old, new in (stored, today), *((stored[it], today[it]) for it in ("model", "gains")):
        assert old.keys() <= new.keys()
    assert today["model"]["gain"] == pytest.approx(stored["model"]["gain"], rel=0.05)


def test_a_sweep_goes_on(tmp_path):
    path = shutil.copytree(SAMPLES / "sweep", tmp_path / "sweep")
    assert run([f"resume={path}"]) == 0
    assert [folder.summary.config["seed"] for folder in find_run_folders([path])] == [1, 2]


def test_a_summary_with_travel_opens_beside_one_without():
    new = read_summary(SAMPLES / "summary_version_3.json").runs[0].verdict
    old = RunFolder(SAMPLES / "verdict" / "finished").summary
    assert new.travel[0] > 0 and new.movement[0] > 0
    assert old.runs[0].verdict.travel == [] and "pairs" in job_table(old)


# All that a program may rely on in header formats 2 and 3.
FIRMWARE = r"""
#include <stdio.h>
#include "policy.h"
int main(void) {
    float seen[PISRL_OBSERVATIONS] = {0.5f, 0.7f, 3}, taught[PISRL_ACTIONS] = {0.6f}, action[1];
    pisrl_state state;
    pisrl_reset(&state);
    for (int step = 0; step < 8; step++) {
        if (step == 1 || step == 2) seen[0] += 0.05f;
        state.hand_over = step == 7;
        float risk = pisrl_act(&state, seen, taught, action);
        printf("%f %f %f %d ", action[0], risk, state.correction[0], state.reason);
    }
    return PISRL_TABLE_BYTES < 1;
}
"""


@pytest.mark.parametrize("version", [2, 3])
def test_a_program_for_a_stored_header_acts_the_same_with_a_header_of_today(version, tmp_path):
    def printed():
        return np.array(subprocess.check_output([build(tmp_path, FIRMWARE)]).split(), float)

    shutil.copy(SAMPLES / f"header_version_{version}.h", tmp_path / "policy.h")
    stored = printed().reshape(8, 4)
    (tmp_path / "policy.h").unlink()
    load_policy(SAMPLES / "policy_version_3.safetensors").export_c(tmp_path / "policy.h")
    np.testing.assert_allclose(printed().reshape(8, 4), stored, atol=1e-5)
    assert stored[0].tolist() == pytest.approx([0.8, 0, 0.2, 0]) and stored[4:, 3].all()


def test_a_stored_header_of_a_retuned_pid_acts_as_its_policy_does_today(tmp_path):
    policy = load_policy(SAMPLES / "policy_retuned.safetensors")
    seen = kit.play(policy, kit.Heater(), steps=60)[0][:-1]
    policy.reset()
    shutil.copy(SAMPLES / "header_retuned_version_1.h", tmp_path / "policy.h")
    actions, _ = run_in_c(tmp_path, seen, np.zeros((60, 1)))
    assert actions == pytest.approx(np.array([policy(row) for row in seen]), abs=1e-3)
    assert np.ptp(actions) > 1
