"""Measures the speed and memory targets, and rewrites the tables in docs/performance.md."""

import argparse
import time

import torch

from benchmarks.speed import batches, jobs, searches, training, updates
from benchmarks.speed.bases import ROOT
from benchmarks.speed.page import machine, with_section

PAGE = ROOT / "docs" / "performance.md"
SECTIONS = {
    "fused": training.fused,
    "search": searches.search,
    "torch": batches.batches,
    "pendulum": training.pendulum,
    "updates": updates.updates,
    "memory": jobs.memory,
    "logging": jobs.logging,
    "start": jobs.start,
    "compile": batches.compiled,
}
USUAL = [name for name in SECTIONS if name != "compile"]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    known = ", ".join(SECTIONS)
    parser.add_argument("sections", nargs="*", help=f"of {known}; by default all but compile")
    parser.add_argument("--print-only", action="store_true", help="leave the page as it is")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown section {min(unknown)!r}. Choose from {known}.")
    torch.set_num_threads(1)  # as in training
    for name in arguments.sections or USUAL:
        print(f"\n## {name}\n", flush=True)
        began = time.perf_counter()
        content = f"{SECTIONS[name]()}\n\n{machine()}"
        print(f"{content} Measured in {time.perf_counter() - began:.0f} s.", flush=True)
        if not arguments.print_only:
            PAGE.write_text(with_section(PAGE.read_text("utf-8"), name, content), "utf-8")


if __name__ == "__main__":
    main()
