"""The short trial from which the rivals' settings were chosen.

.venv-field/main/bin/python -m benchmarks.field.tuning
"""

import tempfile
import time
from pathlib import Path
from statistics import fmean

import torch

from benchmarks.field import catalogue, scoring
from benchmarks.field.rivals import Setting, run_rival

SYSTEMS = ("reacher", "tg_four_tank")
TRIED = (
    *(
        Setting("sac", reach=it, learning_rate=rate)
        for it, rate in ((1, 1e-3), (3, 1e-3), (3, 3e-3))
    ),
    *(
        Setting("ppo", reach=it, learning_rate=rate)
        for it, rate in ((1, 1e-3), (3, 1e-3), (3, 3e-4))
    ),
)
STEPS, SEED = 12_000, 0


def main() -> None:
    torch.set_num_threads(1)
    for system in SYSTEMS:
        domain = catalogue.domain(system)
        with tempfile.TemporaryDirectory() as folder:
            teacher = scoring.teacher_score(domain, Path(folder, "teacher.json")).returns
        for setting in TRIED:
            began = time.process_time()
            learning, score = run_rival(domain, setting, STEPS, SEED, len(teacher))
            gain = fmean(score.returns) - fmean(teacher)
            print(
                f"{system} {setting}: gain {gain:.3g}, "
                f"{learning.failures} failures, {time.process_time() - began:.0f} s",
                flush=True,
            )


if __name__ == "__main__":
    main()
