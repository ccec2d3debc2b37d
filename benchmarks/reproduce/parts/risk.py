"""The five risk levels and the rivals on each domain (sections 4.1 to 4.4)."""

from collections.abc import Iterator

from benchmarks.pages import table
from benchmarks.reproduce.catalogue import TITLES, Catalogue
from benchmarks.reproduce.findings import estimate
from benchmarks.reproduce.jobs import Job
from benchmarks.reproduce.outcomes import Outcome
from benchmarks.reproduce.parts.risk_claims import add_claims
from benchmarks.reproduce.study import Part, Study

HEADER = ("method", "runs x episodes", "total", "failures a run", "final", "final failures")


def jobs(catalogue: Catalogue) -> list[Job]:
    long = [*map(catalogue.long_pisrl, TITLES), catalogue.long_medium_risk()]
    return [*long, *(job for it in TITLES for job in catalogue.compared(it))]


def write(study: Study) -> list[str]:
    blocks = [
        "The first table is `pisrl` at high risk, with the paper's own numbers of runs and "
        "episodes. Then come all methods on each domain, at equal numbers.",
        table(("domain", *HEADER), _long_rows(study)),
    ]
    for domain, title in TITLES.items():
        blocks += [f"### {title}", *_comparison(study, domain)]
        add_claims(study, domain)
        blocks.append(study.claims.take_table())
    return blocks


def _long_rows(study: Study) -> Iterator[tuple[str, ...]]:
    for domain, title in TITLES.items():
        if outcome := study.results.get(study.catalogue.long_pisrl(domain)):
            yield title, *_row(outcome)


def _comparison(study: Study, domain: str) -> list[str]:
    catalogue, title = study.catalogue, TITLES[domain]
    if not (outcomes := study.results.finished(catalogue.compared(domain))):
        return []
    levels = study.results.finished([*catalogue.risk_levels(domain), catalogue.literal(domain)])
    return [
        table(HEADER, map(_row, outcomes)),
        study.curves(f"results_{domain}_risk", f"{title}: risk levels", levels),
    ]


def _row(each: Outcome) -> tuple[str, ...]:
    measures = (str(estimate(it)) for it in (each.total, each.failures, each.final))
    return (f"`{each.label}`", each.size, *measures, each.failed_of("evaluate"))


PART = Part("Risk levels and rivals", jobs, write)
