"""Parses time stamps. Only their differences matter, so their zone does not."""

import re
from contextlib import suppress
from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl

from pisrl_torch.plants.logs import columns
from pisrl_torch.plants.logs.columns import MAYBE_TIME, SECONDS, STEP, TIME, unit_in, without_unit
from pisrl_torch.plants.logs.numbers import floats
from pisrl_torch.plants.logs.rows import Clock, Report
from pisrl_torch.plants.logs.sampling import divides_hours, is_regular, period_of

DAY = 86400
TIME_OF_DAY = r"\d+:\d\d(?::\d\d?)?(?:[.,:]\d+)?"
REWRITES = {  # applied first, where most of a column's cells match
    r"^(\d{4})(\d\d)(\d\d)[T _-]?(\d\d)(\d\d)(\d\d)([.,Z+-]|$)": "$1-$2-$3 $4:$5:$6$7",
    r"(\d[ T_])(\d\d?)[.-](\d\d)[.-](\d\d)\b": "$1$2:$3:$4",
}
MONTHS = (
    *("jan|ene|gen", "feb|f[eé]v", "m[aä]r|mrz", "a[pvb]r", "ma[yig]", "jun|juin|giu"),
    *("jul|juil|lug", "aug|ao[uû]|ago", "se[pt]", "o[ckt]t", "nov", "de[cz]|déc|dic"),
)
SUMMER_ZONE = re.compile(r"[a-z]{1,2}dt|[cewm]est|mesz|bst|daylight|summer")
ZONE = re.compile(r"[A-Z][a-z]+/[A-Z][A-Za-z_/-]+|\bUTC\b")
ORDERS = ("dmy", "mdy", "ymd")
SAMPLE = 200
MIN_STEPS = 8  # to tell that a column rises steadily
EPOCH = date(1970, 1, 1)


def read_clock(cells: pl.Series, name: str, report: Report) -> Clock | None:
    """None if the cells are no times. Under any other `name`, numbers must rise steadily."""
    if cells.dtype == pl.Time:
        cells = cells.cast(pl.String)
    if cells.dtype == pl.Duration:
        return Clock(floats(cells.dt.total_microseconds()) / 1e6, name, "seconds")
    if cells.dtype.is_temporal():
        times = floats(cells.dt.epoch("us")) / 1e6
        zone = "UTC" if getattr(cells.dtype, "time_zone", None) else name
        return Clock(times, name, "dates", _changeovers(times / DAY, zone))
    if cells.dtype.is_integer() and 1.9e13 < floats(cells.head(1)).sum() < 2.1e13:
        cells = cells.cast(pl.String)  # 20250301120000
    if cells.dtype == pl.String:
        sample = cells.gather_every(len(cells) // SAMPLE + 1).drop_nulls()
        sample = sample.filter(sample != "")
        for pattern, spelling in REWRITES.items():
            if 2 * sample.str.contains(pattern).sum() > len(sample):
                cells, sample = (it.str.replace(pattern, spelling) for it in (cells, sample))
        if 2 * np.isfinite(_from_text(sample, name, Report()).times).sum() > len(sample):
            return _from_text(cells, name, report)
        if len(units := sample.str.extract(r"\d\s*(\p{L}+)$").drop_nulls().unique()) == 1:
            cells = cells.str.strip_suffix(units[0]).str.strip_chars()
            name = f"{name} [{units[0]}]"
        cells = cells.str.replace_all(r"[\s'](\d{3})", "$1")  # between thousands
    elif not cells.dtype.is_numeric():
        return None
    return _from_numbers(floats(cells), name)


def _from_numbers(times: np.ndarray, name: str) -> Clock | None:
    times[np.isinf(times)] = np.nan
    if not len(known := times[~np.isnan(times)]):
        return None
    middle, steps, bare = float(np.median(known)), np.diff(known), without_unit(name)
    spelt = TIME.fullmatch(bare) or MAYBE_TIME.fullmatch(bare)
    suffix = next(filter(None, spelt.groups()), "") if spelt else re.split("[ _.]", name)[-1]
    unit, period = SECONDS.get((unit_in(name) or suffix).lower()), period_of(abs(steps))
    is_named = columns.may_be_time_name(name) and name.strip() != "T"
    # The tolerance is tight, so that a flow's running total does not pass for a time.
    steady = len(steps) >= MIN_STEPS and (abs(steps - period) <= 0.05 * period).mean() >= 0.7
    if not is_named and not (steady and (steps > 0).mean() >= 0.9 and (unit or not unit_in(name))):
        return None
    if unit is None and not STEP.fullmatch(bare):
        for per_second in (1, 1e3, 1e6, 1e9):
            # Microseconds since a boot can be as large, and would give an implausibly long period.
            apart = period / per_second
            odd = apart > 400 and not divides_hours(apart) and is_regular(steps)
            if 6e8 < middle / per_second < 4e9 and not odd:  # since 1970
                return Clock(times / per_second, name, "dates")
        if 1.2e17 < middle < 1.4e17:  # Windows counts 100 ns since 1601
            return Clock(times / 1e7, name, "dates")
    if not columns.is_time_name(name) and (bare == "epoch" or not is_regular(steps)):
        return None
    one_way = max((steps > 0).sum(), (steps < 0).sum()) >= 0.8 * (steps != 0).sum()
    if not one_way and not is_regular(np.diff(np.sort(known))):
        return None  # such as a duration
    if STEP.fullmatch(bare):
        return Clock(times, name, "steps")
    if unit is not None:
        return Clock(times * unit, name, "seconds")
    for days_to_1970 in (25569, 719529):  # Excel's and MATLAB's dates
        if 7000 < middle - days_to_1970 < 47000 and _counts_days(period):
            seconds = np.round((times - days_to_1970) * DAY, 3)
            return Clock(seconds, name, "dates", _changeovers(seconds / DAY, name))
    counts_rows = not is_named and period == 1
    return None if counts_rows else Clock(times, name, "number")


def _counts_days(period: float) -> bool:
    """Whether `period` is a round number of tenths of a second when it is read as days."""
    tenths, round_itself = period * DAY * 10, abs(period * 1e3 - round(period * 1e3)) < 1e-4
    return period < 0.05 and not round_itself and abs(tenths - round(tenths)) < 0.02 * tenths


class DatePart(NamedTuple):
    """The part of a stamp other than the time of day."""

    days: tuple[float, ...]  # since 1970, for each of ORDERS, or NaN
    dated: bool = False
    half: int = -1  # 0 for AM, 1 for PM
    offset: float = np.nan  # seconds ahead of UTC, or of the zone's winter time


def _from_text(cells: pl.Series, name: str, report: Report) -> Clock:
    """Polars parses the times of day. The rest is parsed once for each distinct text."""
    cell = pl.col("cell").fill_null("")
    parts = cell.str.extract(TIME_OF_DAY, 0).str.replace(",", ".").str.splitn(":", 4)
    table = (
        pl.LazyFrame({"cell": cells})
        .select(parts.alias("parts"), date_text=cell.str.replace(TIME_OF_DAY, "\n"))
        .unnest("parts")
        .with_columns(("." + pl.col("field_3")).alias("field_3"))
        .with_columns(pl.exclude("date_text").cast(pl.Float64, strict=False))
        .collect()
    )
    texts = table["date_text"].unique().to_list()
    if not texts:
        return Clock(np.zeros(0), name, "seconds")
    index = table["date_text"].cast(pl.Enum(texts)).to_physical().to_numpy()
    days, dated, half, offset = map(np.array, zip(*map(_date_part, texts), strict=True))
    hours, minutes, seconds, fraction = (it.fill_null(0).to_numpy() for it in table[:, :4])
    hours = np.where(half[index] < 0, hours, hours % 12 + 12 * half[index])
    times = 3600 * hours + 60 * minutes + seconds + fraction - np.nan_to_num(offset)[index]
    if dated[index].sum() <= (~dated & np.isfinite(days[:, 0]))[index].sum():
        span = DAY
        if (minutes % 1 != 0).any():  # 12:34.5, as Excel shows a stamp with a fraction
            times, span = 60 * hours + minutes, 3600
        times += np.where(dated, np.nan, days[:, 0])[index] * DAY
        known = ~np.isnan(times)
        times[known] = np.unwrap(times[known], discont=0.9 * span, period=span)
        return Clock(times, name, "seconds")
    days[~dated] = np.nan
    chosen, fitting = _day_order(days, name, report)
    changeovers: set[int] = set()
    for order in fitting if np.isnan(offset).all() else ():  # local time
        meant = _changeovers(order, f"{name} {max(texts, key=len)}")
        changeovers.update(int(day) for day in chosen[np.isin(order, meant)] if day == day)
    return Clock(times + chosen[index] * DAY, name, "dates", tuple(sorted(changeovers)))


def _day_order(days: np.ndarray, name: str, report: Report) -> tuple[np.ndarray, np.ndarray]:
    """Choose between day first and month first: the order that keeps the dates closest wins.

    Takes `days` [texts, orders]. Returns the chosen days [texts], and all that fit [orders, texts].
    """
    read = np.isfinite(days).sum(axis=0)
    fitting = days.T[read == read.max()][:2]
    known = fitting[:, np.isfinite(fitting).all(axis=0)]
    if not known.size:
        return fitting[0], fitting[:1]
    best = int(np.ptp(known, axis=1).argmin())
    if (np.diff(known[:, known[best].argsort()], axis=1) < 0).any():
        report.say(
            f"the dates in {name} may have the day or the month first, and were read with the "
            f"{('day', 'month')[best]} first. Write them as 2025-03-01 to settle it."
        )
    return fitting[best], fitting


def _date_part(text: str) -> DatePart:
    """`text` has a line break in place of the time of day."""
    before, timed, after = text.lower().partition("\n")
    unread = DatePart((np.nan,) * len(ORDERS))
    if timed and (elapsed := re.fullmatch(r"(\d{1,5}) days?,? *", before)):
        return DatePart((float(elapsed[1]),) * len(ORDERS))
    after, offset = re.sub(r"\(.*\)|\[.*\]", "", after), np.nan
    if zone := re.search(r"([+-])(\d\d?):?(\d\d)?(?!\d)", after):
        offset = int(f"{zone[1]}1") * (3600 * int(zone[2]) + 60 * int(zone[3] or 0))
        after = after.replace(zone[0], " ")
    words = re.findall(r"[a-z]+", after.replace(".", ""))
    half = 1 if "pm" in words else 0 if "am" in words else -1
    if np.isnan(offset) and any(map(SUMMER_ZONE.fullmatch, words)):
        offset = 3600
    elif np.isnan(offset) and {"z", "utc", "gmt"}.intersection(words):
        offset = 0  # any other name, such as ET, may hold all year
    if not (numbers := re.findall(r"\d+", f"{before} {after}")):
        return DatePart((0.0,) * len(ORDERS), False, half, offset) if timed else unread
    spelt = re.findall(r"[^\W\d_]{3,}", before)
    named = [at for word in spelt for at, month in enumerate(MONTHS, 1) if re.match(month, word)]
    if named and len(numbers) == 2:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        readings: list[tuple[str, ...]] = [(year, str(named[-1]), day)] * len(ORDERS)
    elif len(numbers) != 3:
        return unread
    elif len(numbers[0]) == 4:
        readings = [tuple(numbers)] * len(ORDERS)
    else:
        readings = [tuple(numbers[it.index(part)] for part in "ymd") for it in ORDERS]
    return DatePart(tuple(_days(*reading) for reading in readings), True, half, offset)


def _days(year: str, month: str, day: str) -> float:
    try:
        found = date(int(year) + 2000 * (len(year) == 2), int(month), int(day))
    except (ValueError, OverflowError):
        return np.nan
    return float((found - EPOCH).days) if len(year) in (2, 4) else np.nan


def _changeovers(days: np.ndarray, text: str) -> tuple[int, ...]:
    """Those of `days` since 1970 on which clocks change in the zone that `text` names, if any."""
    days = np.unique(days[abs(days) < 1e5] // 1).astype(np.int64)
    noons = pl.Series(days * DAY * 1000 + DAY * 500).cast(pl.Datetime("ms"))
    # Without a zone: the Sundays of the months in which some country changes its clocks.
    changes = (noons.dt.weekday() == 7) & noons.dt.month().is_in([3, 4, 9, 10, 11])
    if zone := ZONE.search(text):
        with suppress(pl.exceptions.PolarsError):
            local = noons.dt.replace_time_zone(zone[0])
            changes = (local - local.dt.offset_by("-1d")).dt.total_seconds() != DAY
    return tuple(days[changes.to_numpy()].tolist())
