"""Writes the results into the manual's pages on the paper, and our own targets beside the jobs."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

from benchmarks.pages import fill, machine
from benchmarks.reproduce.catalogue import Catalogue
from benchmarks.reproduce.jobs import PROJECT, SEED
from benchmarks.reproduce.outcomes import Results
from benchmarks.reproduce.parts import OURS, PARTS, risk, risk_function
from benchmarks.reproduce.running import with_needs
from benchmarks.reproduce.study import Part, Study
from pisrl_torch.core.disk import write_atomically

PAPER, STATEMENTS, TARGETS = "paper.md", "paper-statements.md", "targets.md"


def write_pages(catalogue: Catalogue, root: Path, docs: Path) -> list[Path]:
    """A page stays as it is while none of its jobs has finished."""
    results, written = Results(root), []
    ours = [PARTS[name] for name in OURS]
    if source := _source(study := Study(catalogue, results, root), ours):
        title = "# Our own targets on the built-in domains"
        hint = f"docs/{PAPER} says how to read the figures."
        text = _joined(title, f"{source} {hint}", *_sections(study, ours))
        write_atomically(root / TARGETS, f"{text}\n".encode())
        written.append(root / TARGETS)
    papers = [part for name, part in PARTS.items() if name not in OURS]
    if source := _source(study := Study(catalogue, results, docs), papers):
        papers.remove(risk_function.PART)
        sections = _joined(*_sections(study, papers))  # first, as it makes the tally
        for page in (PAPER, STATEMENTS):
            if not (docs / page).exists():
                write_atomically(docs / page, (PROJECT / "docs" / page).read_bytes())
            written.append(docs / page)
        fill(docs / STATEMENTS, statements=sections)
        fill(
            docs / PAPER,
            tally=_joined(source, study.claims.tally()),
            longest=risk.longest_jobs(study),
            risk_function=_joined(*risk_function.write(study)),
        )
    return written


def _source(study: Study, parts: Sequence[Part]) -> str:
    """Empty if no job has finished."""
    jobs = with_needs(job for part in parts for job in part.jobs(study.catalogue))
    if not (finished := sum(job.finished(study.results.root) for job in jobs)):
        return ""
    return (
        f"From {finished} of the {len(jobs)} jobs that `python -m benchmarks.reproduce --size "
        f"{study.catalogue.size}` runs for this page, with the seed {SEED}, on {machine()}."
    )


def _sections(study: Study, parts: Sequence[Part]) -> list[str]:
    return [block for part in parts for block in (f"## {part.title}", *part.write(study))]


def _joined(*blocks: str) -> str:
    return "\n\n".join(_wrap(it) for it in blocks if it)


def _wrap(block: str) -> str:
    if "\n" in block or block[0] in "#!":
        return block
    return textwrap.fill(block, 120, break_long_words=False, break_on_hyphens=False)
