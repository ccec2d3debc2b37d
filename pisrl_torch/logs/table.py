"""Logs saved as delimited text. Rows are numbered as an editor numbers lines."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from operator import itemgetter
from pathlib import Path

import numpy as np

from pisrl_torch.errors import PisrlError
from pisrl_torch.logs.columns import MOST_ROWS, Wanted, check_rows
from pisrl_torch.logs.header import HEAD_BYTES, Header, find_header
from pisrl_torch.logs.numbers import NumberReader, is_number

BLOCK_CELLS = 20_000
REMARKS = ("# ", "```")  # not a bare #, with which a spreadsheet's errors begin
NO_VALUE = {"", "na", "n/a", "null", "none"}


def read_table(path: Path, wanted: Sequence[Wanted]) -> np.ndarray:
    """[rows, the wanted columns] float32"""
    with path.open("rb") as raw:
        header = find_header(raw.read(HEAD_BYTES), [n for group in wanted for n in group.names])
    columns = [column for group in wanted for column in group.locate(header.names)]
    for group in wanted:
        group.check_size(len(group.names))
    numbers, blocks = NumberReader(header.separator), []
    pick = itemgetter(*columns)
    cells: list[str] = []
    rows: list[int] = []

    def place(index: int) -> str:
        row, column = divmod(index, len(columns))
        return f"row {rows[row]}, column {header.names[columns[column]].strip()}"

    with path.open(encoding=header.encoding, errors="replace") as file:
        if path.stat().st_size > MOST_ROWS:
            lines = sum(text.count("\n") for text in iter(partial(file.read, 1 << 20), ""))
            check_rows(lines - header.row)
            file.seek(0)
        for row, fields in _data_rows(islice(file, header.row, None), header, columns):
            rows.append(row)
            cells += pick(fields)
            if len(cells) >= BLOCK_CELLS:
                blocks.append(numbers.convert(cells, place))
                rows.clear()
                cells.clear()
    blocks.append(numbers.convert(cells, place))
    numbers.finish()
    return np.concatenate(blocks).reshape(-1, len(columns))


def _data_rows(
    lines: Iterable[str], header: Header, columns: list[int]
) -> Iterator[tuple[int, list[str]]]:
    """Each row of data with its number. Every one of them reaches all of `columns`."""
    reader = csv.reader(lines, delimiter=header.separator, skipinitialspace=True, strict=True)
    probe, width, end = columns[0], -1, header.row
    unusual = ("", header.names[probe])
    first_of_width: dict[int, tuple[int, list[str]]] = {}
    try:
        for fields in reader:
            row, end = end + 1, header.row + reader.line_num
            if len(fields) != width or fields[probe] in unusual or width > len(header.names):
                if _holds_no_data(fields, header) or (width < 0 and _holds_units(fields, columns)):
                    continue
                width = len(fields)
                if width <= max(columns) or "".join(fields[len(header.names) :]).strip():
                    raise _misaligned(row, width, header)
                first_of_width.setdefault(width, (row, fields))
            yield row, fields
    except csv.Error as error:
        raise PisrlError(
            f"row {end + 1} cannot be split into cells ({error}). Look for a stray quotation mark."
        ) from error
    if len(first_of_width) > 1:
        _check_widths(first_of_width, header)


def _holds_no_data(fields: list[str], header: Header) -> bool:
    """An empty row, a remark, or the header again, as where logs were joined."""
    return (
        not "".join(fields).strip()
        or fields == header.names
        or (fields[0].startswith(REMARKS) and len(fields) != len(header.names))
    )


def _holds_units(fields: list[str], columns: list[int]) -> bool:
    wanted = {fields[column].strip().lower() for column in columns if column < len(fields)}
    return not any(map(is_number, fields)) and not wanted <= NO_VALUE


def _check_widths(first_of_width: dict[int, tuple[int, list[str]]], header: Header) -> None:
    """Rows may leave off notes at their end. Any other difference may have shifted their values."""
    longest_row, longest = first_of_width[max(first_of_width)]
    if len(longest) > len(header.names):
        raise _misaligned(longest_row, len(longest), header)
    for width, (row, _) in first_of_width.items():
        if any(map(is_number, longest[width:])):
            raise _misaligned(row, width, header)


def _misaligned(row: int, width: int, header: Header) -> PisrlError:
    if width < len(header.names):
        return PisrlError(
            f"row {row} ends before column {header.names[width].strip()}. Fill in what is "
            "missing, or remove the row."
        )
    return PisrlError(
        f"row {row} has {width} cells, but the header in row {header.row} names only "
        f"{len(header.names)} columns. Look for a stray {header.separator!r}; decimal commas need "
        "semicolons between the cells."
    )
