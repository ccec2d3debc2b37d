"""Parses numbers in any locale. The file's other values decide what 1,234 means."""

from collections.abc import Callable

import numpy as np
import polars as pl

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.logs.rows import Report, Signal, first_index
from pisrl_torch.plants.logs.units import converted

AMBIGUOUS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,234 is about one, or over a thousand
GROUPED = r"^[+-]?[1-9]\d{{0,2}}(?:{mark}\d{{3}})+(?:{decimal}\d*)?$"
GROUP_MARKS = {r"\.": ",", ",": r"\.", r"['\u2019\s]": "[.,]"}  # with the decimal marks beside each
NUMBER = r"^[+-]?(?:\d(?:[\d.,'\u2019]|\s\d{3})*|[.,]\d+)(?:[eE][+-]?\d+)?"
UNIT = r"^(?:[%°℃$€£]|[\p{L}--[eEx]])\S{0,11}$|^deg \w$"
MULTIPLES = {"k", "K", "M", "Mil", "Bil"}  # a dashboard shortens 1200 to 1.2 K
SWITCHES = {
    **dict.fromkeys(("true", "on", "yes", "wahr", "vrai", "verdadero"), 1.0),
    **dict.fromkeys(("false", "off", "no", "falsch", "faux", "falso"), 0.0),
}
FULL_WIDTH = {chr(ord(it) + 0xFEE0): it for it in "0123456789.+-"}
ASCII = FULL_WIDTH | {"\N{MINUS SIGN}": "-"}
BLANKS = ["", "null", "nan", "none", "undefined"]
MARK_NAMES = {".": "point", ",": "comma"}

Locator = Callable[[int], str]  # a cell's index -> its row and column, in words


def is_number(cell: str) -> bool:
    try:
        float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return cell.strip().lower() in SWITCHES
    return True


def floats(cells: pl.Series) -> np.ndarray:
    """[cells] float64, NaN for all but plain numbers with a decimal point or comma."""
    if cells.dtype == pl.String:
        cells = cells.str.replace(",", ".", literal=True)
    return cells.cast(pl.Float64, strict=False).to_numpy(writable=True)


class NumberReader:
    """Converts the columns of one file."""

    def __init__(self, separator: str, report: Report) -> None:
        # In locales that separate cells by semicolons, a point may group thousands.
        self._doubtful = ".," if separator == ";" else ","
        self._report = report
        self._decimal: set[str] = set()  # the marks that some value shows to be decimal
        self._unclear: dict[str, str] = {}  # by mark, the first ambiguous cell

    def convert(
        self, cells: pl.Series, signal: Signal, locate: Locator, units: pl.Series | None = None
    ) -> tuple[np.ndarray, np.ndarray, Signal]:
        """The values [cells] float32 and the blanks [cells]. `units` may give one for each cell."""
        if cells.dtype == pl.String:
            values, blank, in_cells = self._from_text(cells.fill_null(""), locate)
            units = in_cells if in_cells is not None else units
        elif cells.dtype.is_numeric() or cells.dtype in (pl.Boolean, pl.Null):
            values = floats(cells)
            blank = np.isnan(values)
        else:
            raise PisrlError(f"{signal.name} must hold real numbers, and is of type {cells.dtype}.")
        if units is not None:
            signal = self._in_one_unit(values, units.fill_null(""), signal, locate)
        if blank.any():
            signal = signal._replace(first_blank=f"{locate(int(blank.argmax()))} is empty")
        with np.errstate(over="ignore"):
            narrow = values.astype(np.float32)
        for first in first_index(np.isinf(narrow)):
            self._report.give_reason("infinite", f"{locate(first)} holds {values[first]:g}")
            narrow[np.isinf(narrow)] = np.nan
        return narrow, blank, signal

    def finish(self) -> None:
        """Raise if a cell is still ambiguous after all columns have been read."""
        for mark, cell in self._unclear.items():
            if self._decimal != {mark} and (self._decimal or mark in self._doubtful):
                raise PisrlError(
                    f"{cell} is ambiguous: its {MARK_NAMES[mark]} may mark decimals or thousands. "
                    "Save the log with one decimal mark, no thousands separators, and more than "
                    "three decimals."
                )

    def _from_text(
        self, cells: pl.Series, locate: Locator
    ) -> tuple[np.ndarray, np.ndarray, pl.Series | None]:
        """The values, the blanks, and the units if any cell has one."""
        values, digits, units = floats(cells), cells, None
        blank = (cells == "").to_numpy(writable=True)
        if len(rest := np.flatnonzero(np.isnan(values) & ~blank)):
            text = cells[rest].str.strip_chars().str.replace_many([*ASCII], [*ASCII.values()])
            number, unit = _number_and_unit(text)
            if (unit != "").sum() * 10 < np.isfinite(values).sum():
                # Among plain numbers, a few cells such as "0 Bad" are no measurements.
                number = number.set((unit != "") & ~unit.is_in([*MULTIPLES, "%"]), "")
                unit = unit.set(number == "", "")
            words = text.str.to_lowercase()
            switches = words.replace_strict(SWITCHES, default=None, return_dtype=pl.Float64)
            values[rest] = np.where(number == "", switches.to_numpy(), floats(number))
            blank[rest] = words.is_in(BLANKS).to_numpy()
            digits = cells.clone().scatter(rest, number)
            if (unit != "").any():
                units = pl.repeat("", len(cells), eager=True).scatter(rest, unit)
            for first in first_index(np.isnan(values) & ~blank):
                self._report.give_reason("word", f"{locate(first)} holds {cells[first]!r:.60}")
        self._record_marks(digits.set(pl.Series(np.isnan(values)), ""), locate)
        return values, blank, units

    def _record_marks(self, digits: pl.Series, locate: Locator) -> None:
        ambiguous = digits.str.contains(AMBIGUOUS)
        for mark in MARK_NAMES:
            marked = digits.str.contains(mark, literal=True)
            if (marked & ~ambiguous).any():
                self._decimal.add(mark)
            if len(unclear := (marked & ambiguous).arg_true()):
                self._unclear.setdefault(mark, f"{digits[unclear[0]]!r} in {locate(unclear[0])}")

    def _in_one_unit(
        self, values: np.ndarray, units: pl.Series, signal: Signal, locate: Locator
    ) -> Signal:
        """Converts `values` to the heading's unit, or else to the commonest."""
        units = units.set(pl.Series(np.isnan(values)), "")
        counts = units.filter(units != "").rename("unit").value_counts()
        found = counts.sort("count", "unit", descending=True)["unit"].to_list()
        if not found:
            return signal
        named = converted(values[:1], found[0], signal.unit) is not None
        target = signal.unit if named else found[0]
        bare = (units == "").to_numpy() & (abs(values) > 0)
        if bare.any() and (unclear := [it for it in found if it in {*MULTIPLES, "%"}]):
            raise PisrlError(
                f"{locate(int(bare.argmax()))} has no unit, but other cells are in {unclear[0]}, "
                "so its scale is unclear. Export the values without formatting."
            )
        for unit in (it for it in found if it != target):
            cells = (units == unit).to_numpy()
            if (changed := converted(values[cells], unit, target)) is None:
                raise PisrlError(
                    f"{locate(int(cells.argmax()))} is in {unit!r}, but other cells are in "
                    f"{target!r}. Export the values in one unit."
                )
            values[cells] = changed
        if len(found) > 1 and not named:
            self._report.say(
                f"{signal.name} mixes {' and '.join(found)}, and was converted to {target}. For "
                f"another unit, name it in the heading, as in '{signal.name} [{found[1]}]'."
            )
        return signal._replace(unit=target, unit_in_cells=True)


def _number_and_unit(text: pl.Series) -> tuple[pl.Series, pl.Series]:
    """The digits without thousands separators, and the unit. Both are empty for a word."""
    text = text.str.replace(r"^([+-]?)[$€£]\s*", "$1")
    number = text.str.extract(NUMBER, 0).fill_null("")
    unit = text.str.strip_prefix(number).str.strip_chars()
    word = (number == "") | ((unit != "") & ~unit.str.contains(UNIT))
    number, unit = number.set(word, ""), unit.set(word, "")
    for mark, decimal in GROUP_MARKS.items():
        grouped = number.str.contains(GROUPED.format(mark=mark, decimal=decimal))
        if (grouped := grouped & ~number.str.contains(AMBIGUOUS)).any():
            number = number.str.replace_all(mark, "").zip_with(grouped, number)
    return number, unit
