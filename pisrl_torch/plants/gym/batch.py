"""Copies of a Gymnasium environment, stepped in NumPy behind tensors that share its memory."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pisrl_torch.core.user_code.blame import blame, defined_at
from pisrl_torch.core.view import View
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import BatchedEnv, Notes, Spec, Transition
from pisrl_torch.plants.gym.endings import Failure, TimeLimit
from pisrl_torch.plants.gym.observed import Observed
from pisrl_torch.plants.gym.seeds import Seeding, global_generator, use_global_generator
from pisrl_torch.plants.gym.spaces import flatten, unflatten
from pisrl_torch.plants.gym.wrappers import (
    Env,
    Watch,
    five_values,
    pass_costs_through_time_limit,
    refuse_one_for_all,
)
from pisrl_torch.plants.teachers.calling import Teacher
from pisrl_torch.plants.teachers.checks import Repetition
from pisrl_torch.plants.teachers.gains import TunedTeacher

SCALARS = (float, int, np.generic)


@dataclass(frozen=True)
class Plant:
    """What is known about an environment, and shared by all copies of it."""

    spec: Spec
    actions: gymnasium.spaces.Box
    observed: Observed
    failure: Failure
    time_limit: TimeLimit
    seeding: Seeding
    notes: Notes
    repetition: Repetition
    ignores_truncation: bool = False
    make_tuned: Callable[[], TunedTeacher] | None = None  # a teacher whose gains can be set


def _flag(value: Any) -> bool:
    return bool(value if isinstance(value, SCALARS) else flatten(value).item())


class GymBatch(BatchedEnv):
    """Each run keeps its own environment and teacher, so no run can disturb another."""

    copies_its_inputs = True  # so the engine need not

    def __init__(
        self, make: Callable[[], Env], teacher: Teacher, plant: Plant, device: torch.device
    ) -> None:
        self._make, self._teacher, self._plant, self._device = make, teacher, plant, device
        self._spec, self._failure, self._observed = plant.spec, plant.failure, plant.observed
        self._space = plant.actions
        self._plain_actions = self._space.dtype == np.float32 and len(self._space.shape) == 1
        self._on_cpu = device.type == "cpu"
        self._flat = (plant.observed.own_size,)
        self._envs: dict[int, Env] = {}
        self.tuned: dict[int, TunedTeacher] = {}  # by run
        self._watch: Watch | None = None
        self._action_view = View()

    def reset(self, runs: Sequence[int], seeds: Sequence[int]) -> Tensor:
        self._runs, self._step = list(runs), 0
        self._live = list(range(len(runs)))
        self._own: list[Any] = [None] * len(runs)
        self._infos: list[Any] = [None] * len(runs)
        self._seen = np.zeros((len(runs), self._spec.observation_size), np.float32)
        self._seen_own = self._seen[:, : self._flat[0]]
        self._taught = np.zeros((len(runs), self._spec.action_size), np.float32)
        self._rewards = np.zeros(len(runs))
        self._ends = np.zeros((3, len(runs)), np.bool_)  # failed, finished, truncated
        self._taught_view = torch.from_numpy(self._taught)
        self._result = Transition(*map(torch.from_numpy, (self._seen, self._rewards, *self._ends)))
        self._playing = self._environments(runs)
        seeding = self._plant.seeding
        self._generators = [seeding.generator(row) for row in self._live]
        for row, (env, seed) in enumerate(zip(self._playing, seeds, strict=True)):
            observation, self._infos[row] = seeding.reset(env, seed, row, runs[row])
            self._observe(row, observation, "reset")
        self._check_observations("reset")
        self._teacher.reset(runs, self._playing)
        self._plant.repetition.begin()
        return self._result.observation.to(self._device)

    def teach(self, observation: Tensor) -> Tensor:
        if not self._plant.repetition.done and self._live[:1] == [0]:
            self._plant.repetition.add(
                self._own[0], self._seen[0], self._infos[0], self._rewards[0]
            )
        return self._ask_teacher(self._seen, self._own, self._infos)

    def teach_from(self, readings: Tensor, commanded: Tensor | None) -> Tensor:
        if commanded is not None:
            self._teacher.note_applied(commanded.float().cpu().numpy())
        seen = readings.float().cpu().numpy()
        return self._ask_teacher(seen, *self._as_read(seen))

    def tuned_teacher(self, row: int) -> Callable[..., Any]:
        """A second teacher for this row's episode, as a function of gains and the last action.

        It sees what the teacher was last shown.
        """
        assert self._plant.make_tuned is not None
        if (run := self._runs[row]) not in self.tuned:
            self.tuned[run] = self._plant.make_tuned()
        teacher = self.tuned[run]
        teacher.reset([0], [self._playing[row]])

        def ask(gains: Any, applied: Any) -> Any:
            return teacher.ask(gains, applied, *(it[row] for it in (*self._shown, self._rewards)))

        return ask

    def _ask_teacher(self, seen: NDArray[np.float32], own: list[Any], infos: list[Any]) -> Tensor:
        self._shown = own, seen, infos
        if live := self._live:
            self._teacher.act(live, own, seen, self._taught, self._when, infos, self._rewards)
        return self._taught_view if self._on_cpu else self._taught_view.to(self._device)

    def step(self, action: Tensor, alive: Tensor) -> Transition:
        # A copy, as an environment may keep or change the array that it is given.
        actions = self._action_view.of(action if self._on_cpu else action.cpu()).copy()
        self._teacher.note_applied(actions)
        if not (repetition := self._plant.repetition).done:
            repetition.applied = actions[:1].copy()
        if not self._plain_actions:
            space = self._space
            # Clipped again, since a bound may lie between two float32 values.
            actions = actions.reshape(-1, *space.shape).astype(space.dtype)
            actions = actions.clip(space.low, space.high)
        going_on, users_generator = [], global_generator()
        try:
            for row in self._live:
                use_global_generator(self._generators[row])
                try:
                    answer = self._playing[row].step(actions[row, ...])
                except Exception as error:
                    raise blame(error, "The environment", self._when(row)) from error
                if self._take(row, answer):
                    going_on.append(row)
        finally:
            use_global_generator(users_generator)
        self._check_observations("step")
        self._live = going_on
        self._step += 1
        if self._watch is not None and (self._step > 1 or not going_on):
            self._plant.notes.add(*self._watch.notes())
            self._watch = None
        if not repetition.done and (not going_on or self._step == self._spec.horizon):
            self._plant.notes.add(repetition.judge(self._playing[0], self._spec.action_size))
        if self._on_cpu:
            return self._result
        return Transition(*(part.to(self._device) for part in self._result if part is not None))

    def close(self) -> None:
        while self._envs:
            self._envs.popitem()[1].close()

    def _as_read(self, seen: NDArray[np.float32]) -> tuple[list[Any], list[Any]]:
        """Each row's observation and info, holding the values of `seen` [batch, observation]."""
        own, infos = list(self._own), list(self._infos)
        for row in self._live:
            if np.array_equal(seen[row], self._seen[row]):
                continue
            own[row], at = unflatten(seen[row], own[row]), self._flat[0]
            for key, size, _ in self._observed.info:
                if key in infos[row]:
                    infos[row] = {**infos[row], key: unflatten(seen[row, at:], infos[row][key])}
                at += size
        return own, infos

    def _environments(self, runs: Sequence[int]) -> list[Env]:
        new = [run for run in runs if run not in self._envs]
        for run in new:
            self._envs[run] = pass_costs_through_time_limit(self._make())
        envs = [self._envs[run] for run in runs]
        if new:
            refuse_one_for_all(envs)
            self._plant.notes.add(self._plant.seeding.judge_copy(self._envs[new[0]]))
            self._watch = Watch(envs)
        return envs

    def _take(self, row: int, answer: Any) -> bool:
        """Note what a step returned, and tell whether the episode goes on."""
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
        if self._plant.ignores_truncation:
            truncated = False
        ends = terminated or truncated or steps == self._spec.horizon
        if ends and self._plant.time_limit.is_reached(steps, terminated, info):
            terminated, truncated = False, True
        try:
            failed = self._failure(observation, reward, terminated, info)
        except Exception as error:
            raise blame(error, "The test for failure", self._when(row)) from error
        if self._spec.limits and not failed:
            failed = self._observed.crosses_a_limit(self._seen[row])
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
            self._plant.notes.add(
                "The environment reports a cost, which is not counted. To count any cost as a "
                "failure, give domain.failure_info=cost; for a level, domain.limits.cost=[null,1]."
            )

    def _observe(self, row: int, observation: Any, method: str) -> None:
        self._own[row] = observation
        try:
            if type(observation) is not np.ndarray or observation.shape != self._flat:
                observation = flatten(observation).reshape(self._flat)
            self._seen_own[row] = observation
        except (TypeError, ValueError) as error:
            space = self._envs[self._runs[row]].observation_space
            misfit = f"gave the observation {self._own[row]!r:.120}, which does not fit {space}."
            raise self._error(row, method, misfit) from error
        if self._observed.info:
            try:
                self._observed.append_info(self._seen[row], self._infos[row], method == "reset")
            except PisrlError as error:
                raise self._error(row, method, str(error)) from error

    def _check_observations(self, method: str) -> None:
        if not math.isfinite(sum(self._seen.ravel().tolist())):
            row, column = np.argwhere(~np.isfinite(self._seen))[0]
            name = f" ({names[column]})" if (names := self._spec.observation_names) else ""
            raise self._error(
                row,
                method,
                f"gave {self._seen[row, column]} as observation {column}{name}. Observations must "
                "not be NaN or infinite: end the episode before the system diverges.",
            )

    def _when(self, row: int) -> str:
        return f"at step {self._step} of run {self._runs[row]}"

    def _error(self, row: int, method: str, what: str) -> PisrlError:
        where = defined_at(getattr(self._envs[self._runs[row]].unwrapped, method))
        return PisrlError(f"The environment's {method}() {self._when(row)} {what}{where}")
