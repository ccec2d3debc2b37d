"""The computed tests behind every verdict. Samples hold one number a run."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.reproduce.outcomes import Outcome
from pisrl_torch.report.style import number
from pisrl_torch.verdict.statistics import Floats, pareto_front, student_interval


class Finding(NamedTuple):
    ours: str
    test: str
    holds: bool | None  # None: these runs cannot decide it


class Estimate(NamedTuple):
    mean: float
    margin: float  # half of the 95% interval; NaN for a single run

    def __str__(self) -> str:
        if not self.margin > 0:
            return number(self.mean)
        return f"{number(self.mean)} ± {number(self.margin, 2)}"


def estimate(sample: Floats) -> Estimate:
    mean, _, high = student_interval(sample)
    return Estimate(float(mean), float(high - mean))


def difference(first: Floats, second: Floats) -> Estimate:
    """Run i meets the same noise in every job, so equal numbers of runs are paired."""
    if len(first) == len(second):
        return estimate(first - second)
    margin = math.hypot(estimate(first).margin, estimate(second).margin)
    return Estimate(float(first.mean() - second.mean()), margin)


def near(sample: Floats, value: float, share: float) -> Finding:
    holds = abs(sample.mean() - value) <= share * abs(value)
    return Finding(str(estimate(sample)), f"within {share:.0%} of {number(value)}", bool(holds))


def within_factor(sample: Floats, value: float, factor: float = 2) -> Finding:
    holds = value / factor <= sample.mean() <= value * factor
    return Finding(str(estimate(sample)), f"within a factor of {factor:g}", bool(holds))


def at_least(sample: Floats, value: float) -> Finding:
    holds = sample.mean() >= value
    return Finding(str(estimate(sample)), f"mean at least {number(value)}", bool(holds))


def at_most(sample: Floats, value: float) -> Finding:
    test = f"mean at most {number(value)}" if value else "none in any run"
    return Finding(str(estimate(sample)), test, bool(sample.mean() <= value))


def exceeds(first: Floats, second: Floats) -> Finding:
    gap = difference(first, second)
    ours = f"{number(first.mean())} against {number(second.mean())} (difference {gap})"
    holds = None if math.isnan(gap.margin) else gap.mean > gap.margin
    return Finding(ours, "interval of the difference above 0", holds)


def no_higher(first: Floats, second: Floats) -> Finding:
    ours, _, higher = exceeds(first, second)
    holds = None if higher is None else not higher
    return Finding(ours, "interval of the difference not above 0", holds)


def rising(samples: Sequence[Floats]) -> Finding:
    means = [float(sample.mean()) for sample in samples]
    holds = means == sorted(means) and means[-1] > means[0]
    return Finding(", ".join(map(number, means)), "means never fall, and end higher", holds)


def largest(sample: Floats, others: Sequence[Floats]) -> Finding:
    runner_up = max(others, key=np.mean)
    ours = f"{estimate(sample)}; highest of the others {estimate(runner_up)}"
    return Finding(ours, "highest mean", bool(sample.mean() > runner_up.mean()))


def dominates(winner: Outcome, others: Sequence[Outcome]) -> Finding:
    holds = not any(on_front([winner, other])[1] for other in others)
    ours = f"{_point(winner)} against {', '.join(map(_point, others))}"
    return Finding(ours, "(failures, total): no mean worse, and one better", holds)


def undominated(candidates: Sequence[Outcome], field: Sequence[Outcome]) -> Finding:
    """`field` includes the candidates."""
    front = [outcome.label for outcome, on in zip(field, on_front(field), strict=True) if on]
    holds = all(candidate.label in front for candidate in candidates)
    return Finding(f"front: {', '.join(front)}", "by mean failures and total", holds)


def on_front(outcomes: Sequence[Outcome]) -> list[bool]:
    failures = [outcome.failures.mean() for outcome in outcomes]
    return pareto_front(failures, [outcome.total.mean() for outcome in outcomes]).tolist()


def all_of(**findings: Finding) -> Finding:
    """Each keyword names what its finding is about."""
    named = {name.replace("_", " "): finding for name, finding in findings.items()}
    verdicts = [finding.holds for finding in named.values()]
    return Finding(
        "; ".join(f"{name} {finding.ours}" for name, finding in named.items()),
        "; ".join(dict.fromkeys(finding.test for finding in named.values())),
        False if False in verdicts else None if None in verdicts else True,
    )


def over(episodes: int, outcome: Outcome, finding: Finding) -> Finding:
    """A sum over `episodes` is not decided by a run of another length."""
    if outcome.episodes == episodes:
        return finding
    return Finding(finding.ours, f"needs {episodes:,} episodes", None)


def flight_total(outcome: Outcome, value: float) -> Finding:
    """The helicopter's over 5000 episodes. It only ever falls, so a shorter run can miss it."""
    found = at_least(outcome.total, value)
    return over(5000, outcome, found) if found.holds else found


def _point(outcome: Outcome) -> str:
    return f"({number(outcome.failures.mean(), 3)}, {number(outcome.total.mean())})"
