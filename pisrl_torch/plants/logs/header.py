"""Finds a text log's encoding, separator and header: those under which the wanted names appear."""

import codecs
import csv
import io
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import charset_normalizer

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.logs.columns import Columns, find_columns, is_long, normalised, without_unit
from pisrl_torch.plants.logs.numbers import is_number

HEAD_BYTES, HEAD_ROWS = 1 << 18, 200  # the header must be within both
SEPARATORS = ",;\t| "
# UTF-32 comes first, as one of its byte order marks begins like one of UTF-16.
BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}


class Header(NamedTuple):
    encoding: str
    separator: str
    row: int  # from 1; the data begin after it
    names: list[str]
    numbered: bool = False  # the file has no header, and the names are positions

    def has(self, wanted: Columns) -> bool:
        return all(find_columns(name, self.names) for name in wanted.required)


def find_header(path: Path, wanted: Columns) -> Header:
    """The first row with all the wanted names, or else the likeliest header."""
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    named = _named_header(head, set(map(normalised, wanted.required)))
    if wanted.positions and (numbered := _numbered_header(head, wanted.positions)):
        # In a header such as `t,101,102` or `1,2,3`, the numbers are names.
        numbers = [cell.strip() for cell in named.names if is_number(cell)]
        counts_up = numbers == [str(index + 1) for index in range(len(numbers))]
        are_names = counts_up or max(wanted.positions) >= len(named.names)
        if not (are_names and named.has(wanted) and named.row <= numbered.row + 1):
            return numbered
    is_binary = "\0" in head.decode(named.encoding, "replace")
    if is_binary and not (named.has(wanted) or is_long(named.names)):
        raise PisrlError(
            f"it is in no format that can be read, nor text with a column {wanted.required[0]}. "
            "Save it as CSV."
        )
    return named


def _named_header(head: bytes, wanted: set[str]) -> Header:
    ranked = []
    for header in (it for encoding in _encodings(head) for it in _rows(head, encoding)):
        found = wanted & {*map(normalised, header.names), *map(without_unit, header.names)}
        if found == wanted:
            return header
        ranked.append(
            ((is_long(header.names), len(found), len(header.names) >= len(wanted)), header)
        )
    if not ranked:
        raise PisrlError("it is empty. Export the log again.")
    return max(ranked, key=lambda it: it[0])[1]


def _numbered_header(head: bytes, positions: list[int]) -> Header | None:
    """A header above the first row of numbers, with the separator that gives most numbers."""
    for encoding in _encodings(head):
        rows = [row for row in _rows(head, encoding) if len(row.names) > 1]
        shares: Counter[str] = Counter()
        for row in rows:
            shares[row.separator] += 100 * sum(map(is_number, row.names)) // len(row.names)
        separator = max(SEPARATORS, key=lambda it: shares[it])
        for row in rows:
            cells = [row.names[index] for index in positions if index < len(row.names)]
            if row.separator == separator and any(map(is_number, cells)):
                names = [str(index) for index in range(len(row.names))]
                return row._replace(row=row.row - 1, names=names, numbered=True)
    return None


def _rows(head: bytes, encoding: str) -> Iterator[Header]:
    """Each of the first rows, split at each separator."""
    lines = io.StringIO(head.decode(encoding, "replace"), newline=None)
    for row, line in enumerate(islice(lines, HEAD_ROWS), start=1):
        # numpy.savetxt and MATLAB users write the header as a comment.
        line = line.strip("\n").removeprefix("# ").removeprefix("% ")[: csv.field_size_limit()]
        for separator in SEPARATORS if line.strip() else ():
            names = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            yield Header(
                encoding, separator, row, _with_units(names) if separator == " " else names
            )


def _with_units(words: list[str]) -> list[str]:
    """Where spaces separate the columns, join a unit in brackets to the name before it."""
    names: list[str] = []
    for word in filter(None, words):
        unclosed = names and sum(map(names[-1].count, "[({")) > sum(map(names[-1].count, "])}"))
        if names and (word[0] in "[({" or unclosed) and names[-1][0] not in "[({":
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names


def _encodings(head: bytes) -> Iterator[str]:
    """A wrong guess is harmless: it garbles only text, and then the names are not found."""
    marked = [name for name, marks in BYTE_ORDER_MARKS.items() if head.startswith(marks)]
    yield marked[0] if marked else "utf-8"
    if not marked and b"\0" in head:
        yield from ("utf-16-le", "utf-16-be")
    elif not marked and not head.isascii():
        yield "cp1252"
        text = b"\n".join(line for line in head.splitlines()[:HEAD_ROWS] if not line.isascii())
        yield from (match.encoding for match in charset_normalizer.from_bytes(text))
