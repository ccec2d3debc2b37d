import json
import shutil

import numpy as np
import pytest
import torch

from pisrl_torch import PisrlError
from pisrl_torch.storage.run_folder import RunFolder, find_run_folders
from tests.small_jobs import train_car


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return train_car(tmp_path_factory.mktemp("job"), episodes=35).folder


@pytest.fixture
def folder(original, tmp_path):
    return RunFolder(shutil.copytree(original, tmp_path / "job"))


def edit_summary(folder, **changes):
    path = folder.path / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_episodes_come_by_phase_and_run(folder):
    improve = folder.episodes.of_phase("improve")
    grid = improve.by_run(improve.total_reward, runs=3)
    assert grid.shape == (3, 35)
    assert grid[1].tolist() == improve.total_reward[improve.run == 1].tolist()
    assert np.isnan(grid[2]).all()


def test_replays_are_episodes_that_were_played(folder):
    teacher, final = folder.replay("teacher"), folder.replay("final")
    assert torch.equal(teacher.observations[0], final.observations[0])
    for replay, phase, row in ((teacher, "teacher", 2 * 4), (final, "evaluate", 0)):
        rows = folder.episodes.of_phase(phase)
        own = rows.where((rows.run == 0) & (np.arange(len(rows)) >= row))
        assert (replay.total_reward, len(replay)) == (own.total_reward[0], own.steps[0])


def test_snapshots_lead_from_the_clone_to_the_final_policy(folder):
    snapshots, rows = folder.snapshots(), folder.episodes.of_phase("improve")
    assert list(snapshots) == [0, 10, 30, 35]
    assert len(snapshots[10].policy.cases) == rows.cases[rows.run == 0][9]
    assert torch.equal(snapshots[35].policy.cases.actions, folder.policy(0).policy.cases.actions)


def test_the_half_written_line_of_a_running_job_is_left_out(folder):
    played = len(RunFolder(folder.path).episodes)
    edit_summary(folder, status="running")
    with (folder.path / "episodes.csv").open("a") as file:
        file.write("0,improve,35,4.")
    assert len(folder.episodes) == played


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text.replace(",", ";"), "first line is not run,phase"),
        (lambda text: text.replace("0,clone,1,", "0,clone,,"), "line 12 is no episode"),
        (lambda text: text.replace("1,value,0,", "2,value,0,"), "is no episode"),
        (lambda text: text.replace("0,clone,1,", "0,clone,2,"), "line 12 is out of order"),
        (lambda text: text[: text.index("0,evaluate")], "but the job played"),
    ],
)
def test_a_changed_table_is_reported(folder, edit, message):
    path = folder.path / "episodes.csv"
    path.write_text(edit(path.read_text()))
    with pytest.raises(PisrlError, match=message):
        len(folder.episodes)


@pytest.mark.parametrize(
    ("changes", "message"), [({"version": 99}, "Upgrade"), ({"phases": 3}, "damaged")]
)
def test_a_newer_or_damaged_summary_is_reported(folder, changes, message):
    edit_summary(folder, **changes)
    with pytest.raises(PisrlError, match=message):
        print(folder.summary)


def test_jobs_are_found_once_and_in_their_order(original, tmp_path):
    for name in ("10", "2", "deep/1"):
        shutil.copytree(original, tmp_path / name)
    (tmp_path / "10" / "summary.json").unlink()
    (tmp_path / "empty").mkdir()
    found = find_run_folders([tmp_path, tmp_path / "2"])
    assert [str(folder.path.relative_to(tmp_path)) for folder in found] == ["2", "10", "deep/1"]
    for name, message in (("empty", "No folder at or under"), ("missing", "There is no folder")):
        with pytest.raises(PisrlError, match=message):
            find_run_folders([tmp_path / name])
