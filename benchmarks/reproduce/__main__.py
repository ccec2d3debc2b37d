"""Runs the paper's experiments and our own, and writes their results."""

import argparse
import sys
from collections.abc import Callable, Collection, Sequence
from importlib.util import find_spec
from pathlib import Path

from benchmarks.reproduce.catalogue import Catalogue
from benchmarks.reproduce.jobs import PROJECT, Job
from benchmarks.reproduce.page import write_pages
from benchmarks.reproduce.parts import PARTS
from benchmarks.reproduce.running import run_jobs, with_needs
from benchmarks.reproduce.sizes import SIZES
from pisrl_torch.config.training import ALGORITHMS
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.training.trainer import usable_cores

SB3 = ("ppo", "sac")


def _names(choices: Collection[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        names = [name.strip() for name in text.split(",")]
        if unknown := [name for name in names if name not in choices]:
            raise argparse.ArgumentTypeError(f"{unknown[0]!r} is none of {', '.join(choices)}")
        return names

    return parse


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.reproduce", description=__doc__)
    add, algorithms = parser.add_argument, [*ALGORITHMS, *SB3]
    add("--size", choices=SIZES, default="quick", help="--list estimates the time")
    add("--only", type=_names(PARTS), default=list(PARTS), metavar="PARTS", help=", ".join(PARTS))
    add("--algorithms", type=_names(algorithms), default=algorithms, help=", ".join(algorithms))
    add("--match", default="", metavar="TEXT", help="only jobs with this in their name")
    add("--redo", action="store_true", help="delete the chosen jobs' results first")
    add("--list", action="store_true", help="show the chosen jobs, and run nothing")
    add("--page-only", action="store_true", help="write the page from what has finished")
    add("--output", type=Path, default=Path("outputs/reproduce"), help="jobs go to OUTPUT/SIZE")
    add("--docs", type=Path, help="paper.md's folder: docs/, or OUTPUT/smoke at that size")
    add("--workers", type=int, default=usable_cores(), help="processes; by default one a core")
    options = parser.parse_args(arguments)
    if options.workers < 1:
        parser.error("--workers must be at least 1")
    return options


def _choose(catalogue: Catalogue, options: argparse.Namespace) -> list[Job]:
    jobs = {job.name: job for part in options.only for job in PARTS[part].jobs(catalogue)}
    chosen = [
        job
        for job in jobs.values()
        if job.algorithm in options.algorithms and options.match in job.name
    ]
    if not chosen:
        raise PisrlError("No job fits --only, --algorithms and --match together. See --list.")
    if any(job.algorithm in SB3 for job in chosen) and not find_spec("stable_baselines3"):
        print("PPO and SAC are left out: they need `pip install stable-baselines3`.")
        chosen = [job for job in chosen if job.algorithm not in SB3]
    return chosen


def _list(jobs: list[Job], root: Path) -> None:
    left = [job for job in jobs if not job.finished(root)]
    for job in jobs:
        print(f"{f'{job.seconds:.0f} s' if job in left else 'finished':>9}  {job.name}")
    print(
        f"{len(left)} jobs to run, in roughly {sum(j.seconds for j in left) / 60:.0f} core-minutes."
    )


def _reproduce(options: argparse.Namespace) -> int:
    catalogue, root = Catalogue(options.size), options.output.absolute() / options.size
    chosen, problems = _choose(catalogue, options), {}
    if options.list:
        _list(with_needs(chosen), root)
        return 0
    if not options.page_only:
        for job in chosen if options.redo else ():
            job.discard(root)
        problems = run_jobs(with_needs(chosen), root, options.workers)
    docs = options.docs or (root if options.size == "smoke" else PROJECT / "docs")
    for page in write_pages(catalogue, root, docs):
        print(f"Wrote {page}")
    for name, problem in problems.items():
        print(f"{name} failed. {problem}", file=sys.stderr)
    return 1 if problems else 0


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        return _reproduce(_parse(arguments))
    except PisrlError as error:
        print(error, file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Stopped. To go on, give the same command without --redo.", file=sys.stderr)
        return 130


if __name__ == "__main__":
    sys.exit(main())
