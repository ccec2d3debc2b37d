"""Runs the field benchmark's jobs that are not done yet, and then writes their results."""

import argparse
import os
import pickle
import shutil
import subprocess
import sys
from itertools import groupby
from pathlib import Path

from benchmarks.field.catalogue import SYSTEMS
from benchmarks.field.jobs import METHODS, VARIANTS, Job, plan

PROJECT = Path(__file__).absolute().parents[2]
OUTPUT = PROJECT / "outputs" / "field"
ONE_THREAD = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NPROC"), "1"),
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
}
WORKER = (
    "import pickle, sys; from benchmarks.field.running import run_jobs; "
    "sys.exit(bool(run_jobs(*pickle.load(sys.stdin.buffer))))"
)


def count(text: str) -> int:
    if (number := int(text)) < 1:
        raise ValueError(text)
    return number


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.field", description=__doc__)
    add = parser.add_argument
    for flag, names, default in (
        ("--variants", VARIANTS, ["main"]),
        ("--systems", SYSTEMS, list(SYSTEMS)),
        ("--methods", METHODS, list(METHODS)),
    ):
        add(flag, nargs="+", choices=names, default=default, metavar="NAME", help=", ".join(names))
    add("--runs", type=count, help="of each method, in place of its own number")
    add("--steps", type=count, help="of each run, in place of the variant's")
    add("--output", type=Path, default=OUTPUT, help="with another folder, no page is written")
    add("--redo", action="store_true", help="first delete the results of the chosen jobs")
    add("--page-only", action="store_true", help="run nothing, and write the page from --output")
    options = parser.parse_args(arguments)
    options.jobs = plan(
        options.variants, options.systems, options.methods, options.runs, options.steps
    )
    if not options.jobs:
        parser.error("no job has this variant, system and method; see --variants")
    if options.redo and options.page_only:
        parser.error("--redo runs jobs again, and --page-only runs none; give one of them")
    return options


def python_of(venv: str) -> Path:
    if not (python := PROJECT / ".venv-field" / venv / "bin" / "python").is_file():
        sys.exit(f"There is no {python}. `make field` installs it.")
    return python


def run(jobs: list[Job], root: Path, redo: bool) -> bool:
    """Whether all went well. Neighbouring jobs share a process, as imports are slow."""
    waiting = [job for job in jobs if redo or not job.path(root).is_file()]
    print(f"{len(jobs) - len(waiting)} of {len(jobs)} jobs are done already.", flush=True)
    by_python = groupby(waiting, lambda job: python_of(SYSTEMS[job.system].venv))
    groups = [(python, list(group)) for python, group in by_python]
    for job in jobs if redo else ():
        job.path(root).unlink(missing_ok=True)
        shutil.rmtree(job.folder(root), ignore_errors=True)
    variables = {**os.environ, **ONE_THREAD, "PYTHONPATH": str(PROJECT)}
    ended = [
        subprocess.run(
            [python, "-c", WORKER], input=pickle.dumps((group, root)), env=variables, cwd=PROJECT
        )
        for python, group in groups
    ]
    return not any(process.returncode for process in ended)


def main(arguments: list[str] | None = None) -> None:
    options = parse(arguments)
    root = options.output.absolute()
    sound = options.page_only or run(options.jobs, root, options.redo)
    if options.page_only or root == OUTPUT:
        from benchmarks.field.page import publish

        print(f"Wrote {publish(root, PROJECT)}.")
    if not sound:
        sys.exit("Some jobs went wrong: see above. The same command tries them again.")


if __name__ == "__main__":
    main()
