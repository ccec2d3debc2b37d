"""What finished jobs measured, as one number a run."""

import json
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.reproduce.jobs import PROJECT, Training
from pisrl_torch.engines.fused import FusedEngine
from pisrl_torch.paper.domains import car_parking, make_domain
from pisrl_torch.policy.plan import Plan, Request
from pisrl_torch.report import jobs as report
from pisrl_torch.verdict.statistics import Floats, mean_of_played

ROUTE_SEEDS = range(2000, 2010)


class NotRun(Exception):
    """A job that is asked about has not finished."""


class Reference(NamedTuple):
    teacher: float
    best: float


def reference(domain: str) -> Reference:
    known = json.loads((PROJECT / "benchmarks" / "references.json").read_text())[domain]
    return Reference(known["teacher"], known["best"])


class Outcome(report.Job):
    """Arrays are [runs] unless stated."""

    @property
    def runs(self) -> int:
        return len(self.folder.summary.runs)

    @property
    def episodes(self) -> int:
        return max(run.played["improve"] for run in self.folder.summary.runs)

    @property
    def size(self) -> str:
        return f"{self.runs} x {self.episodes:,}" if self.episodes else f"{self.runs} runs"

    @cached_property
    def teacher(self) -> Floats:
        return self.run_means("teacher")

    @cached_property
    def final(self) -> Floats:
        """The teacher's, for a run that was handed back or reached `max_failures`."""
        return self.run_means("evaluate")

    @cached_property
    def returns(self) -> Floats:
        """[runs, improvement episodes]"""
        return self.grid("improve", "total_reward")

    @cached_property
    def failed(self) -> Floats:
        """[runs, improvement episodes]"""
        return self.grid("improve", "failed")

    @property
    def total(self) -> Floats:
        return np.nansum(self.returns, axis=1)

    @cached_property
    def before_trial(self) -> NDArray[np.bool_]:
        """[rows of the episode table]. The teacher's last episodes are its half of the trial."""
        table, runs = self.folder.episodes, self.folder.summary.runs
        watched = np.array(
            [r.played["teacher"] - (r.verdict.pairs if r.verdict else 0) for r in runs]
        )
        in_pair = (table.phase == "teacher") & (table.episode >= watched[table.run])
        return ~in_pair & (table.phase != "evaluate")

    @property
    def failures(self) -> Floats:
        """Of every episode before the trial against the teacher."""
        table = self.folder.episodes
        failed = table.failed & self.before_trial
        return np.bincount(table.run[failed], minlength=self.runs).astype(float)

    def failure_rate(self, *phases: str) -> Floats:
        table = self.folder.episodes.where(np.isin(self.folder.episodes.phase, phases))
        return mean_of_played(table.by_run(table.failed, self.runs), axis=1)

    def failed_of(self, phase: str) -> str:
        result = self.folder.summary.phases[phase]
        return f"{result.failures:,} of {result.episodes:,}"

    def detail(self, key: str) -> Floats:
        return np.array([run.details[key] for run in self.folder.summary.runs], float)

    @cached_property
    def lower_route(self) -> Floats:
        """The share of fresh episodes in which a run's final car parks by the lower route."""
        car = make_domain("car_parking", **self.folder.summary.domain_settings)
        engine, obstacle = FusedEngine(car), car_parking.OBSTACLE
        lower = np.zeros((self.runs, len(ROUTE_SEEDS)))
        for run in range(self.runs):
            plan = Plan(self.folder.policy(run).policy)
            for trial, seed in enumerate(ROUTE_SEEDS):
                (episode,) = engine.play([Request(run, seed, plan)])
                x, y, _ = episode.observations.numpy().T
                abreast = np.abs(x - (obstacle.left + obstacle.right) / 2).argmin()
                parked = episode.terminal and not episode.failed
                lower[run, trial] = parked and y[abreast] < obstacle.bottom
        return lower.mean(axis=1)


class Results:
    """`results[job]` is its outcome. It notes which were asked for, so a row can state its size."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._outcomes: dict[str, Outcome | None] = {}
        self._asked: list[Outcome] = []

    def __getitem__(self, job: Training) -> Outcome:
        if (outcome := self.get(job)) is None:
            raise NotRun(job.name)
        self._asked.append(outcome)
        return outcome

    def get(self, job: Training) -> Outcome | None:
        if job.name not in self._outcomes:
            done = job.finished(self.root)
            self._outcomes[job.name] = Outcome(job.folder(self.root), job.label) if done else None
        return self._outcomes[job.name]

    def finished(self, jobs: list[Training]) -> list[Outcome]:
        return [outcome for outcome in map(self.get, jobs) if outcome is not None]

    def take_sizes(self) -> str:
        """The sizes of the jobs asked for since the last call."""
        asked, self._asked = self._asked, []
        return "; ".join(dict.fromkeys(outcome.size for outcome in asked))
