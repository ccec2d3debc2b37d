"""Finds a text log's encoding, separator and header: those under which the wanted names appear."""

import codecs
import csv
import io
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import charset_normalizer

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.logs.columns import Columns, places_of, plain, without_unit
from pisrl_torch.plants.logs.layout import is_long
from pisrl_torch.plants.logs.numbers import is_number

HEAD_BYTES = 1 << 18
HEAD_ROWS = 200  # the header must be among them
SEPARATORS = ",;\t| "
# UTF-32 comes first, as one of its marks begins like one of UTF-16.
MARKED = (
    ("utf-32", (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
    ("utf-16", (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
    ("utf-8-sig", (codecs.BOM_UTF8,)),
)


class Header(NamedTuple):
    encoding: str
    separator: str
    row: int  # from 1; the data begin after it
    names: list[str]
    numbered: bool = False  # the names are not the file's, but positions


def find_header(head: bytes, columns: Columns) -> Header:
    """The first row of a file's `head` with all the names, or else the likeliest header."""
    named = _named_header(head, columns.required)
    numbered = _numbered_header(head, columns.positions) if columns.positions else None
    if numbered is not None and not _is_named_by_numbers(named, numbered, columns):
        return numbered
    if not fits(named, columns) and "\0" in head.decode(named.encoding, "replace"):
        raise PisrlError(
            f"it is in no format that can be read, nor text with a column {columns.required[0]}. "
            "Save it as CSV."
        )
    return named


def fits(header: Header, columns: Columns) -> bool:
    return has_names(header, columns) or is_long(header.names)


def has_names(header: Header, columns: Columns) -> bool:
    return all(places_of(name, header.names) for name in columns.required)


def _named_header(head: bytes, names: Sequence[str]) -> Header:
    wanted = set(map(plain, names))
    best, best_rank = None, (False, 0, False)
    for encoding in _encodings(head):
        for header in _rows(head, encoding):
            spellings = {*map(plain, header.names), *map(without_unit, header.names)}
            found = len(wanted & spellings)
            if found == len(wanted):
                return header
            rank = is_long(header.names), found, len(header.names) >= len(wanted)
            if best is None or rank > best_rank:
                best, best_rank = header, rank
    if best is None:
        raise PisrlError("it is empty. Export the log again.")
    return best


def _numbered_header(head: bytes, positions: list[int]) -> Header | None:
    """Stands before the first row of numbers, under the separator that gives the most of them."""
    for encoding in _encodings(head):
        rows = [row for row in _rows(head, encoding) if len(row.names) > 1]
        shares: Counter[str] = Counter()
        for row in rows:
            shares[row.separator] += 100 * sum(map(is_number, row.names)) // len(row.names)
        separator = max(SEPARATORS, key=lambda it: shares[it])
        for row in rows:
            cells = [row.names[place] for place in positions if place < len(row.names)]
            if row.separator == separator and any(map(is_number, cells)):
                names = [str(place) for place in range(len(row.names))]
                return row._replace(row=row.row - 1, names=names, numbered=True)
    return None


def _is_named_by_numbers(named: Header, numbered: Header, columns: Columns) -> bool:
    """A header such as `t,101,102` or `1,2,3`, and not a row of data that holds those numbers."""
    if named.row > numbered.row + 1 or not has_names(named, columns):
        return False
    cells = [cell.strip() for cell in named.names]
    numbers = list(filter(is_number, cells))
    counts_up = numbers == [str(place + 1) for place in range(len(numbers))]
    return counts_up or max(columns.positions) >= len(cells)


def _rows(head: bytes, encoding: str) -> Iterator[Header]:
    """Each of the first rows, split at each separator."""
    lines = io.StringIO(head.decode(encoding, "replace"), newline=None)
    for row, line in enumerate(islice(lines, HEAD_ROWS), start=1):
        # As numpy.savetxt and MATLAB's users write a header.
        line = line.strip("\n").removeprefix("# ").removeprefix("% ")[: csv.field_size_limit()]
        for separator in SEPARATORS if line.strip() else ():
            names = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            yield Header(encoding, separator, row, _joined(names) if separator == " " else names)


def _joined(words: list[str]) -> list[str]:
    """Between spaces, a unit in brackets belongs to the name before it."""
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
    for encoding, marks in MARKED:
        if head.startswith(marks):
            yield encoding
            return
    yield "utf-8"
    if b"\0" in head:
        yield from ("utf-16-le", "utf-16-be")
    elif not head.isascii():
        yield "cp1252"
        # Rows of digits would only blur the guess.
        text = b"\n".join(line for line in head.splitlines()[:HEAD_ROWS] if not line.isascii())
        yield from (match.encoding for match in charset_normalizer.from_bytes(text))
