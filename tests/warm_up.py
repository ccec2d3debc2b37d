"""Fills Numba's cache for one engine, so that the test processes do not each compile the same."""

import gc
import sys

from pisrl_torch import Config, PlusOptions, make_domain
from pisrl_torch.deploy.decider import Decider
from pisrl_torch.jobs.training.trainer import Trainer
from pisrl_torch.paper.domains import BUILT_IN
from pisrl_torch.policy.definition import TEACHER
from tests.small_jobs import SMALL

JOBS = {
    "fused": [(name, {"episodes": 2}) for name in BUILT_IN],
    "torch": [
        ("simba", {"algorithm": PlusOptions(update="replay"), "sigma": 0.05, "runs": 2}),
        ("simba", {"episodes": 2}),  # cloning grows the case base
    ],
}

if __name__ == "__main__":
    gc.disable()  # compiling makes millions of lasting objects
    for name, settings in JOBS[engine := sys.argv[1]]:
        config = Config(**SMALL | {"runs": 1, "engine": engine} | settings)
        with Trainer(make_domain(name), config) as trainer:
            trainer.finish()
    if engine == "torch":
        Decider(TEACHER, trainer.task.spec)
