"""The rival that an engineer would try first: the teacher, with its gains retuned by CMA-ES."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import cma
import numpy as np

from benchmarks.field import scoring
from benchmarks.field.gains import scaled
from benchmarks.field.records import Learning, Played, Score
from benchmarks.field.residual import seeds
from benchmarks.field.step_test import playing
from pisrl_torch import Domain, PisrlError
from pisrl_torch.control.blocks import Blocks
from pisrl_torch.control.tuning import tunable_of
from pisrl_torch.policy.definition import TEACHER

SIGMA = 0.5  # of the gains' logarithms
STREAM = 2  # of seeds; SAC and PPO have 0 and 1


def retune(
    domain: Domain,
    module: ModuleType,
    gains: Sequence[str],
    steps: int,
    seed: int,
    episodes: int,
    most_travel: float = math.inf,
) -> tuple[Learning, Score]:
    """Searches for at most `steps` steps. The search's mean is then scored on `episodes`.

    `gains` are those of `module`, unless the teacher is a PID by its gains.
    """
    pid = tunable_of(domain)
    count = len(gains) if pid is None else pid.gain_count
    horizon, usual = domain.spec.horizon, 4 + int(3 * np.log(count))
    if steps // horizon < usual:
        raise PisrlError(f"A generation takes {usual * horizon} steps. Give it more.")
    # Stretched, so that whole generations fill a small budget.
    population = (steps // horizon) // (steps // horizon // usual)
    noise, worlds = np.random.default_rng(seed), seeds(seed, STREAM)
    options: dict[str, Any] = {"popsize": population, "verbose": -9, "seed": np.nan}
    options["randn"] = lambda *shape: noise.standard_normal(shape)
    search = cma.CMAEvolutionStrategy(np.zeros(count), SIGMA, options)
    played: list[Played] = []
    with scoring.player(domain, TEACHER) as play:

        def play_with(logarithms: Any, world: int) -> Played:
            if isinstance(pid, Blocks):
                with scoring.player(domain, playing(pid.scaled(np.exp(logarithms)), pid)) as other:
                    return other(world)
            with scaled(module, dict(zip(gains, np.exp(logarithms).tolist(), strict=True))):
                return play(world)

        while sum(episode.steps for episode in played) + population * horizon <= steps:
            candidates, world = search.ask(), next(worlds)  # one seed, so that they compare
            generation = [play_with(candidate, world) for candidate in candidates]
            search.tell(candidates, _costs(generation, most_travel))
            played += generation
        score = scoring.score(lambda world: play_with(search.result.xfavorite, world), episodes)
    return Learning.of(played, watched=[]), score


def _costs(generation: Sequence[Played], most_travel: float = math.inf) -> list[float]:
    """Only their order counts. A failure ranks below all else, and an early one lowest.

    Next above come those that travel too far, the furthest lowest.
    """
    worst = max(-episode.total_reward for episode in generation)
    size = abs(worst) + 1

    def cost(it: Played) -> float:
        if it.failed:
            return worst + size * (1 + 1 / it.steps)
        if it.travel > most_travel:
            return worst + size * (1 - most_travel / it.travel)
        return -it.total_reward

    return list(map(cost, generation))
