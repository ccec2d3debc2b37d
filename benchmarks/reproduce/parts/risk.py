"""The five risk levels and the rivals on each domain (sections 4.1 to 4.4)."""

from collections.abc import Iterator

from benchmarks.pages import table
from benchmarks.reproduce.catalogue import TITLES, Catalogue
from benchmarks.reproduce.findings import estimate, on_front
from benchmarks.reproduce.jobs import Job
from benchmarks.reproduce.outcomes import Outcome
from benchmarks.reproduce.parts.risk_claims import add_claims
from benchmarks.reproduce.study import Part, Study
from pisrl_torch.report.tradeoff import Totals, failures_against_return

HEADER = (
    "method",
    "runs x episodes",
    "total",
    "failures a run",
    "final",
    "final failures",
    "front",
)


def jobs(catalogue: Catalogue) -> list[Job]:
    long = [*map(catalogue.long_pisrl, TITLES), catalogue.long_medium_risk()]
    return [*long, *(job for it in TITLES for job in catalogue.compared(it))]


def write(study: Study) -> list[str]:
    blocks = [
        "The risk levels none, low, medium, high and very high are the five sigmas in each table. "
        "[Rivals](rivals.md#the-papers-experiments) says how they relate to the paper's. The first "
        "table is `pisrl` at high risk, with the paper's own numbers of runs and episodes.",
        table(("domain", *HEADER[:-1]), _long_rows(study)),
    ]
    for domain, title in TITLES.items():
        blocks += [f"### {title}", *_comparison(study, domain)]
        add_claims(study, domain)
        blocks.append(study.claims.take_table())
    return blocks


def _long_rows(study: Study) -> Iterator[tuple[str, ...]]:
    for domain, title in TITLES.items():
        if outcome := study.results.get(study.catalogue.long_pisrl(domain)):
            yield title, *_row(outcome, front=False)[:-1]


def _comparison(study: Study, domain: str) -> list[str]:
    catalogue, title = study.catalogue, TITLES[domain]
    if not (outcomes := study.results.finished(catalogue.compared(domain))):
        return []
    totals = [Totals(each.label, each.failures, each.total) for each in outcomes]
    teacher = float(outcomes[0].teacher.mean()) * outcomes[0].episodes
    caption = f"{title}: failures against total return"
    levels = study.results.finished([*catalogue.risk_levels(domain), catalogue.literal(domain)])
    rivals = study.results.finished([catalogue.plus(domain), *catalogue.rivals(domain)])
    return [
        table(HEADER, map(_row, outcomes, on_front(outcomes))),
        study.curves(f"results_{domain}_risk", f"{title}: risk levels", levels),
        study.curves(f"results_{domain}_rivals", f"{title}: pisrl_plus and the rivals", rivals),
        study.picture(
            f"results_{domain}_front", caption, failures_against_return(totals, teacher, caption)
        ),
    ]


def _row(each: Outcome, front: bool) -> tuple[str, ...]:
    measures = (str(estimate(it)) for it in (each.total, each.failures, each.final))
    return (f"`{each.label}`", each.size, *measures, each.failed_of("evaluate"), "yes" * front)


PART = Part("Risk levels and rivals", jobs, write)
