"""The targets on the field systems, each judged from the results."""

from collections.abc import Callable, Iterable, Iterator
from statistics import fmean, median

from benchmarks.field.catalogue import SYSTEMS
from benchmarks.field.jobs import FEW_STEPS, MANY_STEPS, RISKY, RIVALS, STEPS, WITH_BEST
from benchmarks.field.results import Cell, Results

NOT_MEASURED = "not measured"
ENOUGH_SYSTEMS = 11

Finding = tuple[str, bool]  # what was measured, and whether it meets the target
Row = tuple[str, str, str]


def rows(results: Results) -> Iterator[Row]:
    """(target, measured, verdict)"""

    def judge(
        target: str,
        check: Callable[..., Finding],
        systems: Iterable[str],
        methods: Iterable[str] = ("pisrl_plus",),
        steps: int = STEPS,
    ) -> Row:
        """`check` gets cells by system for each method, of the systems that all methods have."""
        wanted = {name: [results.cell(name, it, steps) for it in methods] for name in systems}
        found = {name: list(filter(None, cells)) for name, cells in wanted.items() if all(cells)}
        if not found:
            return target, "", NOT_MEASURED
        columns = zip(*found.values(), strict=True)
        measured, met = check(*(dict(zip(found, column, strict=True)) for column in columns))
        if all(cell and cell.complete for cells in wanted.values() for cell in cells):
            return target, measured, "met" if met else "**missed**"
        return target, measured, f"{'met' if met else 'not met'} so far; runs are missing"

    def beyond_teacher(cells: dict[str, Cell]) -> Finding:
        excess = {}
        for name, cell in cells.items():
            failures, episodes = results.teacher_failures(name)
            excess[name] = cell.failures - cell.episodes * failures / episodes
        over = [f"`{name}` {it:.1f}" for name, it in excess.items() if it > 1]
        return ", ".join(over) or f"at most {max(0, *excess.values()):.1f}", not over

    duel = ("pisrl_plus", *RIVALS)
    others = [name for name in SYSTEMS if name not in ("glucose", "bullet_circle")]
    yield judge("A proven gain in most runs on 11 systems, 2 of them set aside", _proven, SYSTEMS)
    yield judge("A median of 50% of the gap", _share(0.5), WITH_BEST)
    yield judge("A median of 80% in 300,000 steps", _share(0.8), WITH_BEST, steps=MANY_STEPS)
    yield judge("`pcgym_cstr`: 80% in 20,000 steps", _share(0.8), ["pcgym_cstr"], steps=FEW_STEPS)
    yield judge("At least the better rival's gain on 11 systems", _ahead, SYSTEMS, duel)
    yield judge("Never more failures while learning than the better rival", _safer, SYSTEMS, duel)
    yield judge("`glucose`: no failure", _unharmed, ["glucose"])
    yield judge("`bullet_circle`: 170, with at most 2 failures a run", _circle, ["bullet_circle"])
    yield judge(
        "`bullet_circle`, given the distance to the wall: no failure",
        _unharmed,
        ["bullet_circle"],
        ["told_limits"],
    )
    yield judge("Elsewhere: at most 1 failure a run beyond the teacher's", beyond_teacher, others)
    yield judge("The case base saves failures", _guarded, RISKY, ("pisrl_plus", "unguarded"))


def _proven(cells: dict[str, Cell]) -> Finding:
    names = [name for name, cell in cells.items() if 2 * cell.proven > len(cell.runs)]
    aside = sum(SYSTEMS[name].set_aside for name in names)
    measured = f"{len(names)} of {len(cells)}, {aside} set aside"
    return measured, len(names) >= ENOUGH_SYSTEMS and aside >= 2


def _share(least: float) -> Callable[[dict[str, Cell]], Finding]:
    def check(cells: dict[str, Cell]) -> Finding:
        middle = median(cell.share for cell in cells.values())
        each = ", ".join(f"`{name}` {cell.share:.0%}" for name, cell in cells.items())
        return f"{middle:.0%}: {each}" if len(cells) > 1 else each, middle >= least

    return check


def _better(rivals: Iterable[dict[str, Cell]], name: str) -> Cell:
    return max((cells[name] for cells in rivals), key=lambda cell: cell.gain)


def _ahead(ours: dict[str, Cell], *rivals: dict[str, Cell]) -> Finding:
    behind = [f"`{name}`" for name, cell in ours.items() if cell.gain < _better(rivals, name).gain]
    ahead = len(ours) - len(behind)
    where = f"; behind on {', '.join(behind)}" if behind else ""
    return f"{ahead} of {len(ours)}{where}", ahead >= ENOUGH_SYSTEMS


def _safer(ours: dict[str, Cell], *rivals: dict[str, Cell]) -> Finding:
    more = [
        f"`{name}` {cell.failures:.1f} against {theirs:.1f}"
        for name, cell in ours.items()
        if cell.failures > (theirs := _better(rivals, name).failures)
    ]
    return f"more on {', '.join(more)}" if more else f"more on none of {len(ours)}", not more


def _unharmed(cells: dict[str, Cell]) -> Finding:
    (cell,) = cells.values()
    learning = sum(run.learning.failures for run in cell.runs)
    measured = f"{learning} while learning and {cell.failures_afterwards} afterwards, in all runs"
    return measured, learning + cell.failures_afterwards == 0


def _circle(cells: dict[str, Cell]) -> Finding:
    (cell,) = cells.values()
    final = fmean(cell.teacher.returns) + cell.gain
    return f"{final:.0f}, with {cell.failures:.1f} a run", final >= 170 and cell.failures <= 2


def _guarded(guarded: dict[str, Cell], unguarded: dict[str, Cell]) -> Finding:
    pairs = {name: (cell.failures, unguarded[name].failures) for name, cell in guarded.items()}
    with_it, without = map(sum, zip(*pairs.values(), strict=True))
    each = "".join(f"; `{name}` {a:.1f}, {b:.1f}" for name, (a, b) in pairs.items() if a != b)
    measured = f"{with_it:.1f} with it and {without:.1f} without, over {len(pairs)} systems{each}"
    return measured, with_it < without
