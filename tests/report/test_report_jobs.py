"""How real jobs are named, compared and tabulated."""

import csv
import json
import shutil

import numpy as np
import pytest

from pisrl_torch import make_domain
from pisrl_torch.report import animation, page, pictures
from pisrl_torch.report.jobs import System, sort_into_systems
from pisrl_torch.report.style import number
from pisrl_torch.storage.run_folder import find_run_folders


def systems(*paths):
    return sort_into_systems(find_run_folders(paths))


def only_job(path):
    return systems(path)[0].jobs[0]


def cut_off(folder, improvement_rows):
    """Leaves `folder` as a kill in the middle of a line would."""
    lines = (folder / "episodes.csv").read_text().splitlines(keepends=True)
    end = next(i for i, line in enumerate(lines) if ",improve," in line) + improvement_rows
    (folder / "episodes.csv").write_text("".join(lines[:end]) + lines[end][:7])
    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_text(json.dumps(summary | {"status": "running"}))
    (folder / "replays" / "final.safetensors").unlink()


def test_jobs_are_sorted_by_system_and_named_by_what_differs(trained, tmp_path, train_small):
    train_small(make_domain("car_parking", action_noise=0.3), tmp_path / "noisy")
    assert {it.title: [job.label for job in it.jobs] for it in systems(trained, tmp_path)} == {
        "car_parking action_noise=0.1": [
            "pisrl_literal sigma=0.01",
            "ib1",
            "pisrl_literal sigma=5.0 theta=3.0",
        ],
        "helicopter": ["pisrl_literal"],
        "pole_balancing": ["pisrl_literal"],
        "car_parking action_noise=0.3": ["pisrl_literal"],
    }


def test_equal_jobs_are_named_by_their_folders(sweep):
    shutil.copytree(sweep / "ib1", sweep / "again")
    (system,) = systems(sweep / "ib1", sweep / "again", sweep / "ib1")
    assert [job.label for job in system.jobs] == ["ib1 (ib1)", "ib1 (again)"]


def test_the_table_agrees_with_the_summary(trained):
    job = only_job(trained / "car" / "wild")
    summary, final = job.folder.summary, job.folder.summary.phases["evaluate"]
    cells = dict(zip(page.HEADINGS, page.return_cells(job), strict=True))
    interval = f"{number(final.low)} to {number(final.high)}"
    assert cells["final policy", "return"] == (number(final.mean_return), interval)
    assert summary.failures > final.failures
    assert cells["failures", "in training"].value == str(summary.failures - final.failures)
    assert cells["failures", "of the final policy"] == (str(final.failures), "of 4")
    assert cells["runs", "episodes"] == ("2", "12")


def test_totals_count_failures_in_every_phase_up_to_the_budget(sweep):
    path = sweep / "wild" / "episodes.csv"
    rows = list(csv.DictReader(path.read_text().splitlines()))
    next(row for row in rows if row["phase"] == "clone")["failed"] = "1"
    path.write_text("".join(f"{','.join(it)}\n" for it in [rows[0], *map(dict.values, rows)]))
    totals = pictures.totals(only_job(sweep / "wild"), 5)
    learning = ("clone", "value", "improve")
    own = [row for row in rows if row["run"] == "0" and row["phase"] in learning][:-7]
    assert totals.failures[0] == sum(row["failed"] == "1" for row in own) > 1
    assert totals.returns[0] == pytest.approx(sum(float(row["return"]) for row in own[-5:]))


def test_a_short_job_is_named_but_does_not_shorten_the_comparison(sweep):
    shutil.copytree(sweep / "ib1", sweep / "again")
    cut_off(sweep / "calm", improvement_rows=5)
    cut_off(sweep / "wild", improvement_rows=5)
    (picture,) = pictures.tradeoff_pictures(*systems(sweep))
    assert "first 12 improvement episodes" in picture.caption
    assert "fewer episodes: pisrl_literal sigma=0.01; pisrl_literal sigma=5.0" in picture.caption
    (picture,) = pictures.tradeoff_pictures(*systems(sweep / "calm", sweep / "wild"))
    assert "first 2 improvement episodes" in picture.caption
    assert pictures.tradeoff_pictures(*systems(sweep / "ib1", sweep / "calm")) == []


def test_a_job_cut_off_before_improving_shows_what_it_has(sweep):
    cut_off(sweep / "calm", improvement_rows=0)
    (system,) = systems(sweep / "calm")
    (job,) = system.jobs
    assert pictures.curve_pictures(system) == pictures.tradeoff_pictures(system) == []
    assert animation.film(job, animation.STAGES["car_parking"]) is None
    assert page.return_cells(job)[0] == page.NOT_PLAYED
    (picture,) = pictures.step_pictures(job)
    labels = {axes.get_xlabel() for axes in picture.figure.axes}
    assert labels == {"", "cloning episode", "value episode"}


def test_no_picture_holds_two_curves_of_one_colour(trained):
    drawn = pictures.curve_pictures(System("many", [only_job(trained / "car" / "ib1")] * 9))
    colours = [{line.get_color() for line in it.figure.axes[0].lines[:-1]} for it in drawn]
    assert [len(each) for each in colours] == [5, 4]
    assert [it.name for it in drawn] == ["learning_curves_1", "learning_curves_2"]


def test_a_film_ends_on_the_last_state_and_says_who_acted(trained):
    job = only_job(trained / "pole_balancing")
    teacher, final = animation.film(job, animation.STAGES[job.scene])
    angle, _, position, _ = job.folder.replay("final").observations[-1].tolist()
    np.testing.assert_allclose(final["poses"][-1], [position, angle], atol=1e-3)
    assert set(teacher["teacher"]) == {"1"}
    assert final["teacher"].count("0") > len(final["poses"]) / 2
