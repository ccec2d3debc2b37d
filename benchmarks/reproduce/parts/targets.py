"""The project's own targets for pisrl and pisrl_plus."""

import numpy as np

from benchmarks.pages import table
from benchmarks.reproduce import findings as test
from benchmarks.reproduce.catalogue import TITLES, Catalogue, paper
from benchmarks.reproduce.findings import Finding, estimate
from benchmarks.reproduce.headline import headline
from benchmarks.reproduce.jobs import Job
from benchmarks.reproduce.outcomes import Outcome, reference
from benchmarks.reproduce.study import Part, Study
from pisrl_torch.verdict.statistics import Floats

# A run's failures in the paper at high risk, over its episodes. It gives none for the business.
PAPER_FAILURES = {"car_parking": 78.8, "pole_balancing": 121.5}
SHARES = {"car_parking": 70, "pole_balancing": 95, "simba": 90}  # wanted, in % of the gap
EARLY, WINDOW = 500, 50


def jobs(catalogue: Catalogue) -> list[Job]:
    found: list[Job] = [catalogue.long_pisrl()]
    for domain in TITLES:
        found += [catalogue.plus(domain, "target"), catalogue.default(domain)]
        found += [catalogue.plus(domain), *catalogue.compared(domain)]
    return found


def write(study: Study) -> list[str]:
    _pisrl_on_the_helicopter(study)
    for domain in TITLES:
        _pisrl(study, domain)
    blocks = [overview(study), "### Targets for `pisrl`", study.targets.take_table()]
    _plus_on_the_helicopter(study)
    for domain in TITLES:
        _plus(study, domain)
    return [*blocks, "### Targets for `pisrl_plus`", study.targets.take_table()]


def gap_share(outcome: Outcome, domain: str) -> Floats:
    teacher, best = reference(domain)
    return (outcome.final - teacher) / (best - teacher)


def overview(study: Study) -> str:
    catalogue, rows = study.catalogue, []
    for domain, title in TITLES.items():
        pisrl = catalogue.long_pisrl() if domain == "helicopter" else catalogue.default(domain)
        for each in study.results.finished([pisrl, catalogue.plus(domain, "target")]):
            share = str(estimate(100 * gap_share(each, domain))) if domain in SHARES else ""
            summary = each.folder.summary
            returns = (str(estimate(each.teacher)), str(estimate(each.final)))
            failed = f"{summary.failures:,} of {summary.episodes:,}"
            rows.append((title, f"`{summary.algorithm}`", each.size, *returns, share, failed))
    header = ("domain", "algorithm", "runs x episodes", "teacher", "final", "% of the gap")
    blocks = [table((*header, "failed episodes, all phases"), rows)]
    leaders = [catalogue.plus("helicopter", "target"), catalogue.long_pisrl()]
    others = [catalogue.literal("helicopter"), catalogue.evolutionary("helicopter")]
    if shown := study.results.finished(leaders + others):
        blocks.append(study.picture("headline", "Helicopter: return and crashes", headline(shown)))
    return "\n\n".join(blocks)


def _pisrl_on_the_helicopter(study: Study) -> None:
    results, add, job = study.results, study.targets.add, study.catalogue.long_pisrl()
    add(
        "`pisrl`, helicopter, sigma 9e-3: total return at least the paper's -7.57e7",
        lambda: test.flight_total(results[job], -7.57e7),
    )
    add(
        "`pisrl`, helicopter, sigma 9e-3: final return at least -13,940",
        lambda: test.at_least(results[job].final, -13_940),
    )


def _pisrl(study: Study, domain: str) -> None:
    results, catalogue, add = study.results, study.catalogue, study.targets.add
    default, levels = catalogue.default(domain), catalogue.risk_levels(domain)
    add(
        f"`pisrl`, {TITLES[domain].lower()}: the default command ends above the teacher",
        lambda: test.exceeds(results[default].final, results[default].teacher),
    )

    def moves_with_sigma() -> Finding:
        *safer, high, very_high = (results[job] for job in levels)
        return test.all_of(
            failures=test.rising([each.failures for each in (*safer, high, very_high)]),
            total=test.largest(high.total, [each.total for each in (*safer, very_high)]),
        )

    add(
        f"`pisrl`, {TITLES[domain].lower()}: failures rise with sigma, and high risk totals most",
        moves_with_sigma,
    )


def _plus_on_the_helicopter(study: Study) -> None:
    results, add = study.results, study.targets.add
    job = study.catalogue.plus("helicopter", "target")

    def early() -> Finding:
        window = results[job].returns[:, :EARLY][:, -WINDOW:]
        return test.at_least(np.nanmean(window, axis=1), -1000)

    add(
        "`pisrl_plus`, helicopter: final return better than the published record of -232",
        lambda: test.at_least(results[job].final, -232),
    )
    add(
        "`pisrl_plus`, helicopter: total return better than -1e7",
        lambda: test.flight_total(results[job], -1e7),
    )
    add("`pisrl_plus`, helicopter: no crash in any run or phase", lambda: never_fails(results[job]))
    add(
        f"`pisrl_plus`, helicopter: better than -1,000 in episodes {EARLY - WINDOW + 1} to {EARLY}",
        early,
    )


def never_fails(outcome: Outcome) -> Finding:
    summary = outcome.folder.summary
    ours = f"{summary.failures:,} of {summary.episodes:,} episodes"
    return Finding(ours, "none in any run", summary.failures == 0)


def _plus(study: Study, domain: str) -> None:
    results, catalogue, add = study.results, study.catalogue, study.targets.add
    title, job = f"`pisrl_plus`, {TITLES[domain].lower()}", catalogue.plus(domain, "target")

    def few_failures() -> Finding:
        """Over the paper's episodes. A shorter run gets its share of the allowance."""
        outcome, episodes = results[job], paper(domain).episodes
        played = min(outcome.episodes, episodes)
        failures = outcome.failures - np.nansum(outcome.failed[:, played:], axis=1)
        found = test.at_most(failures, 0.1 * PAPER_FAILURES[domain] * played / episodes)
        return found._replace(ours=f"{found.ours} a run by episode {played:,}")

    if domain in SHARES:
        add(
            f"{title}: at least {SHARES[domain]}% of the gap",
            lambda: test.at_least(100 * gap_share(results[job], domain), SHARES[domain]),
        )
    if domain in PAPER_FAILURES:
        add(
            f"{title}: under a tenth of the paper's {PAPER_FAILURES[domain]} failures "
            f"in {paper(domain).episodes:,} episodes",
            few_failures,
        )
    if domain == "car_parking":
        add(
            f"{title}: it finds the lower route (share of episodes)",
            lambda: test.at_least(results[job].lower_route, 0.5),
        )
    plus, others = catalogue.plus(domain), catalogue.compared(domain)
    add(
        f"{title}: on the Pareto front of all methods",
        lambda: test.undominated([results[plus]], [results[it] for it in (plus, *others)]),
    )


PART = Part("Targets", jobs, write)
