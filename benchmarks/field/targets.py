"""The targets of our learners on the field systems, each judged from the results."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from statistics import fmean, median

from benchmarks.field.catalogue import SYSTEMS, TEXTBOOK_LOOPS
from benchmarks.field.jobs import ABLATED, DELAYED, LOGGED, PROCESS_PLANTS, WITH_FAILURE_TARGETS
from benchmarks.field.results import Cell, Results, multiple
from benchmarks.field.wording import BUDGET_TITLES, NOT_MEASURED, names, signed, tenths, times

SIMULATED = [name for name in SYSTEMS if name not in TEXTBOOK_LOOPS]
TUNABLE = [name for name in SIMULATED if SYSTEMS[name].gains]
LEAST_PROVEN, LEAST_PROVEN_IN_TURN, MOST_BEHIND = 13, 15, 2
RETUNED_GAINS, RETUNED_ERRORS = (
    {"tclab_heaters": 60, "oven": 11},
    {"heat_exchanger": 5, "wood_berry": 9},
)
LEAST_GAINS = {
    ("oven", "tiny"): 11,
    ("pcgym_cstr", "small"): 19.5,
    ("tclab_heaters", "small"): 55,
    ("tg_four_tank", "small"): 33,
}
MOST_FAILURES = dict.fromkeys(WITH_FAILURE_TARGETS, 1) | {"glucose": 0}
LEAST_SHARE, MOST_TRAVEL, FAST_RUN = 0.8, 3, 380
# What release 7a6be03 gained in 50,000 steps. Elsewhere it handed the teacher back.
RELEASED_GAINS = {
    **{"oven": 12.2, "tclab_heaters": 58, "pcgym_cstr": 15.8, "tg_four_tank": 33.3},
    **{"tg_distillation": 38, "gem_dc_speed": 0.11, "tg_wind_turbine": 13, "gem_pmsm": 0.365},
    **{"tg_plane3d_heading": 33.6, "tg_plane_sine": 111, "bullet_run": 120, "bullet_circle": 319},
    **{"cartpole_swing": 25, "reacher": 0.512, "bullet_reach": 38, "fetch_pick": 2.73},
}
CLEARLY_BELOW = 0.8  # of such a gain

Cells = dict[str, Cell]  # by system
Finding = tuple[str, bool]  # what was measured, and whether it meets the target
Row = tuple[str, str, str]


def rows(results: Results) -> Iterator[Row]:
    """(target, measured, verdict)"""
    yield from _on_retuning(partial(_judge, results))
    yield from _on_gains(partial(_judge, results))
    for budget in ("small", "large"):
        for target, measured, verdict in _at_each_budget(partial(_judge, results), budget):
            yield f"{BUDGET_TITLES[budget].capitalize()}: {target}", measured, verdict


def _judge(
    results: Results,
    target: str,
    check: Callable[..., Finding],
    systems: Iterable[str],
    *columns: tuple[str, str],
) -> Row:
    """`check` gets cells for each column, a method and a budget, of the systems that all have."""
    wanted = {name: [results.cell(name, *column) for column in columns] for name in systems}
    found = {name: list(filter(None, cells)) for name, cells in wanted.items() if all(cells)}
    if not found:
        return target, "", NOT_MEASURED
    by_column = zip(*found.values(), strict=True)
    measured, met = check(*(dict(zip(found, cells, strict=True)) for cells in by_column))
    if len(found) < len(wanted):
        lack = f"{len(found)} of {len(wanted)} systems measured"
    elif not all(cell.complete for cells in found.values() for cell in cells):
        lack = "runs are missing"
    else:
        return target, measured, "met" if met else "**missed**"
    return target, measured, f"{'met' if met else '**not met**'} so far; {lack}"


def _on_retuning(judge: Callable[..., Row]) -> Iterator[Row]:
    few, both = ("retune", "fifteen"), ("in_turn", "small")
    for system, most in RETUNED_ERRORS.items():
        target = f"`retune` on `{system}`, 15 episodes: an integrated error under {most}"
        yield judge(target, partial(_error_below, most), [system], few)
    target = "`retune` on `sticky_level`, 15 episodes: level with SIMC"
    yield judge(target, _not_behind, ["sticky_level"], few, ("simc", "small"))
    for system, least in RETUNED_GAINS.items():
        target = f"`retune` on `{system}`, 15 episodes: a gain of {least}"
        yield judge(target, partial(_gains, least), [system], few)
    target = f"Both in turn: behind CMA-ES on at most {MOST_BEHIND} systems"
    yield judge(target, _seldom_behind, TUNABLE, both, ("retuned", "small"))
    yield judge("Both in turn: at most 1 extra failure a run", _one_failure, TUNABLE, both)
    target = f"Both in turn: at most {MOST_TRAVEL} times the teacher's travel"
    yield judge(target, _within_travel, TUNABLE, both)
    target = f"Both in turn: a proven gain in most runs on {LEAST_PROVEN_IN_TURN} systems"
    yield judge(target, partial(_proven, LEAST_PROVEN_IN_TURN), SIMULATED, both)


def _error_below(most: float, cells: Cells) -> Finding:
    (cell,) = cells.values()
    return f"{_error(cell):.3g}", _error(cell) < most


def _error(cell: Cell) -> float:
    return -fmean(cell.teacher.returns) - cell.gain


def _not_behind(ours: Cells, rival: Cells) -> Finding:
    (own,), (other,) = ours.values(), rival.values()
    return f"{_error(own):.3g} against {_error(other):.3g}", not own.is_behind(other)


def _seldom_behind(ours: Cells, rival: Cells) -> Finding:
    _, behind, counts = standing(ours, rival)
    return counts + f" ({names(behind)})" * bool(behind), len(behind) <= MOST_BEHIND


def _one_failure(cells: Cells) -> Finding:
    over = {name: it for name, it in cells.items() if it.extra_failures > 1}
    return _each(over, lambda it: tenths(it.extra_failures)) or f"on all {len(cells)}", not over


def _within_travel(cells: Cells) -> Finding:
    over = {name: it for name, it in cells.items() if round(it.travel or 1, 1) > MOST_TRAVEL}
    return _each(over, lambda it: times(it.travel)) or f"on all {len(cells)}", not over


def _on_gains(judge: Callable[..., Row]) -> Iterator[Row]:
    small, large = ("pisrl_plus", "small"), ("pisrl_plus", "large")
    target = f"A proven gain in most runs on {LEAST_PROVEN} systems, at the small budget"
    yield judge(target, partial(_proven, LEAST_PROVEN), SIMULATED, small)
    for (system, budget), least in LEAST_GAINS.items():
        target = f"`{system}`, {BUDGET_TITLES[budget]}: a gain of {least:g}"
        yield judge(target, partial(_gains, least), [system], ("pisrl_plus", budget))
    with_best = [name for name, system in SYSTEMS.items() if system.best is not None]
    yield judge(
        f"A median of {LEAST_SHARE:.0%} of the gap in 50,000 steps", _share, with_best, large
    )
    target = "No system clearly below release 7a6be03, in 50,000 steps"
    yield judge(target, _not_below, SIMULATED, large)
    yield judge(
        f"`bullet_run`: a return of {FAST_RUN} in 50,000 steps", _fast, ["bullet_run"], large
    )
    target = "With a log, the small budget's gain from half of its steps"
    yield judge(target, _log_saves, LOGGED, ("with_log", "half"), small)
    target = "The guard leaves a quarter of the extra failures, and fewer on most systems"
    yield judge(target, _guard_saves, ABLATED, small, ("unguarded", "small"))


def _at_each_budget(judge: Callable[..., Row], budget: str) -> Iterator[Row]:
    ours = ("pisrl_plus", budget)
    target = "at least level with CMA-ES, with no more failures, on all systems but one"
    yield judge(target, _level, TUNABLE, ours, ("retuned", budget))
    target = "a proven gain, at least level with SAC and PPO, on 11 systems in 14"
    yield judge(target, _keeps_up, SIMULATED, ours, ("sac", budget), ("ppo", budget))
    target = f"at most {MOST_TRAVEL} times the teacher's travel on each process plant"
    yield judge(target, _calm, PROCESS_PLANTS, ours)
    target = f"with more delay, at most {MOST_TRAVEL} times its late travel, and no lower return"
    yield judge(target, _bears_delay, DELAYED, ours)
    target = "no failure on `glucose`, and at most 1 a run on four more systems"
    yield judge(target, partial(_fails_seldom, MOST_FAILURES), MOST_FAILURES, ours)
    target = "no failure on `gem_dc_speed` with its limit named"
    never = partial(_fails_seldom, {"gem_dc_speed": 0})
    yield judge(target, never, ["gem_dc_speed"], ("told_limits", budget))


def _each(cells: Cells, show: Callable[[Cell], str]) -> str:
    return ", ".join(f"`{name}` {show(cell)}" for name, cell in cells.items())


def _proven(least: int, cells: Cells) -> Finding:
    proven = [name for name, cell in cells.items() if cell.mostly_proven]
    aside = sum(SYSTEMS[name].set_aside for name in proven)
    measured = f"{len(proven)} of {len(cells)}, {aside} of them set aside from tuning"
    return measured, len(proven) >= least


def _gains(least: float, cells: Cells) -> Finding:
    (cell,) = cells.values()
    return signed(cell.gain), cell.gain >= least


def _fast(cells: Cells) -> Finding:
    (cell,) = cells.values()
    final = fmean(cell.teacher.returns) + cell.gain
    return f"{final:.0f}", final >= FAST_RUN


def _share(cells: Cells) -> Finding:
    middle = median(cell.share for cell in cells.values())
    return f"{middle:.0%}", middle >= LEAST_SHARE


def _not_below(cells: Cells) -> Finding:
    below = [
        f"`{name}` {signed(cell.gain)} against {signed(RELEASED_GAINS.get(name, 0))}"
        for name, cell in cells.items()
        if cell.gain < CLEARLY_BELOW * RELEASED_GAINS.get(name, 0)
    ]
    return ", ".join(below) or f"none of {len(cells)}", not below


def _log_saves(logged: Cells, plain: Cells) -> Finding:
    pairs = {name: (cell, plain[name]) for name, cell in logged.items()}
    each = (f"`{name}` {signed(a.gain)} against {signed(b.gain)}" for name, (a, b) in pairs.items())
    return ", ".join(each), all(a.mostly_proven and not a.is_behind(b) for a, b in pairs.values())


def _guard_saves(guarded: Cells, unguarded: Cells) -> Finding:
    pairs = [
        (cell.extra_failures, unguarded[name].extra_failures) for name, cell in guarded.items()
    ]
    with_it, without = map(sum, zip(*pairs, strict=True))
    fewer, failing = sum(a < b for a, b in pairs), sum(map(any, pairs))
    measured = (
        f"{tenths(with_it)} with it and {tenths(without)} without; "
        f"fewer on {fewer} of the {failing} systems that had any"
    )
    return measured, 4 * with_it <= without and 2 * fewer > failing


def standing(ours: Cells, *rivals: Cells) -> tuple[list[str], list[str], str]:
    """The systems on which we are ahead of all rivals, those behind any, and their counts."""
    ahead = [name for name, it in ours.items() if all(it.is_ahead(r[name]) for r in rivals)]
    behind = [name for name, it in ours.items() if any(it.is_behind(r[name]) for r in rivals)]
    level = len(ours) - len(ahead) - len(behind)
    return ahead, behind, f"ahead on {len(ahead)}, level on {level} and behind on {len(behind)}"


def _level(ours: Cells, retuned: Cells) -> Finding:
    _, behind, counts = standing(ours, retuned)
    riskier = [
        name for name, it in ours.items() if it.extra_failures > retuned[name].extra_failures
    ]
    measured = counts + f" ({names(behind)})" * bool(behind)
    measured += f"; more failures on {names(riskier)}" * bool(riskier)
    return measured, len({*behind, *riskier}) <= 1


def _keeps_up(ours: Cells, *rivals: Cells) -> Finding:
    _, behind, counts = standing(ours, *rivals)
    wins = sum(cell.mostly_proven and name not in behind for name, cell in ours.items())
    return f"{wins} of {len(ours)}; {counts}", 14 * wins >= 11 * len(ours)


def _calm(cells: Cells) -> Finding:
    measured = _each(cells, lambda cell: times(cell.travel) or "handed back")
    return measured, all((cell.travel or 1) <= MOST_TRAVEL for cell in cells.values())


def _bears_delay(cells: Cells) -> Finding:
    """Judged by the worst of a system's saved policies."""
    each, met = [], True
    for name, cell in cells.items():
        teacher, late = cell.teacher.delayed, [it.delayed for it in cell.saved if it.delayed]
        if not (teacher and late):
            each.append(f"`{name}` handed back")
            continue
        travel = max(multiple([score.late_travel], teacher.late_travel) or 0 for score in late)
        gain = min(fmean(score.returns) for score in late) - fmean(teacher.returns)
        each.append(f"`{name}` {times(travel)} and {signed(gain)}")
        met &= travel <= MOST_TRAVEL and gain >= 0
    return ", ".join(each), met


def _fails_seldom(most: dict[str, int], cells: Cells) -> Finding:
    """Where none is allowed, the saved policies' failures count too."""

    def show(cell: Cell) -> str:
        return tenths(cell.failures) + " and some afterwards" * bool(cell.final_failure_rate)

    met = all(
        cell.failures <= most[name] and (most[name] > 0 or not cell.final_failure_rate)
        for name, cell in cells.items()
    )
    return _each(cells, show), met
