"""Figure 15: the car's clone, with no exploration, under more steering noise than it has seen."""

import numpy as np

from benchmarks.reproduce import findings as test
from benchmarks.reproduce.catalogue import Catalogue, experiment
from benchmarks.reproduce.findings import Finding
from benchmarks.reproduce.jobs import Job
from benchmarks.reproduce.outcomes import reference
from benchmarks.reproduce.study import Part, Study

NOISY = experiment("noisy_car").domain.action_noise
NOISIER = 1.0  # the paper says only "a higher value"


def jobs(catalogue: Catalogue) -> list[Job]:
    return [catalogue.noisy_car(NOISY), catalogue.noisy_car(NOISIER)]


def write(study: Study) -> list[str]:
    results, add = study.results, study.claims.add
    noisy, noisier = study.catalogue.noisy_car(NOISY), study.catalogue.noisy_car(NOISIER)

    def improves() -> Finding:
        first, *_, last = np.array_split(results[noisy].returns, 5, axis=1)
        return test.exceeds(last.mean(axis=1), first.mean(axis=1))

    add(
        f"With noise {NOISY} the car collides continually (% of episodes)",
        lambda: test.at_least(100 * results[noisy].failure_rate("improve"), 1),
    )
    add("Its return still rises, from the first fifth of learning to the last", improves)
    add(
        "It stays short of the best return",
        lambda: test.at_most(results[noisy].final, reference("car_parking").best),
    )
    add(
        f"With still more noise (ours: {NOISIER:g}) it collides in all episodes (%)",
        lambda: test.at_least(100 * results[noisier].failure_rate("improve"), 95),
    )
    title = "Car parking: sigma 0 under more steering noise"
    return [
        "`pisrl` starts from a clone made under the usual steering noise of 0.1, and has sigma 0.",
        study.curves("results_noisy_car", title, results.finished([noisy])),
        study.claims.take_table(),
    ]


PART = Part("The noisier car", jobs, write)
