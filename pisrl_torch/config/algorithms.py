"""The options of each algorithm. docs/paper.md and docs/how-it-works.md explain them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from pisrl_torch.config.checks import check_choice, check_count, check_number
from pisrl_torch.config.options import Options
from pisrl_torch.config.risk_names import Risk, risk_name
from pisrl_torch.errors import PisrlError


@dataclass(frozen=True, kw_only=True)
class CaseOptions(Options):
    """The options of all learners that store their actions in cases."""

    risk: Risk = "continuous"  # or binary, file.py:name, or a `RiskFunction`

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "risk", risk_name(self.risk))


@dataclass(frozen=True, kw_only=True)
class LiteralOptions(CaseOptions):
    """PI-SRL exactly as the paper prints it.

    Attributes:
        risk: "binary", "continuous", or your own risk function or its `file.py:name`.
        gamma, alpha: the discount factor, and the learning rate of the cases' values.
        gate: an episode is learned from if its return is within this share of the best.
    """

    name = "pisrl_literal"
    learner = "pisrl_torch.paper.figure_8_improvement:PisrlLiteral"

    risk: Risk = "binary"
    gamma: float = 0.95
    alpha: float = 0.1
    gate: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("algorithm.gamma", self.gamma, most=1)
        check_number("algorithm.alpha", self.alpha, most=1)
        check_number("algorithm.gate", self.gate)


@dataclass(frozen=True, kw_only=True)
class PisrlOptions(CaseOptions):
    """PI-SRL with our repairs, each of which has a switch. docs/paper.md explains them.

    Attributes:
        risk: "continuous", "binary", or your own risk function or its `file.py:name`.
        critic: take advantages from a smooth value function, and not from the cases' values.
        traces: credit an action for later steps too, as in TD(lambda).
        partial_steps, step: a case keeps only the share `step` of the noise that helped.
        shared_steps, rate: take natural policy-gradient steps, at `rate`, for all cases at once.
        slopes: the action varies linearly with the offset from the nearest case.
        inheritance: a new case gets all shared steps so far.
        steady_gate, gate: learn from any usual episode, or only within `gate` of the best return.
        fading_uses: the counts that decide which cases are removed decay.
        retreat: a failure undoes a fifth of the shared steps.
        focus: give most of a shared step to the actions with the longest gradient.
        linear_steps: use linear shared steps where a linear teacher holds a set-point.
        gamma, trace: the discount factor and lambda. `auto` follows the episodes' length.
        alpha: the learning rate of the cases' values.
    """

    name = "pisrl"
    learner = "pisrl_torch.paper.pisrl:Pisrl"

    critic: bool = True
    traces: bool = True
    partial_steps: bool = True
    shared_steps: bool = True
    slopes: bool = True
    inheritance: bool = True
    steady_gate: bool = True
    fading_uses: bool = True
    retreat: bool = True
    focus: bool = True
    linear_steps: bool = True

    gamma: float | Literal["auto"] = "auto"
    trace: float | Literal["auto"] = "auto"
    alpha: float = 0.1
    step: float = 0.02
    rate: float = 0.7
    gate: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_credit(self.gamma, self.trace, self.rate)
        check_number("algorithm.alpha", self.alpha, most=1)
        check_number("algorithm.step", self.step, most=1)
        check_number("algorithm.gate", self.gate)


@dataclass(frozen=True, kw_only=True)
class PlusOptions(Options):
    """`pisrl_plus`: a guarded neural correction to the teacher's action.

    update: `rehearsal` (model-based), `replay` (off-policy actor-critic) or `gradient` (on-policy).
        `auto` takes gradient where steps are cheap and many, and replay above 40 observed values.
    travel_price: the reward that it costs to move an action by one of its units. `auto` follows
        the gain. The gradient update has no such price.
    track: {observed value: its set-point}, by their names.
    guard: false lets the correction act everywhere, to measure what the guard buys.
    fade: the distance from the nearest case, in thetas, at which the correction is gone.
    units: the hidden units of the gradient update's network. A number selects that update.
    gamma, trace: the critics' discount and lambda.
    rate: scales the step size of the correction.
    quick: keep the models nearly linear and shorten the search, for a first try.
    """

    name = "pisrl_plus"
    learner = "pisrl_torch.improve.choice:make_plus"

    update: str = "auto"
    travel_price: float | Literal["auto"] = "auto"
    track: dict[str, str] | None = None
    guard: bool = True
    fade: float = 3.0
    units: int | Literal["auto"] = "auto"
    gamma: float | Literal["auto"] = "auto"
    trace: float | Literal["auto"] = "auto"
    rate: float = 0.7
    quick: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_credit(self.gamma, self.trace, self.rate)
        check_choice("algorithm.update", self.update, ("auto", "rehearsal", "replay", "gradient"))
        check_number("algorithm.travel_price", self.travel_price, or_auto=True)
        if self.track is not None:
            if not isinstance(self.track, Mapping):
                raise PisrlError(
                    f"algorithm.track must say which value follows which set-point, as in "
                    f"{{level: setpoint}}, not {self.track!r}."
                )
            object.__setattr__(self, "track", {str(k): str(v) for k, v in self.track.items()})
        check_number("algorithm.fade", self.fade, least=1, above=True)
        check_count("algorithm.units", self.units, 0, or_auto=True)


def _check_credit(gamma: object, trace: object, rate: object) -> None:
    check_number("algorithm.gamma", gamma, most=1, or_auto=True)
    check_number("algorithm.trace", trace, most=1, or_auto=True)
    check_number("algorithm.rate", rate)


@dataclass(frozen=True, kw_only=True)
class EvolutionaryOptions(Options):
    """The paper's evolutionary rival: a population of small networks, cloned from the teacher.

    Attributes:
        population, tournament: the members, and how many are drawn to pick one parent.
        units: of each network's hidden layer.
        mutation: a mutated gene's full step, in units of `sigma=auto`.
        mutated_share, crossover: the chance that a gene mutates, and that a child has two parents.
        retreat: mutations shrink by this factor when a child fails. 1 turns that off.
    """

    name = "evolutionary"
    learner = "pisrl_torch.paper.rivals.evolutionary:Evolutionary"

    population: int = 10
    tournament: int = 3
    units: int = 8
    mutation: float = 2.0
    mutated_share: float = 0.03
    crossover: float = 0.5
    retreat: float = 0.6

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("algorithm.population", self.population, 2)
        check_count("algorithm.tournament", self.tournament, 1)
        check_count("algorithm.units", self.units, 1)
        check_number("algorithm.mutation", self.mutation)
        check_number("algorithm.mutated_share", self.mutated_share, most=1, above=True)
        check_number("algorithm.crossover", self.crossover, most=1)
        check_number("algorithm.retreat", self.retreat, most=1, above=True)


@dataclass(frozen=True, kw_only=True)
class RiskSensitiveOptions(CaseOptions):
    """The paper's risk-sensitive rival, which weighs a case's value against its risk of failure.

    Attributes:
        risk: "continuous", "binary", or your own risk function or its `file.py:name`.
        xi: the weight of the value in Equation 7, in units of the teacher's typical value.
        gamma, trace: the discount factor of the value, and lambda.
        alpha: the learning rate of values and risks.
        action_step: the largest share of the noise that a case's action takes over in one visit.
    """

    name = "risk_sensitive"
    learner = "pisrl_torch.paper.rivals.risk_sensitive:RiskSensitive"

    xi: float = 1.0
    gamma: float = 0.99
    trace: float = 0.97
    alpha: float = 0.2
    action_step: float = 0.15

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("algorithm.xi", self.xi)
        for key in ("gamma", "trace", "alpha", "action_step"):
            check_number(f"algorithm.{key}", getattr(self, key), most=1)


@dataclass(frozen=True, kw_only=True)
class Ib1Options(Options):
    """Cloning alone, by instance-based learning (IB1). It has no settings."""

    name = "ib1"
    learner = "pisrl_torch.paper.rivals.ib1:Ib1"


RIVALS: tuple[type[Options], ...] = (EvolutionaryOptions, RiskSensitiveOptions, Ib1Options)
