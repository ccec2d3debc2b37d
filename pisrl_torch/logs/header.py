"""Finds a text log's encoding, separator and header: those under which the wanted names appear."""

import codecs
import csv
import io
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import charset_normalizer

from pisrl_torch.errors import PisrlError
from pisrl_torch.logs.columns import plain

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
    row: int  # from 1
    names: list[str]


def find_header(head: bytes, names: Sequence[str]) -> Header:
    """The first row of a file's `head` with all of `names`, or else the likeliest header."""
    wanted = set(map(plain, names))
    best, best_rank = None, (0, False)
    for header in _candidates(head):
        found = len(wanted.intersection(map(plain, header.names)))
        if found == len(wanted):
            return header
        if best is None or (found, len(header.names) >= len(wanted)) > best_rank:
            best, best_rank = header, (found, len(header.names) >= len(wanted))
    if best is None:
        raise PisrlError("it is empty. Export the log again.")
    if not best_rank[0] and "\0" in head.decode(best.encoding, "replace"):
        raise PisrlError(f"it is no NPZ file, nor text with a column {names[0]}. Save it as CSV.")
    return best


def _candidates(head: bytes) -> Iterator[Header]:
    for encoding in _encodings(head):
        lines = io.StringIO(head.decode(encoding, "replace"), newline=None)
        for row, line in enumerate(islice(lines, HEAD_ROWS), start=1):
            line = line.strip("\n").removeprefix("# ")  # as numpy.savetxt writes a header
            for separator in SEPARATORS if line.strip() else ():
                cut = line[: csv.field_size_limit()]
                names = next(csv.reader([cut], delimiter=separator, skipinitialspace=True), [])
                yield Header(encoding, separator, row, names)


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
