"""The five risk levels and the rivals on each domain (sections 4.1 to 4.4)."""

from collections.abc import Iterator

from benchmarks.pages import table
from benchmarks.reproduce.catalogue import TITLES, Catalogue
from benchmarks.reproduce.findings import estimate
from benchmarks.reproduce.jobs import Job
from benchmarks.reproduce.outcomes import Outcome
from benchmarks.reproduce.parts.risk_claims import add_claims
from benchmarks.reproduce.study import Part, Study
from pisrl_torch.report.curves import Totals, failures_against_return
from pisrl_torch.report.known_space import known_space

HEADER = ("method", "runs x episodes", "total", "failures a run", "final", "final failures")
PARETO_FIGURES = {"car_parking": 13, "pole_balancing": 18, "helicopter": 22, "simba": 27}
SPACE_FIGURES = {"car_parking": 14, "pole_balancing": 19, "helicopter": 23}


def jobs(catalogue: Catalogue) -> list[Job]:
    long = [*map(catalogue.long_pisrl, TITLES), catalogue.long_medium_risk()]
    long.append(catalogue.long_literal())
    return [*long, *(job for it in TITLES for job in catalogue.compared(it))]


def write(study: Study) -> list[str]:
    blocks = []
    for domain, title in TITLES.items():
        blocks += [f"### {title}", *_comparison(study, domain)]
        add_claims(study, domain)
        blocks.append(study.claims.take_table(own_model=domain == "simba"))
    return blocks


def longest_jobs(study: Study) -> str:
    return table(("domain", *HEADER), _long_rows(study))


def _long_rows(study: Study) -> Iterator[tuple[str, ...]]:
    for domain, title in TITLES.items():
        if outcome := study.results.get(study.catalogue.long_pisrl(domain)):
            yield title, *_row(outcome)
        if domain == "helicopter" and (
            outcome := study.results.get(study.catalogue.long_literal())
        ):
            yield title, *_row(outcome)


def _comparison(study: Study, domain: str) -> list[str]:
    catalogue, title = study.catalogue, TITLES[domain]
    if not (outcomes := study.results.finished(catalogue.compared(domain))):
        return []
    levels = study.results.finished([*catalogue.risk_levels(domain), catalogue.literal(domain)])
    return [
        table(HEADER, map(_row, outcomes)),
        study.curves(f"results_{domain}_risk", f"{title}: risk levels", levels),
        _pareto(study, domain, outcomes),
        _known_space(study, domain),
    ]


def _pareto(study: Study, domain: str, outcomes: list[Outcome]) -> str:
    title = f"{TITLES[domain]}: failures against total (Figure {PARETO_FIGURES[domain]})"
    totals = [Totals(each.label, each.failures, each.total) for each in outcomes]
    teacher = float(outcomes[0].teacher.mean()) * outcomes[0].episodes
    figure = failures_against_return(totals, teacher, title)
    return study.picture(f"results_{domain}_pareto", title, figure)


def _known_space(study: Study, domain: str) -> str:
    outcome = study.results.get(study.catalogue.long_pisrl(domain))
    if outcome is None or domain not in SPACE_FIGURES:
        return ""
    title = f"{TITLES[domain]}: run 0's cases at high risk (Figure {SPACE_FIGURES[domain]})"
    bases = {at: file.policy.cases for at, file in outcome.folder.snapshots().items()}
    states = {at: cases.states.numpy() for at, cases in bases.items() if cases is not None}
    return study.picture(f"results_{domain}_space", title, known_space(domain, states, title))


def _row(each: Outcome) -> tuple[str, ...]:
    measures = (str(estimate(it)) for it in (each.total, each.failures, each.final))
    return (f"`{each.label}`", each.size, *measures, each.failed_of("evaluate"))


PART = Part("Risk levels and rivals", jobs, write)
