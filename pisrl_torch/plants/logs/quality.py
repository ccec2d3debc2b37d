"""Values that a historian marks as bad: in a column of their quality, or by a sentinel."""

import re
import unicodedata

import numpy as np
import polars as pl

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.logs.columns import BAD_IF_SET, GOOD_IF_SET, QUALITY, STATUS
from pisrl_torch.plants.logs.numbers import SWITCHES, Locator
from pisrl_torch.plants.logs.rows import Report, first_index

GOOD = re.compile(r"good|\b(gut|ok|valid|bon(ne)?)\b")
BAD = re.compile(r"bad|uncertain|questionable|doubtful|stale|suspect|schlecht|invalid|\bnot?.?good")
BAD_LETTERS = set("desu")  # FactoryTalk: disabled, error, stale, uninitialized. Blank is good.
CODE = re.compile(r"(?:\D*[(=])?(?:(?:0x|16#|(?=[048c]\w{7}$))([\da-f]+)|(-?\d+)(?:[.,]0*)?)\)?")
MAX_CELLS, MAX_LOW_BYTES = 4096, 32  # distinct ones; a column with more is a measurement
NINES = (999, 999.25, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999)
INTEGER_ENDS = (-32768, -32767, 32767, 65535, -(2**31), 2**31, 2**32)
SENTINELS = np.array([*NINES, *np.negative(NINES), *INTEGER_ENDS], np.float32)
HUGE = 1e20  # such as an instrument's 9.9e37 for overload


def bad_quality(cells: pl.Series, kind: str, locate: Locator, report: Report) -> np.ndarray:
    """[cells] bool. `kind` is the word in the column's name that makes it a quality."""
    cells, column = cells.cast(pl.String).fill_null(""), locate(0).partition("column ")[2]
    texts = {it: _normalised(it) for it in cells.unique().sort().head(MAX_CELLS)}
    marks = set(texts.values()) - {"", "nan", "null"}
    has_blanks, is_status = marks != set(texts.values()), re.fullmatch(STATUS, kind)
    is_bad = _are_bad(marks, kind, column) if len(texts) < MAX_CELLS else {}
    if marks <= BAD_LETTERS and has_blanks:
        is_bad = dict.fromkeys(marks, True)
    # Beside "Good", a word such as "Comm Fail" is bad. Beside "OK" it may be the plant's state.
    if any(not bad and (not is_status or "good" in mark) for mark, bad in is_bad.items()):
        is_bad = dict.fromkeys(marks, True) | is_bad
    if (unread := sorted(marks - is_bad.keys())) and (has_blanks or not is_status):
        report.say(
            f"{column} holds {unread[:4]!r:.80}, which cannot be read as a quality, so those rows "
            "were kept. Write Good and Bad if it is one."
        )
    flagged = [cell for cell, text in texts.items() if is_bad.get(text)]
    bad = cells.is_in(flagged).to_numpy() if flagged else np.zeros(len(cells), bool)
    for first in first_index(bad):
        report.give_reason("quality", f"{locate(first)} is {cells[first]!r:.60}")
    return bad


def _normalised(cell: str) -> str:
    """In lower case, and without the thousands separators that a spreadsheet gives a long code."""
    text = unicodedata.normalize("NFKC", cell).strip().lower()
    return re.sub(r"[., ']", "", text) if re.fullmatch(r"-?\d+([., ']\d{3}){2,}", text) else text


def _are_bad(marks: set[str], kind: str, column: str) -> dict[str, bool]:
    """Whether each of the `marks` that can be read is bad."""
    words = {it: bool(BAD.search(it)) for it in marks if BAD.search(it) or GOOD.search(it)}
    codes = {it: int(SWITCHES[it]) for it in marks & SWITCHES.keys()}
    is_flag = re.fullmatch(GOOD_IF_SET, kind) or (bool(codes) and re.fullmatch(QUALITY, kind))
    for found in filter(None, map(CODE.fullmatch, marks)):
        codes[found[0]] = int(found[1], 16) if found[1] else int(found[2])
    if len(codes) < sum(mark[-1].isdigit() for mark in marks - words.keys()):
        return words  # it holds fractions
    bad = _bad_codes(set(codes.values()), "good" if is_flag else kind, column)
    return words if bad is None else words | {mark: code in bad for mark, code in codes.items()}


def _bad_codes(codes: set[int], kind: str, column: str) -> set[int] | None:
    """By the one specification that the codes fit, or None if they fit none."""
    if re.fullmatch(f"{GOOD_IF_SET}|{BAD_IF_SET}", kind):
        bad = {0} if re.fullmatch(GOOD_IF_SET, kind) else {1, -1}
        return bad if codes <= {0, 1, -1} else None
    if len({code % 256 for code in codes}) > MAX_LOW_BYTES:
        return None
    if 0 in codes and len(codes) > 1 and all(-320 < code < -100 for code in codes - {0}):
        return codes - {0}  # PI's system states
    # OPC UA has the severity in the top two of 32 bits. OPC DA has 16 bits, which may be signed.
    severe = {code for code in codes if code >= 2**30 or code < -(2**15)}
    is_quality = re.fullmatch(QUALITY, kind)
    usual = range(192, 256) if is_quality else (*range(192, 196), *range(216, 220))
    if any(code % 256 in usual for code in codes - severe):
        return severe | {it for it in codes if it % 256 < 192 or it == 500}  # Ignition's stale
    if severe or kind == "statuscode":
        return severe
    if not is_quality:
        return None
    if "opc" in kind or {code % 256 for code in codes} <= {8, 12, 20, 24, 28, 64, 68}:
        return codes if codes != {0} else None  # OPC DA's usual faults
    if codes == {0, 1}:
        raise PisrlError(
            f"{column} holds 0 and 1, and historians differ on which is good. Write Good and Bad, "
            "or name the column 'good' if 1 is good, or 'bad' if 1 is bad."
        )
    if 100 in codes and codes <= {0, 100}:  # percent good
        return {0}
    return {1, 16} if len(codes) > 1 and codes <= {0, 1, 16, 133} else None  # Wonderware


def blank_sentinels(values: np.ndarray, locate: Locator, report: Report) -> None:
    """Puts NaN for the marks of a missing value in `values` [rows] that lie far from the rest."""
    marks = abs(values) >= 999
    marks[marks] = np.isin(values[marks], SENTINELS) | (abs(values[marks]) >= HUGE)
    if not marks.any():
        return
    rest = values[~marks & ~np.isnan(values)].astype(np.float64)
    if len(rest):
        low, high = rest.min(), rest.max()
        distance = np.maximum(low - values, values - high)
        far = distance > np.maximum(2 * (high - low), abs(values) / 2)
        marks &= far | ((values < 0) & (low >= 0))
    else:
        marks &= (values < 0) | (values >= HUGE)
    for first in first_index(marks):
        report.give_reason("sentinel", f"{locate(first)} holds {values[first]:g}")
        values[marks] = np.nan
