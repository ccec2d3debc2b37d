"""Runs the field benchmark's jobs that are not done yet, and then writes their results."""

import argparse
import json
import shutil
import signal
import sys
from collections import Counter
from contextlib import closing
from pathlib import Path

from benchmarks.field.catalogue import SYSTEMS
from benchmarks.field.jobs import BUDGETS, METHODS, OURS, RUNS, Job, plan
from benchmarks.field.workers import PROJECT, Workers

OUTPUT = PROJECT / "outputs" / "field"
RESULTS = Path(__file__).with_name("results.json")
GROUPS = {"ours": OURS, "rivals": tuple(it for it in METHODS if it not in OURS)}


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.field", description=__doc__)
    add = parser.add_argument
    for flag, names in (
        ("--systems", [*SYSTEMS]),
        ("--methods", [*GROUPS, *METHODS]),
        ("--budgets", [*BUDGETS]),
    ):
        add(flag, nargs="+", choices=names, default=names, metavar="NAME", help=", ".join(names))
    add("--runs", type=int, choices=range(1, RUNS + 1), default=RUNS, help="only the first ones")
    add("--together", action="store_true", help="our runs of a cell learn as one batch")
    add("--missing", action="store_true", help="skip the cells that are published in full")
    add("--output", type=Path, default=OUTPUT, help="with another folder, no page is written")
    add("--redo", action="store_true", help="first delete the results of the chosen jobs")
    add("--page-only", action="store_true", help="run nothing, and write the page from --output")
    options = parser.parse_args(arguments)
    methods = {method for name in options.methods for method in GROUPS.get(name, [name])}
    options.jobs = plan(options.systems, methods, options.budgets, options.runs)
    if not options.jobs:
        parser.error("no job has this system, method and budget; see benchmarks/README.md")
    if options.redo and options.page_only:
        parser.error("--redo runs jobs again, and --page-only runs none; give one of them")
    return options


def unpublished(jobs: list[Job]) -> list[Job]:
    rows = json.loads(RESULTS.read_text())["rows"]  # results.py would import torch
    published = Counter((row["system"], row["method"], row["budget"]) for row in rows)
    return [job for job in jobs if published[job[:3]] < RUNS]


def run(jobs: list[Job], root: Path, together: bool) -> bool:
    """Whether all went well. Commands with the same `root` share the work."""
    batches: dict[tuple[str | int, ...], list[Job]] = {}
    for job in jobs:
        if not job.path(root).is_file():
            batches.setdefault(job[:3] if together and job.method in OURS else job, []).append(job)
    print(f"{sum(map(len, batches.values()))} of {len(jobs)} jobs are left.", flush=True)
    with closing(Workers(root)) as workers:
        outcomes = [workers.run(batch) for batch in batches.values()]
    return all(outcomes)


def main(arguments: list[str] | None = None) -> None:
    options = parse(arguments)
    root = options.output.absolute()
    jobs = unpublished(options.jobs) if options.missing else options.jobs
    for job in jobs if options.redo else ():
        job.path(root).unlink(missing_ok=True)
        shutil.rmtree(job.folder(root), ignore_errors=True)
    sound = options.page_only or run(jobs, root, options.together)
    if options.page_only or root == OUTPUT:
        from benchmarks.field.page import publish

        print(f"Wrote {publish(root, PROJECT)}.")
    if not sound:
        sys.exit("Some jobs went wrong: see above. The same command tries them again.")


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("Stopped. The same command goes on."))
    main()
