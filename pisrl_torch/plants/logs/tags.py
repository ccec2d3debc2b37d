"""Joins tags that have time stamps of their own into one row for each step."""

from itertools import compress

import numpy as np

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.logs import ordering
from pisrl_torch.plants.logs.rows import Report, Rows
from pisrl_torch.plants.logs.sampling import is_regular, period_of

FEWEST = 5  # samples that show a tag's beat


def joined(samples: Rows, tags: np.ndarray, dt: float | None, report: Report) -> Rows:
    """`samples` has one column, oldest first, and `tags` [rows] gives each row's signal."""
    own = [np.flatnonzero(tags == tag) for tag in range(len(samples.signals))]
    samples = _end_to_end(samples, _episodes(samples, own))
    stamps = samples.time.times
    series = [samples.take(rows[np.argsort(stamps[rows], kind="stable")]) for rows in own]
    # A step in a tag that is stored on change may be written as two values at one time.
    steady = [len(it.values) >= FEWEST and is_regular(np.diff(it.time.times)) for it in series]
    coarse = any(map(ordering.has_coarse_stamps, compress(series, steady)))
    series = [
        ordering.one_row_a_stamp(tag, coarse, report, later_wins=not regular)
        for tag, regular in zip(series, steady, strict=True)
    ]
    times = [tag.time.times for tag in series]
    in_seconds = samples.time.kind in ("dates", "seconds")
    period, beats = _beats(times, dt if in_seconds else None)
    edge = _edge_between_scans(beats)
    slots = [np.floor(it - edge + 1).astype(np.int64) for it in beats]
    steps = _distinct(slots)
    values = np.full((len(steps), len(series)), np.nan, np.float32)
    blank, episodes = np.ones(values.shape, bool), np.zeros(len(steps), np.int64)
    signals = []
    for column, (tag, signal) in enumerate(zip(series, samples.signals, strict=True)):
        rows = np.searchsorted(steps, slots[column])
        values[rows, column], blank[rows, column] = tag.values[:, 0], False
        episodes[rows] = 0 if tag.episodes is None else tag.episodes
        waits = np.diff(times[column])
        slower = len(waits) >= FEWEST and is_regular(waits) and period_of(waits) > 1.05 * period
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
        return ordering.numbered(samples.episodes)
    if not ordering.restarts(samples.take(max(own, key=len))):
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
    """Gives each episode a stretch of time of its own, well apart from the next."""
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


def _beats(times: list[np.ndarray], dt: float | None) -> tuple[float, list[np.ndarray]]:
    """The period, and each tag's times as counts of it, on the clock of the most frequent tag."""
    most = max(map(len, times))
    steady = [it for it in times if 2 * len(it) >= most >= FEWEST and is_regular(np.diff(it))]
    if steady:
        lead = next(it for it in steady if len(it) >= 0.9 * max(map(len, steady)))
        period = period_of(np.diff(lead))
    else:
        lead = max(times, key=len)
        period = period_of(np.diff(lead))
        union = np.diff(_distinct(times))
        finest = period_of(union)
        on_a_beat = len(union) and (abs(union / finest - np.round(union / finest)) < 0.05).all()
        period = finest if on_a_beat else dt or period
        if np.isnan(period):  # no tag has two samples
            return 1.0, [np.zeros(len(it)) for it in times]
        return period, [(it - lead[0]) / period for it in times]
    # Counted from stamp to stamp, so that a clock's drift does not add up.
    counts = _on_the_beat((lead - lead[0]) / period)
    outside = [np.minimum(it - lead[0], 0) + np.maximum(it - lead[-1], 0) for it in times]
    return period, [
        np.interp(it, lead, counts) + beyond / period
        for it, beyond in zip(times, outside, strict=True)
    ]


def _on_the_beat(counts: np.ndarray) -> np.ndarray:
    """Whole numbers for `counts` [rows], but for extra samples between two that are neighbours."""
    steps = np.diff(counts)
    extra = np.append(False, np.append(between_neighbours(steps), False))
    whole = np.append(0, np.cumsum(np.round(np.diff(counts[~extra]))))
    return np.interp(counts, counts[~extra], whole)


def between_neighbours(steps: np.ndarray) -> np.ndarray:
    """[rows - 2] bool, from the `steps` [rows - 1] in periods: an extra row, as for an event."""
    extra = abs(steps[1:] + steps[:-1] - 1) < 0.1
    extra[1:] &= ~extra[:-1].copy()
    return extra


def _edge_between_scans(beats: list[np.ndarray]) -> float:
    """The share of a period, after the beat, that is furthest from the times of all tags.

    Tags are read one after another, so those of one scan lie close together.
    """
    turns = [np.exp(2j * np.pi * it[:10_000]).mean() for it in beats if len(it) >= FEWEST]
    shares = [np.angle(it) / (2 * np.pi) for it in turns if abs(it) > 0.7]
    phases = np.sort([0, *(share % 1 for share in shares if abs(share) > 0.02)])
    silences = np.diff(phases, append=1)
    # In a tie, an action belongs to the observation before it.
    widest = int((silences + 0.05 * (phases == phases[-1])).argmax())
    return float(phases[widest] + silences[widest] / 2)
