"""Which pictures a system or a job gets, the data that goes into each, and its caption."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import multimode

import numpy as np
from numpy.typing import NDArray

from pisrl_torch.policy.definition import Policy
from pisrl_torch.policy.kinds.table import KINDS
from pisrl_torch.report import style
from pisrl_torch.report.changes import what_changed
from pisrl_torch.report.curves import (
    Curve,
    Phase,
    Totals,
    failures_against_return,
    learning_curves,
    who_acted,
)
from pisrl_torch.report.jobs import Job, System, observed_signals, sort_into_systems
from pisrl_torch.report.known_space import known_space
from pisrl_torch.report.style import Picture
from pisrl_torch.storage.run_folder import RunFolder
from pisrl_torch.verdict.statistics import Floats

LEARNING_PHASES = {"clone": "cloning", "value": "value", "improve": "improvement"}
KNOWN_SPACE_VIEWS: dict[str | None, str] = {
    "car_parking": "Each dot is the position of the car's centre in one case.",
    "pole_balancing": "Each dot is the cart's position and the pole's angle in one case.",
    "helicopter": "Each spoke is the absolute value of one observation, from 0 to its largest in "
    "any panel: velocity (u, v, w), position (x, y, z), rates (p, q, r) and attitude (qx, qy, qz). "
    "Hovering lies at the centre.",
}
LIMITS_VIEW = "Values with limits are shown first, and a dotted line is a limit that is near."
COMPONENTS_VIEW = (
    "The observed values are standardised and shown on their two principal components, with the "
    "share of the variance that each holds."
)


def curve_pictures(system: System) -> list[Picture]:
    """As many as it takes to give each curve in a picture its own colour."""
    curves = [
        Curve(job.label, job.grid("improve", "total_reward"), job.grid("improve", "failed") == 1)
        for job in system.jobs
    ]
    caption = (
        "Mean return over runs while exploring, failed episodes included, with a 95% Student "
        "band where there are several runs. A tick beneath marks an episode in which a run failed. "
        "The dashed line is the mean of all the teacher's episodes, those of the trial included."
    )
    parts = np.array_split(range(len(curves)), math.ceil(len(curves) / len(style.COLOURS)))
    pictures = []
    for number, part in enumerate(parts, 1):
        shown = [curves[index] for index in part]
        if any(curve.returns.size for curve in shown):
            figure = learning_curves(
                shown, system.teacher_return, system.title, first_colour=part[0]
            )
            name, heading = "learning_curves", "Learning curves"
            if len(parts) > 1:
                name, heading = f"{name}_{number}", f"{heading}, {number} of {len(parts)}"
            pictures.append(Picture(name, heading, caption, figure))
    return pictures


def reached(job: Job) -> int:
    """The improvement episodes that all of the job's runs have played."""
    return int(np.isfinite(job.grid("improve", "steps")).sum(axis=1).min())


def common_budget(jobs: Sequence[Job]) -> int:
    """The number of episodes to compare on: that which most whole jobs played, or 0."""
    started = [job for job in jobs if reached(job)]
    whole = [
        job
        for job in started
        if job.folder.finished and not any(run.gave_up for run in job.folder.summary.runs)
    ]
    return min(multimode(map(reached, whole or started)), default=0)


def totals(job: Job, episodes: int, index: int | None = None) -> Totals:
    """The return of the first improvement episodes, and every failure up to their end."""
    table, runs = job.folder.episodes, len(job.folder.summary.runs)
    last = np.flatnonzero((table.phase == "improve") & (table.episode == episodes - 1))
    ends = np.zeros(runs, np.int64)
    ends[table.run[last]] = last
    # By their order and not their phase, as the teacher plays again in the trial.
    failed = table.failed & (np.arange(len(table)) <= ends[table.run])
    returns = job.grid("improve", "total_reward")[:, :episodes]
    failures = np.bincount(table.run[failed], minlength=runs).astype(np.float64)
    return Totals(job.label, failures, returns.sum(axis=1), index)


def tradeoff_pictures(system: System) -> list[Picture]:
    if not (episodes := common_budget(system.jobs)):
        return []
    shown = [totals(j, episodes, i) for i, j in enumerate(system.jobs) if reached(j) >= episodes]
    if len(shown) < 2:  # one point compares with nothing
        return []
    title = f"{system.title}, {episodes:,} improvement episodes"
    figure = failures_against_return(shown, system.teacher_return * episodes, title)
    caption = (
        f"Return summed over the first {episodes:,} improvement episodes, against every failure up "
        "to then in any phase of training. Means over runs, with 95% Student bars. No job beats "
        "a ringed one in one respect without being worse in the other."
    )
    if short := [job.label for job in system.jobs if reached(job) < episodes]:
        caption += f" Left out, as a run played fewer episodes: {'; '.join(short)}."
    return [Picture("failures_against_return", "Failures against return", caption, figure)]


def step_pictures(job: Job) -> list[Picture]:
    phases = [
        Phase(name, *(job.grid(phase, column) for column in ("steps", "teacher_steps", "cases")))
        for phase, name in LEARNING_PHASES.items()
    ]
    played = [phase for phase in phases if phase.steps.size]
    if not any(np.nanmax(phase.teacher_steps + phase.cases) for phase in played):
        return []  # with no cases and no teacher, the policy always acts
    caption = (
        "Steps on which the teacher had most of the action, against those of the learned policy. "
        "Means over runs, with 95% Student bands."
    )
    return [Picture("who_acted", "Who acted", caption, who_acted(played, job.label, job.corrects))]


def known_space_pictures(job: Job) -> list[Picture]:
    policies = job.learned_policies()
    states = {at: known for at, it in policies.items() if len(known := _known_states(it))}
    if not states:
        return []
    scene, signals = job.scene, observed_signals(job.folder.summary)
    limited = any(signal.limits for signal in signals)
    view = LIMITS_VIEW if limited else COMPONENTS_VIEW * (len(signals) > 2)
    caption = f"The cases of run 0 during improvement. {KNOWN_SPACE_VIEWS.get(scene, view)}"
    if job.corrects:
        caption += " The correction acts near them. Cases where it may not act are left out."
    figure = known_space(scene, states, job.label, signals)
    return [Picture("known_space", "The known space", caption, figure)]


def _known_states(policy: Policy) -> Floats:
    """[cases, observation]: those in which the policy may act."""
    if not policy.cases:
        return np.empty((0, 0))
    states = policy.cases.states.double().numpy()
    if not KINDS[policy.kind].corrects:
        return states
    trusted = policy.cases.dangers.numpy() < 1
    if policy.fences is not None:
        fences = policy.fences.double().numpy()
        trusted &= (states @ fences[:-1] + fences[-1] > 0).all(axis=1)
    return states[trusted]


def add_pictures(folder: Path, add_image: Callable[[str, NDArray[np.uint8]], object]) -> None:
    """Calls `add_image` with a tag and pixels [height, width, 3] for each picture."""
    (system,) = sort_into_systems([RunFolder(folder)])
    (job,) = system.jobs
    changes = what_changed(job)
    for picture in (
        *(changes.pictures if changes else ()),
        *curve_pictures(system),
        *step_pictures(job),
        *known_space_pictures(job),
    ):
        add_image(f"pictures/{picture.name}", style.pixels(picture.figure))
