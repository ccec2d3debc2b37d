"""Each switch of pisrl and pisrl_plus, turned off alone."""

from itertools import product

from benchmarks.pages import table
from benchmarks.reproduce.catalogue import TITLES, Catalogue, Stress, switches
from benchmarks.reproduce.findings import difference, estimate
from benchmarks.reproduce.jobs import Job
from benchmarks.reproduce.study import Part, Study
from pisrl_torch.verdict.statistics import Floats

STUDIED = list(product(("pisrl", "pisrl_plus"), ("helicopter", "car_parking")))
HEADER = ("turned off", "runs x episodes", "final", "change in final", "total", "failures a run")
STRESSES = (
    Stress("pisrl_plus", "guard", "helicopter", "algorithm.rate", 4),
    Stress("pisrl_plus", "guard", "pole_balancing", "sigma", 0.3),
    Stress("pisrl", "fading_uses", "helicopter", "eta", 700),
    Stress("pisrl", "retreat", "helicopter", "algorithm.rate", 4),
)
STRESS_HEADER = (
    *("turned off", "job", "runs x episodes"),
    *("failures a run with it", "change in failures", "final with it", "change in final"),
)


def jobs(catalogue: Catalogue) -> list[Job]:
    plain = [
        catalogue.ablation(domain, algorithm, off)
        for algorithm, domain in STUDIED
        for off in (None, *switches(algorithm))
    ]
    stressed = [catalogue.stressed(stress, on) for stress in STRESSES for on in (True, False)]
    return [*plain, *stressed]


def write(study: Study) -> list[str]:
    blocks = [
        "Each row turns off one option of [Algorithms](algorithms.md), or `denoise`. "
        "A change is in bold where its interval excludes zero."
    ]
    for algorithm, domain in STUDIED:
        blocks += [f"### `{algorithm}`: {TITLES[domain].lower()}", _table(study, algorithm, domain)]
    return [
        *blocks,
        "### Safeguards under stress",
        "At the defaults, short runs seldom need `guard`, `fading_uses` or `retreat`. Here one "
        "reckless setting gives each of them work. The settings were picked for that on a tuning "
        "seed.",
        _stress_table(study),
    ]


def _change(without: Floats, whole: Floats) -> str:
    gap = difference(without, whole)
    return f"**{gap}**" if abs(gap.mean) > gap.margin else str(gap)


def _stress_table(study: Study) -> str:
    rows = []
    for stress in STRESSES:
        on, off = (study.results.get(study.catalogue.stressed(stress, it)) for it in (True, False))
        if on and off:
            job = f"`{stress.algorithm}`, {TITLES[stress.domain].lower()}, "
            job += f"`{stress.key}={stress.value:g}`"
            failures = str(estimate(on.failures)), _change(off.failures, on.failures)
            finals = str(estimate(on.final)), _change(off.final, on.final)
            rows.append((f"`{stress.switch}`", job, on.size, *failures, *finals))
    return table(STRESS_HEADER, rows)


def _table(study: Study, algorithm: str, domain: str) -> str:
    whole, rows = study.results.get(study.catalogue.ablation(domain, algorithm)), []
    for off in (None, *switches(algorithm)):
        if each := study.results.get(study.catalogue.ablation(domain, algorithm, off)):
            change = _change(each.final, whole.final) if off and whole else ""
            final, *sums = (str(estimate(it)) for it in (each.final, each.total, each.failures))
            rows.append((f"`{off}`" if off else "nothing", each.size, final, change, *sums))
    return table(HEADER, rows)


PART = Part("Ablations", jobs, write)
