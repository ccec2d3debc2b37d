"""What the guard does for trained policies under faults, and what it costs them otherwise."""

import argparse
import tempfile
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.field import catalogue
from benchmarks.pages import table
from pisrl_torch import Config, Domain, PlusOptions, load_policy, train
from pisrl_torch.deploy.export.c_export import export_c
from pisrl_torch.policy.definition import Policy
from pisrl_torch.policy.file import read_policy
from pisrl_torch.policy.watch import STUCK_LIMITS, unarmed
from pisrl_torch.verdict.evaluation import fresh_seeds
from pisrl_torch.verdict.stress.conditions import (
    STRESSES,
    UNCHANGED,
    Condition,
    Scenario,
    draw_scenarios,
    sensor_spreads,
)
from pisrl_torch.verdict.stress.playing import Pair, Rollout, Testbed

SYSTEMS = ("oven", "tclab_heaters", "pcgym_cstr")
EPISODES, LONG_EPISODES, LONG = 10, 3, 10
DELAY = Condition("delay", "delay of 2 steps", delay=2)
TITLES = (
    "system",
    "seed",
    "gain",
    "late travel",
    "lost to false alarms; in a long run",
    "delayed: late travel (without alarms)",
    "delayed: gain (without alarms)",
    "delayed long run: late travel (without alarms)",
    "failures in a dropout; stuck; handed over (the teacher's)",
    "act, microseconds",
    "C tables; whole header, kB",
)


def without_alarms(policy: Policy) -> Policy:
    assert policy.watch is not None
    return replace(policy, watch=unarmed(policy.watch, *STUCK_LIMITS))


def play(domain: Domain, policy: Policy, condition: Condition, episodes: int) -> list[Pair]:
    scenarios = list(map(Scenario, fresh_seeds(0, episodes)))
    with closing(Testbed(domain, policy, int)) as testbed:
        return testbed.play(condition, scenarios, np.zeros(domain.spec.observation_size))


def failures_in_faults(domain: Domain, policy: Policy, unchanged: Sequence[Pair]) -> str:
    seen = [(it.teacher.observations, it.policy.observations) for it in unchanged]
    spreads, lengths = sensor_spreads(seen, []), [len(it.teacher) for it in unchanged]
    scenarios = draw_scenarios(fresh_seeds(0, len(unchanged)), lengths, spreads)
    with closing(Testbed(domain, policy, int)) as testbed:
        faults = [testbed.play(it, scenarios, spreads) for it in STRESSES if it.fault]
    counts = (np.sum([(it.policy.failed, it.teacher.failed) for it in own], 0) for own in faults)
    return "; ".join("{} ({})".format(*it) for it in counts)


def gain(pairs: Sequence[Pair]) -> float:
    return float(np.mean([it.policy.rewards.sum() - it.teacher.rewards.sum() for it in pairs]))


def late_travel(pairs: Sequence[Pair]) -> float:
    """In the last third of each episode, as a multiple of the teacher's."""

    def travel(played: Rollout) -> float:
        return float(np.abs(np.diff(played.actions[-len(played) // 3 :], axis=0)).sum())

    return sum(travel(it.policy) for it in pairs) / sum(travel(it.teacher) for it in pairs)


def act_microseconds(path: Path, played: Rollout) -> float:
    policy, began = load_policy(path), time.process_time()
    for _ in range(20):
        policy.reset()
        for step in zip(played.observations, played.actions, strict=True):
            policy.act(*step)
    return (time.process_time() - began) / (20 * len(played)) * 1e6


def measure(name: str, steps: int, seed: int, folder: Path) -> list[str]:
    domain = catalogue.domain(name)
    config = Config(algorithm=PlusOptions(), runs=1, steps=steps, seed=seed, progress=False)
    path = folder / f"{name}_{seed}" / "policy_0.safetensors"
    if not path.exists():
        train(domain, replace(config, pictures=False), path.parent, resume=True)
    if (policy := read_policy(path).policy).watch is None:
        return [name, str(seed), "the teacher was handed back", *[""] * (len(TITLES) - 3)]
    tables = export_c(read_policy(path), header := path.with_suffix(".h"))
    longer = domain.with_horizon(LONG * domain.spec.horizon)
    usual, long, delayed, long_delayed = (
        [play(plant, it, condition, episodes) for it in (policy, without_alarms(policy))]
        for condition in (UNCHANGED, DELAY)
        for plant, episodes in ((domain, EPISODES), (longer, LONG_EPISODES))
    )
    return [
        name,
        str(seed),
        f"{gain(usual[0]):+.3g}",
        f"{late_travel(usual[0]):.1f}",
        "; ".join(
            f"{(gain(bare) - gain(own)) / abs(gain(bare)):z.1%}" for own, bare in (usual, long)
        ),
        "{:.1f} ({:.1f})".format(*map(late_travel, delayed)),
        "{:+.3g} ({:+.3g})".format(*map(gain, delayed)),
        "{:.1f} ({:.1f})".format(*map(late_travel, long_delayed)),
        failures_in_faults(domain, policy, usual[0]),
        f"{act_microseconds(path, usual[0][0].policy):.0f}",
        f"{tables / 1000:.0f}; {header.stat().st_size / 1000:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.guard", description=__doc__)
    parser.add_argument("--systems", nargs="+", choices=catalogue.SYSTEMS, default=SYSTEMS)
    parser.add_argument("--steps", type=int, default=12_000)
    parser.add_argument("--seeds", nargs="+", type=int, default=[2001])
    parser.add_argument("--output", type=Path, help="keep the jobs here, and use those that are")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.output or Path(scratch)
        rows = [
            measure(name, arguments.steps, seed, folder)
            for name in arguments.systems
            for seed in arguments.seeds
        ]
    print(table(list(TITLES), rows))


if __name__ == "__main__":
    main()
