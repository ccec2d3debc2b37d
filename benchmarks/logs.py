"""Time and memory to read a historian's export, at two sizes: python -m benchmarks.logs"""

import argparse
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from pisrl_torch import Spec
from pisrl_torch.plants.logs.reading import read_demos

TARGET = 1.5  # the most that a row may cost in the large log, as a multiple of the small one's
FACTOR = 10
SPEC = Spec(2, (0.0,), (1.0,), horizon=200)
TAGS = ("level", "setpoint", "valve")
FORMATS = ("wide.csv", "long.csv", "wide.parquet")


def write(path: Path, rows: int) -> None:
    """Newest first, with a gap and one bad row in a thousand. A wide one holds its set-point."""
    long = path.stem == "long"
    steps = np.arange(rows // len(TAGS) if long else rows)
    level = 0.5 + 0.3 * np.sin(steps / 50) + np.random.default_rng(0).normal(0, 0.01, len(steps))
    setpoint = 0.3 + steps // 500 % 5 / 10
    table = pl.LazyFrame(
        {
            "Timestamp": 1000 * (1_735_689_600 + steps + 9000 * (steps > len(steps) // 2)),
            "level": level.round(4),
            "setpoint": np.where(long | (steps % 500 == 0), setpoint, np.nan),
            "valve": (0.5 + (setpoint - level) / 2).round(4),
            "Quality": np.where(steps % 1000 == 999, 0, 192),
        }
    ).with_columns(pl.col("Timestamp").cast(pl.Datetime("ms")), pl.col("setpoint").fill_nan(None))
    table = table.reverse()
    if long:
        table = table.unpivot(list(TAGS), index=["Timestamp", "Quality"], variable_name="Tag")
    if path.suffix == ".csv":
        table.collect().write_csv(path)
    else:
        table.collect().write_parquet(path)


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def measure(path: Path) -> tuple[float, float, int]:
    """CPU seconds, the megabytes that reading adds to the process's peak, and the steps found."""
    warnings.simplefilter("ignore")
    memory, began = peak_megabytes(), time.process_time()
    log = read_demos(path, SPEC, TAGS[:2], TAGS[2:])
    return time.process_time() - began, peak_megabytes() - memory, len(log.actions)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000, help="of the large log")
    rows, worst = parser.parse_args().rows, 0.0
    print("| log | rows | steps read | CPU s | MB | time a row | memory a row |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    # A process for each task, so that each has a peak of its own.
    pool = ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1)
    with pool, TemporaryDirectory() as folder:
        for name in FORMATS:
            costs = []
            for size in (rows // FACTOR, rows):
                pool.submit(write, Path(folder, name), size).result()
                seconds, megabytes, steps = pool.submit(measure, Path(folder, name)).result()
                costs.append(np.array([seconds, megabytes]) / size)
                ratios = costs[-1] / costs[0]
                worst = max(worst, *ratios)
                print(
                    f"| {name} | {size:,} | {steps:,} | {seconds:.1f} | {megabytes:,.0f} | "
                    f"{ratios[0]:.2f} | {ratios[1]:.2f} |",
                    flush=True,
                )
    print(f"The worst ratio is {worst:.2f}, and the target at most {TARGET}.")
    return int(worst > TARGET)


if __name__ == "__main__":
    sys.exit(main())
