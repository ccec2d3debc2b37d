"""Stable-Baselines3 beside pisrl_plus, at equal wall time."""

from itertools import product

import numpy as np

from benchmarks.pages import table
from benchmarks.reproduce import sb3
from benchmarks.reproduce.catalogue import TITLES, Catalogue
from benchmarks.reproduce.findings import estimate
from benchmarks.reproduce.jobs import Job
from benchmarks.reproduce.study import Part, Study
from pisrl_torch.report.style import number

DOMAINS = ("helicopter", "car_parking")
VARIANTS = list(product(("ppo", "sac"), (False, True)))
HEADER = ("method", "runs", "seconds", "steps", "episodes", "failures", "final", "final failures")


def jobs(catalogue: Catalogue) -> list[Job]:
    return [catalogue.sb3(domain, *variant) for domain in DOMAINS for variant in VARIANTS]


def write(study: Study) -> list[str]:
    scales = " and ".join(f"{sb3.RESIDUAL_SCALE[it]:g} ({TITLES[it].lower()})" for it in DOMAINS)
    blocks = [
        "Each run of PPO and SAC trains on our Gymnasium environment, on one core, for the wall "
        "time of one `pisrl_plus` run. They keep the library's defaults, with `VecNormalize` on "
        "observations and rewards, and were not tuned. A residual adds at most "
        f"{scales} to the teacher's action, and residual PPO starts with "
        f"`log_std_init={sb3.LOG_STD}`. Seconds, steps, episodes and failures are a run's, in "
        "training. `pisrl_plus` plays compiled episodes, so it gets far more steps from the time: "
        "this compares tools. docs/results.md compares them at equal steps."
    ]
    for domain in DOMAINS:
        blocks += [f"### {TITLES[domain]}", table(HEADER, _rows(study, domain))]
    return blocks


def _rows(study: Study, domain: str) -> list[tuple[str, ...]]:
    root, peer, rows = study.results.root, study.catalogue.plus(domain), []
    if ours := study.results.get(peer):
        learning = ours.folder.episodes.where(ours.before_trial)
        steps, episodes = learning.steps.sum(), len(learning)
        effort = (sb3.run_seconds(peer, root), steps / ours.runs, episodes / ours.runs)
        outcome = (str(estimate(ours.failures)), str(estimate(ours.final)))
        numbers = (number(value, 3) for value in effort)
        rows.append(
            ("`pisrl_plus`", str(ours.runs), *numbers, *outcome, ours.failed_of("evaluate"))
        )
    for algorithm, residual in VARIANTS:
        if (job := study.catalogue.sb3(domain, algorithm, residual)).finished(root):
            runs = job.results(root)
            of = {key: np.array([getattr(run, key) for run in runs]) for key in vars(runs[0])}
            rows.append(
                (
                    f"{algorithm.upper()} {'as a residual' if residual else 'from scratch'}",
                    str(job.runs),
                    *(number(of[key].mean(), 3) for key in ("seconds", "steps", "episodes")),
                    *(str(estimate(of[key])) for key in ("failures", "final_return")),
                    f"{of['final_failures'].sum()} of {job.runs * job.evaluation_episodes}",
                )
            )
    return rows


PART = Part("Stable-Baselines3", jobs, write)
