"""The settings of a training job, apart from its domain and its output."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from pisrl_torch.config.algorithms import RIVALS, LiteralOptions, PisrlOptions, PlusOptions
from pisrl_torch.config.checks import (
    check_choice,
    check_count,
    check_number,
    check_switch,
    check_type,
)
from pisrl_torch.config.options import Options, check_options
from pisrl_torch.config.retune import RetuneOptions

Auto = Literal["auto"]
ForEachAction = float | Sequence[float | None]  # one number stands for all; None is no bound

OURS: tuple[type[Options], ...] = (PisrlOptions, LiteralOptions, PlusOptions)
ALGORITHMS = {options.name: options for options in OURS + RIVALS}  # these take any teacher
EVERY_ALGORITHM = ALGORITHMS | {RetuneOptions.name: RetuneOptions}
ENGINES = ("auto", "torch", "fused")
SEARCHES = ("auto", "flat", "ivf", "torch", "tree")
CORRECTION_BOUNDS = ("max_correction", "max_correction_rate")
MIN_COUNTS = {
    **dict.fromkeys(("seed", "episodes", "clone_episodes"), 0),
    **dict.fromkeys(("runs", "steps", "max_failures", "value_episodes", "threads"), 1),
    **{"evaluation_episodes": 1, "teacher_episodes": 2},
}


def _unnamed_algorithm() -> Options:
    """The default, with a mark that is not a field, so that it is neither compared nor stored."""
    options = PisrlOptions()
    object.__setattr__(options, "_unnamed", True)
    return options


@dataclass(frozen=True, kw_only=True)
class Config:
    """The settings of a job. They are also keys of `pisrl-train`, as docs/training.md lists them.

    None leaves a value to the domain or the algorithm. "auto" derives it from the teacher's data.

    Attributes:
        algorithm: the learner's options, such as `PlusOptions()`. By default, `PisrlOptions()`.
        sigma: the standard deviation of the action noise (the paper's Equation 4).
        theta: the distance from a case within which a state is known (Equations 2 and 5).
        eta: the most cases that a run keeps (Equation 6).
        denoise: where rewards are a constant plus noise, learn from the constant.
        runs, seed: the number of independent learners, and the seed of all their randomness.
        episodes: the improvement episodes of each run.
        steps: the most steps that a run plays, in all phases together.
        max_failures: a run ends at this failure, in whatever phase.
        max_failure_rate: deploy only if the trial shows that a lower share of episodes fails.
        max_correction, max_correction_rate: how far an action may be from the teacher's, and how
            much that may change in a step. One number, or one for each action (None: no bound).
        teacher_episodes, clone_episodes, value_episodes: the lengths of the first phases.
        evaluation_episodes: the pairs of episodes in the trial.
        engine, device, search, compile, threads: how episodes are played. See docs/performance.md.
        label: the job's name in tables and reports.
        checkpoint_seconds: the time between checkpoints.
        progress, pictures: whether to show progress, and to draw pictures into TensorBoard.
    """

    algorithm: Options = field(default_factory=_unnamed_algorithm)
    sigma: float | Auto | None = None
    theta: float | Auto | None = None
    eta: int | Auto | None = None
    denoise: bool = True
    runs: int = 4
    seed: int = 0
    episodes: int | None = None
    steps: int | None = None
    max_failures: int | None = None
    max_failure_rate: float | None = None
    max_correction: ForEachAction | None = None
    max_correction_rate: ForEachAction | None = None
    teacher_episodes: int | None = None
    clone_episodes: int = 200
    value_episodes: int = 20
    evaluation_episodes: int | None = None
    engine: str = "auto"
    device: str = "cpu"
    search: str = "auto"
    compile: bool = False
    threads: int | None = None
    label: str | None = None
    checkpoint_seconds: float = 30.0
    progress: bool = True
    pictures: bool = True

    def __post_init__(self) -> None:
        check_type("algorithm", self.algorithm, Options, "an options object such as PlusOptions()")
        check_options(type(self.algorithm))
        if self.sigma is not None:
            check_number("sigma", self.sigma, or_auto=True)
        if self.theta is not None:
            check_number("theta", self.theta, above=True, or_auto=True)
        if self.eta is not None:
            check_count("eta", self.eta, 1, or_auto=True)
        for key, least in MIN_COUNTS.items():
            if getattr(self, key) is not None or getattr(Config, key) is not None:
                check_count(key, getattr(self, key), least)
        if self.max_failure_rate is not None:
            check_number("max_failure_rate", self.max_failure_rate, above=True, most=1)
            object.__setattr__(self, "max_failure_rate", float(self.max_failure_rate))
        for key in CORRECTION_BOUNDS:
            object.__setattr__(self, key, _checked_bounds(key, getattr(self, key)))
        check_choice("engine", self.engine, ENGINES)
        check_choice("search", self.search, SEARCHES)
        kind, colon, number = str(self.device).partition(":")
        if not (kind == "cuda" and colon and number.isdigit()):
            check_choice("device", self.device, ("cpu", "cuda"))
        check_number("checkpoint_seconds", self.checkpoint_seconds)
        for key in ("denoise", "compile", "progress", "pictures"):
            check_switch(key, getattr(self, key))

    @property
    def names_algorithm(self) -> bool:
        """Whether `algorithm` was given, and not left to its default."""
        return not hasattr(self.algorithm, "_unnamed")


def _checked_bounds(key: str, given: object) -> ForEachAction | None:
    """In plain types, with None for infinity, which JSON lacks."""
    given = given.tolist() if hasattr(given, "tolist") else given

    def checked(bound: Any) -> float | None:
        if bound is None or bound == math.inf:
            return None
        check_number(key, bound)
        return float(bound)

    if isinstance(given, Sequence) and not isinstance(given, str):
        return tuple(map(checked, given))
    return checked(given)
