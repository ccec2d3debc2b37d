import csv
import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.plugins.hparams import metadata

import pisrl_torch
from pisrl_torch import BatchedEnv, Config, Domain, Ib1Options, PisrlError, Spec, Transition, train
from pisrl_torch.jobs.training import memory
from pisrl_torch.jobs.training.trainer import usable_cores
from pisrl_torch.paper.rivals.ib1 import Ib1
from pisrl_torch.storage.run_folder import RunFolder
from tests.small_jobs import SMALL, curve, events, train_car


@dataclass
class Slide(Domain):
    """A point that the teacher pushes to the right, one unit a step. It fails past `edge`."""

    edge: float = 10.0
    reward: float = 1.0
    name = "slide"
    spec = Spec(1, (-1.0,), (1.0,), horizon=5)

    def make_env(self, device):
        return SlideEnv(self)


class SlideEnv(BatchedEnv):
    def __init__(self, domain):
        self.domain = domain

    def reset(self, runs, seeds):
        self.place = torch.zeros(len(runs), 1)
        return self.place

    def teach(self, observation):
        return torch.ones_like(observation)

    def step(self, action, alive):
        self.place = self.place + action
        failed = self.place[:, 0] > self.domain.edge
        reward = action[:, 0] * self.domain.reward
        return Transition(self.place, reward, failed, torch.zeros_like(failed))


IB1 = Config(**SMALL, algorithm=Ib1Options())


@pytest.fixture(scope="module")
def risky(tmp_path_factory):
    """A job with failures in it."""
    return train_car(tmp_path_factory.mktemp("job"), runs=3, episodes=30, sigma=3.0, theta=2.0)


def rows_of(result):
    with (result.folder / "episodes.csv").open() as file:
        return list(csv.DictReader(file))


def test_the_summary_adds_up_the_rows(risky):
    rows, summary = rows_of(risky), json.loads((risky.folder / "summary.json").read_text())
    assert summary["failures"] == sum(int(row["failed"]) for row in rows) > 0
    assert summary["episodes"] == len(rows)
    assert (summary["config"]["sigma"], summary["versions"]["torch"]) == (3.0, torch.__version__)
    assert {row["phase"] for row in rows} == set(summary["phases"])
    for phase, result in summary["phases"].items():
        own = [row for row in rows if row["phase"] == phase]
        means = [np.mean([float(r["return"]) for r in own if r["run"] == run]) for run in "012"]
        assert result["run_returns"] == pytest.approx(means)
        assert result["low"] <= result["mean_return"] == pytest.approx(np.mean(means))
        assert result["failures"] == sum(int(row["failed"]) for row in own)
        asked, steps = (sum(int(row[key]) for row in own) for key in ("teacher_steps", "steps"))
        assert result["teacher_share"] == asked / steps


def test_tensorboard_has_each_run_their_mean_and_hparams(risky):
    rows = rows_of(risky)
    runs = [[row for row in rows if row["run"] == run] for run in "012"]
    failures = [np.cumsum([int(row["failed"]) for row in run]) for run in runs]
    for board, wanted in (("run_1", failures[1]), ("mean", np.mean(failures, axis=0))):
        steps, values = zip(*curve(risky.folder, board, "episode/cumulative_failures"), strict=True)
        assert steps == tuple(range(len(wanted)))
        assert values == pytest.approx(tuple(wanted), rel=1e-6)
    closing = {value.tag: value for _, value in events(risky.folder, "result")}
    content = closing[metadata.SESSION_START_INFO_TAG].metadata.plugin_data.content
    hparams = metadata.parse_session_start_info_plugin_data(content).hparams
    assert (hparams["sigma"].number_value, hparams["domain"].string_value) == (3, "car_parking")
    assert closing["result/final_return"].simple_value == pytest.approx(risky.final.mean_return)


def test_pictures_reach_tensorboard(tmp_path):
    images = [it.image for _, it in events(train_car(tmp_path, pictures=True).folder, "result")]
    assert sum(image.encoded_image_string.startswith(b"\x89PNG") for image in images) >= 2


def test_the_table_of_a_learner_without_a_clone_shows_its_note(tmp_path, monkeypatch):
    monkeypatch.setattr(Ib1, "details", lambda _: {"note": "No gain.", "theta": float("inf")})
    result = train(Slide(), IB1, tmp_path)
    lines = str(result).splitlines()
    assert lines[1:6] == [
        "                 mean return  95% interval  failures  episodes  teacher's share",
        "teacher                    5        5 to 5         0        16           100.0%",
        "while improving            5        5 to 5         0        24             0.0%",
        "final policy               5        5 to 5         0         8             0.0%",
        "",
    ]
    assert " ".join(lines[7].split()) == (
        "0 no proven gain 5 5 0 0 to 0 4 0 of 4 (52.7%) 0 of 8 (31.2%) -"
    )
    assert lines[-3].startswith("Runs 0, 1: The learned policy never acted")
    assert lines[-2:] == ["Keep the teacher: no run is proven better.", "2 of 2 runs: No gain."]
    assert "Infinity" not in (tmp_path / "summary.json").read_text()
    assert [path.is_file() for path in result.policy_files] == [True, True]


def test_a_teacher_that_fails_is_reported(tmp_path, capsys):
    result = train(Slide(edge=2.5), IB1, tmp_path)
    said = "The teacher itself failed in 8 of 8 episodes, typically at step 3."
    assert said in capsys.readouterr().err
    assert said.replace("8", "16") in str(result)  # with those of the trial


def test_nan_from_the_environment_stops_the_job(tmp_path):
    with pytest.raises(PisrlError, match="reward that is NaN"):
        train(Slide(reward=float("nan")), IB1, tmp_path)
    assert RunFolder(tmp_path).summary.status == "failed"
    assert train(Slide(), IB1, tmp_path).final.mean_return == 5  # there was nothing to protect


def test_max_failures_ends_each_runs_learning(tmp_path):
    result = train_car(tmp_path, episodes=200, sigma=3.0, theta=2.0, max_failures=2)
    table = RunFolder(tmp_path).episodes
    assert np.bincount(table.run[table.failed]).tolist() == [2, 2]
    assert "2 of 2 runs: Stopped learning at max_failures=2." in str(result)


def test_demos_and_a_saved_policy_reach_the_learner(tmp_path):
    def cases(name, **inputs):
        result = train(Slide(), IB1, tmp_path / name, **inputs)
        return RunFolder(result.folder).policy(0).policy.cases.states[:, 0].tolist()

    (tmp_path / "log.csv").write_text("place,push\n-7,0.5\n")
    assert -7 in cases("log", demos=tmp_path / "log.csv", demo_observations=["place"],
                       demo_actions=["push"])  # fmt: skip
    assert -9 in cases("arrays", demos=([[-9.0]], [[1.0]]))
    assert -9 in cases("start", start_from=tmp_path / "arrays" / "policy_1.safetensors")
    assert min(cases("neither")) == 0


def test_bad_inputs_are_refused_and_leave_no_folder(risky, tmp_path):
    for inputs, message in (
        ({"start_from": risky.policy_files[0]}, "trained on the same system"),
        ({"start_from": risky.folder}, "is a folder"),
        ({"demos": ([[1.0, 2.0]], [[1.0]])}, r"observations \[rows, 1\]"),
        ({"demos": ([[np.nan]], [[1.0]])}, "finite"),
        ({"demo_actions": ["push"]}, "Add demos"),
    ):
        with pytest.raises(PisrlError, match=message):
            train(Slide(), IB1, tmp_path / "job", **inputs)
        assert not (tmp_path / "job").exists()
    with pytest.raises(PisrlError, match="make_domain"):
        train("helicopter")


def test_jobs_without_an_output_get_a_folder_each(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folders = {train(Slide(), IB1).folder for _ in range(2)}
    assert folders == set((tmp_path / "outputs").iterdir())
    assert len(folders) == 2


def test_a_job_that_cannot_fit_is_refused_with_the_estimate(tmp_path, monkeypatch):
    with pytest.raises(PisrlError, match=r"estimated [\d,.]+ GB"):
        train_car(tmp_path / "job", runs=10**10)
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**9)
    with pytest.raises(PisrlError, match=r"Give runs=\d\d or fewer"):
        train(pisrl_torch.make_domain("helicopter"), Config(runs=500), tmp_path / "job")


def test_a_job_that_cannot_fit_on_the_gpu_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("torch.cuda.device_count", lambda: 1)
    monkeypatch.setattr("torch.cuda.mem_get_info", lambda device: (10**8, 10**9))
    with pytest.raises(PisrlError, match=r"GPU memory .* Give runs=\d or fewer"):
        train(pisrl_torch.make_domain("helicopter"), Config(runs=10, device="cuda"), tmp_path)


def test_what_a_job_holds_does_not_grow_with_its_episodes(tmp_path):
    def held(episodes):
        folder = train_car(tmp_path / str(episodes), algorithm=Ib1Options(), episodes=episodes)
        return (folder.folder / "checkpoint.safetensors").stat().st_size

    assert held(500) < held(100) + 1000  # it keeps the ends of its last few failures


def test_a_worker_keeps_to_its_share_of_the_cores(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(8), raising=False)
    for share, cores in (("2", 2), ("64", 8), ("", 8), ("0", 8)):
        monkeypatch.setenv("OMP_NUM_THREADS", share)
        assert usable_cores() == cores


def test_import_registers_the_environments_without_torch():
    code = (
        "import sys, gymnasium, pisrl_torch, pisrl_torch.jobs.commands.train\n"
        "print('pisrl_torch/Helicopter-v0' in gymnasium.registry, 'torch' in sys.modules)"
    )
    root = Path(__file__).parents[3]
    assert subprocess.check_output([sys.executable, "-c", code], cwd=root) == b"True False\n"
    assert all(hasattr(pisrl_torch, name) for name in pisrl_torch.__all__)
