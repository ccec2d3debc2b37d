"""Puts a section's figures between its two marks in docs/performance.md."""

import platform
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import faiss

from benchmarks.speed.timing import CORES


def machine() -> str:
    name = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = next(line for line in lines if line.startswith("model name")).partition(": ")[2]
    libraries = ", ".join(f"{package} {version(package)}" for package in ("torch", "numba"))
    return f"{CORES} cores of {name}; {libraries}, FAISS {faiss.__version__}."


def with_section(page: str, name: str, content: str) -> str:
    opening, closing = f"<!-- speed:{name} -->\n", f"<!-- /speed:{name} -->"
    before, opened, rest = page.partition(opening)
    _, closed, after = rest.partition(closing)
    if not (opened and closed):
        raise ValueError(f"The page lacks the marks {opening.strip()} and {closing}.")
    return f"{before}{opening}{content}\n{closing}{after}"
