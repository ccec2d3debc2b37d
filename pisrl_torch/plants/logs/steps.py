"""Turns the rows of a file into steps of the system, and finds where the record is cut."""

from typing import NamedTuple

import numpy as np

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.logs import ordering
from pisrl_torch.plants.logs.columns import Columns
from pisrl_torch.plants.logs.holding import with_held_values, with_unchanged_rows
from pisrl_torch.plants.logs.rows import Report, Rows
from pisrl_torch.plants.logs.sampling import is_regular, period_of, resampled, steps_in_dt
from pisrl_torch.plants.logs.tags import between_neighbours, joined
from pisrl_torch.plants.logs.totals import without_totals

MOST_LOST_TO_REWARDS = 0.1  # of the rows, for rewards that nobody asked for


class Steps(NamedTuple):
    values: np.ndarray  # [rows, observation + action, and 1 with rewards] float32, all finite
    last: np.ndarray | None  # [rows] bool, or None if the rows are no successive steps
    told: bool  # whether the log's time or episodes say where it is cut


def as_steps(rows: Rows, wanted: Columns, report: Report) -> Steps:
    size = wanted.observations.size + wanted.actions.size
    if rows.clock is None or rows.clock.kind != "dates":
        rows = without_totals(rows, report)
    if rows.clock is not None:
        rows = _by_time(rows, wanted.dt, report)
    rows = with_unchanged_rows(with_held_values(rows, size, report), report)
    rows, whole = _whole_rows(rows, size, wanted, report)
    # [rows - 1]: the next row is of another episode, or follows one that is left out
    apart = np.diff(np.append(0, np.cumsum(rows.new_episode()))[whole]) > 0
    cuts = apart | (np.diff(np.flatnonzero(whole)) > 1)
    values = rows.values if whole.all() else rows.values[whole]
    if rows.clock is None or np.isnan(period := period_of(np.diff(rows.clock.times))):
        return Steps(values, np.append(cuts, True), rows.episodes is not None)
    beats = np.where(apart, 1, np.diff(rows.clock.times[whole]) / period)
    ratio = steps_in_dt(rows.clock, period, wanted.dt, values.shape[1] > size, report)
    if ratio is None:
        return Steps(values[:, :size], None, True)
    gaps = ((beats >= max(1.5, ratio)) if ratio > 1 else (abs(beats - 1) >= 0.5)) & ~cuts
    if gaps.any():
        unit = " s" * (rows.clock.kind in ("dates", "seconds"))
        report.say(
            f"the record is cut in {_count(gaps.sum(), 'place')} where {rows.clock.name} does not "
            f"go on by the usual {period:.3g}{unit}. The first step there is "
            f"{beats[gaps.argmax()] * period:.6g}{unit}."
        )
    if ratio > 1:
        split = wanted.observations.size
        return Steps(*resampled(values[:, :size], split, beats, apart, cuts | gaps, ratio), True)
    return Steps(values, np.append(cuts | gaps, True), True)


def _by_time(rows: Rows, dt: float | None, report: Report) -> Rows:
    """One row for each time, oldest first."""
    if (untimed := np.isnan(rows.time.times)).any():
        report.left_out += int(untimed.sum())
        rows = rows.take(~untimed)
    rows = ordering.in_order(ordering.oldest_first(rows))
    if _has_several_clocks(rows):
        at, tags = np.nonzero(~rows.blank)
        empty = np.zeros((len(rows.values), 0), bool)
        samples = rows._replace(values=empty, blank=empty).take(at)
        values = rows.values[at, tags][:, None]
        samples = samples._replace(values=values, blank=np.zeros(values.shape, bool))
        return joined(samples, tags, dt, report)
    rows = ordering.one_row_a_stamp(rows, ordering.has_coarse_stamps(rows), report)
    steps = np.diff(rows.time.times)
    if len(steps) > 2 and (extra := between_neighbours(steps / period_of(steps))).any():
        report.left_out += int(extra.sum())
        report.blame("extra", "some rows lie between two samples")
        rows = rows.take(~np.append(False, np.append(extra, False)))
    return rows


def _has_several_clocks(rows: Rows) -> bool:
    """Whether it has a row for each time of any tag, with the other tags left blank."""
    if not rows.blank.any() or rows.blank.all(axis=0).any():
        return False
    times, fullest = rows.time.times, ~rows.blank[:, rows.blank.sum(axis=0).argmin()]
    steps = np.diff(times)
    if not is_regular(own := np.diff(times[fullest])):
        return not is_regular(steps)
    interleaved = period_of(own) > 1.5 * period_of(steps) or (steps == 0).mean() > 0.25
    return bool(interleaved and fullest.mean() < 0.75)


def _whole_rows(rows: Rows, size: int, wanted: Columns, report: Report) -> tuple[Rows, np.ndarray]:
    """The rows, perhaps without their rewards, and which of them [rows] have all their values."""
    whole = ~np.isnan(rows.values[:, :size]).any(axis=1)
    if rows.values.shape[1] > size:
        unpaid = whole & np.isnan(rows.values[:, size])
        if wanted.rewards is None and unpaid.sum() > MOST_LOST_TO_REWARDS * whole.sum():
            report.say(
                f"the rewards are not used, as {rows.signals[size].name} has no number in "
                f"{_count(unpaid.sum(), 'row')}."
            )
            rows = rows._replace(values=rows.values[:, :size], blank=rows.blank[:, :size])
        else:
            whole &= ~unpaid
    for column in np.flatnonzero(rows.blank.any(axis=0)):
        report.blame("blank", rows.signals[column].first_blank)
    if not whole.any():
        raise PisrlError(
            f"no row has all its values: {report.cases()}. Mend the log, or name other columns."
        )
    if left_out := report.left_out + int((~whole).sum()):
        report.remarks.insert(
            0,
            f"{_count(left_out, 'row')} {'was' if left_out == 1 else 'were'} left out and "
            f"{whole.sum():,} kept, and the record is cut where a step is missing: "
            f"{report.cases()}.",
        )
    return rows, whole


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * int(number != 1)}"
