"""An FMU as a Gymnasium environment."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from pisrl_torch.control.pid import SETPOINT
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import Notes
from pisrl_torch.plants.fmu.instance import FmuFault, Instance
from pisrl_torch.plants.fmu.scenario import Scenario, drawn
from pisrl_torch.plants.gym.endings import Failure
from pisrl_torch.plants.gym.spaces import FLOAT32_MAX

Array = NDArray[np.float32]
RewardFunction = Callable[[Mapping[str, float]], float]
FAILED = "step failed"  # the key of info


class _Values(dict[str, float]):
    """A step's values by name. Any other variable is read from the FMU when it is asked for."""

    def __init__(self, known: Mapping[str, float], read: Callable[[str], float]) -> None:
        super().__init__(known)
        self._read = read

    def __missing__(self, name: str) -> float:
        return self._read(name)


class FmuEnv(gymnasium.Env[Array, Array]):
    """It has no time limit of its own: `FmuDomain` adds that."""

    def __init__(
        self, scenario: Scenario, reward: RewardFunction | None, failure: Failure, notes: Notes
    ) -> None:
        self._scenario, self._reward, self._failure, self._notes = scenario, reward, failure, notes
        self.dt, self.max_steps = scenario.dt, scenario.max_steps
        self._names = scenario.observation_names
        low, high = np.array(list(scenario.actions.values()), np.float32).T
        self.action_space = gymnasium.spaces.Box(low, high)
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (len(self._names),))
        self._instance: Instance | None = None
        notes.add(scenario.stepping.note)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, Any]:
        super().reset(seed=seed)
        self.close()
        scenario, self._steps, self._worst_reward = self._scenario, 0, math.inf
        setpoints = drawn(scenario.track, self.np_random)
        self._values = {SETPOINT.format(name): it for name, it in setpoints.items()}
        given = drawn(scenario.parameters | scenario.disturbances, self.np_random)
        timing = scenario.stepping, self.max_steps, scenario.timeout
        self._instance = Instance(scenario.archive, scenario.first_actions | given, *timing)
        try:
            self._store(self._instance.read(scenario.outputs))
        except FmuFault as fault:
            raise PisrlError(
                f"{scenario.archive.name} gave no first observation: {fault}. Check its start "
                "values, or leave that variable out of domain.observations."
            ) from fault
        return self._observation(), self._values | {FAILED: False}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        assert self._instance is not None, "reset() comes first"
        scenario, every = self._scenario, self._scenario.disturbance_steps
        # Clipped again, since a bound may lie between two float32 values.
        inputs = {
            variable: min(max(value, low), high)
            for (variable, (low, high)), value in zip(
                scenario.actions.items(), action.tolist(), strict=True
            )
        }
        self._values |= {variable.name: value for variable, value in inputs.items()}
        if every and self._steps and self._steps % every == 0:
            inputs |= drawn(scenario.disturbances, self.np_random)
        self._steps += 1
        try:
            values, ended = self._instance.step(inputs, scenario.outputs)
            self._store(values)
            ended = ended and self._steps < self.max_steps
            reward, failed = self._reward_and_failure(ended)
        except FmuFault as fault:
            opening = f"{scenario.archive.name} failed a step"
            if not any(note.startswith(opening) for note in self._notes):
                self._notes.add(
                    f"{opening}, first at step {self._steps} of an episode: {fault}. Each such "
                    "step is a failure. If the model is at fault and not the control, try a "
                    "smaller domain.step_size, narrower ranges, or another solver."
                )
            # A reward function cannot read the FMU now, so the episode's worst reward is used.
            worst = self._worst_reward if math.isfinite(self._worst_reward) else 0.0
            reward, ended, failed = worst if self._reward else self._tracking_reward(), False, True
        if (failed or ended) and self._reward is None:
            # Every step costs, so the skipped ones are charged too. Otherwise failing would pay.
            reward = min(reward, -1.0 * failed) * max(self.max_steps - self._steps + 1, 1)
        return self._observation(), reward, ended, False, self._values | {FAILED: failed}

    def close(self) -> None:
        if self._instance is not None:
            self._instance.close()
        self._instance = None

    def _store(self, values: list[float]) -> None:
        names = (variable.name for variable in self._scenario.outputs)
        named = dict(zip(names, values, strict=True))
        for name, value in named.items():
            if not abs(value) <= FLOAT32_MAX:
                raise FmuFault(f"{name} is {value}")
        self._values |= named

    def _observation(self) -> Array:
        return np.array([self._values[name] for name in self._names], np.float32)

    def _reward_and_failure(self, ended: bool) -> tuple[float, bool]:
        """The reward, and whether the step failed."""
        values = _Values(self._values, self._look_up)
        reward = self._tracking_reward() if self._reward is None else self._reward(values)
        if not isinstance(reward, Real | np.ndarray):
            raise PisrlError(f"domain.reward gave {reward!r:.60}. It must give one number.")
        self._worst_reward = min(reward, self._worst_reward)
        crossed = any(
            (low is not None and values[name] < low) or (high is not None and values[name] > high)
            for name, (low, high) in self._scenario.limits.items()
        )
        return reward, crossed or self._failure(self._observation(), reward, ended, values)

    def _tracking_reward(self) -> float:
        """Minus the mean error, each as a share of its set-point's range."""
        errors = []
        for name, wanted in self._scenario.track.items():
            low, high = wanted if isinstance(wanted, tuple) else (wanted, wanted)
            error = self._values[name] - self._values[SETPOINT.format(name)]
            errors.append(abs(error) / (high - low or abs(high) or 1.0))
        return -sum(errors) / len(errors)

    def _look_up(self, name: str) -> float:
        assert self._instance is not None
        variable = self._scenario.archive.variables.readable(name, f"values[{name!r}]")
        return self._instance.read([variable])[0]
