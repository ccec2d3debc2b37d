"""Values that a historian marks as bad: in a column of their quality, or by a sentinel."""

import re
import unicodedata

import numpy as np
import polars as pl

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.logs.numbers import SWITCHES, Place
from pisrl_torch.plants.logs.rows import Report

# Of plain names. A status may as well be a mode of the plant, so it must prove to be a quality.
QUALITY = r"(?:opc|data)?(?:quality|qualität|qualité|qual|integrity)(?:code|flag)?|statuscode"
STATUS = r"status|q"
GOOD_IF_SET = r"(?:is)?(?:good|valid)|validity"
BAD_IF_SET = r"(?:is)?(?:questionable|bad|invalid)"
ANY = f"{QUALITY}|{STATUS}|{GOOD_IF_SET}|{BAD_IF_SET}"

GOOD = re.compile(r"(ihopc|opc_quality_)?(good|gut\b|ok\b|valid\b|bon)")
BAD = re.compile(
    r"(ihopc|opc_quality_)?(bad|uncertain|questionable|doubtful|stale|suspect|schlecht)"
)
MOST_CODES = 64  # a column with more values measures something, such as a product's quality
WONDERWARE_GOOD, WONDERWARE_BAD = {0.0, 133.0}, {1.0, 16.0}
SENTINELS = np.array(
    [
        sign * size
        for size in (999, 999.25, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999)
        for sign in (1, -1)
    ]
    + [-32768, -32767, 32767, 65535, -(2**31), 2**31, 2**32],
    np.float32,
)
HUGE = 1e20  # such as an instrument's 9.9e37 for overload


def bad_quality(cells: pl.Series, kind: str, place: Place, report: Report) -> np.ndarray:
    """[cells] bool. `kind` is the word in the column's name that makes it a quality."""
    cells = cells.cast(pl.String).fill_null("")
    found = cells.rename("cell").value_counts()
    if len(found) > MOST_CODES:
        return np.zeros(len(cells), bool)
    counts = {cell: count for cell, count in found.iter_rows() if cell.strip()}
    codes = {cell: code for cell in counts if (code := _code(cell)) is not None}
    words = {cell: _word(cell) for cell in counts if cell not in codes}
    good = {cell for cell, word in words.items() if GOOD.match(word)}
    # Beside "Good", a word such as "Comm Fail" is bad. Beside "OK" it may be the plant's state.
    sure = kind != "status" or any("good" in words[cell] for cell in good)
    flagged = {cell for cell, word in words.items() if BAD.match(word) or (good and sure)} - good
    tally = {code: sum(counts[it] for it in codes if codes[it] == code) for code in codes.values()}
    bad_codes = _bad_codes(tally, kind, any(_word(it) in SWITCHES for it in codes), place, report)
    flagged |= {cell for cell, code in codes.items() if code in bad_codes}
    bad = cells.is_in(list(flagged)).to_numpy() if flagged else np.zeros(len(cells), bool)
    if bad.any():
        first = int(bad.argmax())
        report.blame("quality", f"{place(first)} is {cells[first]!r:.60}")
    return bad


def _word(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).strip().lower()


def _code(cell: str) -> float | None:
    text = _word(cell)
    try:
        return int(text, 16) if text.startswith("0x") else float(text.replace(",", "."))
    except ValueError:
        return SWITCHES.get(text)


def _bad_codes(
    counts: dict[float, int], kind: str, switches: bool, place: Place, report: Report
) -> set[float]:
    codes = set(counts)
    if not codes or not all(float(code).is_integer() for code in codes):
        return set()
    is_quality, commonest = re.fullmatch(QUALITY, kind), max(counts, key=counts.__getitem__)
    if re.fullmatch(BAD_IF_SET, kind):
        return codes - {0} if codes <= {0, 1, -1} else set()
    if re.fullmatch(GOOD_IF_SET, kind) or (switches and is_quality):
        return {0} if codes <= {0, 1, -1} else set()
    opc_good = set(filter(_is_opc_good, codes))
    if 10 * sum(counts[code] for code in opc_good if code % 256 != 200) > sum(counts.values()):
        return codes - opc_good
    # OPC UA has the severity in the two highest of 32 bits, and PI's faults are below zero.
    if (severe := {it for it in codes if it >= 2**30 or it < -100}) or not is_quality:
        return severe
    if codes == {0, 100}:  # percent good
        return {0}
    if len(codes) == 1:
        return codes & {8, 12, 20, 24, 28, 64, 68}  # OPC's usual faults
    if codes != {0, 1} and codes <= WONDERWARE_GOOD | WONDERWARE_BAD:
        return WONDERWARE_BAD
    column = place(0).partition("column ")[2]
    if counts[commonest] >= 2 / 3 * sum(counts.values()):
        report.remarks.append(
            f"{commonest:g} was taken to mean good in {column}, as most rows have it."
        )
        return codes - {commonest}
    if codes == {0, 1}:
        raise PisrlError(
            f"{column} holds 0 and 1, and historians differ on which is good. Write Good and Bad, "
            "or name the column 'good' if 1 is good, or 'bad' if 1 is bad."
        )
    return set()


def _is_opc_good(code: float) -> bool:
    """By the lowest byte. OPC HDA adds flags above the second."""
    return 192 <= code % 65536 <= 219 and 0 < code < 2**30


def blank_sentinels(values: np.ndarray, place: Place, report: Report) -> None:
    """Puts NaN for the marks of a missing value in `values` [rows] that lie far from the rest."""
    if not (large := abs(values) >= 999).any():
        return
    marks = large & (np.isin(values, SENTINELS) | (abs(values) >= HUGE))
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
    if marks.any():
        first = int(marks.argmax())
        report.blame("sentinel", f"{place(first)} holds {values[first]:g}")
        values[marks] = np.nan
