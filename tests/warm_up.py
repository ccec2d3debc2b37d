"""Fills Numba's cache, so that the test processes do not each compile the same code."""

from pisrl_torch import Config, PlusOptions, make_domain
from pisrl_torch.domains import BUILT_IN
from pisrl_torch.training.trainer import Trainer
from tests.small_jobs import SMALL

if __name__ == "__main__":
    replay = {"algorithm": PlusOptions(update="replay"), "sigma": 0.05, "engine": "torch"}
    for name, settings in [*((name, {"episodes": 2}) for name in BUILT_IN), ("simba", replay)]:
        with Trainer(make_domain(name), Config(**SMALL | settings | {"runs": 1})) as trainer:
            trainer.finish()
