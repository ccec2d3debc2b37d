"""Copies of a Gymnasium environment, stepped in NumPy behind tensors that share its memory."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

from pisrl_torch.domains.base import BatchedEnv, Spec, Transition
from pisrl_torch.engines.view import View
from pisrl_torch.errors import PisrlError
from pisrl_torch.gym_adapter.failure import Failure
from pisrl_torch.gym_adapter.spaces import flatten
from pisrl_torch.teachers.calling import Teacher
from pisrl_torch.user_code.blame import blame, defined_at

Env = gymnasium.Env[Any, Any]
SEEDS = 2**31  # many environments hand their seed to a generator that takes no more


class GymBatch(BatchedEnv):
    """Each run keeps its own environment and teacher, so no run can disturb another."""

    copies_its_inputs = True  # so the engine need not

    def __init__(
        self,
        make: Callable[[], Env],
        teacher: Any,
        failure: Failure,
        spec: Spec,
        actions: gymnasium.spaces.Box,
        device: torch.device,
    ) -> None:
        self._make, self._failure, self._spec, self._device = make, failure, spec, device
        self._teacher = Teacher(teacher, actions.shape)
        self._space = actions
        self._plain_actions = actions.dtype == np.float32 and len(actions.shape) == 1
        self._on_cpu = device.type == "cpu"
        self._flat = (spec.observation_size,)
        self._envs: dict[int, Env] = {}
        self._action_view = View()

    def reset(self, runs: Sequence[int], seeds: Sequence[int]) -> Tensor:
        self._runs, self._step = list(runs), 0
        self._live = list(range(len(runs)))
        self._own: list[Any] = [None] * len(runs)
        self._seen = np.zeros((len(runs), *self._flat), np.float32)
        self._taught = np.zeros((len(runs), self._spec.action_size), np.float32)
        self._rewards = np.zeros(len(runs))
        self._ends = np.zeros((3, len(runs)), np.bool_)  # failed, finished, truncated
        self._taught_view = torch.from_numpy(self._taught)
        self._result = Transition(*map(torch.from_numpy, (self._seen, self._rewards, *self._ends)))
        for row, (run, seed) in enumerate(zip(runs, seeds, strict=True)):
            if run not in self._envs:
                self._envs[run] = self._make()
            try:
                answer = self._envs[run].reset(seed=seed % SEEDS)
            except Exception as error:
                raise blame(error, "The environment", f"in reset() of run {run}") from error
            if not isinstance(answer, tuple) or len(answer) != 2:
                raise self._error(row, "reset", "must return (observation, info).")
            self._observe(row, answer[0], "reset")
        self._check_observations("reset")
        self._teacher.reset(runs)
        return self._result.observation.to(self._device)

    def teach(self, observation: Tensor) -> Tensor:
        if self._live:
            self._teacher.act(self._live, self._own, self._seen, self._taught, self._when)
        return self._taught_view if self._on_cpu else self._taught_view.to(self._device)

    def step(self, action: Tensor, alive: Tensor) -> Transition:
        # A copy, as an environment may keep or change the array that it is given.
        actions = self._action_view.of(action if self._on_cpu else action.cpu()).copy()
        if not self._plain_actions:
            space = self._space
            # Clipped again, since a bound may lie between two float32 values.
            actions = actions.reshape(-1, *space.shape).astype(space.dtype)
            actions = actions.clip(space.low, space.high)
        going_on = []
        for row in self._live:
            try:
                answer = self._envs[self._runs[row]].step(actions[row, ...])
            except Exception as error:
                raise blame(error, "The environment", self._when(row)) from error
            if self._take(row, answer):
                going_on.append(row)
        self._check_observations("step")
        self._live = going_on
        self._step += 1
        if self._on_cpu:
            return self._result
        return Transition(*(part.to(self._device) for part in self._result if part is not None))

    def close(self) -> None:
        while self._envs:
            self._envs.popitem()[1].close()

    def _take(self, row: int, answer: Any) -> bool:
        """Note what a step returned, and tell whether the episode goes on."""
        try:
            observation, reward, terminated, truncated, info = answer
            reward = reward.item() if type(reward) is np.ndarray else float(reward)
        except (TypeError, ValueError) as error:
            expected = "must return (observation, one reward, terminated, truncated, info)."
            raise self._error(row, "step", expected) from error
        if not math.isfinite(reward):
            raise self._error(row, "step", f"gave the reward {reward}. Keep rewards finite.")
        self._rewards[row] = reward
        self._observe(row, observation, "step")
        try:
            failed = self._failure(observation, reward, terminated, info)
        except Exception as error:
            raise blame(error, "The test for failure", self._when(row)) from error
        if not self._step and (key := self._failure.info_key) is not None and key not in info:
            raise PisrlError(
                f"domain.failure_info={key}: a step's info has no such key, only {list(info)}. "
                "Check the name. If the key is there only at times, give a function as "
                "domain.failure."
            )
        if failed or terminated or truncated:
            self._ends[:, row] = failed, terminated and not failed, truncated
            return False
        return True

    def _observe(self, row: int, observation: Any, method: str) -> None:
        self._own[row] = observation
        try:
            if type(observation) is not np.ndarray or observation.shape != self._flat:
                observation = flatten(observation).reshape(self._flat)
            self._seen[row] = observation
        except (TypeError, ValueError) as error:
            space = self._envs[self._runs[row]].observation_space
            misfit = f"gave the observation {self._own[row]!r:.120}, which does not fit {space}."
            raise self._error(row, method, misfit) from error

    def _check_observations(self, method: str) -> None:
        if not math.isfinite(sum(self._seen.ravel().tolist())):
            row, column = np.argwhere(~np.isfinite(self._seen))[0]
            raise self._error(
                row,
                method,
                f"gave {self._seen[row, column]} as observation {column}. Observations must not be "
                "NaN or infinite: end the episode before the system diverges.",
            )

    def _when(self, row: int) -> str:
        return f"at step {self._step} of run {self._runs[row]}"

    def _error(self, row: int, method: str, what: str) -> PisrlError:
        where = defined_at(getattr(self._envs[self._runs[row]].unwrapped, method))
        return PisrlError(f"The environment's {method}() {self._when(row)} {what}{where}")
