"""Puts rows in the order in which they happened, each with a time of its own."""

import numpy as np
import polars as pl

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.logs.rows import Report, Rows
from pisrl_torch.plants.logs.sampling import period_of

HOUR, DAY = 3600, 86400
NIGHT = 4  # clocks change before this hour


def oldest_first(rows: Rows) -> Rows:
    """Turns a log that runs backwards, and undoes daylight saving. Every row has a time."""
    steps = np.diff(rows.time.times)
    if (steps < 0).sum() > (steps > 0).sum():
        rows = rows.take(slice(None, None, -1))
    clock = rows.time
    shifts = sorted(filter(None, (_clock_change(clock.times, day) for day in clock.changeovers)))
    if not shifts:
        return rows
    moments, sizes, repeats = zip(*shifts, strict=True)
    times = clock.times + np.cumsum([0, *sizes])[np.searchsorted(moments, clock.times, "right")]
    times[np.concatenate(repeats)] += HOUR
    return rows.at(times)


def _clock_change(times: np.ndarray, day: int) -> tuple[float, int, np.ndarray] | None:
    """From when on stamps are off, by how much, and the rows of an hour's second passing."""
    rows = np.flatnonzero((times >= day * DAY - HOUR) & (times < day * DAY + (NIGHT + 1) * HOUR))
    night = times[rows] - day * DAY
    hours, steps = night // HOUR, np.diff(night)
    same_hour = (hours[1:] == hours[:-1]) & (np.diff(rows) == 1)
    back = same_hour & (steps < 0)
    far_back = back & (steps <= -HOUR / 2)
    if hourly := not (night % HOUR).any() and len(set(hours[1:][same_hour])) == 1 < len(set(hours)):
        back = far_back = same_hour
    if far_back.any() and (hourly or back.sum() <= same_hour.sum() / 3):
        hour = hours[far_back.argmax()]
        # Each tag of a long log passes through the hour in a run of rows of its own.
        began = np.maximum.accumulate(np.where(same_hour, 0, np.arange(len(steps))))
        turned = np.maximum.accumulate(np.where(back, np.arange(len(steps)), -1))
        again = (turned >= began) & same_hour & (hours[1:] == hour)
        return day * DAY + (hour + 1) * HOUR, HOUR, rows[1:][again]
    night = np.unique(night)
    steps = np.diff(night)
    skipped = (np.diff(night // HOUR) == 2) & (abs(steps - HOUR) < 1.5 * period_of(steps))
    if skipped.sum() == 1:
        return day * DAY + night[1:][skipped][0], -HOUR, rows[:0]
    return None


def in_order(rows: Rows) -> Rows:
    """Sorted by time, unless the time begins anew with each episode. These then get labels."""
    if rows.episodes is not None and len(rows.values) > 3 and rows.new_episode().mean() > 0.5:
        # Episodes that were recorded side by side, or shuffled.
        labels = numbered(rows.episodes)
        return rows._replace(episodes=labels).take(np.lexsort((rows.time.times, labels)))
    times = rows.time.times
    if not (back := np.diff(times) < 0).any():
        return rows
    if not restarts(rows):
        return rows.take(np.argsort(times, kind="stable"))
    return rows._replace(episodes=np.append(0, np.cumsum(back | rows.new_episode())))


def numbered(labels: np.ndarray) -> np.ndarray:
    """[rows]: for each label, the row in which it first appears."""
    table = pl.DataFrame({"label": labels}).with_row_index()
    return table.select(pl.col("index").first().over("label")).to_series().to_numpy()


def restarts(rows: Rows) -> bool:
    """Whether time goes back to record something else, and not for rows that are out of order."""
    clock = rows.time
    steps = np.diff(clock.times)
    if not (back := steps < 0).any():
        return False
    shuffled = back.mean() > 1 / 3
    if clock.kind != "dates" and (clock.times[1:][back] == clock.times[0]).all():
        return True
    order = np.argsort(clock.times, kind="stable")
    runs = np.append(0, np.cumsum(back))[order]
    near = np.diff(clock.times[order]) <= (0 if shuffled else period_of(steps) / 2)
    pairs = np.flatnonzero(near & (runs[1:] != runs[:-1]))
    clashes = (abs(rows.values[order[pairs]] - rows.values[order[pairs + 1]]) > 0).any(axis=1)
    return bool(clashes.sum() >= max(2, back.sum() / 2))


def _shared_stamps(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """[rows - 1] bool: the next row has the same time. And of those, whether its values differ."""
    shared = (np.diff(rows.time.times) == 0) & ~rows.new_episode()
    one, other = rows.values[:-1][shared], rows.values[1:][shared]
    return shared, ~((one == other) | (np.isnan(one) & np.isnan(other))).all(axis=1)


def has_coarse_stamps(rows: Rows) -> bool:
    """Whether rows in order were sampled more often than their stamps can tell."""
    shared, clash = _shared_stamps(rows)
    return bool(len(clash) > 2 and shared.mean() > 0.4 and clash.mean() > 0.1)


def one_row_a_stamp(rows: Rows, coarse: bool, report: Report, later_wins: bool = False) -> Rows:
    """Of rows in order. Repeats go, and rows that disagree lose their values."""
    clock, (shared, clash) = rows.time, _shared_stamps(rows)
    if not len(pairs := np.flatnonzero(shared)):
        return rows
    if coarse and shared.mean() > 0.4:
        return _spread(rows, shared, report)
    stamps = np.append(0, np.cumsum(~shared))
    kept = rows.take(np.append(~shared, True))
    report.left_out += len(pairs)
    if clash.any() and not later_wins:
        kept.values[stamps[pairs[clash]]], kept.blank[stamps[pairs[clash]]] = np.nan, False
        report.blame("clash", f"some rows have the same {clock.name} and different values")
    else:
        report.blame("repeat", f"some rows repeat the {clock.name} of another")
    return kept


def _spread(rows: Rows, shared: np.ndarray, report: Report) -> Rows:
    """Rows under stamps that are coarser than the sampling share the time to the next stamp."""
    clock = rows.time
    firsts = np.flatnonzero(np.append(True, ~shared))
    sizes = np.diff(firsts, append=len(clock.times))
    usual = max(int(np.median(sizes[1:-1] if len(sizes) > 2 else sizes.max())), 2)
    next_row, next_stamp = (
        np.nan_to_num(abs(rows.values[lag:] - rows.values[:-lag])).mean(axis=0)
        for lag in (1, min(usual, len(shared)))
    )
    if (next_stamp < next_row / 2).any():
        raise PisrlError(
            f"each {clock.name} has {usual} rows that seem to be of different series, such as two "
            "units of a plant. Export one of them, or name the column that tells them apart with "
            "demo_episodes."
        )
    within = np.arange(len(clock.times)) - np.repeat(firsts, sizes)
    shares = sizes.copy()
    shares[[0, -1]] = np.maximum(sizes[[0, -1]], usual)  # an export begins and ends anywhere
    within[: sizes[0]] += shares[0] - sizes[0]
    report.say(f"rows that share a {clock.name} were taken as evenly spaced, in the file's order.")
    step = np.nan_to_num(period_of(np.diff(clock.times)), nan=1)
    return rows.at(clock.times + step * within / np.repeat(shares, sizes))
