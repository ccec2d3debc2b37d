"""What counts as a failure."""

import math
from collections.abc import Callable
from typing import Any

from pisrl_torch.config.checks import check_number
from pisrl_torch.core.user_code import references
from pisrl_torch.errors import PisrlError

# (the observation after the step, reward, terminated, info) -> failed
FailureFunction = Callable[[Any, float, bool, dict[str, Any]], bool]


class Failure:
    """A step fails if any of the given tests says so. With none given, termination is failure."""

    def __init__(
        self, failure: str | FailureFunction | None, reward: float | None, info: str | None
    ) -> None:
        if reward is not None:
            check_number("domain.failure_reward", reward, least=-math.inf)
        if info is not None and not isinstance(info, str):
            raise PisrlError(f"domain.failure_info={info} must be a key of info, such as cost.")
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
        """`crossings` tell how each of the user's limits is crossed."""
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
