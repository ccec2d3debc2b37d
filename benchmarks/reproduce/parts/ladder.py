"""Section 3.3's way to choose sigma."""

from benchmarks.pages import table
from benchmarks.reproduce.catalogue import Catalogue, experiment
from benchmarks.reproduce.findings import estimate
from benchmarks.reproduce.jobs import Job
from benchmarks.reproduce.study import Part, Study


def jobs(catalogue: Catalogue) -> list[Job]:
    return [catalogue.ladder()]


def write(study: Study) -> list[str]:
    rows = []
    for each in study.results.finished(list(study.catalogue.ladder().climb(study.results.root))):
        measures = (str(estimate(each.final)), str(estimate(each.failures)))
        stopped = sum(run.gave_up for run in each.folder.summary.runs)
        rows.append((f"`{each.label}`", each.size, *measures, str(stopped)))
    return [
        "`pisrl` on the car, with sigma raised tenfold until a run reaches "
        f"{experiment('ladder').max_failures} collisions. That run ends there, and its final "
        "return is the teacher's.",
        table(("rung", "runs x episodes", "final", "failures a run", "runs stopped"), rows),
    ]


PART = Part("The ladder of sigmas", jobs, write)
