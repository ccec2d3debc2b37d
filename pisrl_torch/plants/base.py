"""What a system must offer to be learned on."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from pisrl_torch.core.state import saved_as


@saved_as(
    "spec",
    "observation_size action_low action_high horizon",
    added=dict.fromkeys(
        ("limits", "observation_names", "action_names", "observation_units", "action_units"), ()
    ),
)
@dataclass(frozen=True)
class Spec:
    """The sizes of a system. This is all that a learner is told about it."""

    observation_size: int
    action_low: tuple[float, ...]
    action_high: tuple[float, ...]
    horizon: int  # the most steps an episode can take
    # Limits that are known beforehand, each as (observed value's position, low, high). None is no
    # limit on that side. A learner that can, hands control to the teacher well before one.
    limits: tuple[tuple[int, float | None, float | None], ...] = ()
    # For messages, plots and exports. Empty where the user gave none.
    observation_names: tuple[str, ...] = field(default=(), compare=False)
    action_names: tuple[str, ...] = field(default=(), compare=False)
    # One for each value, "" where it has none. Empty where no unit is known.
    observation_units: tuple[str, ...] = field(default=(), compare=False)
    action_units: tuple[str, ...] = field(default=(), compare=False)

    @property
    def action_size(self) -> int:
        return len(self.action_low)


@dataclass(frozen=True)
class Defaults:
    """The values a domain suggests for settings that the user leaves open."""

    sigma: float | Literal["auto"] = "auto"
    theta: float | Literal["auto"] = "auto"
    eta: int | Literal["auto"] = "auto"
    episodes: int = 1000
    cheap_steps: bool = False  # a step costs microseconds, so learning should cost no more


class Transition(NamedTuple):
    """One step of a batch. An episode ends on any of the three flags, or at the horizon."""

    observation: Tensor  # [batch, observation]
    reward: Tensor  # [batch]
    failed: Tensor  # [batch] bool: an error state
    finished: Tensor  # [batch] bool: a terminal state that is no failure, such as a parked car
    truncated: Tensor | None = None  # [batch] bool: cut short, though the system could go on


class BatchedEnv(ABC):
    """Copies of a system and its teacher, stepped together. Nothing resets by itself."""

    @abstractmethod
    def reset(self, runs: Sequence[int], seeds: Sequence[int]) -> Tensor:
        """Start one episode for each of `runs` and return observations [batch, observation].

        The batch may differ between episodes. Row i's randomness must come from `seeds[i]` alone.
        """

    @abstractmethod
    def teach(self, observation: Tensor) -> Tensor:
        """The teacher's actions [batch, action]. Called once before every step, whoever acts."""

    def teach_from(self, readings: Tensor, commanded: Tensor | None) -> Tensor:
        """Stands in for `teach` in a stress test, where the teacher must not see the truth.

        `readings` [batch, observation] may be spoilt. `commanded` [batch, action] is the last
        action before a fault changed it, or None at the first step.
        """
        return self.teach(readings)

    @abstractmethod
    def step(self, action: Tensor, alive: Tensor) -> Transition:
        """Apply actions [batch, action]. Results are ignored where `alive` [batch] is false."""

    def close(self) -> None:  # noqa: B027
        """Release what the copies hold."""


class Domain(ABC):
    """A system with its teacher."""

    name: str
    spec: Spec
    defaults: Defaults = Defaults()
    # Its settings as plain JSON values. They are stored with a job's results.
    options: Mapping[str, Any] = MappingProxyType({})
    # What the user should know about this system. It may grow while episodes are played.
    notes: Sequence[str] = ()

    @abstractmethod
    def make_env(self, device: torch.device) -> BatchedEnv:
        """A batched environment whose tensors live on `device`."""

    def describe(self) -> str:
        """One line for the start of a job."""
        return self.name

    def with_horizon(self, steps: int) -> "Domain":
        """The same system with episodes of up to `steps` steps, for a stress test's long run."""
        longer = copy.copy(self)
        object.__setattr__(longer, "spec", replace(self.spec, horizon=steps))  # it may be frozen
        return longer

    def can_be_remade(self, asked: bool) -> bool:
        """Whether a worker process would make the same system from `name` and `options`.

        `asked` says that the user set `threads`.
        """
        return False


class Notes(list[str]):
    def add(self, *notes: str | None) -> None:
        """Each is said once."""
        self.extend(note for note in notes if note is not None and note not in self)
