import shutil
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import filelock
import numpy as np
import pytest
from scipy import stats

from benchmarks.field import __main__ as command
from benchmarks.field import catalogue, page, plant_log, records, running, targets, workers
from benchmarks.field.catalogue import SYSTEMS
from benchmarks.field.jobs import OURS, Job, plan
from benchmarks.field.records import Learning, Record, Score
from benchmarks.field.results import Cell, Results
from pisrl_torch import PisrlError
from pisrl_torch.storage.run_folder import RunFolder

RETURNS = [-30.0, -20.0, -10.0]
TEACHER = Score(RETURNS, 0, 1.0, 1.0, Score(RETURNS, 0, 1.0, 1.0))


def record(gain, failures=0, verdict=None, travel=2.0):
    score = Score([it + gain for it in RETURNS], 0, travel, travel)
    return Record(Learning(5000, 100, failures, 10, 0), replace(score, delayed=score), verdict, 1)


HANDED_BACK = Record(Learning(5000, 100, 0, 10, 0), TEACHER, "no proven gain", 1, True)


def cell(*runs, teacher=TEACHER, **others):
    return Cell("any", list(runs), teacher, **others)


def store(root, job, content):
    records.write(records.teacher_path(root, job.system), TEACHER)
    records.write(job.path(root), content)


@pytest.fixture
def project(tmp_path):
    for name in (page.PAGE, page.README, page.TARGETS):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(workers.PROJECT / name, tmp_path / name)
    (tmp_path / page.RESULTS).parent.mkdir()
    return tmp_path


def test_the_plan_begins_with_a_small_run_of_ours_on_every_system():
    jobs = plan()
    assert {job.system for job in jobs[:25]} == set(SYSTEMS)
    assert {(job.method, job.run, job.seed) for job in jobs[:25]} == {("pisrl_plus", 0, 5000)}
    assert {job.steps for job in jobs if job.system == "oven"} == {1200, 2000, 2500, 5000, 50_000}
    assert Job("tg_four_tank", "sac", "small", 0).steps == 20 * 500
    assert len({job.path(Path()) for job in jobs}) == len(jobs)


def test_jobs_that_are_done_or_taken_are_skipped_and_a_broken_one_is_reported(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr("benchmarks.field.scoring.MOST", 2)
    done, taken, due = plan(["oven"], ["retuned"], ["tiny"])
    records.write(done.path(tmp_path), record(1))
    with filelock.FileLock(taken.folder(tmp_path).with_suffix(".lock")):
        assert running.run_jobs([done, taken, due], tmp_path)
    assert records.read_record(done.path(tmp_path)) == record(1)
    assert not taken.path(tmp_path).exists()
    assert 1500 < records.read_record(due.path(tmp_path)).learning.steps <= 2000
    monkeypatch.setattr(Job, "steps", 100)
    assert not running.run_jobs([taken], tmp_path)
    assert "A generation takes" in capsys.readouterr().out


@pytest.mark.slow
def test_our_runs_are_counted_from_their_log_and_scored_on_the_teachers_seeds(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("benchmarks.field.scoring.MOST", 2)
    monkeypatch.setattr(plant_log, "STEPS", 400)
    monkeypatch.setattr(running, "PlusOptions", partial(running.PlusOptions, quick=True))
    monkeypatch.setattr(Job, "steps", 1200)
    monkeypatch.setattr("benchmarks.field.jobs.OUR_SEED", 0)  # the benchmark's own stay fresh
    jobs = plan(["oven"], ["with_log"], runs=2)
    assert running.run_jobs(jobs, tmp_path)
    kept = [records.read_record(job.path(tmp_path)) for job in jobs]
    summary = RunFolder(jobs[0].folder(tmp_path) / "runs-2").summary
    assert 0 < sum(run.learning.steps for run in kept) == summary.steps <= 2400
    assert [run.verdict for run in kept] == [run.verdict.outcome for run in summary.runs]
    teacher = records.read_score(records.teacher_path(tmp_path, "oven"))
    for run in kept:
        assert (run.score == teacher) == run.handed_back
        assert len(run.score.returns) == len(run.score.delayed.returns) == 2


def test_the_log_has_changes_of_set_point_and_no_rewards(tmp_path, monkeypatch):
    monkeypatch.setattr(plant_log, "STEPS", 500)
    plant_log.write_log("oven", 0, tmp_path / "log.csv")
    log = np.genfromtxt(tmp_path / "log.csv", delimiter=",", names=True)
    assert log.dtype.names == ("episode", "air", "element", "target", "power") and len(log) == 500
    assert len(set(log["target"][log["episode"] == 0])) == 5


@pytest.mark.parametrize("system", ["oven", "pendulum"])
def test_the_listed_gains_are_the_teachers(system):
    assert set(SYSTEMS[system].gains) <= set(vars(catalogue.module(system)))
    assert catalogue.domain(system).spec.horizon == SYSTEMS[system].horizon


def test_the_command_redoes_only_the_chosen_jobs_and_outlives_a_worker(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "python_of", lambda venv: Path(sys.executable))
    monkeypatch.setattr(workers, "WORKER", ("-c", "raise SystemExit(1)"))
    sac, ppo = plan(["reacher"], ["sac", "ppo"], ["small"], runs=1)
    for job in (sac, ppo):
        store(tmp_path, job, record(1))
    arguments = ["--systems", "reacher", "--methods", "sac", "--budgets", "small", "--runs", "1"]
    command.main([*arguments, f"--output={tmp_path}"])
    with pytest.raises(SystemExit, match="went wrong"):
        command.main([*arguments, f"--output={tmp_path}", "--redo"])
    assert not sac.path(tmp_path).exists() and ppo.path(tmp_path).exists()


def test_the_interval_is_students_where_only_runs_or_only_seeds_differ():
    expected = pytest.approx(stats.t.ppf(0.975, 2) / 3**0.5)
    assert cell(*map(record, (1, 2, 3))).margin == expected
    assert cell(record(0), teacher=Score([-31, -22, -13], 0)).margin == expected
    assert cell(record(0)).margin == 0


def test_a_teacher_handed_back_is_no_win_and_has_no_travel():
    ours = {"back": cell(HANDED_BACK), "won": cell(record(1, verdict="better"))}
    rival = dict.fromkeys(ours, cell(record(-5)))
    assert targets.standing(ours, rival)[:2] == (["won"], [])
    assert targets.standing(ours, dict.fromkeys(ours, cell(record(5))))[:2] == ([], [*ours])
    assert cell(HANDED_BACK, record(1, travel=4.0)).travel == 4


def test_only_failures_beyond_the_teachers_rate_are_extra():
    assert cell(record(0, 12), teacher_rate=0.1).extra_failures == pytest.approx(2)
    assert cell(record(0, 5), teacher_rate=0.1).extra_failures == 0


def test_a_rival_gets_the_better_of_its_forms():
    results = Results({"oven": TEACHER}, {("oven", "sac", "small"): [record(1)] * 3})
    for gain, best in ((0.5, 1), (4, 4)):
        results.runs["oven", "sac_uncapped", "small"] = [record(gain)] * 3
        assert results.cell("oven", "sac", "small").gain == best
    assert results.teacher_failures("oven") == (0, 3 + 3 * 10)  # the two forms watch the same seeds


@pytest.mark.parametrize(("good", "verdict"), [(True, "met"), (False, "**missed**")])
def test_every_target_can_be_met_and_missed(good, verdict):
    results = Results(dict.fromkeys(SYSTEMS, TEACHER))
    assert {row[2] for row in targets.rows(results)} == {"not measured"}
    ours = record(500, 0, "better") if good else record(-1, 9, "no proven gain", travel=4.0)
    for job in plan():
        other = job.method not in OURS or job.method == "unguarded"
        results.runs.setdefault(job[:3], []).append(record(1, 3) if other else ours)
    assert {row[2] for row in targets.rows(results)} == {verdict}
    results.runs["glucose", "pisrl_plus", "small"].pop()
    assert any("runs are missing" in row[2] for row in targets.rows(results))


def test_the_page_shows_whole_rows_only_and_can_be_redrawn_without_the_outputs(project):
    root = project / "outputs"
    for run, gain in enumerate((8.0, 8.7)):
        for method in page.OURS:
            store(root, Job("pcgym_cstr", method, "small", run), record(gain, run, "better"))
    store(root, Job("pcgym_cstr", "retuned", "small", 0), record(1, 3, travel=12.0))
    assert "| `pcgym_cstr` | -20 |" not in page.publish(root, project).read_text()
    for method in ("sac", "ppo"):
        store(root, Job("pcgym_cstr", method, "small", 0), record(20))
    text = page.publish(root, project).read_text()
    assert "| `pcgym_cstr` | -20 | +8.35 | +8.35 | +8.35 | +1 | +20 | +20 |" in text
    assert "| `pcgym_cstr` | 0.5 | 0.5 | 0.5 | 3 | 0 | 0 |" in text
    assert "behind on 1. We lose on `pcgym_cstr`." in text
    readme = (project / page.README).read_text()
    assert "| 5,000 | -20 | +8.35 | +8.35 | +8.35 | +1 |" in readme
    assert "on 1 of 1 sim" in readme and "ahead on 1, level on 0 and behind on 0" in readme

    kept = Results.read(project / page.RESULTS)
    kept.update(project / "nothing")
    assert all(section in text for section in page.sections(kept).values())

    records.write(records.teacher_path(project / "other", "pcgym_cstr"), Score([1.0, 2.0], 0))
    kept.update(project / "other")
    assert kept.cell("pcgym_cstr", "pisrl_plus", "small") is None


@pytest.mark.slow
def test_retune_simc_and_a_bounded_cma_es_run_on_a_textbook_loop(tmp_path, monkeypatch):
    monkeypatch.setattr("benchmarks.field.scoring.MOST", 2)
    monkeypatch.setattr(Job, "steps", 15 * 150)
    found = {}
    for method in ("in_turn", "simc", "retuned"):
        job = Job("sticky_level", method, "small", 0)
        assert running.run_jobs([job], tmp_path)
        found[method] = records.read_record(job.path(tmp_path))
    teacher = records.read_score(records.teacher_path(tmp_path, "sticky_level"))
    assert all(sum(it.score.returns) > sum(teacher.returns) for it in found.values())
    assert found["simc"].learning.episodes == 2 and found["in_turn"].learning.steps <= 15 * 150
    assert found["retuned"].score.travel < 1.2 * found["simc"].score.travel


def test_a_damaged_record_is_named(project):
    job = Job("reacher", "sac", "large", 0)
    store(project, job, record(1))
    job.path(project).write_text('{"format": "pisrl_torch.field", "version": 2}')
    with pytest.raises(PisrlError, match=r"sac-large-0\.json is damaged"):
        page.publish(project, project)


def test_the_committed_page_shows_the_committed_results():
    sections = page.sections(Results.read(workers.PROJECT / page.RESULTS))
    assert all(it in (workers.PROJECT / page.PAGE).read_text() for it in sections.values())
