"""Which pictures a system or a job gets, the data that goes into each, and its caption."""

import math
from collections.abc import Sequence
from statistics import multimode
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from pisrl_torch.report import style
from pisrl_torch.report.curves import Curve, learning_curves
from pisrl_torch.report.jobs import Job, System
from pisrl_torch.report.known_space import known_space
from pisrl_torch.report.steps import Phase, who_acted
from pisrl_torch.report.tradeoff import Totals, failures_against_return

LEARNING_PHASES = {"clone": "cloning", "value": "value", "improve": "improvement"}
KNOWN_SPACE_VIEWS: dict[str | None, str] = {
    "car_parking": "Each dot is the position of the car's centre in one case.",
    "pole_balancing": "Each dot is the cart's position and the pole's angle in one case.",
    "helicopter": "Each spoke is the absolute value of one observation, from 0 to its largest in "
    "any panel: velocity (u, v, w), position (x, y, z), rates (p, q, r) and attitude (qx, qy, qz). "
    "Hovering lies at the centre.",
}
OTHER_VIEW = (
    "More than two observations are standardised and shown on their two principal components, "
    "with the share of the variance that each holds."
)


class Picture(NamedTuple):
    name: str  # for its file and its TensorBoard tag
    heading: str
    caption: str
    figure: Figure


def curve_pictures(system: System) -> list[Picture]:
    """As many as it takes to give each curve in a picture its own colour."""
    curves = [
        Curve(job.label, job.grid("improve", "total_reward"), job.grid("improve", "failed") == 1)
        for job in system.jobs
    ]
    caption = (
        "Mean return over runs while exploring, failed episodes included, with a 95% Student "
        "band where there are several runs. A tick beneath marks an episode in which a run failed."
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
    earlier = [job.grid(phase, "failed") for phase in ("teacher", "clone", "value")]
    failed = np.hstack([*earlier, job.grid("improve", "failed")[:, :episodes]])
    returns = job.grid("improve", "total_reward")[:, :episodes]
    return Totals(job.label, np.nansum(failed, axis=1), returns.sum(axis=1), index)


def tradeoff_pictures(system: System) -> list[Picture]:
    if not (episodes := common_budget(system.jobs)):
        return []
    shown = [totals(j, episodes, i) for i, j in enumerate(system.jobs) if reached(j) >= episodes]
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
    if not (played := [phase for phase in phases if phase.steps.size]):
        return []
    caption = (
        "Steps on which the teacher had the greater say, against those left to what was learned. "
        "Means over runs, with 95% Student bands."
    )
    return [Picture("who_acted", "Who acted", caption, who_acted(played, job.label))]


def known_space_pictures(job: Job) -> list[Picture]:
    states = {
        episode: snapshot.policy.cases.states.double().numpy()
        for episode, snapshot in job.folder.snapshots().items()
        if snapshot.policy.cases
    }
    if not states:
        return []
    scene = job.scene
    caption = f"The cases of run 0 during improvement. {KNOWN_SPACE_VIEWS.get(scene, OTHER_VIEW)}"
    return [
        Picture("known_space", "The known space", caption, known_space(scene, states, job.label))
    ]
