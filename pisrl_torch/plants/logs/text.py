"""Reads delimited text and workbooks. Rows are numbered as an editor numbers lines."""

import csv
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TextIO

import numpy as np
import polars as pl

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.logs import columns
from pisrl_torch.plants.logs.cells import NO_ROWS, Cells, read_cells
from pisrl_torch.plants.logs.columns import Columns, Layout, check_rows, is_long
from pisrl_torch.plants.logs.header import Header, find_header
from pisrl_torch.plants.logs.numbers import AMBIGUOUS, SWITCHES, is_number
from pisrl_torch.plants.logs.rows import Report, Rows

BLOCK_CHARACTERS = 1 << 22
MAX_GARBLED = 0.05  # share of rows that may have another number of cells
LINE, CELLS = pl.col("line"), pl.col("cells")
COMMENT = r'^"?(?:# |```)'  # not a bare #, with which a spreadsheet's errors begin
INFLUX_ANNOTATION = r"^#(?:group|datatype|default)\b"
NO_VALUE = {"", "na", "n/a", "null", "none", "nan", "nat"}
NOTES = re.compile(r"\s*$|note|comment|remark|event|message|annotation", re.IGNORECASE)
TOTAL = (
    r"((grand|sub|column|run|episode)[ -]?\d* ?)?"
    r"(totals?|sums?|mean|average|avg|summe|gesamt|mittelwert|somme|moyenne|totale|suma|итого|合计|Σ)"
)
STATISTIC = r"(min(imum)?|max(imum)?|median|count|std|stdev|std dev)"
WORD, NO_LABEL = r"^\p{L}+$", f"(?i)^({'|'.join([*NO_VALUE, *SWITCHES, 'inf'])})$"


def read_text(path: Path, wanted: Columns, report: Report) -> Rows:
    header = find_header(path, wanted)
    layout = Layout.of(header.names, wanted)
    with path.open(encoding=header.encoding, errors="replace") as file:
        if path.stat().st_size > columns.MAX_ROWS:
            lines = sum(text.count("\n") for text in iter(partial(file.read, 1 << 20), ""))
            check_rows(lines - header.row)
            file.seek(0)
        for _ in range(header.row):
            file.readline()
        table, units, examples = _read_body(file, header, layout)
    if not layout.tags:
        table = _without_labelled_totals(table, report)
    if table.is_empty():
        raise PisrlError(NO_ROWS)
    with path.open("rb") as raw:
        raw.seek(max(path.stat().st_size - 4, 0))
        ends_line = raw.read().rstrip(b"\0").endswith((b"\n", b"\r"))
    broken = _broken_rows(table, header, layout, examples, ends_line, report)
    last_cell = examples.get(len(header.names), [""])[-1]
    if header.names[0].strip() and not header.names[-1].strip() and is_number(last_cell):
        report.say(
            "the last column holds numbers but has no name. If it is the first column that "
            "lacks a name, all values are read from the wrong columns: mend the header."
        )
    if not header.numbered and all(map(is_number, header.names)):
        report.say(f"row {header.row} holds only numbers, and was taken as the header.")
    found = {index: table[str(index)].set(pl.Series(broken), "") for index in layout.indices}
    rows, repeats = table["row"].to_numpy(), table["headers"].to_numpy()
    facts = header.separator, units, broken, repeats if repeats.any() else None
    del table
    cells = Cells(header.names, found, lambda index: f"row {rows[index]}", *facts)
    return read_cells(cells, layout, wanted, report)


def read_workbook(path: Path, wanted: Columns, report: Report) -> Rows:
    """Each sheet is written as CSV, and the one that has the wanted columns is read."""
    from python_calamine import CalamineWorkbook

    def as_text(cell: object) -> str:
        if not isinstance(cell, float):
            return " ".join(str(cell).splitlines())  # so that rows keep their numbers
        text = repr(cell).removesuffix(".0")
        return f"{text}0" if re.match(AMBIGUOUS, text) else text

    with path.open("rb") as file, tempfile.TemporaryDirectory() as folder:
        book, sheets, headers = CalamineWorkbook.from_filelike(file), {}, {}
        for number, name in enumerate(book.sheet_names):
            # Newer versions warn of a changed default for merged cells, which are not used.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            sheets[name] = Path(folder, str(number))
            with sheets[name].open("w", encoding="utf-8", newline="") as text:
                csv.writer(text).writerows(map(as_text, row) for row in rows)
            with suppress(PisrlError):
                headers[name] = find_header(sheets[name], wanted)
        fitting = [name for name, it in headers.items() if it.has(wanted)]
        fitting = fitting or [name for name, it in headers.items() if is_long(it.names)]
        if len(fitting) > 1:
            raise PisrlError(
                f"the sheets {fitting[0]!r} and {fitting[1]!r} both have the columns. Save the "
                "one to use as a file of its own, or join them."
            )
        name = fitting[0] if fitting else max(sheets, key=lambda it: sheets[it].stat().st_size)
        try:
            return read_text(sheets[name], wanted, report)
        except PisrlError as error:
            raise PisrlError(f"in sheet {name!r}, {error}") from error


def _blocks(file: TextIO, separator: str, rows_above: int) -> Iterator[pl.DataFrame]:
    """Blocks of lines, with the columns `row`, `line` and `cells`."""
    cell = rf'(?: *"[^"{separator}]+"|[^"{separator}]*|"")'
    while text := file.read(BLOCK_CHARACTERS) + file.readline():
        text = text.replace("\0", "")  # a file may end in these after a power cut
        lines = pl.Series([text.removesuffix("\n")]).str.split("\n")[0]
        if separator == " ":
            lines = lines.str.strip_chars().str.replace_all(" +", " ")
        if '"' not in text or lines.str.contains(f"^{cell}(?:[{separator}]{cell})*$").all():
            block = lines.to_frame("line").with_row_index("row", rows_above + 1)
            bare = LINE.str.replace_all('"', "") if '"' in text else LINE
            yield block.with_columns(cells=bare.str.split(separator))
            rows_above += len(lines)
            continue
        # Quoted cells hold separators or line breaks. The last may reach beyond this block.
        source = chain((f"{line}\n" for line in lines), iter(file.readline, ""))
        reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=True)
        rows = []
        while (read := reader.line_num) < len(lines):
            try:
                cells = next(reader) or [""]
            except csv.Error as error:
                if read + 1 < reader.line_num or "end of data" not in str(error):
                    raise PisrlError(
                        f"row {rows_above + read + 1} cannot be split into cells ({error}). Look "
                        "for a stray quotation mark."
                    ) from error
                cells = [lines[read]]  # the last line is cut within a cell
            rows.append((rows_above + read + 1, lines[read], cells))
        schema = pl.Schema({"row": pl.UInt32(), "line": pl.String(), "cells": pl.List(pl.String)})
        yield pl.DataFrame(rows, schema, orient="row")
        rows_above += read


def _read_body(
    file: TextIO, header: Header, layout: Layout
) -> tuple[pl.DataFrame, list[str], dict[int, list[str]]]:
    """The rows of data, the row of units, and the cells of the first row of each width."""
    names, separator = header.names, header.separator
    taken = {
        str(index): CELLS.list.get(index, null_on_oob=True).str.strip_chars()
        for index in layout.indices
    }
    full = pl.col("width") == len(names)
    repeat = pl.all_horizontal(pl.col(it) == names[int(it)].strip() for it in taken)
    repeat = repeat.fill_null(False) & full & (not header.numbered)
    skipped = LINE.str.contains(rf'^[\s"{separator}]*$|{INFLUX_ANNOTATION}') | repeat
    skipped |= LINE.str.contains(COMMENT) & (~full | (separator == " "))
    start, end = rf'(?i)^[\s"{separator}]*', rf'[:.]?[\s"]*([{separator}]|$)'
    first = next((index for index, name in enumerate(names) if name.strip()), 0)
    label = CELLS.list.get(first, null_on_oob=True).str.strip_chars().fill_null("")
    flags = {
        "total": LINE.str.contains(f"{start}{TOTAL}( |{end})"),
        # Under numbers, any word is a label. But in a wanted column it is reported as a bad value.
        "label": LINE.str.contains(f"{start}{STATISTIC}{end}")
        | (label.str.contains(WORD) & ~label.str.contains(NO_LABEL) & (first not in layout.values)),
        "numeric": label.str.contains(r"^[+-]?\.?\d"),
        "surplus": CELLS.list.slice(len(names)).list.join("").str.strip_chars() != "",
    }
    if layout.tags:  # a long table is not searched for totals
        flags = {"surplus": flags["surplus"]}
    blocks: list[pl.DataFrame] = []
    units: list[str] = []
    examples: dict[int, list[str]] = {}
    repeats = 0
    for block in _blocks(file, separator, header.row):
        block = block.with_columns(**taken, width=CELLS.list.len())
        block = block.with_columns(headers=repeat.cum_sum() + repeats)
        repeats, block = block["headers"][-1], block.filter(~skipped)
        while not examples and len(block):
            top = block["cells"].head(2).to_list()
            if top[0] != names:  # pandas writes 0,1,2 for columns without names
                if layout.tags or not _holds_units(top[0], top[-1], layout.values):
                    break
                units = units or top[0]
            block = block[1:]
        for cells in block.filter(pl.col("width").is_first_distinct())["cells"].to_list():
            examples.setdefault(len(cells), cells)
        blocks.append(block.select("row", "width", "headers", *taken, **flags))
    if not examples:
        raise PisrlError(NO_ROWS)
    return pl.concat(blocks), units, examples


def _holds_units(row: list[str], below: list[str], values: list[int]) -> bool:
    """Whether `row` has words above numbers, and no stamp or number except the unit 1."""
    cells = [cell.strip().lower() for cell in row]
    numeric = r"^[+-]?\.?\d[\d.,]*(?![\d/])|\d[:/-]\d"
    if any(cell != "1" and (re.search(numeric, cell) or is_number(cell)) for cell in cells):
        return False
    words = {index for index, cell in enumerate(cells) if cell not in {"1", *NO_VALUE}}
    if "1" not in cells:
        return not words.isdisjoint(values)
    above_numbers = [cells[it] for it in words if it < len(below) and is_number(below[it])]
    return bool(above_numbers) and not any(cell.startswith("#") for cell in above_numbers)


def _without_labelled_totals(table: pl.DataFrame, report: Report) -> pl.DataFrame:
    """Drop rows labelled Total, and rows with another label where most begin with a number."""
    numeric = pl.col("numeric")
    is_total = pl.col("total") & (pl.col("total").mean() <= 0.5)
    is_total |= pl.col("label") & (numeric.mean() >= 0.5) & (numeric.cum_sum() > 0)
    if not (rows := table.filter(is_total)["row"].to_list()):
        return table
    listed = ", ".join(map(str, rows[:10])) + ", ..." * (len(rows) > 10)
    report.say(f"these rows hold totals or the like, and were left out: {listed}.")
    return table.filter(~is_total)


def _broken_rows(
    table: pl.DataFrame,
    header: Header,
    layout: Layout,
    examples: dict[int, list[str]],
    ends_line: bool,
    report: Report,
) -> np.ndarray:
    """[rows] bool: a cut last line, and garbled lines. Raises if too many rows are misaligned."""
    widths, broken = table["width"].to_numpy(), np.zeros(len(table), bool)
    lacking = header.names[widths[-1] : widths[:-1].min(initial=widths.max())]
    broken[-1] = not all(map(NOTES.match, lacking))
    if not ends_line and (last := str(widths[-1] - 1)) in table.columns and len(table) >= 10:
        # The last cell is cut if it has fewer decimals than the fixed number of those above it.
        decimals = table[last].tail(100).str.extract(r"^[+-]?\d+[.,](\d+)$").str.len_chars()
        above = decimals.head(-1).fill_null(0).unique()
        broken[-1] |= len(above) == 1 and (decimals[-1] or 0) < above[0]
    if broken[-1]:
        report.give_reason("cut", f"row {table['row'][-1]}, the last, is cut short")
    shapes = table.select("row", "width", "surplus")
    if not _misalignment(shapes.filter(~broken), header, layout, examples):
        return broken
    garbled = (np.bincount(widths)[widths] <= MAX_GARBLED * len(widths)) & ~broken
    if fault := _misalignment(shapes.filter(~(broken | garbled)), header, layout, examples):
        raise PisrlError(fault)
    first = int(garbled.argmax())
    report.give_reason("width", f"row {table['row'][first]} has {widths[first]} cells")
    return broken | garbled


def _misalignment(
    shapes: pl.DataFrame, header: Header, layout: Layout, examples: dict[int, list[str]]
) -> str | None:
    """Why values may be in the wrong columns, if so. Rows may only leave off trailing notes."""
    if shapes.is_empty():
        return "its rows all differ in their number of cells. Export it again."
    width = pl.col("width")
    names = header.names
    longest = examples[shapes["width"].to_numpy().max()]
    last_number = max((index for index, it in enumerate(longest) if is_number(it)), default=0)
    wrong = shapes.filter(pl.col("surplus") | (width <= max(*layout.values, layout.episode or 0)))
    if wrong.is_empty() and len(longest) > len(names) and shapes["width"].n_unique() > 1:
        wrong = shapes.filter(width == len(longest))
    if wrong.is_empty() and not all(map(NOTES.match, names[len(longest) :])):
        return (
            f"the header in row {header.row} names {len(names)} columns, but no row has more than "
            f"{len(longest)} cells, so the names may stand over the wrong values. Look for a "
            f"{header.separator!r} within a name, or give the columns by position."
        )
    if wrong.is_empty() and (wrong := shapes.filter(width <= last_number)).is_empty():
        return None
    row, cells, _ = wrong.row(0)
    if cells < len(names):
        return f"row {row} ends before column {names[cells].strip()}. Complete or remove the row."
    model = "the first row has" if header.numbered else f"the header in row {header.row} names"
    return (
        f"row {row} has {cells} cells, but {model} only {len(names)} columns. Look for a "
        f"stray {header.separator!r}; decimal commas need semicolons between the cells."
    )
