"""A policy under every stress in turn."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np
from tqdm import tqdm

from pisrl_torch.plants.base import Domain
from pisrl_torch.policy.definition import Kind, Policy
from pisrl_torch.storage.stress_file import Row
from pisrl_torch.verdict.evaluation import fresh_seeds
from pisrl_torch.verdict.set_points import set_points
from pisrl_torch.verdict.statistics import Floats
from pisrl_torch.verdict.stress.conditions import (
    FEW_SENSORS,
    STRESSES,
    UNCHANGED,
    Condition,
    Scenario,
    draw_scenarios,
    for_each_sensor,
    sensor_spreads,
)
from pisrl_torch.verdict.stress.judging import action_ranges, judge
from pisrl_torch.verdict.stress.playing import Pair, Testbed

MAX_NAMES = 8


def stress(
    policy: Policy,
    domain: Domain,
    episodes: int,
    seed: int = 0,
    conditions: Sequence[Condition] = STRESSES,
) -> tuple[list[Row], list[str]]:
    """A row for the unchanged plant and one for each condition, and notes on them."""
    spec, seeds = domain.spec, fresh_seeds(seed, episodes)
    progress = tqdm(unit="episode", leave=False, disable=None)
    with progress, closing(Testbed(domain, policy, progress.update)) as testbed:
        scenarios = list(map(Scenario, seeds))
        pairs = testbed.play(UNCHANGED, scenarios, np.zeros(spec.observation_size))
        ranges = action_ranges(spec, pairs)
        rows = [judge(UNCHANGED, scenarios, pairs, ranges, None)]
        spreads = _spreads(spec.observation_names, pairs)
        scenarios = draw_scenarios(seeds, [min(map(len, pair)) for pair in pairs], spreads)
        scenarios = [
            it._replace(operating_point=tuple(np.median(run.actions[len(run) // 2 :], axis=0)))
            for it, (run, _) in zip(scenarios, pairs, strict=True)
        ]
        names = spec.observation_names or [f"observation {at}" for at in range(len(spreads))]
        sensors = {at: names[at] for at in np.flatnonzero(spreads).tolist()}
        notes = _notes(policy, domain, list(sensors.values()), episodes)
        conditions = for_each_sensor(conditions, sensors)
        progress.total = 2 * episodes * (1 + len(conditions))
        for condition in conditions:
            tested = not condition.affects_readings or bool(spreads.any())
            if condition.length == 1:
                pairs = testbed.play(condition, scenarios, spreads)
            else:
                testbed.close()  # a simulator may allow only one instance
                longer = domain.with_horizon(condition.length * spec.horizon)
                with closing(Testbed(longer, policy, progress.update)) as long_testbed:
                    pairs = long_testbed.play(condition, scenarios, spreads)
                pairs, tested, more = _long_run(pairs, spec.horizon, longer.spec.horizon)
                notes += more
            row = judge(condition, scenarios, pairs, ranges, rows[0])
            rows.append(row if tested else replace(row, worse=[], tested=False))
            notes += _sensors_at_fault(condition, scenarios, pairs, sensors)
            notes += _errors(condition, pairs)
    return rows, notes


def _spreads(names: Sequence[str], pairs: Sequence[Pair]) -> Floats:
    observations = [(pair.teacher.observations, pair.policy.observations) for pair in pairs]
    if all(len(teacher) < 2 for teacher, _ in observations):
        return np.zeros(observations[0][0].shape[1])
    targets = list(set_points(names, None, observations).values())
    return sensor_spreads(observations, targets)


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - MAX_NAMES:,} more" * (len(names) > MAX_NAMES)
    return ", ".join(names[:MAX_NAMES]) + more


def _sensors_at_fault(
    condition: Condition,
    scenarios: Sequence[Scenario],
    pairs: Sequence[Pair],
    sensors: Mapping[int, str],
) -> list[str]:
    """Where sensors take turns, the totals do not tell which of them the policy depends on."""
    if not (condition.fails_a_sensor and condition.sensor is None and sensors):
        return []
    extra: Counter[str] = Counter()
    for scenario, (teacher, policy) in zip(scenarios, pairs, strict=True):
        extra[sensors[scenario.sensor]] += policy.failed - teacher.failed
    if not (names := list(+extra)):
        return []
    return [f"{condition.title.capitalize()}: the policy failed more often for {_listed(names)}."]


def _errors(condition: Condition, pairs: Sequence[Pair]) -> list[str]:
    if not (errors := [it.error for pair in pairs for it in pair if it.error]):
        return []
    return [
        f"In the row '{condition.title}', an error stopped {len(errors)} of the episodes, which "
        f"count as failures. The first: {_one_line(errors[0])}"
    ]


def _notes(policy: Policy, domain: Domain, sensors: Sequence[str], episodes: int) -> list[str]:
    if not sensors:
        notes = ["No observed value moves as a sensor's reading does, so none was disturbed."]
    else:
        notes = [f"Taken as sensors: {_listed(sensors)}."]
    if len(sensors) > FEW_SENSORS:
        short = f" Give --episodes {len(sensors)} to try each." * (len(sensors) > episodes)
        notes.append(f"They take turns to drop out or stick, one in each episode.{short}")
    if getattr(domain, "teacher_reads_plant", False):
        notes.append(
            "The teacher asks for env or info. What it reads there is not disturbed unless the "
            "policy observes it too, so the rows on sensors may flatter the teacher."
        )
    if policy.kind == Kind.TEACHER:
        notes.append(
            "This policy leaves every action to the teacher, so the table shows the teacher twice. "
            "To stress what was learned, give the run's candidate file."
        )
    return notes


def _long_run(pairs: list[Pair], usual: int, wanted: int) -> tuple[list[Pair], bool, list[str]]:
    """The pairs, whether any ran longer than usual, and where the environment ended them itself."""
    episodes = [it for pair in pairs for it in pair]
    longest = max(map(len, episodes))
    last = [it for it in episodes if len(it) == longest]
    # If all that got past the usual length fail at one step, a clock or a table has run out.
    beyond = sum(len(it) >= usual for it in episodes)
    ran_out = longest >= usual and all(it.failed for it in last)
    ran_out &= (len(last) > 1 and all(it.error for it in last)) or len(last) == beyond > 2
    if longest == wanted or (not ran_out and all(it.failed for it in last)):
        return pairs, True, []
    how, error = f"ends its episodes by itself, after at most {longest:,} steps", ""
    if last[0].error:
        how, error = f"cannot go past step {longest:,}", f" {_one_line(last[0].error)}"
    if ran_out:
        ended = [
            replace(it, failed=False, error=None) if len(it) == longest else it for it in episodes
        ]
        pairs = list(map(Pair, ended[::2], ended[1::2]))
    tested = longest > usual
    outcome = f"the long run fell short of {wanted:,}" if tested else "no longer run was tested"
    cure = " If that is a time limit, raise it for this test."
    return pairs, tested, [f"The environment {how}, so {outcome}.{cure}{error}"]


def _one_line(message: str) -> str:
    return " ".join(message.split())
