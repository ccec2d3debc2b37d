"""The built-in domains as Gymnasium environments, stepped in compiled code."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from pisrl_torch.core.compiling import compile_cached
from pisrl_torch.errors import PisrlError
from pisrl_torch.paper.domains import make_domain
from pisrl_torch.plants import scalar
from pisrl_torch.plants.equations import Components, EquationDomain, Equations

Vector = NDArray[np.float64]
METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 20}


class _Compiled(NamedTuple):
    begin: Callable[..., Any]
    advance: Callable[..., Any]
    teach: Callable[..., Any]


@cache
def compile_equations(equations: Equations) -> _Compiled:
    start, observe = equations.start, equations.observe
    step, teacher = equations.step, equations.teacher

    def begin(uniform: Vector) -> Any:
        state = start(uniform)
        return state, observe(state)

    def advance(state: Components, action: Vector, noise: Vector, given: Vector) -> Any:
        state, reward, failed, finished = step(state, action, noise, given)
        return state, observe(state), reward, failed, finished

    def teach(observation: Vector) -> Any:
        return teacher(observation)

    return _Compiled(*(compile_cached(each, step, scalar) for each in (begin, advance, teach)))


def _checked(values: ArrayLike, size: int, what: str) -> Vector:
    try:
        vector = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        vector = np.empty(0)
    if vector.shape != (size,) or not np.isfinite(vector).all():
        raise PisrlError(f"The {what} must be finite numbers of shape ({size},), not {values!r}.")
    return vector


class EquationGymEnv(gymnasium.Env[Vector, Vector]):
    """One copy of a domain. `info["failed"]` tells a failure from any other end."""

    metadata = METADATA

    def __init__(self, domain: EquationDomain, render_mode: str | None = None) -> None:
        spec = domain.spec
        self.render_mode = render_mode
        self.domain = domain
        self.observation_space = Box(-np.inf, np.inf, (spec.observation_size,), np.float64)
        self._low, self._high = np.array(spec.action_low), np.array(spec.action_high)
        self.action_space = Box(self._low, self._high, dtype=np.float64)
        self._compiled = compile_equations(domain.equations)
        self._running = False
        self._seen: list[Any] = []  # the episode's observations, for render()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Vector, dict[str, Any]]:
        super().reset(seed=seed)
        # A given seed means the same episode here as in the engines.
        world_seed = int(self.np_random.integers(2**63)) if seed is None else seed
        uniform, unit_noise = self.domain.draw(world_seed)
        self._noise = unit_noise * np.array(self.domain.noise_std)  # [horizon, noise]
        self._state, observation = self._compiled.begin(uniform)
        self._step = 0
        self._running = True
        self._seen = [observation]
        return np.array(observation), {}

    def step(self, action: ArrayLike) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise ResetNeeded("No episode is running: call reset() first, and after each end.")
        clipped = _checked(action, len(self._low), "action").clip(self._low, self._high)
        self._state, observation, reward, failed, finished = self._compiled.advance(
            self._state, clipped, self._noise[self._step], self.domain.schedule[self._step]
        )
        self._step += 1
        if self.render_mode is not None:
            self._seen.append(observation)
        terminated = failed or finished
        truncated = self._step == self.domain.spec.horizon and not terminated
        self._running = not (terminated or truncated)
        return np.array(observation), reward, terminated, truncated, {"failed": failed}

    def render(self) -> Any:
        """A picture [height, width, 3] of the episode so far."""
        if self.render_mode is None:
            return None
        if not self._seen:
            raise ResetNeeded("There is nothing to draw yet: call reset() first.")
        from pisrl_torch.paper.domains.scenes import frame

        return frame(self.domain.name, np.array(self._seen))

    def teacher(self, observation: ArrayLike) -> Vector:
        """The teacher's action, within the action bounds."""
        seen = _checked(observation, self.domain.spec.observation_size, "observation")
        return np.array(self._compiled.teach(seen)).clip(self._low, self._high)


def make_env(name: str, render_mode: str | None = None, **options: Any) -> EquationGymEnv:
    """The entry point of the registered environments."""
    if render_mode not in (None, "rgb_array"):
        raise PisrlError(f"{name} has no render mode {render_mode!r}. Give rgb_array, or none.")
    return EquationGymEnv(make_domain(name, **options), render_mode)


# With this, gymnasium.make builds the modes human and rgb_array_list on top of rgb_array.
make_env.metadata = METADATA  # type: ignore[attr-defined]
