"""Turns a table's cells, from any format, into numbers with their times and episodes."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import chain, permutations
from typing import NamedTuple

import numpy as np
import polars as pl

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.logs import columns
from pisrl_torch.plants.logs.columns import Columns, Layout, find_columns, unit_in
from pisrl_torch.plants.logs.numbers import NumberReader, floats
from pisrl_torch.plants.logs.ordering import join_tags, oldest_first
from pisrl_torch.plants.logs.quality import bad_quality, blank_sentinels
from pisrl_torch.plants.logs.rows import Clock, Report, Rows, Signal, first_index
from pisrl_torch.plants.logs.stamps import read_clock

NO_ROWS = "it has no rows of data. Export the log again."
WRITE_TIME = "Write it as 2025-03-01 12:00:00, or in seconds."


class Cells(NamedTuple):
    names: Sequence[str]
    columns: Mapping[int, pl.Series]  # by their index in `names`
    row_name: Callable[[int], str]
    separator: str = ","
    units: Sequence[str] = ()  # from a row under the header
    broken: np.ndarray = np.zeros(1, bool)  # [rows] or [1]: lines that are cut or garbled
    headers: np.ndarray | None = None  # [rows]: how often the header has been repeated so far

    def locate(self, column: int, row: int) -> str:
        return f"{self.row_name(row)}, column {self.names[column].strip()}"

    def locate_tag(self, tag: str, rows: np.ndarray, index: int) -> str:
        return f"{self.row_name(int(rows[index]))}, tag {tag}"

    def unit(self, column: int) -> str:
        below = self.units[column].strip("[]() ") if column < len(self.units) else ""
        return unit_in(self.names[column]) or below.lstrip("-")  # a dash stands for none


def read_cells(cells: Cells, layout: Layout, wanted: Columns, report: Report) -> Rows:
    if not (count := len(cells.columns[layout.values[0]])):
        raise PisrlError(NO_ROWS)
    cells = cells._replace(broken=np.broadcast_to(cells.broken, count))
    numbers = NumberReader(cells.separator, report)
    rows = (_read_long if layout.tags else _read_wide)(cells, layout, wanted, numbers, report)
    numbers.finish()
    return rows


def _read_wide(
    cells: Cells, layout: Layout, wanted: Columns, numbers: NumberReader, report: Report
) -> Rows:
    shape = len(cells.broken), len(layout.values)
    values, blank, signals = np.empty(shape, np.float32), np.empty(shape, bool), []
    flags = _bad_rows(cells, layout, report)
    for column, index in enumerate(layout.values):
        signal = Signal(cells.names[index].strip(), cells.unit(index))
        where = partial(cells.locate, index)
        found, empty, signal = numbers.convert(cells.columns[index], signal, where)
        for applies_to, bad in flags:
            if applies_to in (None, index):
                found[bad] = np.nan
            if applies_to == index:
                empty[bad] = False
        if column < wanted.size:  # a reward of -999 may be a true penalty
            blank_sentinels(found, where, report)
        values[:, column], blank[:, column] = found, empty
        signals.append(signal)
    # A row's flag applies to the values that it has, or to all if it has none.
    for bad in (bad for applies_to, bad in flags if applies_to is None):
        blank[bad & blank.all(axis=1)] = False
    rows = Rows(values, blank, tuple(signals), _episode_labels(cells, layout))
    own = [read_clock(cells.columns[index], "time", report) for index in layout.own_times]
    if own and len(clocks := list(filter(None, own))) == len(own):
        # Each column has its own times, so stack the columns as a long table.
        times = np.concatenate([it.times for it in clocks])
        stacked = max(clocks, key=lambda it: len(it.changeovers))._replace(times=times)
        episodes = None if rows.episodes is None else np.tile(rows.episodes, len(own))
        flat, empty = values.T.reshape(-1, 1), blank.T.reshape(-1, 1)
        samples = Rows(flat, empty, rows.signals, episodes, stacked)
        tags = np.where(empty[:, 0], -1, np.repeat(np.arange(len(own)), len(values)))
        return _join(samples, tags, wanted, report)
    clock = _find_clock(cells, layout, report)
    if cells.headers is not None and (clock is None or clock.kind != "dates"):
        rows = rows._replace(episodes=rows.episode_numbers() + cells.headers)
    named = [
        cells.names[it].strip() for it in layout.times if columns.is_time_name(cells.names[it])
    ]
    if clock is None and named and len(values) > 1:
        report.say(
            f"{named[0]} cannot be read as a time that passes (it begins with "
            f"{cells.columns[layout.times[0]][0]!r:.60}), so the rows are taken in the file's "
            f"order. {WRITE_TIME}"
        )
    return rows._replace(clock=clock)


def _read_long(
    cells: Cells, layout: Layout, wanted: Columns, numbers: NumberReader, report: Report
) -> Rows:
    column, names, has_episode_tag = _find_tags(cells, layout, wanted)
    indices = {name: index for index, name in enumerate(names)}
    tags = column.replace_strict(indices, default=-1, return_dtype=pl.Int32).to_numpy()
    if (clock := _find_clock(cells, layout, report)) is None:
        raise PisrlError(
            f"it has a row for each tag and time, but {cells.locate(layout.times[0], 0)} holds "
            f"{cells.columns[layout.times[0]][0]!r:.60}, which is no time. {WRITE_TIME}"
        )
    written = cells.columns[layout.values[0]]
    if len(layout.values) > 1:  # Ignition has a column for each type of value
        texts = [cells.columns[index].cast(pl.String) for index in layout.values]
        filled = [it.set(it.str.contains("(?i)^(null)?$").fill_null(False), None) for it in texts]
        written = pl.select(pl.coalesce(filled)).to_series()
    bad = np.any([bad for _, bad in _bad_rows(cells, layout, report, tags >= 0)], axis=0)
    values, signals = np.full((len(tags), 1), np.nan, np.float32), []
    for tag, name in enumerate(names):
        own = np.flatnonzero(tags == tag)
        where = partial(cells.locate_tag, name, own)
        units = None if layout.unit is None else cells.columns[layout.unit][own].cast(pl.String)
        signal = Signal(name, unit_in(name) or cells.unit(layout.values[0]))
        found, empty, signal = numbers.convert(written.gather(own), signal, where, units)
        if empty.any():  # here an empty cell is a missing value, and never an unchanged one
            report.give_reason("blank", signal.first_blank)
        found[bad[own]] = np.nan
        if tag < wanted.size:
            blank_sentinels(found, where, report)
        values[own, 0] = found
        signals.append(signal)
    samples = Rows(values, np.zeros_like(values, bool), (*signals,), _episode_labels(cells, layout))
    rows = _join(samples._replace(clock=clock), tags, wanted, report)
    if not has_episode_tag:
        return rows
    labels = pl.Series(rows.values[:, -1]).fill_nan(None).fill_null(strategy="forward")
    changes = rows.new_episode() | (np.diff(labels.fill_null(-1).to_numpy()) != 0)
    episodes = np.append(0, np.cumsum(changes))
    return Rows(rows.values[:, :-1], rows.blank[:, :-1], rows.signals[:-1], episodes, rows.clock)


def _join(samples: Rows, tags: np.ndarray, wanted: Columns, report: Report) -> Rows:
    """`samples` has one column. `tags` [rows] is each row's signal, or -1 if it is not wanted."""
    untimed = (tags >= 0) & np.isnan(samples.time.times)
    kept = np.flatnonzero((tags >= 0) & ~untimed)
    report.left_out += int(untimed.sum())
    for tag in np.flatnonzero(np.bincount(tags[kept], minlength=len(samples.signals)) == 0):
        raise PisrlError(f"{samples.signals[tag].name} has no value with a time. Export it again.")
    # The tags become a second column, so that they stay with rows that are reversed.
    values = np.column_stack([samples.values[kept], tags[kept].astype(np.float32)])
    samples = oldest_first(samples.take(kept)._replace(values=values))
    tags = samples.values[:, 1].astype(np.int32)
    return join_tags(samples._replace(values=samples.values[:, :1]), tags, wanted.dt, report)


def _find_tags(cells: Cells, layout: Layout, wanted: Columns) -> tuple[pl.Series, list[str], bool]:
    """The column of tags, the wanted tags as spelt there, and whether the last is the episode."""
    single = [cells.columns[index].cast(pl.String).fill_null("") for index in layout.tags]
    paired = (one + "." + other for one, other in permutations(single[:3], 2))
    seen: list[str] = []
    missing: list[str] = []
    for column in chain(single, paired):
        known = column.unique(maintain_order=True).head(100_000).to_list()
        short = [re.split(r"[/\\|.:\]]", tag)[-1] for tag in known]  # level, of [PLC]Tank/level
        absent = [name for name in wanted.signals if not find_columns(name, known + short)]
        if not absent:
            break
        if len(seen) < 2:
            seen, missing = known, absent
    else:
        raise PisrlError(
            f"there is no column {missing[0]} among {list(cells.names)!r:.300}, and no such tag "
            f"among {seen!r:.300}. Name them with demo_observations and demo_actions."
        )
    groups, episodes = wanted.among(known + short)
    wanted.check_sizes()
    last, tags = [episodes] if episodes and layout.episode is None else [], []
    for name in (name for group in groups + last for name in group.names):
        found = [known[index] for index in find_columns(name, known) or find_columns(name, short)]
        if len(found) != 1:
            raise PisrlError(f"{name} must name one tag, and fits {found!r:.300}. Give it in full.")
        tags += found
    return column, tags, bool(last)


def _bad_rows(
    cells: Cells, layout: Layout, report: Report, wanted: np.ndarray | None = None
) -> list[tuple[int | None, np.ndarray]]:
    """Pairs of a column, or None for all, and its bad rows [rows] among the `wanted` ones."""
    flags: list[tuple[int | None, np.ndarray]] = [(None, cells.broken)]
    for index, kind, applies_to in layout.qualities:
        if (column := cells.columns[index]).dtype.is_nested():
            continue
        if wanted is not None:
            column = column.cast(pl.String).set(pl.Series(~wanted), "")
        flags.append((applies_to, bad_quality(column, kind, partial(cells.locate, index), report)))
    return flags


def _episode_labels(cells: Cells, layout: Layout) -> np.ndarray | None:
    """[rows]. An empty cell continues the episode above."""
    if layout.episode is None:
        return None
    labels = cells.columns[layout.episode].cast(pl.String)
    labels = labels.replace("", None).fill_null(strategy="forward").fill_null("")
    return labels.cast(pl.Enum(labels.unique())).to_physical().to_numpy()


def _find_clock(cells: Cells, layout: Layout, report: Report) -> Clock | None:
    """From a date beside a time of day, or else from the candidate that changes most often."""
    candidates = [(index, cells.columns[index]) for index in layout.times]
    kinds = (pl.String, pl.Date, pl.Time)
    texts = {index: it.cast(pl.String) for index, it in candidates if it.dtype in kinds}
    dates, times = (
        [index for index, text in texts.items() if text.head(9).str.contains(pattern).any()]
        for pattern in (r"^[^:]*\w[-/. ]\w+[-/., ]+\d+$", r"^\d\d?:\d\d")
    )
    if dates and times:
        candidates.insert(0, (times[0], texts[dates[0]] + " " + texts[times[0]]))
    best, most, source = None, 0, 0
    for index, column in candidates:
        name = re.sub(r"^\d+$", r"column \g<0>", cells.names[index].strip())
        if cells.unit(index) and not unit_in(name):
            name = f"{name} [{cells.unit(index)}]"
        if (clock := read_clock(column, name, report)) is None:
            continue
        if layout.milliseconds is not None and clock.kind == "dates":
            clock.times[:] += np.nan_to_num(floats(cells.columns[layout.milliseconds])) / 1e3
        changes = int((np.diff(clock.times[~np.isnan(clock.times)]) != 0).sum())
        named = columns.may_be_time_name(name) or index == layout.times[0]
        if (named or 2 * changes >= len(column)) and changes > 1.5 * most:
            best, most, source = clock, changes, index
        if layout.tags or 1.5 * most >= len(column):
            break
    if best is not None:
        for row in first_index(np.isnan(best.times) & ~cells.broken):
            report.give_reason("time", f"{cells.locate(source, row)} holds no time")
        best.times[cells.broken] = np.nan
    return best
