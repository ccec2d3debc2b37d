"""The verdict on the page, and the teacher beside the learned policy."""

import html
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from pisrl_torch.core.episode import Episode
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.policy.definition import TEACHER, Kind, Policy
from pisrl_torch.policy.file import write_policy
from pisrl_torch.policy.network import DeepNetwork
from pisrl_torch.report import changes, page, pictures, style
from pisrl_torch.report.command import main
from pisrl_torch.report.jobs import Job, sort_into_systems
from pisrl_torch.storage.replay_file import write_replay
from pisrl_torch.storage.run_folder import RunFolder, find_run_folders

SAMPLES = Path(__file__).parents[1] / "data" / "formats"
ODD_NAME = r"<b>level $\bad{$"


@pytest.fixture
def folder(tmp_path):
    """One run with a trial of four pairs, to be made into a user's own."""
    return RunFolder(shutil.copytree(SAMPLES / "verdict" / "finished", tmp_path / "job"))


def rewritten(folder, spec=(), deploy=None, **verdict):
    path = folder.path / "summary.json"
    summary = json.loads(path.read_text())
    summary["config"]["domain"] = {"name": "rig"}
    summary["spec"].update(spec)
    summary["runs"][0]["verdict"].update(verdict)
    path.write_text(json.dumps(summary | {"deploy": deploy}))
    return Job(RunFolder(folder.path), "job")


def write_pair(folder, teacher, learned, trust=(1, 0, 0, 1), correction=0.25):
    """`teacher` and `learned` are observations [5, observation]."""
    usual, trust = torch.full((4, 1), 0.5), torch.tensor(trust).float()
    for actor, seen, say in (("teacher", teacher, 0 * trust), ("final", learned, trust)):
        actions, nothing = usual + correction * say[:, None], torch.zeros(4)
        parts = (actions, usual, nothing.double(), nothing.long(), nothing, say, False, False)
        write_replay(folder.replay_path(actor), Episode(torch.tensor(seen).float(), *parts))


def ramps(size):
    return np.outer(np.arange(5.0), np.ones(size))


ONE_ACTION = {"action_low": [-1], "action_high": [1], "action_names": ["valve"]}
MOVED = {"movement": [0.06], "teacher_movement": [0.02]}
SIZED = {"correction_rms": [0.25], "correction_largest": [0.5], "acted_share": 0.5}


def test_the_page_opens_with_the_verdict_and_then_shows_what_changed(folder):
    write_pair(folder, ramps(3), 2 * ramps(3))
    spec = ONE_ACTION | {"action_names": [ODD_NAME], "observation_names": [ODD_NAME, "b", "c"]}
    gain = {"outcome": "better", "gain": 2.5, "low": 1.5, "high": 3.5, "failure_bound": 0.527}
    rewritten(folder, spec, deploy=0, reasons=["<i>why"], **gain, **SIZED, **MOVED)
    main([str(folder.path)])
    text = html.unescape((folder.path / "report" / "report.html").read_text(encoding="utf-8"))
    order = ("Deploy run 0", "up to 52.7% cannot be ruled out", "+2.5", "1.5 to 3.5", "(52.7%)")
    order += ("bad{$ by 0.25 (0.5)", "bad{$ 0.06 (0.02)", "Run 0: <i>why", "from the same start")
    places = [text.index(words) for words in (*order, "Observed values", "Learning curves")]
    assert places == sorted(places)
    raw = (folder.path / "report" / "report.html").read_text(encoding="utf-8")
    assert "<b>" not in raw and "<i>" not in raw and "Failures against" not in raw


def test_only_near_failures_are_attributed_to_the_policy(folder):
    job = rewritten(folder, deploy=0, outcome="better", learning_failures=3, near_failures=1)
    assert "learned: 3, of which 1 came late" in page.verdicts(job.folder.summary)["headline"]


def test_values_corrections_and_takeovers_are_drawn_under_their_names(folder):
    learned = ramps(3) * [2, 1, 0]
    write_pair(folder, ramps(3) * [1, 1, 0], learned)
    spec = {"observation_names": ["level", "flow", "goal"], "limits": [[0, None, 9]]}
    account, (observed, acted) = changes.what_changed(rewritten(folder, ONE_ACTION | spec))
    assert "took over once, for 2 of the steps" in account
    assert "never change: goal" in observed.caption
    level, flow = observed.figure.axes
    assert (level.get_title(), flow.get_title()) == ("level (limit 9)", "flow")
    lines = [list(line.get_ydata()) for line in level.lines]
    assert lines == [[0, 1, 2, 3, 4], [0, 2, 4, 6, 8], [9, 9]]
    assert level.get_ylim()[1] > 9
    assert set(level.collections[0].get_paths()[0].vertices[:, 0]) == {1, 3}
    _, correction, _, say = acted.figure.axes
    assert list(say.lines[0].get_ydata()) == [0, 100, 100, 0, 0]
    assert correction.get_title() == "correction of valve"
    assert list(correction.lines[-1].get_ydata()) == [0.25, 0, 0, 0.25, 0.25]


def test_another_start_and_a_policy_that_was_not_kept_are_pointed_out(folder):
    write_pair(folder, ramps(3), ramps(3) + 1)
    account = changes.what_changed(rewritten(folder, ONE_ACTION, handed_back=True)).account
    assert "starts differ" in account and "same start" not in account
    assert "tried and not kept" in account


def test_a_policy_that_changed_nothing_gets_no_picture(folder):
    write_pair(folder, ramps(3), ramps(3), correction=0)
    assert changes.what_changed(rewritten(folder, ONE_ACTION)).pictures == []
    assert changes.what_changed(rewritten(folder, episodes=0)) is None


def test_of_very_many_values_the_limited_and_the_most_changed_are_shown(folder, monkeypatch):
    monkeypatch.setattr(changes, "OBSERVATIONS", changes.OBSERVATIONS._replace(at_once=1))
    learned = ramps(1024)
    learned[1:, [700, 5, 1000]] += 3
    write_pair(folder, ramps(1024), learned)
    spec = ONE_ACTION | {"observation_size": 1024, "limits": [[900, 0, None]]}
    *observed, _ = changes.what_changed(rewritten(folder, spec)).pictures
    titles = [picture.figure.axes[0].get_title() for picture in observed]
    assert titles == [f"observation {at}" for at in (5, 700, "900 (limit 0)", 1000)]
    assert "Of 1,024, these are the 4" in observed[-1].caption


def test_a_handed_back_run_has_the_teachers_figures_and_hides_no_failure(folder):
    path = folder.path / "episodes.csv"
    rows = [line.split(",") for line in path.read_text().splitlines()]
    for row in rows[1:]:  # the candidate always fails, and the teacher in its last trial episode
        row[5] = str(int(row[1] == "evaluate" or row[1:3] == ["teacher", "7"]))
    path.write_text("".join(f"{','.join(row)}\n" for row in rows))
    job = rewritten(folder, handed_back=True, outcome="worse")
    final, teacher, _, in_training, final_failures, share, _ = page.return_cells(job)
    assert (final, final_failures, share.value) == (teacher, ("1", "of 8"), "100.0%")
    assert in_training == ("5", f"of {len(rows) - 1}")
    assert pictures.totals(job, 12).failures.tolist() == [0]
    shown = page.verdicts(job.folder.summary)
    assert shown["outcome"] == "worse" and shown["headline"].startswith("Keep the teacher")
    assert "Run 0: The saved policy is the teacher." in shown["reasons"]


def test_the_known_space_of_a_correction_ends_at_its_fences(folder):
    cases = CaseBase(torch.ones(3), 1)
    cases.add(torch.tensor(ramps(3)).float(), torch.zeros(5, 1))
    shapes = ((1, 4), (4, 2), (1, 2), (3, 2), (3, 2), (3, 1))
    deep = DeepNetwork(*map(torch.zeros, shapes))
    fences = torch.tensor([[0], [0], [-1], [2.5]])
    candidate = Policy(Kind.DEEP_CORRECTION, cases, 1.0, 2.0, deep=deep, fences=fences)
    spec = replace(folder.policy(0).spec, action_low=(-1,), action_high=(1,))
    write_policy(folder.candidate_path(0), candidate, spec, {})
    write_policy(folder.policy_path(0), TEACHER, spec, {})
    names = {"observation_names": ["a", "b", ODD_NAME], "limits": [[2, None, 3]]}
    job = rewritten(folder, names, handed_back=True)
    (picture,) = pictures.known_space_pictures(job)
    style.pixels(picture.figure)  # it would raise on a name read as mathematics
    (axes,) = picture.figure.axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("a", ODD_NAME)
    assert [list(line.get_ydata()) for line in axes.lines] == [[0, 1, 2], [3, 3]]
    assert job.corrects


def test_a_released_job_is_reported_beside_a_new_one_without_a_verdict(tmp_path, blank_pictures):
    (system,) = sort_into_systems(
        find_run_folders([SAMPLES / "finished", SAMPLES / "verdict/finished"])
    )
    assert [len(page.verdicts(job.folder.summary)["table"]) - 1 for job in system.jobs] == [0, 1]
    main([str(SAMPLES / "finished"), "-o", str(tmp_path)])
    assert "No verdict: an earlier version" in (tmp_path / "report.html").read_text("utf-8")
