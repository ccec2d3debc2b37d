import shutil
import sys
from pathlib import Path

import filelock
import pytest
from scipy import stats

from benchmarks.field import __main__ as command
from benchmarks.field import page, records, running, targets
from benchmarks.field.catalogue import SYSTEMS
from benchmarks.field.jobs import Job, plan
from benchmarks.field.records import Learning, Record, Score
from benchmarks.field.results import Cell, Results
from pisrl_torch import PisrlError
from pisrl_torch.storage.run_folder import RunFolder

TEACHER = Score([-30.0, -20.0, -10.0], 0)


def record(gain, failures=0, verdict=None):
    learning = Learning(50_000, 100, failures, 10, 0, [None, *[gain - 20.0] * 19])
    return Record(learning, Score([it + gain for it in TEACHER.returns], 0), verdict, 1)


def store(root, job, content):
    records.write(records.teacher_path(root, job.system), TEACHER)
    records.write(job.path(root), content)


@pytest.fixture
def project(tmp_path):
    (tmp_path / "docs").mkdir()
    for name in (page.PAGE, page.SUMMARY):
        shutil.copy(command.PROJECT / name, tmp_path / name)
    return tmp_path


def test_the_plan_gives_every_cell_a_run_before_any_gets_a_second():
    jobs = plan(["main"])
    assert len(jobs) == 14 * (5 + 3 + 3 + 3)
    assert {job.run for job in jobs[: 14 * 4]} == {0}
    assert len({job.path(Path()) for job in plan()}) == len(plan())


def test_jobs_that_are_done_or_taken_are_skipped_and_a_broken_one_stops_no_other(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr("benchmarks.field.scoring.MOST", 2)
    done, taken, due = (Job("pendulum", "ppo", 1200, run) for run in range(3))
    records.write(done.path(tmp_path), record(1))
    broken = Job("pendulum", "ppo", 10, 0)
    with filelock.FileLock(taken.folder(tmp_path).with_suffix(".lock")):
        assert running.run_jobs([done, taken, broken, due], tmp_path) == 1
    assert "Give more --steps" in capsys.readouterr().out
    assert records.read_record(done.path(tmp_path)) == record(1)
    assert not taken.path(tmp_path).exists() and not broken.path(tmp_path).exists()
    assert records.read_record(due.path(tmp_path)).learning.steps == 1200


def test_our_learner_is_counted_from_its_log_and_scored_on_the_teachers_seeds(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("benchmarks.field.scoring.MOST", 2)
    job = Job("pendulum", "pisrl_plus", 1600, 0)
    assert running.run_jobs([job], tmp_path) == 0
    kept, summary = records.read_record(job.path(tmp_path)), RunFolder(job.folder(tmp_path)).summary
    assert 0 < kept.learning.steps == summary.steps <= 1600
    assert kept.learning.teacher_episodes == summary.phases["teacher"].episodes
    assert kept.verdict == summary.runs[0].verdict.outcome
    teacher = records.read_score(records.teacher_path(tmp_path, "pendulum"))
    assert kept.score.returns == pytest.approx(teacher.returns, rel=0.1)  # little is learned yet


def test_the_command_redoes_only_the_chosen_jobs(tmp_path, monkeypatch):
    monkeypatch.setattr(command, "python_of", lambda venv: Path(sys.executable))
    monkeypatch.setattr(command, "WORKER", "raise SystemExit(1)")
    sac, ppo = plan(["main"], ["reacher"], ["sac", "ppo"], runs=1)
    for job in (sac, ppo):
        store(tmp_path, job, record(1))
    arguments = ["--systems", "reacher", "--methods", "sac", "--runs", "1", f"--output={tmp_path}"]
    command.main(arguments)
    with pytest.raises(SystemExit, match="went wrong"):
        command.main([*arguments, "--redo"])
    assert not sac.path(tmp_path).exists() and ppo.path(tmp_path).exists()


def test_the_interval_is_students_where_only_runs_or_only_seeds_differ():
    expected = stats.t.ppf(0.975, 2) / 3**0.5
    assert Cell([record(it) for it in (1, 2, 3)], TEACHER, None, True).margin == pytest.approx(
        expected
    )
    assert Cell([record(0)], Score([-31, -22, -13], 0), None, True).margin == pytest.approx(
        expected
    )
    assert Cell([record(0)], TEACHER, None, True).margin == 0


@pytest.mark.parametrize(("good", "verdict"), [(True, "met"), (False, "**missed**")])
def test_every_target_can_be_met_and_missed(good, verdict):
    results = Results(dict.fromkeys(SYSTEMS, TEACHER))
    ours = record(500, 0, "better") if good else record(0, 9, "no proven gain")
    for job in plan():
        rival = job.method not in ("pisrl_plus", "told_limits")
        results.runs.setdefault(job[:3], []).append(record(1, 3) if rival else ours)
    assert {row[2] for row in targets.rows(results)} == {verdict}
    results.runs["glucose", "pisrl_plus", 50_000].pop()
    assert "runs are missing" in next(targets.rows(results))[2]


def test_the_page_shows_what_is_missing_and_can_be_redrawn_without_the_outputs(project):
    root = project / "outputs"
    for run, gain in enumerate((8.0, 8.7)):
        store(root, Job("pcgym_cstr", "pisrl_plus", 50_000, run), record(gain, run, "better"))
    store(root, Job("pcgym_cstr", "sac", 2000, 0), record(1))  # not at the page's budget
    text = page.publish(root, project).read_text()
    (row,) = (line for line in text.splitlines() if line.startswith("| `pcgym_cstr` | -20<br>"))
    assert "**+8.35** ± 4.4, 50%<br>fails 0.5/100, then 0/6<br>2 runs, 2 proven" in row
    assert "fails 0/23" in row and row.count("not measured") == 3
    assert text.count("<br>set aside") == 3
    assert (project / page.FIGURE).read_bytes().startswith(b"\x89PNG")

    kept = Results.read(project / page.RESULTS)
    kept.update(project / "nothing")
    assert page.scoreboard(kept) in text

    records.write(records.teacher_path(project / "other", "pcgym_cstr"), Score([1.0, 2.0], 0))
    kept.update(project / "other")
    assert kept.cell("pcgym_cstr") is None


def test_a_damaged_record_is_named(project):
    job = Job("reacher", "sac", 50_000, 0)
    store(project, job, record(1))
    job.path(project).write_text('{"format": "pisrl_torch.field", "version": 1}')
    with pytest.raises(PisrlError, match=r"sac-50000-0\.json is damaged"):
        page.publish(project, project)


def test_the_committed_page_shows_the_committed_results():
    results = Results.read(command.PROJECT / page.RESULTS)
    assert page.scoreboard(results) in (command.PROJECT / page.SUMMARY).read_text()
