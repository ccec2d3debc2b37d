"""Writes the sample files here again: python -m tests.data.formats.write

They stand for files that users already have. Write them anew only along with a new format version.
"""

import shutil
from contextlib import suppress
from pathlib import Path

from pisrl_torch.config.training import ALGORITHMS
from pisrl_torch.storage.sweep_file import SweepFile, write_sweep
from tests.small_jobs import in_round, press_ctrl_c, train_car, words

HERE = Path(__file__).parent


def keep_only(folder, *names):
    for path in folder.iterdir():
        if path.name not in names:
            shutil.rmtree(path) if path.is_dir() else path.unlink()


def main():
    keep_only(HERE, "write.py")
    finished = train_car(HERE / "finished", runs=1).folder
    keep_only(finished, "summary.json", "episodes.csv", "policy_0.safetensors", "replays")
    for name, options in ALGORITHMS.items():
        with in_round(14, press_ctrl_c), suppress(KeyboardInterrupt):
            train_car(HERE / "stopped" / name, runs=1, algorithm=options())
        keep_only(HERE / "stopped" / name, "job.json", "episodes.csv", "checkpoint.safetensors")
    write_sweep(HERE / "sweep", SweepFile(words(seed="1,2"), ".", ["0", "1"]))


if __name__ == "__main__":
    main()
