"""Rewrites the field's tables: in the manual, in the README, and among the benchmarks' targets.

A table shows only the systems for which all of its cells are measured.
"""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from statistics import fmean, median

from benchmarks.field import targets
from benchmarks.field.catalogue import SYSTEMS, TEXTBOOK_LOOPS
from benchmarks.field.jobs import IN_FIFTEEN, steps_of
from benchmarks.field.results import Cell, Results
from benchmarks.field.targets import SIMULATED, TUNABLE
from benchmarks.field.wording import names, signed, tenths, times
from benchmarks.pages import fill, table
from pisrl_torch.report.style import number

PAGE, README, RESULTS = "docs/results.md", "README.md", "benchmarks/field/results.json"
TARGETS = "benchmarks/README.md"
HEADLINE = {  # the plants that have targets of their own, whatever their results
    "heat_exchanger": "a heat exchanger",
    "wood_berry": "Wood and Berry's column",
    "oven": "the tutorial's oven",
    "tclab_heaters": "TCLab's two heaters",
    "pcgym_cstr": "PC-Gym's reactor",
    "tg_four_tank": "TargetGym's four tanks",
}
OURS = {"retune": "`retune`", "pisrl_plus": "`pisrl_plus`", "in_turn": "both in turn"}
RIVALS = {"retuned": "CMA-ES", "sac": "SAC", "ppo": "PPO"}
TITLES = OURS | RIVALS | {"simc": "SIMC"}
WITHOUT_GAINS = [name for name in SIMULATED if name not in TUNABLE]

Show = Callable[[Cell], str]
Columns = Mapping[str, tuple[str, str, Show]]  # by title: the method, the budget and the figure


def publish(root: Path, project: Path) -> Path:
    """Adds what the output folder `root` holds to the project's results, and shows them all."""
    results = Results.read(project / RESULTS)
    results.update(root)
    fill(project / PAGE, **sections(results))
    fill(project / README, headline=headline(results))
    fill(project / TARGETS, targets=table(("target", "measured", "verdict"), targets.rows(results)))
    results.write(project / RESULTS)
    return project / PAGE


def sections(results: Results) -> dict[str, str]:
    everyone, at_length = [*OURS, *RIVALS], ["pisrl_plus", *RIVALS]
    figures = {"gain": _gain, "proven": _proven, "travel": _travel, "failures": _failures}
    fifteen = {title: ("retune", "fifteen", show) for title, show in figures.items()}
    on_loops = [*OURS, "simc", "retuned"]
    interval = {"interval of both in turn": ("in_turn", "small", _margin)}
    large_failures = _each(at_length, _failures, "large", " failures")
    return {
        "standing": _standing(results),
        "fifteen_episodes": _table(results, IN_FIFTEEN, fifteen, teacher=True),
        "loops": _table(results, TEXTBOOK_LOOPS, _each(on_loops, _gain) | _travels(on_loops[3:])),
        "gains": _table(results, TUNABLE, _each(everyone, _gain), teacher=True),
        "proven": _table(results, TUNABLE, _each(OURS, _proven) | interval),
        "failures": _table(results, TUNABLE, _each(everyone, _failures)),
        "travel": _table(results, TUNABLE, _each(everyone, _travel)),
        "without_gains": _table(results, WITHOUT_GAINS, _of_networks("small"), teacher=True),
        "large_standing": _bullets(_wins_and_losses(results, "pisrl_plus", "large")),
        "large_gains": _table(results, TUNABLE, _each(at_length, _gain, "large")),
        "large_without_gains": _table(results, WITHOUT_GAINS, _of_networks("large")),
        "large_costs": _table(results, TUNABLE, large_failures | _travels(at_length[:2], "large")),
        "time": _time(results),
    }


def headline(results: Results) -> str:
    methods = [*OURS, "retuned"]
    rows = [
        (title, f"{steps_of(name, 'small'):,}", _teacher(results, name), *map(_gain, cells))
        for name, title in HEADLINE.items()
        if (cells := _cells(results, name, _each(methods, _gain)))
    ]
    header = ("plant", "steps", "the PID's return", *(TITLES[it] for it in methods))
    ours, rival = _measured(results, "in_turn", SIMULATED), _measured(results, "retuned", TUNABLE)
    proven = sum(cell.mostly_proven for cell in ours.values())
    *_, counts = targets.standing({name: ours[name] for name in rival if name in ours}, rival)
    return (
        f"{table(header, rows)}\n\nBoth in turn prove a gain in most runs on {proven} of "
        f"{len(ours)} simulated systems. Against CMA-ES on the same gains, they are {counts}."
    )


def _wins_and_losses(results: Results, own_method: str, budget: str) -> list[str]:
    ours = _measured(results, own_method, SIMULATED, budget)
    unproven = [name for name, cell in ours.items() if not cell.mostly_proven]
    lines = [
        f"Most runs prove a gain on {len(ours) - len(unproven)} of {len(ours)} systems."
        + f" They do not on {names(unproven)}." * bool(unproven)
    ]
    for method, title in RIVALS.items():
        rival = _measured(results, method, ours, budget)
        _, behind, counts = targets.standing({name: ours[name] for name in rival}, rival)
        lines.append(
            f"Against {title} we are {counts}." + f" We lose on {names(behind)}." * bool(behind)
        )
    return lines


def _standing(results: Results) -> str:
    """Where both in turn win and lose, in sentences."""
    ours = _measured(results, "in_turn", SIMULATED)
    lines = _wins_and_losses(results, "in_turn", "small")
    alone = _measured(results, "pisrl_plus", ours)
    if better := [name for name, cell in alone.items() if cell.is_ahead(ours[name])]:
        lines.append(f"`pisrl_plus` alone does better than both in turn on {names(better)}.")
    for title, method in (("Our saved policies", "in_turn"), ("CMA-ES's gains", "retuned")):
        cells = _measured(results, method, ours)
        worse = [name for name, cell in cells.items() if cell.fails_more_afterwards]
        where = names(worse) or "no system"
        lines.append(f"{title} fail on more of the scoring seeds than the teacher on {where}.")
    return _bullets(lines)


def _bullets(lines: list[str]) -> str:
    return "\n".join(f"- {line}" for line in lines)


def _time(results: Results) -> str:
    rows = []
    for method in ("retune", "pisrl_plus"):
        cells = _measured(results, method, SYSTEMS).values()
        if seconds := [fmean(run.cpu_seconds for run in cell.runs) for cell in cells]:
            rows.append((TITLES[method], *(f"{it(seconds):.0f} s" for it in (min, median, max))))
    return table(("a run of", "quickest system", "median", "slowest"), rows)


def _each(methods: Iterable[str], show: Show, budget: str = "small", suffix: str = "") -> dict:
    return {TITLES[method] + suffix: (method, budget, show) for method in methods}


def _travels(methods: Iterable[str], budget: str = "small") -> dict:
    return _each(methods, _travel, budget, " travel")


def _of_networks(budget: str) -> dict:
    networks = ["pisrl_plus", "sac", "ppo"]
    return _each(networks, _gain, budget) | _each(networks, _failures, budget, " failures")


def _measured(
    results: Results, method: str, systems: Iterable[str], budget: str = "small"
) -> dict[str, Cell]:
    return {name: cell for name in systems if (cell := results.cell(name, method, budget))}


def _cells(results: Results, system: str, columns: Columns) -> list[Cell]:
    """Empty unless all are measured."""
    cells = [results.cell(system, method, budget) for method, budget, _ in columns.values()]
    return list(filter(None, cells)) if all(cells) else []


def _table(
    results: Results, systems: Iterable[str], columns: Columns, teacher: bool = False
) -> str:
    rows = [
        (
            f"`{name}`" + " †" * SYSTEMS[name].set_aside,
            *[_teacher(results, name)] * teacher,
            *(show(cell) for cell, (*_, show) in zip(cells, columns.values(), strict=True)),
        )
        for name in systems
        if (cells := _cells(results, name, columns))
    ]
    return table(("system", *["teacher's return"] * teacher, *columns), rows)


def _teacher(results: Results, system: str) -> str:
    return number(fmean(results.teachers[system].returns))


def _gain(cell: Cell) -> str:
    return signed(cell.gain) if cell.saved else "0"


def _margin(cell: Cell) -> str:
    return f"± {number(cell.margin, 2)}"


def _proven(cell: Cell) -> str:
    return f"{cell.proven} of {len(cell.runs)}"


def _travel(cell: Cell) -> str:
    return times(cell.travel if cell.saved else 1.0)


def _failures(cell: Cell) -> str:
    return tenths(cell.extra_failures)
