import numpy as np
import pytest

from pisrl_torch.storage.boards import legend_name, name_boards
from pisrl_torch.storage.run_folder import RunFolder
from tests.small_jobs import curve, in_round, press_ctrl_c, train_car

LONG_CLONING = {"runs": 3, "clone_episodes": 60}  # which the runs then end in different rounds


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    return RunFolder(train_car(tmp_path_factory.mktemp("job"), **LONG_CLONING).folder)


def assert_curve(job, board, tag, wanted):
    steps, values = zip(*curve(job.path, board, tag), strict=True)
    assert steps == tuple(range(len(wanted)))
    assert values == pytest.approx(tuple(wanted), rel=1e-6)


@pytest.mark.parametrize(
    ("stage", "phase"), [("clone", "clone"), ("improve", "improve"), ("trial", "evaluate")]
)
def test_each_stage_is_counted_in_its_own_episodes_beside_the_teachers_level(job, stage, phase):
    assert len({run.played["clone"] for run in job.summary.runs}) > 1
    table, teacher = job.episodes.of_phase(phase), job.episodes.of_phase("teacher")
    returns = table.by_run(table.total_reward, 3)
    assert_curve(job, "run_1", f"{stage}/return", table.total_reward[table.run == 1])
    assert_curve(job, "mean", f"{stage}/return", np.nanmean(returns, axis=0))
    level = teacher.total_reward[teacher.episode < 4].mean()
    assert_curve(job, "teacher", f"{stage}/return", [level] * returns.shape[1])


def test_the_trials_teacher_is_kept_out_of_the_policys_curves(job):
    table = job.episodes.where(job.episodes.run == 0)
    rival = (table.phase == "teacher") & (table.episode >= 4)
    assert_curve(job, "run_0", "trial/teacher_return", table.total_reward[rival])
    steps, values = zip(*curve(job.path, "run_0", "episode/return"), strict=True)
    assert steps == tuple(np.flatnonzero(~rival))
    assert values == pytest.approx(tuple(table.total_reward[~rival]), rel=1e-6)
    assert min(cases for _, cases in curve(job.path, "mean", "episode/cases")[5:]) > 0


def test_a_stop_between_the_runs_ends_of_cloning_changes_no_mean(job, tmp_path):
    first = min(run.played["clone"] for run in job.summary.runs)
    with in_round(4 + first + 3 + 1, press_ctrl_c), pytest.raises(KeyboardInterrupt):
        train_car(tmp_path, **LONG_CLONING)
    train_car(tmp_path, resume=True, **LONG_CLONING)
    for board in ("mean", "teacher"):
        assert curve(tmp_path, board, "improve/return") == curve(job.path, board, "improve/return")


def test_the_bar_ends_on_the_final_policys_return(tmp_path, capsys):
    result = train_car(tmp_path, progress=True)
    last = capsys.readouterr().err.strip().splitlines()[-1]
    assert last.startswith("evaluate")
    assert f"return {result.final.mean_return:.4g}," in last


@pytest.mark.parametrize(
    ("title", "name"),
    [
        ("sigma=0.1 domain.wind=2009-3", "sigma=0.1,domain.wind=2009-3"),
        ("domain=a/b.py:Rail +x='*'", "domain=b.py_Rail,+x=___"),
        ("../..", "_"),
        ("é" * 300, "é" * 100),
        ("", ""),
    ],
)
def test_any_overrides_make_one_folder(tmp_path, title, name):
    name_boards(tmp_path, title)
    assert legend_name(tmp_path) == name
