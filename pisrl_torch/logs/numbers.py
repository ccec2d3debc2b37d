"""Numbers as people write them. What 1,234 means, the file's other values must reveal."""

import math
import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pisrl_torch.errors import PisrlError

LARGEST = float(np.finfo(np.float32).max)
EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is about one, or over a thousand
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,'\s])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
SWITCHES = {
    **dict.fromkeys(("true", "on", "yes", "wahr", "vrai", "verdadero"), 1.0),
    **dict.fromkeys(("false", "off", "no", "falsch", "faux", "falso"), 0.0),
}
MARK_NAMES = {".": "point", ",": "comma"}

Place = Callable[[int], str]  # a cell's index -> its row and column, in words


def is_number(cell: str) -> bool:
    try:
        float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return cell.strip().lower() in SWITCHES
    return True


class NumberReader:
    """Converts the cells of one file, a block at a time."""

    def __init__(self, separator: str) -> None:
        # Semicolons are the sign of a locale in which a point may group thousands.
        self._doubtful = ".," if separator == ";" else ","
        self._decimal: set[str] = set()  # the marks that some value shows to be decimal
        self._unclear: dict[str, str] = {}  # by mark, the first cell that reads either way

    def convert(self, cells: list[str], place: Place) -> np.ndarray:
        """[cells] float32"""
        with suppress(ValueError):
            values = np.array(self._with_points(cells), np.float64)
            if len(values) == len(cells) and (abs(values) <= LARGEST).all():
                return values.astype(np.float32)
        return np.array([self._one(cell, i, place) for i, cell in enumerate(cells)], np.float32)

    def finish(self) -> None:
        for mark, cell in self._unclear.items():
            if self._decimal != {mark} and (self._decimal or mark in self._doubtful):
                raise PisrlError(
                    f"{cell} is ambiguous: its {MARK_NAMES[mark]} may mark decimals or thousands. "
                    "Save the log with one decimal mark, no thousands separators, and more than "
                    "three decimals."
                )

    def _with_points(self, cells: list[str]) -> list[str]:
        """The quick way, for cells that can reveal nothing new about the mark."""
        text = "\0".join(cells)
        marks = {mark for mark in MARK_NAMES if mark in text}
        if "_" in text or len(self._decimal) > 1 or not marks <= self._decimal:
            raise ValueError
        return text.replace(",", ".").split("\0") if "," in marks else cells

    def _one(self, cell: str, index: int, place: Place) -> float:
        text = cell.strip().replace("\N{MINUS SIGN}", "-")
        if not text:
            raise PisrlError(f"{place(index)} is empty. Fill in the value, or remove the row.")
        if (switch := SWITCHES.get(text.lower())) is not None:
            return switch
        either_way = EITHER_WAY.fullmatch(text) is not None
        if not either_way and (grouped := GROUPED.fullmatch(text)):
            text = text.replace(grouped[1], "")
        try:
            value = math.nan if "_" in text else float(text.replace(",", "."))
        except ValueError:
            value = math.nan
        if not abs(value) <= LARGEST:
            raise PisrlError(
                f"{place(index)} holds {cell!r:.60}, which is not a finite number. Mend the value, "
                "or remove the row."
            )
        if mark := "," if "," in text else "." if "." in text else "":
            if not either_way:
                self._decimal.add(mark)
            elif mark not in self._unclear:
                self._unclear[mark] = f"{cell!r} in {place(index)}"
        return value
