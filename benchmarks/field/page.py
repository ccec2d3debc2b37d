"""Rewrites the scoreboard and its figure in docs/results.md, and the targets in docs/field.md."""

from pathlib import Path
from statistics import fmean

from benchmarks.field import figure, targets
from benchmarks.field.catalogue import SYSTEMS
from benchmarks.field.jobs import COMPARED
from benchmarks.field.results import Cell, Results
from benchmarks.field.targets import NOT_MEASURED
from benchmarks.pages import fill, table
from pisrl_torch.report.style import number, png
from pisrl_torch.storage.disk import write_atomically

SUMMARY, PAGE = "docs/results.md", "docs/field.md"
FIGURE, RESULTS = "docs/images/field.png", "benchmarks/field/results.json"


def publish(root: Path, project: Path) -> Path:
    """Adds what the output folder `root` holds to the project's results, and shows them all."""
    results = Results.read(project / RESULTS)
    results.update(root)
    rows = list(targets.rows(results))
    missed = "\n".join(
        f"- {target}" for target, _, verdict in rows if not verdict.startswith("met")
    )
    fill(project / SUMMARY, scoreboard=scoreboard(results), missed_field=missed or "None.")
    fill(project / PAGE, targets=table(("target", "measured", "verdict"), rows))
    results.write(project / RESULTS)
    write_atomically(project / FIGURE, png(figure.draw(results)))
    return project / SUMMARY


def scoreboard(results: Results) -> str:
    rows = (
        (
            f"`{name}`" + "<br>set aside" * system.set_aside,
            _teacher(results, name),
            "" if system.best is None else f"{system.best:g}<br>{system.source}",
            *(_cell(results.cell(name, method)) for method in COMPARED),
        )
        for name, system in SYSTEMS.items()
    )
    return table(("system", "teacher", "best known", *(f"`{it}`" for it in COMPARED)), rows)


def _teacher(results: Results, system: str) -> str:
    if system not in results.teachers:
        return NOT_MEASURED
    failures, episodes = results.teacher_failures(system)
    return f"{number(fmean(results.teachers[system].returns))}<br>fails {failures}/{episodes}"


def _cell(cell: Cell | None) -> str:
    if cell is None:
        return NOT_MEASURED
    runs = len(cell.runs)
    gain = f"**{'+' * (cell.gain > 0)}{number(cell.gain, 3)}** ± {number(cell.margin, 2)}"
    judged = any(run.verdict for run in cell.runs)
    lines = (
        gain if cell.best is None else f"{gain}, {cell.share:.0%}",
        f"fails {round(cell.failures, 1):g}/{cell.episodes:.0f}, "
        f"then {cell.failures_afterwards}/{cell.gains.size}",
        f"{runs} run{'s' * (runs > 1)}" + f", {cell.proven} proven" * judged,
    )
    return "<br>".join(lines)
