"""Each switch of pisrl and pisrl_plus, turned off alone."""

from itertools import product

from benchmarks.reproduce.catalogue import TITLES, Catalogue, switches
from benchmarks.reproduce.findings import difference, estimate
from benchmarks.reproduce.jobs import Job
from benchmarks.reproduce.markdown import table
from benchmarks.reproduce.study import Part, Study

STUDIED = list(product(("pisrl", "pisrl_plus"), ("helicopter", "car_parking")))
HEADER = ("turned off", "runs x episodes", "final", "change in final", "total", "failures a run")


def jobs(catalogue: Catalogue) -> list[Job]:
    return [
        catalogue.ablation(domain, algorithm, off)
        for algorithm, domain in STUDIED
        for off in (None, *switches(algorithm))
    ]


def write(study: Study) -> list[str]:
    blocks = [
        "Each row turns off one option of [Algorithms](algorithms.md). "
        "A change is in bold where its interval excludes zero."
    ]
    for algorithm, domain in STUDIED:
        blocks += [f"### `{algorithm}`: {TITLES[domain].lower()}", _table(study, algorithm, domain)]
    return blocks


def _table(study: Study, algorithm: str, domain: str) -> str:
    whole, rows = study.results.get(study.catalogue.ablation(domain, algorithm)), []
    for off in (None, *switches(algorithm)):
        if each := study.results.get(study.catalogue.ablation(domain, algorithm, off)):
            change = ""
            if off and whole:
                gap = difference(each.final, whole.final)
                change = f"**{gap}**" if abs(gap.mean) > gap.margin else str(gap)
            final, *sums = (str(estimate(it)) for it in (each.final, each.total, each.failures))
            rows.append((f"`{off}`" if off else "nothing", each.size, final, change, *sums))
    return table(HEADER, rows)


PART = Part("Ablations", jobs, write)
