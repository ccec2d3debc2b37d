"""summary.json: how a job was set up and how it went."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

from pisrl_torch.core.disk import read_json, reading, write_json

VERSION = 4

Status = Literal["running", "interrupted", "failed", "finished"]
Outcome = Literal["better", "no proven gain", "worse"]


@dataclass(frozen=True)
class PhaseResult:
    """The results of one phase over all runs. Failed episodes count like any other."""

    mean_return: float  # the mean over runs of each run's mean
    low: float | None  # the 95% Student interval over runs; None for a single run
    high: float | None
    run_returns: list[float | None]  # each run's mean; None if it never played this phase
    episodes: int  # of all runs together, as are the next two
    failures: int
    steps: int
    teacher_share: float  # of the steps


@dataclass(frozen=True)
class Verdict:
    """How a run's learned policy did against the teacher, in pairs of episodes on fresh seeds."""

    outcome: Outcome
    gain: float | None  # in return, over the teacher; None without a pair
    low: float | None  # its 95% interval; None where the pairs are too few for one
    high: float | None
    pairs: int
    mean_return: float | None  # over the pairs, as is the teacher's
    teacher_return: float | None
    episodes: int  # of the learned policy in the trial, as are its failures
    failures: int
    failure_bound: float  # the upper 95% bound on its failure rate
    teacher_episodes: int  # its first ones and those of the trial, as are its failures
    teacher_failures: int
    teacher_failure_bound: float
    acted_share: float  # of the steps: those on which the action was not the teacher's
    correction_rms: list[float]  # for each action: how far it was from the teacher's
    correction_largest: list[float]
    handed_back: bool  # the saved policy is the teacher
    reasons: list[str]  # what was seen and what to try, unless it is better
    # Version 2 has none of these.
    chance: float | None = None  # of so clear a gain, if there were none
    # For each action: the sum of its absolute changes, as a multiple of the teacher's. None where
    # the teacher's never changed. The next two are the mean absolute changes in a step.
    travel: list[float | None] = field(default_factory=list)
    movement: list[float] = field(default_factory=list)
    teacher_movement: list[float] = field(default_factory=list)
    carry_over: float = 0.0  # what was taken off the gain, on a plant that never resets
    learning_failures: int = 0  # of the learner's own episodes before the trial
    near_failures: int = 0  # the late ones of those in which the policy would have acted alike
    # From version 4, where there are set-points. Each figure is [the policy's, the teacher's], as
    # a mean over episodes, with times in steps. "loops" has for each "measure" its "band", "error",
    # "peak" and "settling", and "reversals" has a count for each action.
    control: dict[str, Any] | None = None


@dataclass(frozen=True)
class RunResult:
    played: dict[str, int]  # episodes by phase
    gave_up: bool  # it reached `max_failures`
    details: dict[str, Any]  # from the learner, such as the theta in use
    # Version 1 has neither.
    steps: int | None = None  # of all phases
    verdict: Verdict | None = None  # None until the run is over


@dataclass(frozen=True)
class Summary:
    status: Status  # a job that was killed stays "running"
    label: str  # the user's, or else the algorithm's name
    # The settings, nested as on the command line: config["sigma"], config["algorithm"]["name"],
    # config["domain"]["wind"]. None stands for a default.
    config: dict[str, Any]
    spec: dict[str, Any]  # the fields of the domain's `Spec`
    engine: str  # fused or torch
    engine_details: str  # its device and search, in words
    versions: dict[str, str]
    wall_seconds: float
    episodes: int  # of all runs and phases, as are the next two
    failures: int
    steps: int
    # Those played. "evaluate" is of the saved policies: the last trial's episodes, or the
    # teacher's own for a run that was handed back.
    phases: dict[str, PhaseResult]
    runs: list[RunResult]
    notes: list[str]  # for the user, from the teacher check and the learners
    deploy: int | None = None  # the run to deploy; None if no run is proven better
    sample_time: float | None = None  # from version 4, where the system states one

    @property
    def verdicts(self) -> dict[int, Verdict]:
        """By run, for the runs that are over."""
        return {index: run.verdict for index, run in enumerate(self.runs) if run.verdict}

    @property
    def time_unit(self) -> str:
        """That of `sample_time`, or of a step if there is none."""
        if self.sample_time is None:
            return "step"
        return "time unit" if self.domain == "gym" else "s"

    @property
    def domain(self) -> str:
        return self.config["domain"]["name"]

    @property
    def domain_settings(self) -> dict[str, Any]:
        return {key: value for key, value in self.config["domain"].items() if key != "name"}

    @property
    def algorithm(self) -> str:
        return self.config["algorithm"]["name"]


def write_summary(path: Path, summary: Summary) -> None:
    # Strict JSON has no infinity, so a theta without limit becomes null.
    content = json.loads(json.dumps(asdict(summary)), parse_constant=lambda _: None)
    write_json(path, "summary", VERSION, content)


def read_summary(path: Path) -> Summary:
    content = read_json(path, "summary", VERSION)
    with reading(path, "summary"):
        content["phases"] = {name: PhaseResult(**it) for name, it in content["phases"].items()}
        content["runs"] = [_run_result(**run) for run in content["runs"]]
        return Summary(**content)


def _run_result(verdict: dict[str, Any] | None = None, **others: Any) -> RunResult:
    return RunResult(**others, verdict=None if verdict is None else Verdict(**verdict))
