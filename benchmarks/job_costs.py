"""What a job costs besides its episodes: python -m benchmarks.job_costs"""

import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import psutil

from pisrl_torch import Config, LiteralOptions, make_domain, train
from pisrl_torch.training.job import Job
from pisrl_torch.training.memory import estimate_bytes
from pisrl_torch.training.run import Task
from pisrl_torch.training.trainer import Trainer

TRAIN = [sys.executable, str(Path(__file__).parents[1] / "train.py")]
REPEATS = 3


class Stopwatch:
    """Adds up the time spent within a method."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def around(self, method: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any) -> Any:
            began = time.perf_counter()
            result = method(*arguments)
            self.seconds += time.perf_counter() - began
            return result

        return timed


def logging_share(name: str, config: Config) -> float:
    """The time of all rows, curves, snapshots, checkpoints and policies, over that of training."""
    whole, training = Stopwatch(), Stopwatch()
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.object(Job, "run", whole.around(Job.run)),
        patch.object(Trainer, "advance", training.around(Trainer.advance)),
    ):
        train(make_domain(name), config, folder)
    return whole.seconds / training.seconds - 1


def seconds_to_answer(command: list[str]) -> float:
    began = time.perf_counter()
    subprocess.run(command, capture_output=True, check=False)
    return time.perf_counter() - began


def seconds_to_first_episode() -> float:
    with tempfile.TemporaryDirectory() as folder:
        began, first = time.perf_counter(), Path(folder, "replays", "teacher.safetensors")
        command = [*TRAIN, "domain=helicopter", f"hydra.run.dir={folder}", "progress=false"]
        with subprocess.Popen(command) as job:
            while not first.exists():
                if job.poll() is not None:
                    raise SystemExit("The job ended before its first episode.")
                time.sleep(0.01)
            job.kill()
        return time.perf_counter() - began


def main() -> None:
    def config(**settings: Any) -> Config:
        return Config(algorithm=LiteralOptions(), seed=1000, pictures=False, **settings)

    for name in ("car_parking", "helicopter"):  # loads the compiled code
        logging_share(name, config(runs=1, episodes=1, clone_episodes=2, progress=False))
    loaded, helicopter = psutil.Process().memory_info().rss, make_domain("helicopter")
    flying = config(episodes=300)
    lines = [f"logging, helicopter: {logging_share('helicopter', flying):.1%}"]
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    estimate = estimate_bytes(Task(helicopter.spec, helicopter.defaults, flying))
    lines += [
        f"memory, helicopter: {(peak - loaded) / 1e6:.0f} MB used, {estimate / 1e6:.0f} MB "
        f"estimated, beyond {loaded / 1e6:.0f} MB of program",
        f"logging, car: {logging_share('car_parking', config(episodes=2000)):.1%}",
    ]
    starts: dict[str, Callable[[], float]] = {
        "import torch": lambda: seconds_to_answer([sys.executable, "-c", "import torch"]),
        "--help": lambda: seconds_to_answer([*TRAIN, "--help"]),
        "a misspelt key": lambda: seconds_to_answer([*TRAIN, "sigmaa=1"]),
        "first episode": seconds_to_first_episode,
    }
    best = {name: min(measure() for _ in range(REPEATS)) for name, measure in starts.items()}
    for name, seconds in best.items():
        lines.append(f"{name}: {seconds:.1f} s, {seconds / best['import torch']:.1f} torch imports")
    print("\n".join(lines))


if __name__ == "__main__":
    main()
