"""Running totals of a job. Their size does not grow with its episodes."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from pisrl_torch.core.state import saved_as
from pisrl_torch.plants.teachers.checks import judge_teacher
from pisrl_torch.storage.episode_table import PHASES, Row
from pisrl_torch.storage.summary import PhaseResult
from pisrl_torch.verdict.statistics import student_interval


@saved_as("phase_totals", "episodes total_reward failures steps teacher_steps")
@dataclass
class PhaseTotals:
    episodes: int = 0
    total_reward: float = 0.0
    failures: int = 0
    steps: int = 0
    teacher_steps: int = 0


@saved_as("tally", "rounds episodes steps failures totals teacher_failed teacher_lengths")
class Tally:
    def __init__(self, runs: int) -> None:
        self.rounds = 0  # in each, every unfinished run plays one episode
        self.episodes = 0
        self.steps = 0
        self.failures = [0] * runs
        self.totals: list[dict[str, PhaseTotals]] = [{} for _ in range(runs)]
        self.teacher_failed: list[bool] = []
        self.teacher_lengths: list[int] = []

    def add_round(self, rows: Sequence[Row]) -> None:
        self.rounds += 1
        self.episodes += len(rows)
        for row in rows:
            phases = self.totals[row.run]
            if row.phase == "teacher":
                self.teacher_failed.append(row.failed)
                self.teacher_lengths.append(row.steps)
            elif row.phase != "evaluate":
                phases.pop("evaluate", None)  # that policy has since changed
            totals = phases.get(row.phase) or phases.setdefault(row.phase, PhaseTotals())
            totals.episodes += 1
            totals.total_reward += row.total_reward
            totals.failures += row.failed
            totals.steps += row.steps
            totals.teacher_steps += row.teacher_steps
            self.failures[row.run] += row.failed
            self.steps += row.steps

    def teacher_verdict(self) -> str | None:
        return judge_teacher(self.teacher_failed, self.teacher_lengths)

    def results(self, handed_back: Collection[int] = ()) -> dict[str, PhaseResult]:
        """The final policy of the `handed_back` runs is the teacher, and has its figures."""
        by_phase = {phase: [phases.get(phase) for phases in self.totals] for phase in PHASES}
        for run in handed_back:
            by_phase["evaluate"][run] = by_phase["teacher"][run]
        return {phase: _result(runs) for phase, runs in by_phase.items() if any(runs)}


def _result(runs: list[PhaseTotals | None]) -> PhaseResult:
    returns = [run.total_reward / run.episodes if run else None for run in runs]
    mean, low, high = map(float, student_interval([it for it in returns if it is not None]))
    played = [run for run in runs if run]
    steps = sum(run.steps for run in played)
    return PhaseResult(
        mean_return=mean,
        low=None if math.isnan(low) else low,
        high=None if math.isnan(high) else high,
        run_returns=returns,
        episodes=sum(run.episodes for run in played),
        failures=sum(run.failures for run in played),
        steps=steps,
        teacher_share=sum(run.teacher_steps for run in played) / steps,
    )
