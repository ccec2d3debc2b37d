"""The page's tables of verdicts and of returns."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from pisrl_torch.report.closing_table import control_sentences, deployed_sheet
from pisrl_torch.report.jobs import Job, action_signals
from pisrl_torch.report.stress_table import times
from pisrl_torch.report.style import number
from pisrl_torch.retune.wording import Table, sentences_of, tables_of
from pisrl_torch.storage.episode_table import EpisodeTable
from pisrl_torch.storage.summary import Summary, Verdict
from pisrl_torch.verdict.statistics import student_interval


class Cell(NamedTuple):
    value: str
    detail: str = ""


RETURN_HEADINGS = (
    Cell("final policy", "return"),
    Cell("teacher", "return"),
    Cell("clone", "return"),
    Cell("failures", "in training"),
    Cell("failures", "of the final policy"),
    Cell("teacher's share", "of final steps"),
    Cell("runs", "episodes"),
)
NOT_PLAYED = Cell("\N{EN DASH}")


def return_cells(job: Job) -> list[Cell]:
    """One for each heading. They come from episodes.csv: a killed job's summary lags behind it."""
    table, final = job.folder.episodes, job.final_episodes
    tried = final.where(final.phase == "evaluate")  # a policy that was not kept counts as training
    runs, episodes = job.grid("improve", "steps").shape
    return [
        *(_mean_return(job, phase) for phase in ("evaluate", "teacher", "value")),
        _count(table.failed.sum() - tried.failed.sum(), len(table) - len(tried)),
        _count(final.failed.sum(), len(final)),
        _teacher_share(final, len(tried) > 0 and job.corrects),
        Cell(f"{runs:,}", f"{episodes:,}"),
    ]


def _teacher_share(final: EpisodeTable, corrects: bool) -> Cell:
    if not len(final):
        return NOT_PLAYED
    share = final.teacher_steps.sum() / final.steps.sum()
    return Cell(f"{share:.1%}", "elsewhere it is corrected" * corrects)


def _count(failures: int, episodes: int) -> Cell:
    return Cell(f"{failures:,}", f"of {episodes:,}") if episodes else NOT_PLAYED


def _mean_return(job: Job, phase: str) -> Cell:
    mean, low, high = map(float, student_interval(job.run_means(phase)))
    if np.isnan(mean):
        return NOT_PLAYED
    return Cell(number(mean), "" if np.isnan(low) else f"{number(low)} to {number(high)}")


HEADINGS = (
    Cell("gain", "95% interval"),
    Cell("learned", "return"),
    Cell("teacher", "return"),
    Cell("pairs"),
    Cell("failures", "of the learned policy"),
    Cell("failures", "of the teacher"),
    Cell("travel", "times the teacher's"),
    Cell("correction", "rms (largest)"),
)
MOST_ACTIONS = 6  # named in a cell


class RunRow(NamedTuple):
    run: int
    outcome: Cell
    cells: list[Cell]  # one for each heading


class Verdicts(NamedTuple):
    outcome: str  # of the job as a whole, or empty if it has none
    headline: str
    rows: list[RunRow]
    reasons: list[str]
    control: list[str]  # on the run to deploy, or else on the first that was tried
    sheet: list[Table]  # the settings of a retuned controller that is to be deployed
    sheet_notes: list[str]


def verdicts(summary: Summary) -> Verdicts:
    judged = {index: run.verdict for index, run in enumerate(summary.runs) if run.verdict}
    rows = [
        RunRow(run, Cell(it.outcome, _saved(it, run == summary.deploy)), _cells(it, summary))
        for run, it in judged.items()
    ]
    runs_of: dict[str, list[int]] = {}
    for run, verdict in judged.items():
        for reason in verdict.reasons:
            runs_of.setdefault(reason, []).append(run)
    reasons = [
        f"Run{'s' * (len(runs) > 1)} {', '.join(map(str, runs))}: {reason}"
        for reason, runs in runs_of.items()
    ]
    tried = [run for run, it in judged.items() if it.control and summary.deploy in (None, run)]
    control = [
        f"Run {run}: {it}" for run in tried[:1] for it in control_sentences(judged[run], summary)
    ]
    sheet = deployed_sheet(summary)
    settings = (tables_of(sheet), sentences_of(sheet)) if sheet else ([], [])
    return Verdicts(*_headline(summary, judged), rows, reasons, control, *settings)


def _headline(summary: Summary, judged: dict[int, Verdict]) -> tuple[str, str]:
    if summary.status != "finished":
        return "", "No policy to deploy yet: the job has not finished."
    if not judged:
        return "", (
            "No verdict: an earlier version of pisrl_torch ran this job. pisrl-eval compares its "
            "policies with the teacher."
        )
    counts = Counter(verdict.outcome for verdict in judged.values())
    tally = ", ".join(f"{count} {outcome}" for outcome, count in sorted(counts.items()))
    of_all = f" Of {len(judged)} runs: {tally}." if len(judged) > 1 else ""
    if summary.deploy is None:
        outcome = "worse" if set(counts) == {"worse"} else "no proven gain"
        luck = " beyond the luck of so many runs" * ("better" in counts)
        return outcome, f"Keep the teacher: no run is proven better{luck}.{of_all}"
    best = judged[summary.deploy]
    gain = _gain(best)
    return "better", (
        f"Deploy run {summary.deploy}, policy_{summary.deploy}.safetensors. It gains {gain.value} "
        f"({gain.detail}) on the teacher's {_figure(best.teacher_return).value}.{of_all} "
        f"A failure rate of up to {best.failure_bound:.1%} cannot be ruled out."
        + _while_learning(best)
    )


def _while_learning(verdict: Verdict) -> str:
    return (
        f" Failures while it was learned: {verdict.learning_failures:,}, of which "
        f"{verdict.near_failures or 'none'} came late and with nearly its actions."
    ) * bool(verdict.learning_failures)


def _saved(verdict: Verdict, to_deploy: bool) -> str:
    return "the teacher is saved" if verdict.handed_back else "deploy this run" * to_deploy


def _cells(verdict: Verdict, summary: Summary) -> list[Cell]:
    return [
        _gain(verdict),
        _figure(verdict.mean_return),
        _figure(verdict.teacher_return),
        Cell(f"{verdict.pairs:,}"),
        _failures(verdict.failures, verdict.episodes, verdict.failure_bound),
        _failures(
            verdict.teacher_failures, verdict.teacher_episodes, verdict.teacher_failure_bound
        ),
        _travel(verdict, summary),
        _correction(verdict, summary),
    ]


def _figure(value: float | None) -> Cell:
    return NOT_PLAYED if value is None else Cell(number(value))


def _gain(verdict: Verdict) -> Cell:
    if verdict.gain is None:
        return NOT_PLAYED
    gain = "+" * (verdict.gain > 0) + number(verdict.gain)
    if verdict.low is None or verdict.high is None:
        return Cell(gain, "too few pairs")
    net = f", net of {number(verdict.carry_over)} for carry-over" * bool(verdict.carry_over)
    return Cell(gain, f"{number(verdict.low)} to {number(verdict.high)}{net}")


def _failures(failures: int, episodes: int, bound: float) -> Cell:
    if not episodes:
        return NOT_PLAYED
    return Cell(f"{failures:,} of {episodes:,}", f"rate up to {bound:.1%}")


def _travel(verdict: Verdict, summary: Summary) -> Cell:
    """A line for each action. Of many, those that move most beside the teacher's."""
    actions, own, teacher = action_signals(summary), verdict.movement, verdict.teacher_movement
    if not (own and teacher):
        return NOT_PLAYED
    excess = [a / max(b, 1e-30) for a, b in zip(own, teacher, strict=True)]
    shown = sorted(sorted(range(len(actions)), key=lambda at: -excess[at])[:MOST_ACTIONS])
    lines = [
        f"{actions[at].name}: {times(own[at], teacher[at])} "
        f"({number(own[at], 2)} vs {number(teacher[at], 2)})"
        for at in shown
    ]
    others = len(actions) - len(shown)
    return Cell("\n".join(lines + [f"and {others:,} smaller"] * (others > 0)))


def _correction(verdict: Verdict, summary: Summary) -> Cell:
    """A line for each action. Of many, those that changed most."""
    if not verdict.acted_share:
        return Cell("none") if verdict.episodes else NOT_PLAYED
    actions, rms = action_signals(summary), verdict.correction_rms
    shown = sorted(sorted(range(len(actions)), key=lambda at: -rms[at])[:MOST_ACTIONS])
    lines = [
        f"{actions[at].name}: {number(rms[at], 2)} ({number(verdict.correction_largest[at], 2)})"
        for at in shown
    ]
    others = len(actions) - len(shown)
    lines += [f"and {others:,} smaller"] * (others > 0)
    return Cell("\n".join(lines), f"on {verdict.acted_share:.1%} of the steps")
