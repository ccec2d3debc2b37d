"""Splits delimited text into cells, a block of lines at a time."""

import csv
import re
from collections.abc import Iterator
from itertools import chain
from typing import TextIO

import polars as pl

from pisrl_torch.errors import PisrlError

BLOCK_CHARACTERS = 1 << 22
LINE, CELLS = pl.col("line"), pl.col("cells")


def blocks_of(file: TextIO, separator: str, rows_above: int) -> Iterator[pl.DataFrame]:
    """Each has the `row` as an editor counts it, the `line`, and its `cells` as a list."""
    mark = re.escape(separator).replace("\\ ", " ").replace("\\\t", "\t")
    cell = rf' *"(?:[^"]|"")*"|[^"{mark}]*'
    while text := file.read(BLOCK_CHARACTERS) + file.readline():
        text = text.replace("\0", "")  # with which a file may end after a loss of power
        lines = pl.Series([text.removesuffix("\n")]).str.split("\n")[0]
        block = lines.to_frame("line").with_row_index("row", rows_above + 1)
        if separator == " ":
            block = block.with_columns(LINE.str.strip_chars().str.replace_all(" +", " "))
        if '"' not in text:
            yield block.with_columns(cells=LINE.str.split(separator))
        elif _all_match(block, rf' *"[^"{mark}]+"|[^"{mark}]*|""', mark):
            yield block.with_columns(cells=LINE.str.replace_all('"', "").str.split(separator))
        elif _all_match(block, cell, mark):
            cells = (LINE + separator).str.extract_all(f"(?:{cell}){mark}")
            bare = pl.element().str.head(-1).str.strip_chars_start(" ").str.strip_prefix('"')
            bare = bare.str.strip_suffix('"').str.replace_all('""', '"', literal=True)
            yield block.with_columns(cells=cells.list.eval(bare))
        else:
            block, rows_above = _with_odd_quotes(block["line"], file, separator, rows_above)
            yield block
            continue
        rows_above += len(lines)


def _all_match(block: pl.DataFrame, cell: str, mark: str) -> bool:
    return bool(block["line"].str.contains(f"^(?:{cell})(?:{mark}(?:{cell}))*$").all())


def _with_odd_quotes(
    lines: pl.Series, file: TextIO, separator: str, rows_above: int
) -> tuple[pl.DataFrame, int]:
    """The slow way, for cells of several lines. The last one may reach into the rest of `file`."""
    source = chain((f"{line}\n" for line in lines), iter(file.readline, ""))
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=True)
    rows, read = [], 0
    while read < len(lines):
        try:
            cells = next(reader) or [""]
        except csv.Error as error:
            if read + 1 < reader.line_num or "end of data" not in str(error):
                raise PisrlError(
                    f"row {rows_above + read + 1} cannot be split into cells ({error}). Look for a "
                    "stray quotation mark."
                ) from error
            cells = [lines[read]]  # the last line is cut within a cell
        rows.append((rows_above + read + 1, lines[read], cells))
        read = reader.line_num
    schema = pl.Schema({"row": pl.UInt32(), "line": pl.String(), "cells": pl.List(pl.String)})
    return pl.DataFrame(rows, schema, orient="row"), rows_above + read
