"""Whole jobs: their memory, what logging costs them, and how soon they answer."""

import io
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import psutil

from benchmarks.speed.bases import HELICOPTER, PAPER, ROOT, RUNS, TENFOLD, clone
from benchmarks.speed.timing import Finding, at_most, findings_table
from pisrl_torch import Config, make_domain, train
from pisrl_torch.jobs.training.job import Job
from pisrl_torch.jobs.training.memory import estimate_bytes
from pisrl_torch.jobs.training.task import Task
from pisrl_torch.jobs.training.trainer import Trainer
from pisrl_torch.policy.file import write_policy
from pisrl_torch.storage.run_folder import EPISODES

POLL_SECONDS = 0.01
BRIEF = ("runs=1", "episodes=1", "clone_episodes=1", "pictures=false")


@contextmanager
def scratch_folder() -> Iterator[Path]:
    with TemporaryDirectory(prefix="pisrl_speed_") as folder:
        yield Path(folder)


def run_command(
    *keys: str, watch: Callable[[int], object] | None = None, fails: bool = False
) -> float:
    """Run train.py and return its seconds. `watch` is given its process id again and again."""
    command = [sys.executable, str(ROOT / "train.py"), *keys]
    with scratch_folder() as folder, (folder / "log").open("w+") as log:
        began = time.perf_counter()
        with subprocess.Popen(command, cwd=folder, stdout=log, stderr=log) as process:
            while process.poll() is None:
                if watch is not None:
                    watch(process.pid)
                time.sleep(POLL_SECONDS)
        if bool(process.returncode) != fails:
            log.seek(0)
            raise RuntimeError(f"{keys} ended with status {process.returncode}:\n{log.read()}")
        return time.perf_counter() - began


def _start_file(folder: Path, size: int) -> Path:
    write_policy(folder / "start.safetensors", clone(size), HELICOPTER.spec, {})
    return folder / "start.safetensors"


def _peak_megabytes(runs: int, size: int, episodes: int = 10, pictures: bool = False) -> float:
    sizes = []

    def watch(process: int) -> None:
        with suppress(psutil.Error):
            sizes.append(psutil.Process(process).memory_info().rss)

    with scratch_folder() as folder:
        keys = {"runs": runs, "eta": size, "episodes": episodes, "pictures": pictures}
        keys |= {"threads": 1, "value_episodes": 2, "evaluation_episodes": 2}
        start = f"start_from='{_start_file(folder, size)}'"
        run_command("domain=helicopter", start, *(f"{k}={v}" for k, v in keys.items()), watch=watch)
    return max(sizes) / 1e6


def memory() -> str:
    run_command("domain=helicopter", *BRIEF)  # so that no measured job compiles
    counts, sizes = (2, 10, 18), (PAPER, (PAPER + TENFOLD) // 2, TENFOLD)
    by_runs = [_peak_megabytes(runs, PAPER) for runs in counts]
    by_cases = [by_runs[0], *(_peak_megabytes(2, size) for size in sizes[1:])]
    paper, long = _peak_megabytes(RUNS, PAPER, pictures=True), _peak_megabytes(2, PAPER, 400)
    used = (by_runs[-1] - by_runs[0]) / (counts[-1] - counts[0])
    estimate = estimate_bytes(Task(HELICOPTER.spec, HELICOPTER.defaults, Config(runs=1))) / 1e6
    return findings_table(
        [
            Finding(f"{_listed(counts)} runs of {PAPER:,} cases", f"{_listed(by_runs)} MB"),
            at_most("growth in runs, against linear", _bend(*by_runs), 1.25),
            Finding("each further run / its estimate", f"{_listed([used, estimate])} MB"),
            Finding(f"2 runs of {_listed(sizes)} cases", f"{_listed(by_cases)} MB"),
            at_most("growth in cases, against linear", _bend(*by_cases), 1.25),
            at_most("400 episodes against 10", long / by_runs[0], 1.05),
            at_most(f"the paper's {RUNS} full case bases, with pictures", paper / 1e3, 1.5, " GB"),
        ]
    )


def _listed(values: Iterable[float]) -> str:
    return " / ".join(f"{value:,.0f}" for value in values)


def _bend(first: float, middle: float, last: float) -> float:
    """Of three evenly spaced points: 1 for linear growth, and up to 2 for quadratic."""
    return (last - first) / (2 * (middle - first))


def _logging_percent(name: str, episodes: int) -> float:
    """All rows, curves, snapshots, checkpoints and policies, against playing and learning."""
    seconds: dict[str, float] = defaultdict(float)

    def clocked(owner: type, method: str) -> Any:
        original = getattr(owner, method)

        def timed(*arguments: Any) -> Any:
            began = time.perf_counter()
            result = original(*arguments)
            seconds[method] += time.perf_counter() - began
            return result

        return patch.object(owner, method, timed)

    with scratch_folder() as folder, redirect_stderr(io.StringIO()):
        brief = Config(runs=1, episodes=1, clone_episodes=2, pictures=False)
        train(make_domain(name), brief, folder / "warm")
        with clocked(Job, "run"), clocked(Trainer, "advance"):
            config = Config(seed=1000, episodes=episodes, pictures=False)
            train(make_domain(name), config, folder / "job")
    return 100 * (seconds["run"] / seconds["advance"] - 1)


def logging() -> str:
    return findings_table(
        at_most(f"`{name}`, {episodes} episodes", _logging_percent(name, episodes), 5, "%")
        for name, episodes in (("helicopter", 200), ("car_parking", 1000))
    )


def _seconds_to_first_episode() -> float:
    with scratch_folder() as folder:
        rows, began = folder / "job" / EPISODES, time.perf_counter()
        sightings: list[float] = []

        def watch(_: int) -> None:
            if not sightings and rows.exists() and rows.read_bytes().count(b"\n") > 1:
                sightings.append(time.perf_counter())

        run_command("domain=helicopter", *BRIEF, f"hydra.run.dir='{rows.parent}'", watch=watch)
        return sightings[0] - began


def start() -> str:
    def best(*keys: str, fails: bool = True) -> float:
        return min(run_command(*keys, fails=fails) for _ in range(2))

    first_episode = min(_seconds_to_first_episode() for _ in range(2))
    return findings_table(
        [
            at_most("`--help`", best("--help", fails=False), 1.5, " s"),
            at_most("a misspelt key", best("sigmaa=0.1"), 1.5, " s"),
            at_most("a negative sigma", best("sigma=-1"), 1.5, " s"),
            at_most(
                "a job too large for memory", best("domain=helicopter", "runs=1000000"), 5, " s"
            ),
            at_most("a warm start, to its first logged episode", first_episode, 5, " s"),
        ]
    )
