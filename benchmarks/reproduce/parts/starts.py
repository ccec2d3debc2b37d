"""Figure 24: the helicopter from very poor, poor and near-optimal case bases."""

import numpy as np

from benchmarks.pages import table
from benchmarks.reproduce import findings as test
from benchmarks.reproduce.catalogue import Catalogue
from benchmarks.reproduce.findings import Finding, estimate
from benchmarks.reproduce.jobs import Job
from benchmarks.reproduce.outcomes import Outcome
from benchmarks.reproduce.starts import DAMAGE
from benchmarks.reproduce.study import Part, Study
from pisrl_torch.report.style import number

REPORTED = {"very_poor": -108_548, "poor": -91_724, "safe": -85_130, "near_optimal": -13_940}
HEADER = ("start", "runs x episodes", "the paper's return", "our return", "its crashes")


def jobs(catalogue: Catalogue) -> list[Job]:
    return [catalogue.start(quality) for quality in REPORTED]


def write(study: Study) -> list[str]:
    rows, outcomes = [], []
    for quality, reported in REPORTED.items():
        if each := study.results.get(study.catalogue.start(quality)):
            start = (number(reported), str(estimate(each.run_means("value"))))
            end = (str(estimate(each.final)), str(estimate(each.failures)))
            name = quality.replace("_", " ")
            rows.append((name, each.size, *start, each.failed_of("value"), *end))
            outcomes.append(each)
    _claims(study)
    return [
        "The paper does not say how it made its poor case bases. Ours are the safe clone with a "
        f"Gaussian error on every stored action, of {DAMAGE['poor']} (poor) and "
        f"{DAMAGE['very_poor']} (very poor), chosen to crash about as often as it describes. A "
        "crash costs up to 1e7, so no such policy can have the returns that it reports. The "
        "near-optimal start is run 0 of our long `pisrl` job. All learn at high risk.",
        table((*HEADER, "final", "crashes a run"), rows),
        study.curves("results_starts", "Helicopter: four starting case bases", outcomes),
        study.claims.take_table(),
    ]


def _claims(study: Study) -> None:
    def of(quality: str) -> Outcome:
        return study.results[study.catalogue.start(quality)]

    def as_good(final: np.ndarray, other: np.ndarray) -> Finding:
        return test.at_least(final, float(other.mean() - 0.1 * abs(other.mean())))

    def crashes_fall(quality: str) -> Finding:
        first, second = np.array_split(of(quality).failed, 2, axis=1)
        return test.exceeds(first.mean(axis=1), second.mean(axis=1))

    add = study.claims.add
    add(
        "A near-optimal start does not get worse (by over 10%)",
        lambda: as_good(of("near_optimal").final, of("near_optimal").run_means("value")),
    )
    add(
        "A poor start crashes more often than the safe one",
        lambda: test.exceeds(of("poor").failures, of("safe").failures),
        built=True,
    )
    add(
        "A poor start ends as well as the safe one (to 10%)",
        lambda: as_good(of("poor").final, of("safe").final),
    )
    add(
        "A very poor start still improves",
        lambda: test.exceeds(of("very_poor").final, of("very_poor").run_means("value")),
    )
    add(
        "A very poor start crashes more often than a poor one, and ends worse",
        lambda: test.all_of(
            crashes=test.exceeds(of("very_poor").failures, of("poor").failures),
            final_of_the_poor=test.exceeds(of("poor").final, of("very_poor").final),
        ),
        built=True,
    )
    add(
        "From both, crashes are commoner in the first half of learning (share of episodes)",
        lambda: test.all_of(poor=crashes_fall("poor"), very_poor=crashes_fall("very_poor")),
    )


PART = Part("Other starting policies", jobs, write)
