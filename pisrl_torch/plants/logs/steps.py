"""Turns the rows of a file into steps of the system, and finds where the record is cut."""

from typing import NamedTuple

import numpy as np

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.logs.columns import Columns, check_rows
from pisrl_torch.plants.logs.ordering import (
    has_coarse_stamps,
    is_between_samples,
    join_tags,
    merge_equal_stamps,
    oldest_first,
    sort_by_time,
)
from pisrl_torch.plants.logs.rows import Report, Rows
from pisrl_torch.plants.logs.sampling import is_regular, period_of, resampled, steps_in_dt

MAX_LOST_TO_REWARDS = 0.1  # share of the rows that a reward column found by default may cost
# A value that is stored on change ends a silence with about the smallest change ever stored.
# After a missing sample, it has moved for at least two steps.
SMALL_CHANGE = 1.75  # times that smallest change
MIN_EXPLAINED = 0.8  # share of the silences that must end so
LONGEST_SILENCE = 1000  # steps without any row, beyond which the historian is taken to be down
STOPS = (-1, 0, 1, 100)  # usual ends of a valve's travel
STALE = 3  # periods for which a slower tag is held
ROUNDING = 2e-3  # a total is often shown with fewer digits


class Steps(NamedTuple):
    values: np.ndarray  # [rows, observation + action, and 1 with rewards] float32, all finite
    last: np.ndarray | None  # [rows] bool, or None if the rows are no successive steps
    cuts_known: bool  # whether the log has a time or episodes


def as_steps(rows: Rows, wanted: Columns, report: Report) -> Steps:
    size = wanted.size
    if rows.clock is None or rows.clock.kind != "dates":
        rows = without_totals(rows, report)
    if rows.clock is not None:
        rows = _by_time(rows, wanted.dt, report)
    rows = with_unchanged_rows(with_held_values(rows, size, report), report)
    rows, complete = _complete_rows(rows, size, wanted, report)
    # [rows - 1]: the next row is of another episode, or follows one that is left out
    apart = np.diff(rows.episode_numbers()[complete]) > 0
    cuts = apart | (np.diff(np.flatnonzero(complete)) > 1)
    values = rows.values if complete.all() else rows.values[complete]
    if rows.clock is None or np.isnan(period := period_of(np.diff(rows.clock.times))):
        return Steps(values, np.append(cuts, True), rows.episodes is not None)
    ticks = np.where(apart, 1, np.diff(rows.clock.times[complete]) / period)
    ratio = steps_in_dt(rows.clock, period, wanted.dt, values.shape[1] > size, report)
    if ratio is None:
        return Steps(values[:, :size], None, True)
    gaps = ((ticks >= max(1.5, ratio)) if ratio > 1 else (abs(ticks - 1) >= 0.5)) & ~cuts
    if gaps.any():
        unit = " s" * (rows.clock.kind in ("dates", "seconds"))
        report.say(
            f"the record is cut in {_count(gaps.sum(), 'place')} where {rows.clock.name} does not "
            f"go on by the usual {period:.3g}{unit}. The first step there is "
            f"{ticks[gaps.argmax()] * period:.6g}{unit}."
        )
    if ratio > 1:
        split = wanted.observations.size
        return Steps(*resampled(values[:, :size], split, ticks, apart, cuts | gaps, ratio), True)
    return Steps(values, np.append(cuts | gaps, True), True)


def _by_time(rows: Rows, dt: float | None, report: Report) -> Rows:
    """One row for each time, oldest first."""
    if (untimed := np.isnan(rows.time.times)).any():
        report.left_out += int(untimed.sum())
        rows = rows.take(~untimed)
    rows = sort_by_time(oldest_first(rows))
    if _has_several_clocks(rows):
        at, tags = np.nonzero(~rows.blank)
        empty = np.zeros((len(rows.values), 0), bool)
        samples = rows._replace(values=empty, blank=empty).take(at)
        values = rows.values[at, tags][:, None]
        samples = samples._replace(values=values, blank=np.zeros(values.shape, bool))
        return join_tags(samples, tags, dt, report)
    rows = merge_equal_stamps(rows, has_coarse_stamps(rows), report)
    steps = np.diff(rows.time.times)
    if len(steps) > 2 and (extra := is_between_samples(steps / period_of(steps))).any():
        report.left_out += int(extra.sum())
        report.give_reason("extra", "some rows lie between two samples")
        rows = rows.take(~extra)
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


def _complete_rows(
    rows: Rows, size: int, wanted: Columns, report: Report
) -> tuple[Rows, np.ndarray]:
    """The rows, perhaps without their rewards, and which of them [rows] have all their values."""
    complete = ~np.isnan(rows.values[:, :size]).any(axis=1)
    if rows.values.shape[1] > size:
        no_reward = complete & np.isnan(rows.values[:, size])
        if wanted.rewards is None and no_reward.sum() > MAX_LOST_TO_REWARDS * complete.sum():
            report.say(
                f"the rewards are not used, as {rows.signals[size].name} has no number in "
                f"{_count(no_reward.sum(), 'row')}."
            )
            rows = rows._replace(values=rows.values[:, :size], blank=rows.blank[:, :size])
        else:
            complete &= ~no_reward
    for column in np.flatnonzero(rows.blank.any(axis=0)):
        report.give_reason("blank", rows.signals[column].first_blank)
    if not complete.any():
        raise PisrlError(
            f"no row has all its values: {report.cases()}. Mend the log, or name other columns."
        )
    if left_out := report.left_out + int((~complete).sum()):
        report.remarks.insert(
            0,
            f"{_count(left_out, 'row')} {'was' if left_out == 1 else 'were'} left out and "
            f"{complete.sum():,} kept, and the record is cut where a step is missing: "
            f"{report.cases()}.",
        )
    return rows, complete


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * int(number != 1)}"


def with_held_values(rows: Rows, rewards: int | None, report: Report) -> Rows:
    """Forward-fill columns that are stored on change. `rewards` is the index of that column."""
    held = []
    for column in np.flatnonzero(rows.blank.any(axis=0)):
        signal, values, blank = rows.signals[column], rows.values[:, column], rows.blank[:, column]
        stored = np.flatnonzero(~blank)
        waits = np.diff(stored, append=len(blank))
        is_reward = column == rewards
        if (signal.slower and not is_reward) or _on_change(values[stored], waits, is_reward):
            source = np.maximum.accumulate(np.where(blank, -1, np.arange(len(blank))))
            fresh = source >= 0
            if signal.slower:
                fresh &= np.arange(len(blank)) - source < STALE * np.median(waits)
            values[fresh], blank[fresh] = values[source[fresh]], False
            held.append(signal.name)
    if held:
        report.say(
            f"each value of {', '.join(held)} was held until the next, as these seem to be stored "
            "only on change, or less often."
        )
    return rows


def _on_change(stored: np.ndarray, waits: np.ndarray, is_reward: bool) -> bool:
    """`waits` [stored] are the rows from each stored value to the next, or to the end."""
    silent, blanks = waits > 1, (waits - 1).sum()
    changes, neighbours = abs(np.diff(stored)), ~silent[:-1]
    if blanks < 2 or (changes[neighbours] == 0).sum() > 0.1 * neighbours.sum():
        return False
    share = blanks / waits.sum()
    sparse = (share >= 0.4 and silent.mean() >= 0.5) or (share >= 0.25 and silent.sum() >= 5)
    if sparse and not is_reward:
        return True
    if not (changes > 0).any():
        return False
    explained = changes <= SMALL_CHANGE * changes[changes > 0].min()
    at_a_stop = np.zeros(len(stored), bool)  # as a valve that is fully open
    for extreme in (np.nanmin(stored), np.nanmax(stored)):
        if extreme in STOPS or (stored == extreme).sum() > 1:
            at_a_stop |= stored == extreme
    explained = (explained | at_a_stop[:-1])[silent[:-1]]
    return bool(
        at_a_stop[silent].all() or (len(explained) >= 2 and explained.mean() >= MIN_EXPLAINED)
    )


def with_unchanged_rows(rows: Rows, report: Report) -> Rows:
    """Puts back the rows that a historian did not store, as nothing in them had changed."""
    if rows.clock is None or len(rows.values) < 10:
        return rows
    steps = np.diff(rows.clock.times)
    period = period_of(steps)
    ticks = np.round(steps / period)
    gaps = (ticks > 1) & (ticks <= LONGEST_SILENCE) & ~rows.new_episode()
    if gaps.sum() < 3:
        return rows
    explained, repeats = gaps.copy(), ticks == 1
    for values in rows.values.T:
        changes = abs(np.diff(values))
        repeats &= changes == 0
        if (changes > 0).mean() >= 0.2:  # a set-point may leap at any time
            explained &= changes <= SMALL_CHANGE * changes[changes > 0].min()
    if repeats.any() or explained.sum() < MIN_EXPLAINED * gaps.sum():
        return rows
    counts = np.append(np.where(explained, ticks, 1), 1).astype(np.int64)
    check_rows(int(counts.sum()))
    source = np.repeat(np.arange(len(counts)), counts)
    later = np.arange(len(source)) - (np.cumsum(counts) - counts)[source]
    report.say(
        f"{len(source) - len(counts):,} rows were put back with the values before them, as rows "
        "seem to be stored only on change."
    )
    return rows.take(source).at(rows.clock.times[source] + later * period)


def without_totals(rows: Rows, report: Report) -> Rows:
    """Leaves out last rows that hold the sums or the means of the others, whatever their label."""
    for count in (2, 1):
        body = rows.values[:-count]
        body = body[~np.isnan(body).any(axis=1)].astype(np.float64)
        if len(body) > 1 and all(_is_total_of(last, body) for last in rows.values[-count:]):
            which = "row holds" if count == 1 else "two rows hold"
            report.say(f"the last {which} the sums or means of the others, which was left out.")
            return rows.take(slice(-count))
    return rows


def _is_total_of(last: np.ndarray, body: np.ndarray) -> bool:
    """`last` is [columns] and `body` [rows, columns]."""
    sums, spread = body.sum(axis=0), body.std(axis=0)
    means = sums / len(body)
    goes_on = (last == body[-1]).all() or np.allclose(last, 2 * body[-1] - body[-2], atol=0)
    if goes_on or not ((spread > 0) & (last != 0)).any():
        return False
    is_sum = abs(last - sums) <= ROUNDING * abs(sums) + 1e-6 * spread
    is_mean = abs(last - means) <= ROUNDING * spread + 1e-7 * abs(means)
    return bool((is_sum | is_mean).all())
