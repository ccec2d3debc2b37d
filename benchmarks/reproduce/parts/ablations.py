"""Each switch of pisrl and pisrl_plus, turned off alone."""

from functools import partial

from benchmarks.pages import table
from benchmarks.reproduce.catalogue import TITLES, Catalogue, Stress, switches
from benchmarks.reproduce.findings import difference, estimate
from benchmarks.reproduce.jobs import Job
from benchmarks.reproduce.study import Part, Study
from pisrl_torch.verdict.statistics import Floats

DOMAINS = ("helicopter", "car_parking")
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


def jobs(algorithm: str, catalogue: Catalogue) -> list[Job]:
    offs, stresses = (None, *switches(algorithm)), _stresses(algorithm)
    plain = [catalogue.ablation(domain, algorithm, off) for domain in DOMAINS for off in offs]
    return [*plain, *(catalogue.stressed(it, on) for it in stresses for on in (True, False))]


def write(algorithm: str, study: Study) -> list[str]:
    blocks = [
        f"Each row turns off one option of `{algorithm}`, or `denoise`. A change is in bold where "
        "its interval excludes zero."
    ]
    for domain in DOMAINS:
        blocks += [f"### {TITLES[domain]}", _table(study, algorithm, domain)]
    return [
        *blocks,
        "### Safeguards under stress",
        "At the defaults, short runs seldom need these. Here one reckless setting, picked on a "
        "tuning seed, gives each of them work.",
        _stress_table(study, algorithm),
    ]


def _stresses(algorithm: str) -> list[Stress]:
    return [stress for stress in STRESSES if stress.algorithm == algorithm]


def _change(without: Floats, whole: Floats) -> str:
    gap = difference(without, whole)
    return f"**{gap}**" if abs(gap.mean) > gap.margin else str(gap)


def _stress_table(study: Study, algorithm: str) -> str:
    rows = []
    for stress in _stresses(algorithm):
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


PART, PLUS_PART = (
    Part("Ablations", partial(jobs, it), partial(write, it)) for it in ("pisrl", "pisrl_plus")
)
