"""The tables and sentences that close a job or a sweep. The page shows the same."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from pisrl_torch.retune.sheet_text import sentences_of, tables_of
from pisrl_torch.storage.summary import PhaseResult, Summary, Verdict

# The value phase plays the finished clone without exploring, so it is the clone's score.
TITLES = {
    "teacher": "teacher",
    "clone": "while cloning",
    "value": "clone",
    "improve": "while improving",
    "evaluate": "final policy",
}
MAX_VERDICTS = 20  # rows; summary.json has them all
MAX_ACTIONS = 8
TRAVEL_TOLERANCE = 1.3  # of a bound on travel, for the chance in a few episodes


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def interval(result: PhaseResult | Verdict) -> str:
    if result.low is None or result.high is None:
        return "-"
    return f"{figure(result.low)} to {figure(result.high)}"


def align(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """The first `left` columns are flush left, and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = [str.ljust] * left + [str.rjust] * (len(widths) - left)
    lines = (
        "  ".join(side(cell, width) for side, cell, width in zip(sides, row, widths, strict=True))
        for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)


def job_table(summary: Summary) -> str:
    runs = len(summary.runs)
    rows = [["", "mean return", "95% interval", "failures", "episodes", "teacher's share"]]
    for phase, result in summary.phases.items():
        counts = f"{result.failures:,}", f"{result.episodes:,}", f"{result.teacher_share:.1%}"
        rows.append([TITLES[phase], figure(result.mean_return), interval(result), *counts])
    title = (
        f"{summary.label} on {summary.domain}: {runs} run{'s' * (runs > 1)}, "
        f"{summary.steps:,} steps in {summary.wall_seconds:,.1f} s"
    )
    lines = [title, align(rows)]
    first = list(summary.verdicts)[:MAX_VERDICTS]
    if verdicts := {k: it for k, it in summary.verdicts.items() if k in (*first, summary.deploy)}:
        lines += ["", align(verdict_table(verdicts), left=2)]
        if len(verdicts) < len(summary.verdicts):
            lines.append(f"Of all {len(summary.verdicts)} runs: {_outcomes(summary)}.")
        lines += reasons(verdicts)
        if acting := [run for run, verdict in verdicts.items() if verdict.acted_share]:
            run = acting[0] if summary.deploy is None else summary.deploy
            lines += effects(run, verdicts[run], summary)
        lines.append(advice(summary))
    return "\n".join([*lines, *summary.notes, *_sheet(summary)])


def sheet_text(sheet: dict[str, Any]) -> str:
    return "\n".join([*(f"{align(it)}\n" for it in tables_of(sheet)), *sentences_of(sheet)]).strip()


def deployed_sheet(summary: Summary) -> dict[str, Any] | None:
    """The settings of the retuned controller that is to be deployed."""
    if summary.deploy is None or summary.algorithm != "retune":
        return None
    return summary.runs[summary.deploy].details.get("sheet")


def _sheet(summary: Summary) -> list[str]:
    if (sheet := deployed_sheet(summary)) is None:
        return []
    lines = ["", f"The settings of run {summary.deploy}:", sheet_text(sheet)]
    verdict = summary.runs[summary.deploy or 0].verdict
    least = min((it for it in verdict.travel if it is not None), default=0) if verdict else 0
    if least > TRAVEL_TOLERANCE * sheet["travel_bound"]:
        lines.append(
            f"In the trial these gains travelled {least:.1f} times as far as the teacher or more, "
            f"though the bound was {sheet['travel_bound']:.1f}. The episodes of learning were "
            "calmer. Give more steps, or a lower algorithm.max_travel."
        )
    return lines


def verdict_table(verdicts: dict[int, Verdict]) -> list[list[str]]:
    """The headings, and a row for each run."""
    rows = [["run", "verdict", "teacher", "learned", "gain", "95% interval", "pairs"]]
    rows[0] += ["failed (rate below)", "the teacher's", "travel"]
    for run, it in verdicts.items():
        returns = ("-" if x is None else figure(x) for x in (it.teacher_return, it.mean_return))
        gain = "-" if it.gain is None else "+" * (it.gain > 0) + figure(it.gain)
        failed = _failed(it.failures, it.episodes, it.failure_bound)
        teacher = _failed(it.teacher_failures, it.teacher_episodes, it.teacher_failure_bound)
        travel = [ratio for ratio in it.travel if ratio is not None]
        most = f"{max(travel):,.1f}x" if travel else "-"
        rows.append(
            [
                str(run),
                it.outcome,
                *returns,
                gain,
                interval(it),
                str(it.pairs),
                failed,
                teacher,
                most,
            ]
        )
    return rows


def reasons(verdicts: dict[int, Verdict]) -> list[str]:
    """Each is given once, with the runs that it applies to."""
    runs_of: dict[str, list[str]] = {}
    for run, verdict in verdicts.items():
        for reason in verdict.reasons + ["The saved policy is the teacher."] * verdict.handed_back:
            runs_of.setdefault(reason, []).append(str(run))
    return [f"Run{'s' * (len(it) > 1)} {', '.join(it)}: {text}" for text, it in runs_of.items()]


def effects(run: int, verdict: Verdict, summary: Summary) -> list[str]:
    """What a run's policy does to the actions, and to the values that have a set-point."""
    names = summary.spec.get("action_names") or [
        f"action {at}" for at in range(len(verdict.correction_rms))
    ]
    sizes = verdict.acted_share, names, verdict.correction_rms, verdict.correction_largest
    lines = [f"What run {run} learned {correction_sentence(*sizes)}"]
    moves = zip(names, verdict.movement, verdict.teacher_movement, strict=False)
    if travel := ["{} {:.2g} ({:.2g})".format(*it) for it in moves]:
        lines.append(f"Its actuator travel in a step (the teacher's): {_listed(travel)}")
    return lines + control_sentences(verdict, summary)


def correction_sentence(
    share: float, names: Sequence[str], rms: Sequence[float], largest: Sequence[float]
) -> str:
    sizes = ["{} by {:.2g} ({:.2g})".format(*it) for it in zip(names, rms, largest, strict=False)]
    changes = f"changes the teacher's action on {share:.1%} of the steps"
    return f"{changes}, as rms (largest): {_listed(sizes)}"


def _failed(failures: int, episodes: int, bound: float) -> str:
    return f"{failures} of {episodes} ({bound:.1%})" if episodes else "-"


def advice(summary: Summary) -> str:
    """Which run to deploy, if any, and what its trial leaves open."""
    run = summary.deploy
    if run is None or (verdict := summary.runs[run].verdict) is None:
        if any(it.outcome == "better" for it in summary.verdicts.values()):
            return "Keep the teacher: among so many runs, none is proven better beyond luck."
        return "Keep the teacher: no run is proven better."
    sentences = [
        f"Deploy run {run}: policy_{run}.safetensors.",
        f"It failed in {verdict.failures or 'none'} of {verdict.episodes:,} episodes, so a failure "
        f"rate of up to {verdict.failure_bound:.1%} cannot be ruled out.",
    ]
    if verdict.learning_failures:
        sentences.append(
            f"Failures while it was learned: {verdict.learning_failures:,}, of which "
            f"{verdict.near_failures or 'none'} came late and with nearly its actions."
        )
    if verdict.carry_over:
        sentences.append(f"Its gain is net of {figure(verdict.carry_over)} for carry-over.")
    if summary.config.get("max_failure_rate") is None:
        sentences.append("A job with max_failure_rate can demand a lower one.")
    return " ".join(sentences)


def control_sentences(verdict: Verdict, summary: Summary) -> list[str]:
    """A line for each value that has a set-point, and one on the valves."""
    if verdict.control is None:
        return []
    dt, unit, lines = summary.sample_time or 1.0, summary.time_unit, []

    def both(values: Sequence[float], scale: float = 1.0) -> str:
        own, teacher = (figure(float(f"{it * scale:.3g}")) for it in values)
        return f"{own} ({teacher})"

    for loop in verdict.control["loops"]:
        own, teacher = loop["error"]
        change = f"{own / teacher - 1:+.0%}" if teacher else both(loop["error"], dt)
        lines.append(
            f"Control of {loop['measure']} (the teacher's): integrated error {change}, peak "
            f"deviation {both(loop['peak'])}, settling time {both(loop['settling'], dt)} "
            f"{unit}{'s' * (unit != 's')}, to within {loop['band']:.2g}."
        )
    turns = [f"{name} {both(it)}" for name, it in verdict.control["reversals"].items()]
    return [*lines, f"Valve reversals in an episode (the teacher's): {_listed(turns)}"]


def _listed(sizes: Sequence[str]) -> str:
    return ", ".join(sizes[:MAX_ACTIONS]) + (", and so on." if len(sizes) > MAX_ACTIONS else ".")


def _outcomes(summary: Summary) -> str:
    counts = Counter(verdict.outcome for verdict in summary.verdicts.values())
    return ", ".join(f"{count} {outcome}" for outcome, count in sorted(counts.items())) or "-"


class SweepRow(NamedTuple):
    folder: str
    title: str
    status: str
    done: bool
    summary: Summary | None  # of a finished job


def sweep_table(jobs: Sequence[SweepRow]) -> str:
    """Returns are means over runs. Failures are those of all runs and phases."""
    titles = ["teacher", "while improving", "final policy", "95% interval", "failures"]
    rows = [["job", "settings", *titles, "teacher's share", "verdicts"]]
    for job in jobs:
        cells = ["-"] * (len(titles) + 2)
        if job.summary is not None:
            phases, final = job.summary.phases, job.summary.phases["evaluate"]
            shown = (phases.get(phase) for phase in ("teacher", "improve", "evaluate"))
            cells = [figure(result.mean_return) if result else "-" for result in shown]
            cells += [interval(final), f"{job.summary.failures:,}", f"{final.teacher_share:.1%}"]
            cells.append(_outcomes(job.summary))
        rows.append([job.folder, job.title, *cells])
    others = [f"Job {job.folder}: {job.status}" for job in jobs if job.summary is None]
    return "\n".join([align(rows, left=2), *others])
