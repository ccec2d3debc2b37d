"""Whole training episodes: planning, playing, learning and the upkeep of the index."""

import itertools
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import gymnasium

from benchmarks.speed.bases import (
    HELICOPTER,
    PAPER,
    RUNS,
    SIGMA,
    TENFOLD,
    THETA,
    clone,
    exploring_runs,
)
from benchmarks.speed.slices import step_seconds
from benchmarks.speed.timing import (
    CORES,
    at_least,
    at_most,
    findings_table,
    microseconds,
    side_by_side,
)
from examples import pendulum as swing_up
from pisrl_torch.config.algorithms import PlusOptions
from pisrl_torch.config.training import Config
from pisrl_torch.engines.fused import FusedEngine
from pisrl_torch.jobs.training.trainer import Trainer
from pisrl_torch.plants.base import Domain
from pisrl_torch.policy.definition import Policy
from pisrl_torch.policy.plan import Request

Work = Callable[[], int]  # returns how many steps it played
SETTLED = 500  # episodes, half of a default job


def _improving(
    stack: ExitStack, domain: Domain, start: Policy | None = None, **settings: Any
) -> Work:
    """One improvement episode for each run of a job that has been brought to that phase."""
    config = Config(seed=1000, episodes=10**6, value_episodes=3, **settings)
    trainer = stack.enter_context(Trainer(domain, config, start=start))
    while any(run.phase(trainer.task) != "improve" for run in trainer.runs):
        trainer.advance()
    return lambda: sum(row.steps for row in trainer.advance())


def _playing(requests: Callable[[], list[Request]]) -> Work:
    engine = FusedEngine(HELICOPTER)
    return lambda: sum(len(engine.play([request])[0]) for request in requests())


def fused() -> str:
    frozen = exploring_runs(RUNS)
    with ExitStack() as stack:

        def job(size: int, threads: int) -> Work:
            sizes = {"runs": RUNS, "eta": size, "threads": threads}
            return _improving(stack, HELICOPTER, clone(size), theta=THETA, sigma=SIGMA, **sizes)

        contenders = {
            "playing": _playing(lambda: frozen),
            "one": job(PAPER, 1),
            "two": job(PAPER, CORES),
            "tenfold": job(TENFOLD, 1),
            "plus": _improving(stack, HELICOPTER, algorithm=PlusOptions(), runs=RUNS, threads=1),
        }
        cost = side_by_side(contenders, rounds=20)
        settled = _improving(
            stack, HELICOPTER, clone(PAPER), theta=THETA, sigma=SIGMA, runs=1, eta=PAPER
        )
        for _ in range(SETTLED):
            settled()
        late = side_by_side({"playing": _playing(lambda: frozen[:1]), "one": settled}, rounds=100)
    flat = step_seconds(HELICOPTER, frozen, 200, search="flat")
    return findings_table(
        [
            microseconds(f"playing without learning, {PAPER:,} cases, one core", cost["playing"]),
            microseconds(f"`pisrl`, {PAPER:,} cases, one core", cost["one"]),
            microseconds(f"`pisrl`, {PAPER:,} cases, two cores", cost["two"]),
            microseconds(f"`pisrl`, {TENFOLD:,} cases, one core", cost["tenfold"]),
            microseconds("`pisrl_plus`, its own cases, one core", cost["plus"]),
            microseconds(f"torch engine, `search=flat`, {PAPER:,} cases, two cores", flat),
            at_least("fused `pisrl` against that torch engine, speed", flat / cost["two"], 200),
            at_most("`pisrl` against its playing, at first", cost["one"] / cost["playing"], 2),
            at_most(f"the same, after {SETTLED} episodes", late["one"] / late["playing"], 2),
            at_most("ten times the cases, cost", cost["tenfold"] / cost["one"], 3),
        ]
    )


def pendulum() -> str:
    env, seeds, counts = gymnasium.make("Pendulum-v1"), itertools.count(), (1, Config().runs, RUNS)

    def bare() -> int:
        observation, steps, over = env.reset(seed=next(seeds))[0], 0, False
        while not over:
            observation, _, terminated, truncated, _ = env.step(swing_up.act(observation))
            steps, over = steps + 1, terminated or truncated
        return steps

    with ExitStack() as stack:
        jobs = {
            runs: _improving(
                stack, swing_up.domain(), runs=runs, teacher_episodes=10, clone_episodes=20
            )
            for runs in counts
        }
        cost = side_by_side({0: bare, **jobs}, rounds=30)
        usual, episodes = Config().runs, swing_up.domain().defaults.episodes
        job = _improving(stack, swing_up.domain(), runs=usual)
        whole = side_by_side({0: bare, usual: job}, rounds=episodes)
    shares = [
        at_least(f"the first 30 episodes at `runs={runs}`, speed", cost[0] / cost[runs], 0.5)
        for runs in counts
    ]
    default = f"a default job, {usual} runs of {episodes} episodes, speed"
    shares.append(at_least(default, whole[0] / whole[usual], 0.5))
    return findings_table([microseconds("bare environment and teacher", cost[0]), *shares])
