"""The sample time of a log, and resampling to the system's."""

import numpy as np

from pisrl_torch.plants.logs.rows import Clock, Report

JITTER = 0.25  # of the period
MAX_STEPS = 100_000  # used to estimate a period
TOLERANCE = 0.03
UNITS = {"seconds": 1.0, "milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}
STATES_ONLY = "So its states count as known, but nothing is learned from one row to the next."


def period_of(steps: np.ndarray) -> float:
    """The shortest step that is common, as gaps only lengthen steps. NaN if time never passes."""
    if not len(steps := _forward(steps)):
        return np.nan
    period = float(np.quantile(steps, 0.25, method="lower"))
    for _ in range(2):
        period = float(steps[abs(steps - period) < period / 2].mean())
    shortest = float(steps.min())
    # Rows that are stored on change may seldom be adjacent, but still lie on a regular grid.
    if period <= 20 * shortest and not _mostly_equal(steps, period):
        ticks = steps[steps < 100 * shortest] / shortest
        if (abs(ticks - ticks.round()) < 0.05).mean() >= 0.95:
            return shortest
    return period


def is_regular(steps: np.ndarray) -> bool:
    """Whether most rows lie one period apart, in either direction."""
    return len(steps := _forward(abs(steps))) > 0 and _mostly_equal(steps, period_of(steps))


def divides_hours(seconds: float) -> bool:
    """Whether it is whole hours, or whole minutes that go into one, as a historian's period is."""
    minutes = round(seconds / 60)
    return abs(seconds - 60 * minutes) < min(2, minutes) and 0 in (60 % minutes, minutes % 60)


def _forward(steps: np.ndarray) -> np.ndarray:
    steps = steps[steps > 0]
    if len(steps) > MAX_STEPS:  # at random, as a stride could alias with the episodes
        return steps[np.random.default_rng(0).integers(len(steps), size=MAX_STEPS)]
    return steps


def _mostly_equal(steps: np.ndarray, period: float) -> bool:
    return bool((abs(steps - period) <= JITTER * period).mean() >= 0.7)


def steps_in_dt(
    clock: Clock, period: float, dt: float | None, has_rewards: bool, report: Report
) -> float | None:
    """How many of the log's periods make a step of the system, or None if they cannot."""
    if clock.kind == "steps":
        if has_rewards or _near(period, 1):
            return 1
        report.say(f"{clock.name} goes on by {period:g} a row. {STATES_ONLY}")
        return None
    if dt is None:
        return 1
    assumed = ""
    if clock.kind == "number":
        if any(_near(period * unit, dt) for unit in (*UNITS.values(), 60, 3600, 86400)):
            return 1
        if period == 1:
            if has_rewards:  # rewards are logged once for each step of the system
                return 1
            report.say(
                f"{clock.name} goes on by 1 a row, which may be a second or a step of {dt:g} s. "
                f"{STATES_ONLY} Name the column 'time [s]' or 'step' to settle it."
            )
            return None
        # A log that counts fractions of a second is more likely too fast than too slow.
        slower = {it: np.log(period * size / dt) for it, size in UNITS.items()}
        unit = min(UNITS, key=lambda it: max(slower[it] * (1 + (it != "seconds")), -slower[it]))
        unit = "seconds" if period < 1 or divides_hours(period) else unit
        period, assumed = period * UNITS[unit], f", if {clock.name} is in {unit}"
    ratio = dt / period
    if _near(ratio, 1):
        return 1
    sizes = f"rows are {period:.3g} s apart and the system's steps {dt:g} s{assumed}"
    if ratio < 1:
        report.say(f"{sizes}. {STATES_ONLY} Export a row for each step.")
        return None
    unused = " The rewards are not used, as they belong to other steps." * has_rewards
    report.say(
        f"{sizes}, so the rows were resampled.{unused} If {clock.name} is not the system's time, "
        "remove it; for another unit, name it as 'time [s]'."
    )
    return round(ratio) if abs(ratio - round(ratio)) <= min(TOLERANCE * ratio, 0.2) else ratio


def _near(one: float, other: float) -> bool:
    return abs(one - other) <= TOLERANCE * other


def resampled(
    values: np.ndarray,
    observations: int,
    ticks: np.ndarray,
    new_episode: np.ndarray,
    cuts: np.ndarray,
    ratio: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The values and `last`, with a row every `ratio` periods from the start of each episode.

    Observations are interpolated, and an action is its mean over the step. For each pair of rows,
    `ticks` has the periods between them, `new_episode` a new episode, and `cuts` any break.
    """
    ticks = np.round(ticks).clip(min=1) if is_regular(ticks) else ticks
    at = np.append(0, np.cumsum(np.where(cuts, ticks.clip(min=1), ticks)))
    firsts, lasts = np.append(True, cuts), np.append(cuts, True)
    origins = np.maximum.accumulate(np.where(np.append(True, new_episode), at, 0))[firsts]
    begins = np.ceil((at[firsts] - origins) / ratio - 1e-9)
    counts = (np.floor((at[lasts] - origins) / ratio + 1e-9) - begins + 1).astype(np.int64)
    stretch = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(stretch)) - (np.cumsum(counts) - counts)[stretch]
    starts = origins[stretch] + (begins[stretch] + within) * ratio
    ends = np.minimum(starts + ratio, at[lasts][stretch] + 1)
    edges = np.append(at, at[-1] + 1)
    result = np.empty((len(starts), values.shape[1]), np.float32)
    for column, series in enumerate(values.T):
        if column < observations:
            result[:, column] = np.interp(starts, at, series)
        else:
            area = np.append(0, np.cumsum(series * np.diff(edges)))
            covered = np.interp(ends, edges, area) - np.interp(starts, edges, area)
            result[:, column] = covered / (ends - starts)
    return result, within == counts[stretch] - 1
