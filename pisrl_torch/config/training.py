"""The settings of a training job, apart from its domain and its output."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from pisrl_torch.config.algorithms import RIVALS, LiteralOptions, PisrlOptions, PlusOptions
from pisrl_torch.config.checks import check_choice, check_count, check_number, check_switch
from pisrl_torch.config.options import Options, check_options
from pisrl_torch.config.retune import RetuneOptions
from pisrl_torch.errors import PisrlError

Auto = Literal["auto"]
ForEachAction = float | Sequence[float | None]  # one number stands for all; None is no bound

OURS: tuple[type[Options], ...] = (PisrlOptions, LiteralOptions, PlusOptions)
ALGORITHMS = {options.name: options for options in OURS + RIVALS}  # these take any teacher
EVERY_ALGORITHM = ALGORITHMS | {RetuneOptions.name: RetuneOptions}
ENGINES = ("auto", "torch", "fused")
SEARCHES = ("auto", "flat", "ivf", "torch", "tree")
CORRECTION_BOUNDS = ("max_correction", "max_correction_rate")


def _unnamed_algorithm() -> Options:
    """Its mark is no field, so it outlives copies but is neither compared nor stored."""
    options = PisrlOptions()
    object.__setattr__(options, "_unnamed", True)
    return options


@dataclass(frozen=True, kw_only=True)
class Config:
    """`None` leaves a value to the domain or algorithm; `auto` takes it from the teacher's data."""

    algorithm: Options = field(default_factory=_unnamed_algorithm)
    sigma: float | Auto | None = None  # standard deviation of the action noise (Equation 4)
    theta: float | Auto | None = None  # the radius that a case makes known (Equations 2 and 5)
    eta: int | Auto | None = None  # the most cases a run keeps (Equation 6)
    denoise: bool = True  # learn from the mean of a reward that is only a constant plus noise

    runs: int = 4
    seed: int = 0
    episodes: int | None = None  # of improvement, per run
    steps: int | None = None  # the most that a run plays, all phases together
    max_failures: int | None = None  # a run ends at this failure, in whatever phase
    max_failure_rate: float | None = None  # of episodes; the trial must show the policy's is lower
    # How far an action may be from the teacher's, and how much that may change in one step.
    max_correction: ForEachAction | None = None
    max_correction_rate: ForEachAction | None = None

    teacher_episodes: int | None = None
    clone_episodes: int = 200  # at most; cloning ends once the teacher is rarely asked
    value_episodes: int = 20
    evaluation_episodes: int | None = None  # of the final policy, each paired with the teacher's

    engine: str = "auto"
    device: str = "cpu"
    search: str = "auto"  # of the torch engine
    compile: bool = False  # torch.compile, for the torch engine
    threads: int | None = None  # None: every core that this process may use

    label: str | None = None  # the job's name in tables and reports
    checkpoint_seconds: float = 30.0
    progress: bool = True  # say what is going on, on standard error
    pictures: bool = True  # draw the report's main pictures into TensorBoard at the end

    def __post_init__(self) -> None:
        if not isinstance(self.algorithm, Options):
            raise PisrlError(
                f"algorithm must be an options object such as PlusOptions(), "
                f"not {self.algorithm!r}."
            )
        check_options(type(self.algorithm))
        if self.sigma is not None:
            check_number("sigma", self.sigma, or_auto=True)
        if self.theta is not None:
            check_number("theta", self.theta, above=True, or_auto=True)
        if self.eta is not None:
            check_count("eta", self.eta, 1, or_auto=True)
        for key, least in (("runs", 1), ("seed", 0), ("clone_episodes", 0), ("value_episodes", 1)):
            check_count(key, getattr(self, key), least)
        for key, least in (
            ("episodes", 0),
            ("steps", 1),
            ("max_failures", 1),
            ("teacher_episodes", 2),
            ("evaluation_episodes", 1),
            ("threads", 1),
        ):
            if getattr(self, key) is not None:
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
