"""Why an episode ends: a failure, or the time limit."""

import copy
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import gymnasium

from pisrl_torch.config.checks import check_number, check_type
from pisrl_torch.core.user_code import references
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import Notes
from pisrl_torch.plants.gym.wrappers import Env, layers

# (the observation after the step, reward, terminated, info) -> failed
FailureFunction = Callable[[Any, float, bool, dict[str, Any]], bool]
# Where environments that count their own steps tend to keep the limit.
LIMIT_NAMES = ("max_episode_steps", "_max_episode_steps", "max_steps", "max_path_length", "horizon")
EPISODES_COMPARED = 3  # if so many end at the same step, the user is told


class Failure:
    """A step fails if any of the given tests says so. With none given, termination is failure."""

    def __init__(
        self, failure: str | FailureFunction | None, reward: float | None, info: str | None
    ) -> None:
        if reward is not None:
            check_number("domain.failure_reward", reward, least=-math.inf)
        check_type("domain.failure_info", info, str | None, "a key of info, such as cost")
        if failure == "never" and (reward is not None or info is not None):
            raise PisrlError(
                "domain.failure=never contradicts failure_reward and failure_info. Leave it out."
            )
        self.by_default = failure is None and reward is None and info is None
        self._terminated = self.by_default or failure == "terminated"
        self._reward, self.info_key = reward, info
        self._function: FailureFunction | None = None
        if failure not in (None, "terminated", "never"):
            named = isinstance(failure, str) and ":" in failure
            function = references.load(str(failure), "domain.failure") if named else failure
            if not callable(function):
                raise PisrlError(
                    f"domain.failure={failure} is not known. Give terminated, never, or "
                    "file.py:name of a function (observation, reward, terminated, info) -> bool."
                )
            self._function = function

    def __call__(
        self, observation: Any, reward: float, terminated: bool, info: dict[str, Any]
    ) -> bool:
        return bool(
            (self._terminated and terminated)
            or (self._reward is not None and reward <= self._reward)
            # Written so that a NaN cost fails.
            or (self.info_key is not None and not info.get(self.info_key, 0) <= 0)
            or (
                self._function is not None and self._function(observation, reward, terminated, info)
            )
        )

    def describe(self, crossings: list[str]) -> str:
        """`crossings` describe the user's limits, as in "level is above 9"."""
        tests = ["the episode terminates"] if self._terminated else []
        if self._reward is not None:
            tests.append(f"a step's reward is {self._reward:g} or less")
        if self.info_key is not None:
            tests.append(f"info[{self.info_key!r}] is true or above 0")
        if self._function is not None:
            tests.append(f"{getattr(self._function, '__name__', 'your function')}() is true")
        if not (tests := crossings + tests):
            return "nothing counts as a failure"
        hint = " (the default: see domain.failure)" if self.by_default else ""
        return f"it fails when {' or '.join(tests)}{hint}; truncation is never a failure"


def move_own_limit(env: Env, old: int, new: int) -> Env:
    """Change the limit of an environment that counts its own steps."""
    for name in LIMIT_NAMES:
        for layer in layers(env):
            limit = inspect.getattr_static(layer, name, None)
            wraps = isinstance(layer, gymnasium.wrappers.TimeLimit)
            if type(limit) is int and (limit == old or wraps):
                setattr(layer, name, new)
    return env


class TimeLimit:
    def __init__(self, env: Env, max_steps: int | None, title: str, notes: Notes) -> None:
        wrapped = [
            layer._max_episode_steps  # an unregistered environment has no spec
            for layer in layers(env)
            if isinstance(layer, gymnasium.wrappers.TimeLimit)
        ]
        declared = [*wrapped, env.spec.max_episode_steps] if env.spec else wrapped
        if not (max_steps or any(declared)):
            raise PisrlError(
                f"{title} has no time limit, so an episode might never end. "
                "Give domain.max_steps=N."
            )
        self.horizon = int(max_steps or min(filter(None, declared)))
        own = [getattr(env.unwrapped, name, None) for name in LIMIT_NAMES]
        self._limits = {self.horizon, *wrapped, *(it for it in own if type(it) is int)}
        self._notes = notes
        self._longest_unterminated = 0  # the most steps that an episode took without terminating
        self._ends: set[tuple[int, bool]] = set()  # (steps, terminated) of the first episodes
        self._episodes = 0
        if wrapped and min(wrapped) < self.horizon:
            self._note_early_end(min(wrapped))

    def with_horizon(self, steps: int) -> Self:
        longer = copy.copy(self)
        longer.horizon = steps
        longer._limits = self._limits | {longer.horizon}
        longer._notes, longer._episodes = Notes(), EPISODES_COMPARED  # no notes about early ends
        return longer

    def is_reached(self, steps: int, terminated: bool, info: Any) -> bool:
        """Whether a termination only says that time is up. Called at the end of an episode.

        A real termination may fall on the last step too. It is taken as real once any episode has
        reached that step without terminating.
        """
        flagged = isinstance(info, Mapping) and bool(info.get("TimeLimit.truncated"))
        at_limit = steps in self._limits and steps > self._longest_unterminated
        reached = terminated and (flagged or at_limit)
        self._longest_unterminated = max(self._longest_unterminated, steps - terminated)
        if reached and not flagged:
            self._notes.add(
                f"The environment terminates at its time limit, step {steps}. That is taken as "
                "running out of time: neither a failure nor a goal."
            )
        if self._episodes < EPISODES_COMPARED:
            self._compare_ends(steps, terminated and not reached)
        return reached

    def _compare_ends(self, steps: int, terminated: bool) -> None:
        self._episodes += 1
        self._ends.add((steps, terminated))
        if self._episodes < EPISODES_COMPARED or len(self._ends) > 1 or steps == self.horizon:
            return
        if not terminated:
            self._note_early_end(steps)
            return
        self._notes.add(
            f"The first episodes all terminated at step {steps}. If that is the environment's own "
            f"time limit, give domain.max_steps={steps}, and it will be no failure."
        )

    def _note_early_end(self, steps: int) -> None:
        self._notes.add(
            f"The environment ends its episodes after {steps} steps, short of the limit of "
            f"{self.horizon}. Raise its own limit, or give domain.max_steps={steps}."
        )
