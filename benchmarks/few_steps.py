"""The targets of `pisrl_plus` outside the field: few helicopter flights, and an unwarned limit."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from benchmarks.pages import table
from pisrl_torch import Config, Domain, GymDomain, PlusOptions, make_domain, train
from pisrl_torch.policy.file import read_policy
from pisrl_torch.report.closing_table import figure
from pisrl_torch.verdict.evaluation import compare

SEED = 6000
Vector = NDArray[np.float64]


class Ledge(gymnasium.Env[Vector, Vector]):
    """The reward is the position. Nothing warns that an episode fails beyond 1."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gymnasium.spaces.Box(-1.0, 1.0, (1,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Vector, Any]:
        super().reset(seed=seed)
        self.position = self.np_random.uniform(0.4, 0.6)
        return np.array([self.position]), {}

    def step(self, action: Vector) -> tuple[Vector, float, bool, bool, Any]:
        self.position += self.np_random.normal(0.2 * action[0], 0.01)
        return np.array([self.position]), self.position, self.position > 1, False, {}


def ledge() -> Domain:
    return GymDomain(entry_point=Ledge, teacher=lambda position: 0.5 - position, max_steps=20)


# The domain, a run's steps, and the fresh episodes that score its policy.
CASES = {
    "helicopter": (lambda: make_domain("helicopter"), 25 * 6000, 20),
    "ledge": (ledge, 20_000, 10_000),
}


def measure(name: str, runs: int, folder: Path) -> list[str]:
    make, steps, episodes = CASES[name]
    config = Config(algorithm=PlusOptions(), runs=runs, steps=steps, seed=SEED, pictures=False)
    result = train(domain := make(), config, folder / name, resume=True)
    policies = [read_policy(path).policy for path in result.policy_files]
    teacher, scores = compare(policies, domain, episodes, SEED)
    return [
        name,
        f"{steps:,}",
        figure(teacher.returns.mean()),
        "; ".join(figure(score.returns.mean()) for score in scores),
        f"{result.summary.failures} in {result.summary.episodes:,}",
        f"{sum(score.failed.sum() for score in scores)} in {runs * episodes:,}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.few_steps", description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--output", type=Path, help="keep the jobs here")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.output or Path(scratch)
        rows = [measure(name, arguments.runs, folder) for name in arguments.cases]
    titles = ["system", "steps a run", "teacher", "each run's policy"]
    print(table([*titles, "failures while learning", "afterwards"], rows))


if __name__ == "__main__":
    main()
