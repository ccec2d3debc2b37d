"""The interface between a system and the learners."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from pisrl_torch.core.state import saved_as
from pisrl_torch.errors import PisrlError


@saved_as(
    "spec",
    "observation_size action_low action_high horizon",
    added=dict.fromkeys(
        ("limits", "observation_names", "action_names", "observation_units", "action_units"), ()
    ),
)
@dataclass(frozen=True)
class Spec:
    """The sizes and limits of a system. A learner is told nothing else about it.

    Attributes:
        observation_size: the number of observed values.
        action_low, action_high: the bounds of each action.
        horizon: the most steps in an episode.
        limits: known limits, each as (position of an observed value, low, high), with None for an
            open side. `pisrl_plus` hands over to the teacher before it reaches one.
        observation_names, action_names: for messages, plots and exports. Empty, or one for each.
        observation_units, action_units: likewise, with "" for a value without a unit.
    """

    observation_size: int
    action_low: tuple[float, ...]
    action_high: tuple[float, ...]
    horizon: int
    limits: tuple[tuple[int, float | None, float | None], ...] = ()
    observation_names: tuple[str, ...] = field(default=(), compare=False)
    action_names: tuple[str, ...] = field(default=(), compare=False)
    observation_units: tuple[str, ...] = field(default=(), compare=False)
    action_units: tuple[str, ...] = field(default=(), compare=False)

    @property
    def action_size(self) -> int:
        return len(self.action_low)

    def check_same_order(self, given: "Spec", source: str) -> None:
        """Refuse names that have moved since `source` stored this spec. Renaming is allowed."""
        for key in ("observation_names", "action_names"):
            then, now = getattr(self, key), getattr(given, key)
            for old, new in zip(then, now, strict=False):
                if new != old and new in then:
                    raise PisrlError(
                        f"{source} has {key} {list(then)}, but now they are {list(now)}, with "
                        f"{new!r} in another place. Values go by position, so give them in the "
                        "earlier order, or start a new job from the teacher."
                    )


@dataclass(frozen=True)
class Defaults:
    """A domain's values for the settings that the user leaves open.

    Attributes:
        sigma, theta, eta, episodes: as in `Config`.
        cheap_steps: a step costs microseconds, so learning should cost no more.
    """

    sigma: float | Literal["auto"] = "auto"
    theta: float | Literal["auto"] = "auto"
    eta: int | Literal["auto"] = "auto"
    episodes: int = 1000
    cheap_steps: bool = False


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

        Row i belongs to `runs[i]`, and must draw all its randomness from `seeds[i]`. The batch may
        differ between episodes.
        """

    @abstractmethod
    def teach(self, observation: Tensor) -> Tensor:
        """The teacher's actions [batch, action]. Called once before every step, whoever acts."""

    def teach_from(self, readings: Tensor, commanded: Tensor | None) -> Tensor:
        """Replaces `teach` in a stress test, where the teacher sees faulty readings.

        `readings` are [batch, observation]. `commanded` [batch, action] is the last action before
        a fault changed it, or None at the first step. Returns actions [batch, action].
        """
        return self.teach(readings)

    @abstractmethod
    def step(self, action: Tensor, alive: Tensor) -> Transition:
        """Apply actions [batch, action]. Results are ignored where `alive` [batch] is false."""

    def close(self) -> None:  # noqa: B027
        """Release what the copies hold."""


class Domain(ABC):
    """A system with its teacher. A subclass sets `name` and `spec`, and defines `make_env`."""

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
        """Whether a worker process can make the same system from `name` and `options`.

        `asked` is true if the user set `threads`.
        """
        return False


class Notes(list[str]):
    """Remarks for the user, without duplicates."""

    def add(self, *notes: str | None) -> None:
        self.extend(note for note in notes if note and note not in self)
