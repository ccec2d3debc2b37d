"""Tells values that are stored only on change, which hold until the next, from missing ones."""

import numpy as np

from pisrl_torch.plants.logs.columns import check_rows
from pisrl_torch.plants.logs.rows import Report, Rows
from pisrl_torch.plants.logs.sampling import period_of

# A stored change that ends a silence is about the smallest that is ever stored. After a missing
# sample, the value has moved for two steps or more.
SMALL_CHANGE = 1.75
MOST = 0.8
LONGEST_SILENCE = 1000  # steps without any row, beyond which the historian is taken to be down
STOPS = (-1, 0, 1, 100)
STALE = 3  # periods of a slower tag


def with_held_values(rows: Rows, rewards: int | None, report: Report) -> Rows:
    """Fills in blanks of rows in order. `rewards` is their column, which may well be sparse."""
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
    return bool(at_a_stop[silent].all() or (len(explained) >= 2 and explained.mean() >= MOST))


def with_unchanged_rows(rows: Rows, report: Report) -> Rows:
    """Puts back the rows that a historian did not store, as nothing in them had changed."""
    if rows.clock is None or len(rows.values) < 10:
        return rows
    steps = np.diff(rows.clock.times)
    period = period_of(steps)
    beats = np.round(steps / period)
    gaps = (beats > 1) & (beats <= LONGEST_SILENCE) & ~rows.new_episode()
    if gaps.sum() < 3:
        return rows
    explained, repeats = gaps.copy(), beats == 1
    for values in rows.values.T:
        changes = abs(np.diff(values))
        repeats &= changes == 0
        if (changes > 0).mean() >= 0.2:  # a set-point may leap at any time
            explained &= changes <= SMALL_CHANGE * changes[changes > 0].min()
    if repeats.any() or explained.sum() < MOST * gaps.sum():
        return rows
    counts = np.append(np.where(explained, beats, 1), 1).astype(np.int64)
    check_rows(int(counts.sum()))
    source = np.repeat(np.arange(len(counts)), counts)
    later = np.arange(len(source)) - (np.cumsum(counts) - counts)[source]
    report.say(
        f"{len(source) - len(counts):,} rows were put back with the values before them, as rows "
        "seem to be stored only on change."
    )
    return rows.take(source).at(rows.clock.times[source] + later * period)
