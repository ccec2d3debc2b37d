"""How often the verdict is wrong: python -m benchmarks.verdict [runs]

Real runs play a system whose episodes are one step long, so that each return is drawn directly.
The learner learns nothing and always offers a candidate, which is the worst case for false claims.
The system ignores its seed, so pairing cancels no noise.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pisrl_torch import Config
from pisrl_torch.config.options import Options
from pisrl_torch.domains.base import BatchedEnv, Domain, Spec, Transition
from pisrl_torch.episode import Episode, Plan
from pisrl_torch.learners.base import Learner, Setup
from pisrl_torch.network import Network
from pisrl_torch.policy import TEACHER, Kind, Policy
from pisrl_torch.state import saved_as
from pisrl_torch.storage.summary import Verdict
from pisrl_torch.training.trainer import Trainer

Floats = NDArray[np.float64]
Noise = Callable[[np.random.Generator, int], Floats]

RUNS = 400
BUDGETS = (25, 100, 600)  # in episodes
RARE = 0.05


def normal(rng: np.random.Generator, count: int) -> Floats:
    return rng.normal(size=count)


def skewed(rng: np.random.Generator, count: int) -> Floats:
    return -rng.lognormal(size=count) / np.sqrt(np.e * (np.e - 1))


def rare_loss(rng: np.random.Generator, count: int) -> Floats:
    return rng.normal(size=count) - 20.0 * (rng.random(count) < RARE)


@dataclass
class Lottery(Domain, BatchedEnv):
    """The teacher's action is 0 and the candidate's 1. `normal` and `skewed` have a spread of 1."""

    noise: Noise = normal
    gain: float = 0.0
    rise: float = 0.0  # an episode
    wander: float = 0.0  # the spread of a random walk's step, an episode
    failure_rate: float = 0.0
    stake: float = 0.0  # the candidate wins this mostly, and rarely loses it all again
    name = "lottery"
    spec = Spec(1, (-1.0,), (1.0,), horizon=1)

    def make_env(self, device: torch.device) -> BatchedEnv:
        self._rng, self._levels = np.random.default_rng(0), np.zeros(0)
        return self

    def reset(self, runs: Sequence[int], seeds: Sequence[int]) -> Tensor:
        self._runs = list(runs)
        if not len(self._levels):
            self._levels = np.zeros(len(runs))
        self._levels += self.rise + self.wander * self._rng.normal(size=len(self._levels))
        return torch.zeros(len(runs), 1)

    def teach(self, observation: Tensor) -> Tensor:
        return torch.zeros_like(observation)

    def step(self, action: Tensor, alive: Tensor) -> Transition:
        rng, count = self._rng, len(action)
        effect = self.gain + self.stake * (1 - (rng.random(count) < RARE) / RARE)
        returns = self._levels[self._runs] + self.noise(rng, count) + effect * action[:, 0].numpy()
        failed = torch.from_numpy(rng.random(count) < self.failure_rate)
        return Transition(action, torch.from_numpy(returns), failed, torch.zeros_like(failed))


@saved_as("hopeful", "candidate")
class Hopeful(Learner):
    def __init__(self, setup: Setup) -> None:
        self.phase = "improve"
        zero, readout = torch.zeros(1, 1), torch.tensor([[1.0], [0.0], [0.0]])
        self.candidate = Policy(Kind.NETWORK, network=Network(zero, zero, zero, zero, readout))

    def plan(self, rng: np.random.Generator) -> Plan:
        return Plan(TEACHER)

    def learn(self, plan: Plan, episode: Episode, rng: np.random.Generator) -> int:
        return 0

    def policy(self) -> Policy:
        return self.candidate

    def details(self) -> dict[str, Any]:
        return {}


@dataclass(frozen=True, kw_only=True)
class HopefulOptions(Options):
    name: ClassVar[str] = "hopeful"
    learner: ClassVar[str] = f"{__name__}:Hopeful"


CASES = {
    "no gain, steady": Lottery(),
    "no gain, skewed": Lottery(skewed),
    "no gain, rare losses": Lottery(rare_loss),
    "no gain, rare failures": Lottery(failure_rate=RARE),
    "no gain, rising": Lottery(rise=0.3),
    "no gain, wandering": Lottery(wander=1.0),
    "gain of 1, steady": Lottery(gain=1.0),
    "gain of 1, skewed": Lottery(skewed, gain=1.0),
    "gain of 4, steady": Lottery(gain=4.0),
    "no gain, a rare loss of the candidate's own": Lottery(stake=1.0),
}


def verdicts(system: Lottery, budget: int, runs: int) -> list[Verdict]:
    # The trial's length follows from the budget alone, so idle learning can be left out.
    config = Config(algorithm=HopefulOptions(), runs=runs, steps=budget, episodes=1)
    with Trainer(system, config) as trainer:
        trainer.finish()
    return [verdict for run in trainer.runs if (verdict := run.verdict(trainer.task))]


def row(title: str, system: Lottery, budget: int, runs: int) -> str:
    found = verdicts(system, budget, runs)
    shares = [
        [it.outcome == "better" for it in found],
        [it.outcome == "worse" for it in found],
        [it.low <= system.gain <= it.high for it in found if it.low and it.high],
    ]
    pairs = np.mean([it.pairs for it in found])
    cells = [title, str(budget), f"{pairs:.1f}", *(f"{np.mean(share):.1%}" for share in shares)]
    return f"| {' | '.join(cells)} |"


def main(runs: int) -> None:
    print("| returns | budget | mean pairs | better | worse | interval holds the true gain |")
    print("| --- | --- | --- | --- | --- | --- |")
    for title, system in CASES.items():
        for budget in BUDGETS:
            print(row(title, system, budget, runs), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else RUNS)
