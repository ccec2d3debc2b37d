"""What the benchmarks share in writing their figures into the manual."""

import os
import platform
import re
from collections.abc import Iterable
from pathlib import Path

from pisrl_torch.core.disk import write_atomically
from pisrl_torch.errors import PisrlError


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    header, rows = list(header), list(rows)
    if not rows:
        return "Not run."
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def fill(page: Path, **sections: str) -> None:
    """Put each section between its two marks, and leave the rest of the page as it is."""
    text = page.read_text("utf-8")
    for name, content in sections.items():
        start, end = f"<!-- {name} -->", f"<!-- end of {name} -->"
        before, _, rest = text.partition(start)
        _, found, after = rest.partition(end)
        if not found:
            raise PisrlError(f"{page} has lost the lines {start} and {end}. Put them back.")
        text = f"{before}{start}\n\n{content}\n\n{end}{after}"
    write_atomically(page, text.encode())


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", info.read_text()) if info.is_file() else None
    return f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}"
