"""Puts rows in the order of time, and joins tags with their own stamps into rows."""

from itertools import compress

import numpy as np
import polars as pl

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.logs.rows import Report, Rows
from pisrl_torch.plants.logs.sampling import is_regular, period_of

HOUR, DAY = 3600, 86400
NIGHT = 4  # clocks change before this hour
MIN_SAMPLES = 5  # to estimate a tag's period


def oldest_first(rows: Rows) -> Rows:
    """Reverses a log that runs backwards, and undoes daylight saving. Every row has a time."""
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
    """A clock change on `day`: its time, its shift, and the rows of a repeated hour."""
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


def sort_by_time(rows: Rows) -> Rows:
    """Sorted by time, unless the time begins anew with each episode. These then get labels."""
    if rows.episodes is not None and len(rows.values) > 3 and rows.new_episode().mean() > 0.5:
        # Episodes that were recorded side by side, or shuffled.
        labels = first_rows(rows.episodes)
        return rows._replace(episodes=labels).take(np.lexsort((rows.time.times, labels)))
    times = rows.time.times
    if not (back := np.diff(times) < 0).any():
        return rows
    if not restarts(rows):
        return rows.take(np.argsort(times, kind="stable"))
    return rows._replace(episodes=np.append(0, np.cumsum(back | rows.new_episode())))


def first_rows(labels: np.ndarray) -> np.ndarray:
    """[rows]: for each label, the row in which it first appears."""
    table = pl.DataFrame({"label": labels}).with_row_index()
    return table.select(pl.col("index").first().over("label")).to_series().to_numpy()


def restarts(rows: Rows) -> bool:
    """Whether time goes back because a new recording begins, and not because rows are unsorted."""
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
    conflicts = (abs(rows.values[order[pairs]] - rows.values[order[pairs + 1]]) > 0).any(axis=1)
    return bool(conflicts.sum() >= max(2, back.sum() / 2))


def _shared_stamps(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """[rows - 1] bool: the next row has the same time. And of those, whether its values differ."""
    shared = (np.diff(rows.time.times) == 0) & ~rows.new_episode()
    one, other = rows.values[:-1][shared], rows.values[1:][shared]
    return shared, ~((one == other) | (np.isnan(one) & np.isnan(other))).all(axis=1)


def has_coarse_stamps(rows: Rows) -> bool:
    """Whether sorted rows were sampled more often than the resolution of their stamps."""
    shared, conflict = _shared_stamps(rows)
    return bool(len(conflict) > 2 and shared.mean() > 0.4 and conflict.mean() > 0.1)


def merge_equal_stamps(rows: Rows, coarse: bool, report: Report, later_wins: bool = False) -> Rows:
    """Keep one of the sorted rows that share a stamp. If they disagree, its values become NaN."""
    clock, (shared, conflict) = rows.time, _shared_stamps(rows)
    if not len(pairs := np.flatnonzero(shared)):
        return rows
    if coarse and shared.mean() > 0.4:
        return _spread(rows, shared, report)
    stamps = np.append(0, np.cumsum(~shared))
    kept = rows.take(np.append(~shared, True))
    report.left_out += len(pairs)
    if conflict.any() and not later_wins:
        kept.values[stamps[pairs[conflict]]], kept.blank[stamps[pairs[conflict]]] = np.nan, False
        report.give_reason("conflict", f"some rows have the same {clock.name} and different values")
    else:
        report.give_reason("repeat", f"some rows repeat the {clock.name} of another")
    return kept


def _spread(rows: Rows, shared: np.ndarray, report: Report) -> Rows:
    """Space rows that share a coarse stamp evenly up to the next stamp."""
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


def join_tags(samples: Rows, tags: np.ndarray, dt: float | None, report: Report) -> Rows:
    """`samples` has one column, oldest first, and `tags` [rows] gives each row's signal."""
    own = [np.flatnonzero(tags == tag) for tag in range(len(samples.signals))]
    samples = _end_to_end(samples, _episodes(samples, own))
    stamps = samples.time.times
    series = [samples.take(rows[np.argsort(stamps[rows], kind="stable")]) for rows in own]
    # A step in a tag that is stored on change may be written as two values at one time.
    steady = [len(it.values) >= MIN_SAMPLES and is_regular(np.diff(it.time.times)) for it in series]
    coarse = any(map(has_coarse_stamps, compress(series, steady)))
    series = [
        merge_equal_stamps(tag, coarse, report, later_wins=not regular)
        for tag, regular in zip(series, steady, strict=True)
    ]
    times = [tag.time.times for tag in series]
    in_seconds = samples.time.kind in ("dates", "seconds")
    period, ticks = _ticks(times, dt if in_seconds else None)
    boundary = _scan_boundary(ticks)
    slots = [np.floor(it - boundary + 1).astype(np.int64) for it in ticks]
    steps = _distinct(slots)
    values = np.full((len(steps), len(series)), np.nan, np.float32)
    blank, episodes = np.ones(values.shape, bool), np.zeros(len(steps), np.int64)
    signals = []
    for column, (tag, signal) in enumerate(zip(series, samples.signals, strict=True)):
        rows = np.searchsorted(steps, slots[column])
        values[rows, column], blank[rows, column] = tag.values[:, 0], False
        episodes[rows] = 0 if tag.episodes is None else tag.episodes
        waits = np.diff(times[column])
        slower = (
            len(waits) >= MIN_SAMPLES and is_regular(waits) and period_of(waits) > 1.05 * period
        )
        missing = f"{signal.name} has no value at some times"
        signals.append(signal._replace(first_blank=missing, slower=slower))
    clock = samples.time._replace(times=steps * period, changeovers=())
    return Rows(values, blank, tuple(signals), episodes, clock)


def _distinct(series: list[np.ndarray]) -> np.ndarray:
    """Sorted. A stable sort merges series that are in order in linear time."""
    merged = np.sort(np.concatenate(series), kind="stable")
    return merged[np.append(True, np.diff(merged) != 0)]


def _episodes(samples: Rows, own: list[np.ndarray]) -> np.ndarray | None:
    """[rows], where the time begins anew with each episode or the log labels them."""
    if samples.episodes is not None:
        return first_rows(samples.episodes)
    if not restarts(samples.take(max(own, key=len))):
        return None
    times = samples.time.times
    turns = [np.append(0, np.cumsum(np.diff(times[rows]) <= 0)) for rows in own]
    in_file = np.append(0, np.cumsum(np.diff(times) < 0))
    if in_file[-1] == max(it[-1] for it in turns):
        return in_file
    if len({it[-1] for it in turns}) > 1:
        raise PisrlError(
            f"{samples.time.name} begins anew more often for some tags than for others, so "
            "their episodes cannot be matched. Add a column 'episode'."
        )
    for rows, episodes in zip(own, turns, strict=True):
        in_file[rows] = episodes
    return in_file


def _end_to_end(samples: Rows, episodes: np.ndarray | None) -> Rows:
    """Shift the episodes in time so that they do not overlap."""
    if episodes is None:
        return samples
    times, episodes = samples.time.times, np.unique(episodes, return_inverse=True)[1]
    starts, ends = np.full(episodes.max() + 1, np.inf), np.full(episodes.max() + 1, -np.inf)
    np.minimum.at(starts, episodes, times)
    np.maximum.at(ends, episodes, times)
    if (starts[1:] > ends[:-1]).all():
        return samples._replace(episodes=episodes)
    lengths = ends - starts + (np.median(ends - starts) or 1)
    shifts = np.cumsum(lengths) - lengths - starts
    return samples.at(times + shifts[episodes])._replace(episodes=episodes)


def _ticks(times: list[np.ndarray], dt: float | None) -> tuple[float, list[np.ndarray]]:
    """The period, and each tag's times in periods, on the clock of the most frequent tag."""
    most = max(map(len, times))
    steady = [it for it in times if 2 * len(it) >= most >= MIN_SAMPLES and is_regular(np.diff(it))]
    if steady:
        reference = next(it for it in steady if len(it) >= 0.9 * max(map(len, steady)))
        period = period_of(np.diff(reference))
    else:
        reference = max(times, key=len)
        period = period_of(np.diff(reference))
        union = np.diff(_distinct(times))
        finest = period_of(union)
        on_grid = len(union) and (abs(union / finest - np.round(union / finest)) < 0.05).all()
        period = finest if on_grid else dt or period
        if np.isnan(period):  # no tag has two samples
            return 1.0, [np.zeros(len(it)) for it in times]
        return period, [(it - reference[0]) / period for it in times]
    # Counted from stamp to stamp, so that a clock's drift does not add up.
    counts = (reference - reference[0]) / period
    regular = ~is_between_samples(np.diff(counts))
    whole = np.append(0, np.cumsum(np.round(np.diff(counts[regular]))))
    counts = np.interp(counts, counts[regular], whole)
    outside = [np.minimum(it - reference[0], 0) + np.maximum(it - reference[-1], 0) for it in times]
    return period, [
        np.interp(it, reference, counts) + beyond / period
        for it, beyond in zip(times, outside, strict=True)
    ]


def is_between_samples(steps: np.ndarray) -> np.ndarray:
    """[rows] bool, from `steps` [rows - 1] in periods: an extra row, such as an event's."""
    extra = abs(steps[1:] + steps[:-1] - 1) < 0.1
    extra[1:] &= ~extra[:-1].copy()
    return np.pad(extra, 1)


def _scan_boundary(ticks: list[np.ndarray]) -> float:
    """The phase, as a share of the period, that is furthest from the samples of all tags.

    Tags are scanned one after another, so this phase separates one scan from the next.
    """
    turns = [np.exp(2j * np.pi * it[:10_000]).mean() for it in ticks if len(it) >= MIN_SAMPLES]
    shares = [np.angle(it) / (2 * np.pi) for it in turns if abs(it) > 0.7]
    phases = np.sort([0, *(share % 1 for share in shares if abs(share) > 0.02)])
    gaps = np.diff(phases, append=1)
    # In a tie, an action belongs to the observation before it.
    widest = int((gaps + 0.05 * (phases == phases[-1])).argmax())
    return float(phases[widest] + gaps[widest] / 2)
