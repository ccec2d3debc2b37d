"""Measures the speed and memory targets, and rewrites those that the manual shows."""

import argparse
import time
from importlib.metadata import version

import torch

from benchmarks.pages import fill, machine
from benchmarks.speed import batches, cores, guard, jobs, rehearsal, searches, training, updates
from benchmarks.speed.bases import ROOT

SECTIONS = {
    "fused": training.fused,
    "runs": cores.runs,
    "cores": cores.cores,
    "search": searches.search,
    "torch": batches.batches,
    "pendulum": training.pendulum,
    "rehearsal": rehearsal.rehearsal,
    "guard": guard.guard,
    "updates": updates.updates,
    "memory": jobs.memory,
    "logging": jobs.logging,
    "start": jobs.start,
    "compile": batches.compiled,
}
USUAL = [name for name in SECTIONS if name != "compile"]
PAGES = dict.fromkeys(("runs", "search"), "performance.md")
PAGES |= {"guard": "../benchmarks/guard_ablation.md"}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    known = ", ".join(SECTIONS)
    parser.add_argument("sections", nargs="*", help=f"of {known}; by default all but compile")
    parser.add_argument("--print-only", action="store_true", help="leave the pages as they are")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown section {min(unknown)!r}. Choose from {known}.")
    torch.set_num_threads(1)  # as in training
    libraries = ", ".join(f"{it} {version(it)}" for it in ("torch", "numba", "faiss-cpu"))
    for name in arguments.sections or USUAL:
        print(f"\n## {name}\n", flush=True)
        began = time.perf_counter()
        content = f"{SECTIONS[name]()}\n\n{machine()}; {libraries}."
        print(f"{content} Measured in {time.perf_counter() - began:.0f} s.", flush=True)
        if name in PAGES and not arguments.print_only:
            fill(ROOT / "docs" / PAGES[name], **{name: content})


if __name__ == "__main__":
    main()
