"""Fills in the parameters of a teacher's constructor, reset() or method by their names."""

import inspect
from collections.abc import Callable, Mapping
from inspect import Parameter
from typing import Any, Literal, NamedTuple

from pisrl_torch.errors import PisrlError

Role = Literal["constructor", "reset", "method"]
OBSERVATION_NAMES = ("observation", "obs", "state")


class Unavailable(PisrlError):
    """The teacher asks for something that cannot be given here."""


class Context(NamedTuple):
    """All that a teacher may ask for. `env` and `info` are None where there is none."""

    observation: Any
    env: Any
    info: Mapping[str, Any] | None
    reward: float
    applied_action: Any = None  # at the last step, so None at an episode's first
    done: bool = False  # no teacher is asked after the end


class _Slot(NamedTuple):
    name: str
    source: str  # a field of `Context`
    by_position: bool
    default: Any


class Arguments:
    """Read once from a signature, and then used for every call."""

    def __init__(self, function: Callable[..., Any], role: Role) -> None:
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            parameters = [Parameter("values", Parameter.VAR_POSITIONAL)]
        self._role, self._names = role, {parameter.name for parameter in parameters}
        self._slots: list[_Slot] = []
        self._observed: list[str] = []  # with several, each gets one member of a Tuple
        for position, parameter in enumerate(parameters):
            if source := self._source(parameter, position):
                in_order = position == len(self._slots) and parameter.kind != Parameter.KEYWORD_ONLY
                self._slots.append(_Slot(parameter.name, source, in_order, parameter.default))
                self._observed += [parameter.name] * (source == "observation")
        if role == "method" and not self._slots:  # call it anyway, to get Python's own error
            self._slots.append(_Slot("observation", "observation", True, Parameter.empty))
        sources = [slot.source for slot in self._slots]
        rest = [it.name for it in parameters if it.kind == Parameter.VAR_KEYWORD]
        # As in policy(observation, reward, done, **kwargs).
        self._spreads_info = rest == ["info"] or bool(rest and "done" in sources)
        self.sources = {*sources, *["info"] * self._spreads_info}
        # Whether function(observation) is the whole call.
        self.plain = (
            sources == ["observation"] and self._slots[0].by_position and not self._spreads_info
        )

    def call(self, function: Callable[..., Any], context: Context) -> Any:
        values, keywords = [], {}
        members = iter(self._members(context.observation))
        for name, source, by_position, default in self._slots:
            value = next(members) if source == "observation" else getattr(context, source)
            if value is None and source == "applied_action":
                value = None if default is Parameter.empty else default
            elif value is None and default is Parameter.empty:
                raise self._unavailable(source)
            if by_position:
                values.append(value)
            else:
                keywords[name] = value
        if self._spreads_info:
            if context.info is None:
                raise self._unavailable("info")
            for key, value in context.info.items():
                if isinstance(key, str) and key not in self._names:
                    keywords[key] = value
        return function(*values, **keywords)

    def _source(self, parameter: Parameter, position: int) -> str | None:
        name, default = parameter.name, parameter.default
        wanted = self._role == "method" and not self._observed
        if parameter.kind == Parameter.VAR_KEYWORD:
            return None
        if parameter.kind == Parameter.VAR_POSITIONAL:
            return "observation" if wanted else None
        if name in ("env", "info"):  # a default other than None is the user's own choice
            return name if default is Parameter.empty or default is None else None
        # `applied` may mean something else, so it counts only without a default of its own.
        short = name == "applied" and position and (default is None or default is Parameter.empty)
        if self._role == "method" and (short or name == "applied_action"):
            return "applied_action"
        if default is not Parameter.empty:
            return "observation" if wanted and parameter.kind != Parameter.KEYWORD_ONLY else None
        if self._role == "method":
            return name if position and name in ("reward", "done") else "observation"
        if self._role == "reset":
            return "observation" if name in OBSERVATION_NAMES else None
        raise Unavailable(
            f"The teacher's constructor needs {name}. Give it as domain.teacher_kwargs.{name}=... "
            "A parameter named env would get the run's own environment."
        )

    def _members(self, observation: Any) -> tuple[Any, ...]:
        if len(self._observed) < 2:
            return (observation,)
        if isinstance(observation, tuple) and len(observation) == len(self._observed):
            return observation
        raise Unavailable(
            f"The teacher's {self._role} needs {', '.join(self._observed)}, but there is one "
            "observation to give. Parameters named env, info, reward, done and applied_action "
            "are filled in too. Give others a default, or call the teacher from a function of "
            "your own."
        )

    def _unavailable(self, source: str) -> Unavailable:
        why = "a loaded policy has none" if source == "env" else "none was given"
        return Unavailable(
            f"The teacher's {self._role} asks for {source}, but {why}. Call the teacher yourself, "
            f"and pass its action as teacher_action.{' Or pass the info.' * (source == 'info')}"
        )
