"""From the verdicts of a job's runs to the one to deploy."""

from collections.abc import Sequence
from typing import NamedTuple

from pisrl_torch.storage.summary import Verdict
from pisrl_torch.verdict.evidence import (
    BOUND_MISS,
    FALSE_CLAIMS,
    chance_of_failures,
    chance_of_so_few,
    hochberg,
)

CONFIRM = "Confirm one with pisrl-eval before you deploy it, or give more steps."


class Choice(NamedTuple):
    run: int | None
    doubt: str | None = None  # why there is none, though some runs are better


def choose_run(verdicts: Sequence[Verdict | None], max_failure_rate: float | None) -> Choice:
    """The run with the highest lower bound, among those that pass the correction for many runs."""
    better = {run: it for run, it in enumerate(verdicts) if it and it.outcome == "better"}
    if not better:
        return Choice(None)
    p_values = [_p_over_level(better.get(run), max_failure_rate) for run in range(len(verdicts))]
    counted = f"{len(better)} of {len(verdicts)} runs"
    if not (accepted := hochberg(p_values, 1.0)):
        return Choice(None, f"Chance alone can make {counted} look this much better. {CONFIRM}")
    if (rate := _shared_failure_rate([it for it in verdicts if it])) is not None:
        accepted = [
            run
            for run in accepted
            if chance_of_so_few(better[run].failures, better[run].episodes, rate)
            <= BOUND_MISS / len(verdicts)
        ]
    if not accepted:
        return Choice(
            None,
            f"Together the runs' policies failed in {rate:.1%} of their episodes, more often than "
            f"the teacher, and {counted} can escape that by luck. {CONFIRM}",
        )
    return Choice(max(sorted(accepted), key=lambda run: better[run].low or 0.0))


def _p_over_level(verdict: Verdict | None, max_failure_rate: float | None) -> float:
    """The larger of a run's p-values, for the gain and the failure rate, over its own level."""
    if verdict is None:
        return float("inf")
    ratio = (verdict.chance or 0.0) / FALSE_CLAIMS
    if max_failure_rate is not None:
        chance = chance_of_so_few(verdict.failures, verdict.episodes, max_failure_rate)
        ratio = max(ratio, chance / BOUND_MISS)
    return min(ratio, 1.0)  # a better run has passed both tests, whatever the rounding


def _shared_failure_rate(verdicts: Sequence[Verdict]) -> float | None:
    """Of all runs' policies together, if it is clearly above the teacher's."""
    records = [
        (it.failures, it.episodes, it.teacher_failures, it.teacher_episodes) for it in verdicts
    ]
    failures, episodes, *teacher = map(sum, zip(*records, strict=True))
    if len(verdicts) > 1 and chance_of_failures(failures, episodes, *teacher) < BOUND_MISS:
        return failures / episodes
    return None
