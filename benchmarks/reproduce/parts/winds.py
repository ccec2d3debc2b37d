"""pisrl_plus on the ten winds of the 2009 competition, with no setting changed."""

from benchmarks.pages import table
from benchmarks.reproduce.catalogue import Catalogue
from benchmarks.reproduce.findings import Finding, estimate
from benchmarks.reproduce.jobs import Job
from benchmarks.reproduce.outcomes import Outcome
from benchmarks.reproduce.study import Part, Study
from pisrl_torch.paper.domains.winds import WINDS

NAMES = [name for name in WINDS if name.startswith("2009")]
TARGET = -400


def jobs(catalogue: Catalogue) -> list[Job]:
    return [catalogue.wind(name) for name in NAMES]


def write(study: Study) -> list[str]:
    def all_winds() -> Finding:
        met = [_meets_target(study.results[study.catalogue.wind(name)]) for name in NAMES]
        return Finding(f"{sum(met)} of {len(met)} winds", "mean final return; all phases", all(met))

    rows = []
    for name in NAMES:
        if each := study.results.get(study.catalogue.wind(name)):
            returns = (str(estimate(each.teacher)), str(estimate(each.final)))
            rows.append((name, each.size, *returns, str(each.folder.summary.failures)))
    study.targets.add(f"`pisrl_plus` beats {TARGET} without a crash on all ten winds", all_winds)
    header = ("wind", "runs x episodes", "teacher", "final", "crashes in all runs")
    return [table(header, rows), study.targets.take_table()]


def _meets_target(outcome: Outcome) -> bool:
    return bool(outcome.final.mean() > TARGET) and not outcome.folder.summary.failures


PART = Part("Ten winds", jobs, write)
