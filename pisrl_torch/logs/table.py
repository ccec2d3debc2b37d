"""Logs saved as delimited text. Rows are numbered as an editor numbers lines."""

import csv
import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path

import numpy as np

from pisrl_torch.errors import PisrlError
from pisrl_torch.logs.columns import MOST_ROWS, Columns, Rows, check_rows
from pisrl_torch.logs.header import HEAD_BYTES, Header, find_header
from pisrl_torch.logs.numbers import NumberReader, is_number
from pisrl_torch.logs.totals import is_labelled_total

BLOCK_CELLS = 20_000
REMARKS = ("# ", "```")  # not a bare #, with which a spreadsheet's errors begin
NO_VALUE = {"", "na", "n/a", "null", "none"}
NUMBER_STARTS = frozenset("0123456789+-.")
NOTES = re.compile(r"\s*$|note|comment|remark|event|message", re.IGNORECASE)

Row = tuple[int, list[str]]  # its number and its cells


def header_of(path: Path, columns: Columns) -> Header:
    with path.open("rb") as raw:
        return find_header(raw.read(HEAD_BYTES), columns)


def read_table(path: Path, wanted: Columns) -> Rows:
    header = header_of(path, wanted)
    groups, episodes = wanted.among(header.names)
    columns = [column for group in groups for column in group.locate(header.names)]
    for group in groups:
        group.check_size(len(group.names))
    labels = episodes.locate(header.names) if episodes else []
    body, numbers = Body(header, columns, labels), NumberReader(header.separator)
    pick, blocks = itemgetter(*columns), []
    cells: list[str] = []
    rows: list[int] = []
    episode_of_row: list[int] = []

    def place(index: int) -> str:
        row, column = divmod(index, len(columns))
        return f"row {rows[row]}, column {header.names[columns[column]].strip()}"

    with path.open(encoding=header.encoding, errors="replace") as file:
        if path.stat().st_size > MOST_ROWS:
            lines = sum(text.count("\n") for text in iter(partial(file.read, 1 << 20), ""))
            check_rows(lines - header.row)
            file.seek(0)
        for row, fields in body.rows(islice(file, header.row, None)):
            rows.append(row)
            episode_of_row.append(body.episode)
            cells += pick(fields)
            if len(cells) >= BLOCK_CELLS:
                blocks.append(numbers.convert(cells, place))
                rows.clear()
                cells.clear()
    blocks.append(numbers.convert(cells, place))
    numbers.finish()
    values = np.concatenate(blocks).reshape(-1, len(columns))
    return Rows(values, np.array(episode_of_row), body.remarks())


class Body:
    """Tells the rows of data from whatever else stands under the header."""

    def __init__(self, header: Header, columns: list[int], labels: list[int]) -> None:
        """`columns` hold the wanted numbers, and `labels` is the episode's column, or empty."""
        self._header, self._columns, self._labels = header, columns, labels
        self.episode = 0  # changes with the label, and where logs were joined
        self._totals: list[int] = []
        self._first_of_width: dict[int, Row] = {}

    def rows(self, lines: Iterable[str]) -> Iterator[Row]:
        """Every one of them reaches all the wanted columns."""
        header, probe, width = self._header, self._columns[0], -1
        unusual, label = ("", header.names[probe]), ""
        above: list[str] = []
        for row, fields in self._after_units(self._split(lines)):
            odd = len(fields) != width or width > len(header.names)
            if (odd or fields[probe] in unusual) and _holds_no_data(fields, header):
                self.episode += fields == header.names
                continue
            if fields[0][:1] not in NUMBER_STARTS and is_labelled_total(
                fields, above, first_is_wanted=0 in self._columns + self._labels
            ):
                self._totals.append(row)
                continue
            if odd:
                width = len(fields)
                surplus = "".join(fields[len(header.names) :]).strip()
                if width <= max(self._columns + self._labels) or surplus:
                    raise _misaligned(row, width, header)
                self._first_of_width.setdefault(width, (row, fields))
            for column in self._labels:  # an empty label, as of merged cells, goes on from above
                if fields[column].strip() not in ("", label):
                    self.episode, label = self.episode + 1, fields[column].strip()
            above = fields
            yield row, fields
        if self._first_of_width:
            _check_widths(self._first_of_width, header)

    def remarks(self) -> tuple[str, ...]:
        header, remarks = self._header, []
        if self._totals:
            rows = ", ".join(map(str, self._totals[:10])) + ", ..." * (len(self._totals) > 10)
            remarks.append(f"these rows hold totals or the like, and were left out: {rows}.")
        _, longest = self._first_of_width.get(len(header.names), (0, [""]))
        if header.names[0].strip() and not header.names[-1].strip() and is_number(longest[-1]):
            remarks.append(
                "its last column holds numbers but has no name. If it is the first column that "
                "lacks a name, all values are read from the wrong columns: mend the header."
            )
        if not header.numbered and all(map(is_number, header.names)):
            remarks.append(f"row {header.row} holds only numbers, and was taken as the header.")
        return tuple(remarks)

    def _split(self, lines: Iterable[str]) -> Iterator[Row]:
        header, end = self._header, self._header.row
        if header.separator == " ":  # a space at the end would pass for a cell
            lines = map(str.rstrip, lines)
        reader = csv.reader(lines, delimiter=header.separator, skipinitialspace=True, strict=True)
        try:
            for fields in reader:
                row, end = end + 1, header.row + reader.line_num
                yield row, fields
        except csv.Error as error:
            raise PisrlError(
                f"row {end + 1} cannot be split into cells ({error}). Look for a stray quotation "
                "mark."
            ) from error

    def _after_units(self, rows: Iterator[Row]) -> Iterator[Row]:
        filled = (row for row in rows if not _holds_no_data(row[1], self._header))
        first = list(islice(filled, 2))
        if first and first[0][1] == self._header.names:  # 0,1,2 is how pandas numbers columns
            first = [*first[1:], *islice(filled, 1)]
        while first and _holds_units(first[0][1], first[-1][1], self._columns):
            first = [*first[1:], *islice(filled, 1)]
        return chain(first, rows)


def _holds_no_data(fields: list[str], header: Header) -> bool:
    """An empty row, a remark, or the header again, as where logs were joined."""
    return (
        not "".join(fields).strip()
        or (fields == header.names and not header.numbered)
        or (fields[0].startswith(REMARKS) and len(fields) != len(header.names))
        or (fields[0] == "#" and header.separator == " ")
    )


def _holds_units(fields: list[str], below: list[str], columns: list[int]) -> bool:
    """Words where numbers belong, and no number but 1, the unit of a ratio."""
    cells = [cell.strip().lower() for cell in fields]
    if any(is_number(cell) and cell != "1" for cell in cells):
        return False
    words = {place for place, cell in enumerate(cells) if cell not in {"1", *NO_VALUE}}
    if "1" not in cells:
        return not words.isdisjoint(columns)
    over_numbers = [place for place in words if place < len(below) and is_number(below[place])]
    faulty = any(cells[place].startswith("#") for place in over_numbers)
    return bool(over_numbers) and not faulty


def _check_widths(first_of_width: dict[int, Row], header: Header) -> None:
    """Rows may leave off notes at their end. Any other difference may have shifted their values."""
    longest_row, longest = first_of_width[max(first_of_width)]
    if len(longest) > len(header.names) and len(first_of_width) > 1:
        raise _misaligned(longest_row, len(longest), header)
    if not all(map(NOTES.match, header.names[len(longest) :])):
        raise PisrlError(
            f"the header in row {header.row} names {len(header.names)} columns, but no row has "
            f"more than {len(longest)} cells, so the names may stand over the wrong values. Look "
            f"for a {header.separator!r} within a name, or give the columns by position."
        )
    for width, (row, _) in first_of_width.items():
        if any(map(is_number, longest[width:])):
            raise _misaligned(row, width, header)


def _misaligned(row: int, width: int, header: Header) -> PisrlError:
    if width < len(header.names):
        return PisrlError(
            f"row {row} ends before column {header.names[width].strip()}. Fill in what is "
            "missing, or remove the row."
        )
    model = "the first row has" if header.numbered else f"the header in row {header.row} names"
    return PisrlError(
        f"row {row} has {width} cells, but {model} only {len(header.names)} columns. Look for a "
        f"stray {header.separator!r}; decimal commas need semicolons between the cells."
    )
