"""What learning by rehearsal costs on the tutorial's oven, alone and in a batch, on one core."""

import tempfile
import time

from benchmarks.field.systems import oven
from benchmarks.speed.timing import Finding, at_most, findings_table, number
from pisrl_torch import Config, PlusOptions, train

BATCH, BATCH_STEPS, SMALL_STEPS = 16, 2000, 5000


def _seconds_a_run(runs: int, steps: int) -> float:
    """Of the processor, for the whole job."""
    config = Config(
        algorithm=PlusOptions(), runs=runs, steps=steps, threads=1, progress=False, pictures=False
    )
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        train(oven.domain(), config, f"{folder}/job")
        return (time.process_time() - began) / runs


def rehearsal() -> str:
    _seconds_a_run(1, 5 * oven.SAMPLES)  # compiles
    alone, among = (_seconds_a_run(runs, BATCH_STEPS) for runs in (1, BATCH))
    small = _seconds_a_run(1, SMALL_STEPS)
    return findings_table(
        [
            at_most(f"a run of {SMALL_STEPS:,} steps", small, 60, " s"),
            Finding(f"a run of {BATCH_STEPS:,} steps, alone", f"{number(alone)} s"),
            Finding(f"the same among {BATCH}", f"{number(among)} s"),
            at_most("among them against alone, time", among / alone, 0.33),
        ]
    )
