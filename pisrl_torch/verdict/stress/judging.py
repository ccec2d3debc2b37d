"""Compares the teacher and the policy under one condition, as a row of the table."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from pisrl_torch.plants.base import Spec
from pisrl_torch.storage.stress_file import Alarm, Row, Side
from pisrl_torch.verdict.evaluation import t_interval
from pisrl_torch.verdict.statistics import Floats
from pisrl_torch.verdict.stress.conditions import Condition, Scenario
from pisrl_torch.verdict.stress.playing import Pair, Rollout

# Late travel counts against the policy only beyond all three.
TEACHERS_TRAVEL = 3.0  # times the teacher's under the same condition
OWN_TRAVEL = 2.0  # times its own on the unchanged plant
MIN_TRAVEL = 0.005  # of the range, in a step

UNBOUNDED = 1e30


def action_ranges(spec: Spec, unchanged: Sequence[Pair]) -> Floats:
    """[action]. For an action without bounds, the range that was used."""
    ranges = np.subtract(spec.action_high, spec.action_low)
    used = np.ptp(np.concatenate([it.actions for pair in unchanged for it in pair]), axis=0)
    return np.where(ranges < UNBOUNDED, ranges, np.where(used > 0, used, 1.0))


def judge(
    condition: Condition,
    scenarios: Sequence[Scenario],
    pairs: Sequence[Pair],
    ranges: Floats,
    unchanged: Row | None,
) -> Row:
    starts = [_counted_from(condition, *it) for it in zip(scenarios, pairs, strict=True)]
    teacher, policy = (_side(side, starts, ranges) for side in zip(*pairs, strict=True))
    gain = t_interval(np.array([_gain(*it) for it in zip(pairs, starts, strict=True)]))
    own = (unchanged.policy if unchanged else policy).late_travel
    allowed = max(TEACHERS_TRAVEL * teacher.late_travel, OWN_TRAVEL * own, MIN_TRAVEL)
    worse = {
        "return": gain.high < 0,
        "failures": policy.failures > teacher.failures,
        "travel": policy.late_travel > allowed,
    }
    handed_over = [
        pair.policy.handed_over[start:] for pair, start in zip(pairs, starts, strict=True)
    ]
    alarms = Counter(reason for pair in pairs for reason in sorted(pair.policy.alarms))
    return Row(
        condition.key,
        condition.title,
        teacher,
        policy,
        *gain,
        counted_steps=float(np.mean(np.maximum(teacher.steps, policy.steps) - starts)),
        teacher_share=_mean(handed_over),
        alarms=[Alarm(*it) for it in alarms.most_common()],
        worse=[respect for respect, found in worse.items() if found],
        tested=True,
    )


def _counted_from(condition: Condition, scenario: Scenario, pair: Pair) -> int:
    """What the policy gained before the stress began must not hide what it loses by it."""
    return (
        min(map(len, pair)) // 2 if condition.length > 1 else scenario.onset * bool(condition.fault)
    )


def _gain(pair: Pair, start: int) -> float:
    """Where every step costs, failing early would pay. So the first to fail never wins."""
    gain = float(pair.policy.rewards[start:].sum() - pair.teacher.rewards[start:].sum())
    teacher, policy = (len(it) if it.failed else np.inf for it in pair)
    return gain if policy == teacher else min(gain, 0.0) if policy < teacher else max(gain, 0.0)


def _side(episodes: Sequence[Rollout], starts: Sequence[int], ranges: Floats) -> Side:
    counted = [it.rewards[start:].sum() for it, start in zip(episodes, starts, strict=True)]
    moves = [(np.abs(np.diff(it.actions, axis=0)) / ranges).mean(axis=1) for it in episodes]
    return Side(
        mean_return=float(np.mean(counted)),
        failures=sum(it.failed for it in episodes),
        travel=_mean(moves),
        late_travel=_mean([it[len(it) // 2 :] for it in moves]),
        returns=[float(it.rewards.sum()) for it in episodes],
        steps=list(map(len, episodes)),
    )


def _mean(parts: Sequence[np.ndarray]) -> float:
    values = np.concatenate(parts)
    return float(values.mean()) if len(values) else 0.0
