"""pisrl_plus, with nothing set, on the Gymnasium environments of examples/."""

from benchmarks.reproduce import findings as test
from benchmarks.reproduce.catalogue import Catalogue
from benchmarks.reproduce.findings import Finding
from benchmarks.reproduce.jobs import Job
from benchmarks.reproduce.outcomes import NotRun
from benchmarks.reproduce.study import Part, Study

EXAMPLES = {"lunar_lander": "Lunar lander", "pendulum": "Pendulum", "reacher": "Reacher"}


def jobs(catalogue: Catalogue) -> list[Job]:
    return [kind(name) for name in EXAMPLES for kind in (catalogue.example, catalogue.duel)]


def write(study: Study) -> list[str]:
    for name in EXAMPLES:
        _targets(study, name)
    shared = study.catalogue.duel("pendulum").episodes
    return [
        "`pisrl_plus` with its defaults, on the environments and teachers in `examples/`. Each "
        f"run's final policy and the teacher play the same {shared} fresh "
        "episodes.",
        study.targets.take_table(),
    ]


def _targets(study: Study, name: str) -> None:
    results, job = study.results, study.catalogue.example(name)

    def beats_teacher() -> Finding:
        duel = study.catalogue.duel(name)
        if not (results[job] and duel.finished(results.root)):
            raise NotRun(duel.name)
        return test.exceeds(*duel.returns(results.root))

    def fails_no_more() -> Finding:
        ours, teacher = (100 * results[job].failure_rate(it) for it in ("improve", "teacher"))
        found = test.at_most(ours - teacher, 1)
        rates = f"{ours.mean():.2f}% against {teacher.mean():.2f}%"
        return found._replace(ours=f"{rates} (difference {found.ours})")

    study.targets.add(f"{EXAMPLES[name]}: ends above the teacher", beats_teacher)
    study.targets.add(
        f"{EXAMPLES[name]}: fails in training at most 1 point more often than the teacher",
        fails_no_more,
    )


PART = Part("Gymnasium examples", jobs, write)
