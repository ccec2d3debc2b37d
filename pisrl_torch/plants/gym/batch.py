"""Copies of a Gymnasium environment, stepped in NumPy behind tensors that share its memory."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pisrl_torch.core.user_code.blame import blame, defined_at
from pisrl_torch.core.view import View
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import BatchedEnv, Transition
from pisrl_torch.plants.gym.seeds import global_generator, use_global_generator
from pisrl_torch.plants.gym.spaces import flatten, unflatten
from pisrl_torch.plants.gym.wrappers import (
    Env,
    StateWatch,
    five_values,
    pass_costs_through_time_limit,
    refuse_shared_environment,
)
from pisrl_torch.plants.teachers.gains import TunedTeacher

if TYPE_CHECKING:
    from pisrl_torch.plants.gym.domain import GymDomain

SCALARS = (float, int, np.generic)


def _flag(value: Any) -> bool:
    return bool(value if isinstance(value, SCALARS) else flatten(value).item())


class GymBatch(BatchedEnv):
    """Each run keeps its own environment and teacher, so no run can disturb another."""

    copies_its_inputs = True  # so the engine need not copy them

    def __init__(self, domain: "GymDomain", make: Callable[[], Env], device: torch.device) -> None:
        self._domain, self._make, self._device = domain, make, device
        self._spec, self._failure, self._observed = domain.spec, domain.failure, domain.observed
        self.teacher = domain.make_teacher()
        self.tuned: dict[int, TunedTeacher] = {}  # by run
        self._on_cpu = device.type == "cpu"
        self._flat = (domain.observed.own_size,)
        self._envs: dict[int, Env] = {}  # by run
        self._watch: StateWatch | None = None
        self._action_view = View()

    def reset(self, runs: Sequence[int], seeds: Sequence[int]) -> Tensor:
        self._runs, self._step = list(runs), 0
        self._active = list(range(len(runs)))
        self._raw: list[Any] = [None] * len(runs)
        self._infos: list[Any] = [None] * len(runs)
        self._observations = np.zeros((len(runs), self._spec.observation_size), np.float32)
        self._own_part = self._observations[:, : self._flat[0]]
        self._teacher_actions = np.zeros((len(runs), self._spec.action_size), np.float32)
        self._rewards = np.zeros(len(runs))
        self._ends = np.zeros((3, len(runs)), np.bool_)  # failed, finished, truncated
        self._teacher_tensor = torch.from_numpy(self._teacher_actions)
        self._result = Transition(
            *map(torch.from_numpy, (self._observations, self._rewards, *self._ends))
        )
        new = [run for run in runs if run not in self._envs]
        self._envs |= {run: pass_costs_through_time_limit(self._make()) for run in new}
        self._batch_envs = [self._envs[run] for run in runs]
        if new:
            refuse_shared_environment(self._batch_envs)
            self._domain.notes.add(self._domain.seeding.check_copy(self._envs[new[0]]))
            self._watch = StateWatch(self._batch_envs)
        seeding = self._domain.seeding
        self._generators = [seeding.generator(row) for row in self._active]
        for row, (env, seed) in enumerate(zip(self._batch_envs, seeds, strict=True)):
            observation, self._infos[row] = seeding.reset(env, seed, row, runs[row])
            self._observe(row, observation, "reset")
        self._check_observations("reset")
        self.teacher.reset(runs, self._batch_envs)
        self._domain.repeatability.begin()
        return self._result.observation.to(self._device)

    def teach(self, observation: Tensor) -> Tensor:
        if not (check := self._domain.repeatability).done and self._active[:1] == [0]:
            check.add(self._raw[0], self._observations[0], self._infos[0], self._rewards[0])
        return self._ask_teacher(self._observations, self._raw, self._infos)

    def teach_from(self, readings: Tensor, commanded: Tensor | None) -> Tensor:
        if commanded is not None:
            self.teacher.note_applied(commanded.float().cpu().numpy())
        seen, raw, infos = readings.float().cpu().numpy(), list(self._raw), list(self._infos)
        for row in self._active:  # put the readings into the environment's own form
            if np.array_equal(seen[row], self._observations[row]):
                continue
            raw[row], at = unflatten(seen[row], raw[row]), self._flat[0]
            for key, size, _ in self._observed.info:
                if key in infos[row]:
                    infos[row] = {**infos[row], key: unflatten(seen[row, at:], infos[row][key])}
                at += size
        return self._ask_teacher(seen, raw, infos)

    def tuned_teacher(self, row: int) -> Callable[..., Any]:
        """A second teacher for this row's episode, as a function of gains and the last action.

        It gets the observation that the teacher got last.
        """
        if (run := self._runs[row]) not in self.tuned:
            self.tuned[run] = self._domain.make_teacher(TunedTeacher)
        teacher = self.tuned[run]
        teacher.reset([0], [self._batch_envs[row]])

        def ask(gains: Any, applied: Any) -> Any:
            return teacher.ask(gains, applied, *(it[row] for it in (*self._shown, self._rewards)))

        return ask

    def _ask_teacher(self, seen: NDArray[np.float32], own: list[Any], infos: list[Any]) -> Tensor:
        self._shown = own, seen, infos
        if live := self._active:
            self.teacher.act(
                live, own, seen, self._teacher_actions, self._where, infos, self._rewards
            )
        return self._teacher_tensor if self._on_cpu else self._teacher_tensor.to(self._device)

    def step(self, action: Tensor, alive: Tensor) -> Transition:
        # A copy, as an environment may keep or change the array that it is given.
        actions = self._action_view.of(action if self._on_cpu else action.cpu()).copy()
        self.teacher.note_applied(actions)
        if not (repeatability := self._domain.repeatability).done:
            repeatability.applied = actions[:1].copy()
        if (space := self._domain.action_space).dtype != np.float32 or len(space.shape) != 1:
            # Clipped again, since a bound may lie between two float32 values.
            actions = actions.reshape(-1, *space.shape).astype(space.dtype)
            actions = actions.clip(space.low, space.high)
        still_active, users_generator = [], global_generator()
        try:
            for row in self._active:
                use_global_generator(self._generators[row])
                try:
                    answer = self._batch_envs[row].step(actions[row, ...])
                except Exception as error:
                    raise blame(error, "The environment", self._where(row)) from error
                if self._record_step(row, answer):
                    still_active.append(row)
        finally:
            use_global_generator(users_generator)
        self._check_observations("step")
        self._active = still_active
        self._step += 1
        if self._watch is not None and (self._step > 1 or not still_active):
            self._domain.notes.add(*self._watch.notes())
            self._watch = None
        if not repeatability.done and (not still_active or self._step == self._spec.horizon):
            self._domain.notes.add(
                repeatability.finish(self._batch_envs[0], self._spec.action_size)
            )
        if self._on_cpu:
            return self._result
        return Transition(*(part.to(self._device) for part in self._result if part is not None))

    def close(self) -> None:
        while self._envs:
            self._envs.popitem()[1].close()

    def _record_step(self, row: int, answer: Any) -> bool:
        """Store what `step` returned. True if the episode goes on."""
        try:
            observation, reward, terminated, truncated, info = five_values(answer)
            reward = float(reward if isinstance(reward, SCALARS) else flatten(reward).item())
            if type(terminated) is not bool or type(truncated) is not bool:
                terminated, truncated = _flag(terminated), _flag(truncated)
        except (TypeError, ValueError) as error:
            expected = (
                "must return (observation, reward, terminated, truncated, info), with one value "
                "as the reward and as each flag. A cost may follow the reward."
            )
            raise self._error(row, "step", expected) from error
        if not math.isfinite(reward):
            raise self._error(row, "step", f"gave the reward {reward}. Keep rewards finite.")
        self._rewards[row], self._infos[row] = reward, info
        self._observe(row, observation, "step")
        steps = self._step + 1
        truncated = truncated and not self._domain.lengthened
        ends = terminated or truncated or steps == self._spec.horizon
        if ends and self._domain.time_limit.is_reached(steps, terminated, info):
            terminated, truncated = False, True
        try:
            failed = self._failure(observation, reward, terminated, info)
        except Exception as error:
            raise blame(error, "The test for failure", self._where(row)) from error
        if self._spec.limits and not failed:
            failed = self._observed.crosses_a_limit(self._observations[row])
        if steps == 1:
            self._check_first_info(info)
        if failed or terminated or truncated:
            self._ends[:, row] = failed, terminated and not failed, truncated
            return False
        return True

    def _check_first_info(self, info: Any) -> None:
        if (key := self._failure.info_key) is not None and key not in info:
            raise PisrlError(
                f"domain.failure_info={key}: a step's info has no such key, only {list(info)}. "
                "Check the name. If the key is there only at times, give a function as "
                "domain.failure."
            )
        has_cost = isinstance(info, Mapping) and "cost" in info
        if has_cost and self._failure.by_default and not self._spec.limits:
            self._domain.notes.add(
                "The environment reports a cost, which is not counted. To count any cost as a "
                "failure, give domain.failure_info=cost; for a level, domain.limits.cost=[null,1]."
            )

    def _observe(self, row: int, observation: Any, method: str) -> None:
        self._raw[row] = observation
        try:
            if type(observation) is not np.ndarray or observation.shape != self._flat:
                observation = flatten(observation).reshape(self._flat)
            self._own_part[row] = observation
        except (TypeError, ValueError) as error:
            space = self._batch_envs[row].observation_space
            misfit = f"gave the observation {self._raw[row]!r:.120}, which does not fit {space}."
            raise self._error(row, method, misfit) from error
        if self._observed.info:
            try:
                self._observed.append_info(
                    self._observations[row], self._infos[row], method == "reset"
                )
            except PisrlError as error:
                raise self._error(row, method, str(error)) from error

    def _check_observations(self, method: str) -> None:
        if not math.isfinite(sum(self._observations.ravel().tolist())):
            row, column = np.argwhere(~np.isfinite(self._observations))[0]
            name = f" ({names[column]})" if (names := self._spec.observation_names) else ""
            raise self._error(
                row,
                method,
                f"gave {self._observations[row, column]} as observation {column}{name}. "
                "Observations must be finite: end the episode before the system diverges.",
            )

    def _where(self, row: int) -> str:
        return f"at step {self._step} of run {self._runs[row]}"

    def _error(self, row: int, method: str, what: str) -> PisrlError:
        where = defined_at(getattr(self._batch_envs[row].unwrapped, method))
        return PisrlError(f"The environment's {method}() {self._where(row)} {what}{where}")
