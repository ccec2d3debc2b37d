import os
import signal
import time
from pathlib import Path

import psutil
import pytest

from pisrl_torch import LiteralOptions
from pisrl_torch.jobs.commands.train import run
from pisrl_torch.jobs.training import stopping
from pisrl_torch.storage.run_folder import RunFolder
from tests.small_jobs import curve, in_round, press_ctrl_c, results, train_car, words

SWEEP = Path("sweep")
GIVEN = ["-m", "hydra.sweep.dir=sweep", *words(sigma="0.01,0.3")]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    jobs = (train_car(tmp_path_factory.mktemp("alone"), sigma=sigma) for sigma in (0.01, 0.3))
    return [results(job.folder) for job in jobs]


def swept():
    return [results(SWEEP / name) for name in "01"]


def test_a_sweep_equals_its_jobs_and_ends_with_one_table(alone, capsys):
    assert run(GIVEN) == 0
    assert swept() == alone
    assert alone[0] != alone[1]
    header, *rows = capsys.readouterr().out.strip().splitlines()[:3]
    assert "final policy" in header
    for row, name, sigma in zip(rows, "01", ("0.01", "0.3"), strict=True):
        final = RunFolder(SWEEP / name).summary.phases["evaluate"].mean_return
        assert row.split()[:2] == [name, f"sigma={sigma}"]
        assert row.split()[4] == f"{final:.4g}"
        boards = {path.parent.name for path in (SWEEP / name / "tensorboard").glob("*/events.*")}
        assert boards == {"run_0", "run_1", "mean", "teacher", "result", f"sigma={sigma}"}
        for tag in ("episode/return", "improve/return"):
            assert curve(SWEEP / name, f"sigma={sigma}", tag) == curve(SWEEP / name, "mean", tag)
    assert run(GIVEN) == 1
    assert "already holds" in capsys.readouterr().err


@pytest.mark.slow
def test_ray_gives_the_serial_results(alone, start, monkeypatch):
    """Submitit's are compared below, and joblib's in test_own_system_commands.py."""
    pytest.importorskip("hydra_plugins.hydra_ray_launcher")
    monkeypatch.delenv("RAY_ADDRESS", raising=False)  # Ray then stays on this machine's loopback
    sweep = start(*GIVEN, "launcher=ray")
    output = sweep.output()
    assert sweep.returncode == 0, output
    assert swept() == alone
    assert output.count("final policy") == 1


@pytest.mark.slow
def test_a_pre_empted_job_saves_and_goes_on(start, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    job, long = RunFolder(SWEEP / "0"), words(algorithm="pisrl_literal", episodes=1500)
    sweep = start("-m", "hydra.sweep.dir=sweep", *long, "launcher=submitit_local")
    sweep.wait_until(job.checkpoints)
    family = psutil.Process(sweep.pid).children(recursive=True)
    (worker,) = (it for it in family if "submitit.core._submit" in it.cmdline())

    def log():
        return "".join(path.read_text() for path in SWEEP.rglob("*_log.*"))

    worker.send_signal(signal.SIGTERM)  # as Slurm does, ahead of the signal to requeue
    sweep.wait_until(lambda: "Bypassing signal SIGTERM" in log())
    worker.send_signal(signal.SIGUSR2)
    sweep.wait_until(lambda: "Requeued job" in log())
    assert RunFolder(job.path).summary.status == "interrupted"
    output = sweep.output()
    assert sweep.returncode == 0, output
    assert output.count("final policy") == 1
    unbroken = train_car(tmp_path / "unbroken", algorithm=LiteralOptions(), episodes=1500)
    assert results(job.path) == results(unbroken.folder)


def test_a_job_that_cannot_save_in_time_is_queued_again_all_the_same(monkeypatch):
    class Handler:
        __module__ = "submitit.core.job_environment"

        def checkpoint_and_try_requeue(self, *_):
            raise SystemExit(144)

    monkeypatch.setattr(stopping, "REQUEUE_SECONDS", 1)
    before = signal.signal(signal.SIGUSR2, Handler().checkpoint_and_try_requeue)
    try:
        with pytest.raises(SystemExit, match="144") as ended, stopping.Stop():
            signal.raise_signal(signal.SIGUSR2)
            time.sleep(60)
        assert isinstance(ended.value.__context__, stopping.Interrupted)
    finally:
        signal.signal(signal.SIGUSR2, before)


def test_the_slurm_config_composes(start):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    shown = start("launcher=slurm", "--cfg", "hydra", "-p", "hydra.launcher").output()
    assert "SlurmLauncher" in shown
    assert "max_num_timeout: 20" in shown


def test_a_failed_job_spares_the_others_and_can_be_made_up(capsys):
    Path("good.csv").write_text("obs_0,obs_1,obs_2,action_0\n1,2,0,0.5\n")
    Path("bad.csv").write_text("obs_0,obs_1,obs_2,action_0\n1,,0,0.5\n")
    assert run(["-m", "hydra.sweep.dir=sweep", *words(demos="bad.csv,good.csv")]) == 1
    assert "Job 0: failed:" in capsys.readouterr().out
    summary = (SWEEP / "1" / "summary.json").read_text()
    Path("bad.csv").write_text(Path("good.csv").read_text())
    os.chdir(SWEEP)
    assert run(["resume=."]) == 0
    assert results(Path("0")) == results(Path("1"))
    assert Path("1/summary.json").read_text() == summary


def test_an_interrupted_sweep_is_finished_and_extended(alone, capsys):
    # The job looks for the sweep's request to stop a few times a second.
    with in_round(9, press_ctrl_c):
        assert run(GIVEN) == 128 + signal.SIGINT
    out = capsys.readouterr().out
    assert "Job 1: not started" in out
    assert f"resume={SWEEP.absolute()}" in out
    assert run(["resume=sweep", "seed=9"]) == 1
    assert run(["resume=sweep"]) == 0
    assert swept() == alone
    assert run(["resume=sweep", "episodes=15"]) == 0
    assert RunFolder(SWEEP / "1").summary.phases["improve"].episodes == 30


@pytest.mark.slow
def test_sigterm_to_a_parallel_sweep_saves_every_job(start):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    sweep = start(*GIVEN, "episodes=1000000", "launcher=joblib", "hydra.launcher.n_jobs=2")
    sweep.wait_until(lambda: all(RunFolder(SWEEP / name).checkpoints() for name in "01"))
    sweep.terminate()
    assert "Job 1: unfinished" in sweep.output()
    assert sweep.returncode == 128 + signal.SIGTERM
    for folder in (RunFolder(SWEEP / name) for name in "01"):
        assert folder.summary.status == "interrupted"
        assert folder.summary.episodes == len(folder.episodes)


def test_the_ladder_stops_above_the_first_rung_that_fails_too_often(capsys):
    given = words(max_failures="1000,2,1", episodes=100, sigma=3, theta=2, ladder=True)
    assert run(["-m", "hydra.sweep.dir=sweep", *given]) == 0
    assert [RunFolder(SWEEP / name).finished for name in "012"] == [True, True, False]
    assert "Job 2: skipped" in capsys.readouterr().out
