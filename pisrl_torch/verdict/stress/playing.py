"""Plays the teacher and a policy under one condition, each as it would be deployed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from pisrl_torch.core.user_code.blame import blame
from pisrl_torch.engines.retuning import RetuningStepper, code_of
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import BatchedEnv, Domain
from pisrl_torch.plants.equations import EquationDomain
from pisrl_torch.plants.gym.wrappers import OnlyOneSystem
from pisrl_torch.policy.definition import Policy
from pisrl_torch.policy.plan import Plan
from pisrl_torch.policy.watch import Reason
from pisrl_torch.verdict.statistics import Floats
from pisrl_torch.verdict.stress.compiled_rows import CompiledRows
from pisrl_torch.verdict.stress.conditions import UNCHANGED, Condition, Faults, Scenario
from pisrl_torch.verdict.stress.holding import Holding

CPU = torch.device("cpu")
BATCH = 16  # episodes at once
EQUATIONS_BATCH = 64  # a row costs far less than an environment of its own
NO_ALARMS = {Reason.NONE, Reason.RETURNING}


@dataclass(frozen=True)
class Rollout:
    """One episode."""

    rewards: np.ndarray  # [steps]
    actions: np.ndarray  # [steps, action], as commanded
    observations: np.ndarray  # [steps, observation], true, if they were kept
    handed_over: np.ndarray  # [steps] bool: the trust was below a half
    alarms: frozenset[str]  # the guard's reasons
    failed: bool
    error: str | None  # what stopped the simulation; that counts as a failure

    def __len__(self) -> int:
        return len(self.rewards)


class Pair(NamedTuple):
    teacher: Rollout
    policy: Rollout


class Turn(NamedTuple):
    scenario: Scenario
    by_policy: bool


MakeInjector = Callable[[Sequence[Turn]], Faults | Holding]  # for a batch of turns


class Testbed:
    """A domain and a policy, ready for one condition after another."""

    def __init__(self, domain: Domain, policy: Policy, progress: Callable[[int], object]) -> None:
        """`progress` is called with the number of episodes that have just ended."""
        self._domain, self._spec, self._plan = domain, domain.spec, Plan(policy)
        self._progress = progress
        self._width = EQUATIONS_BATCH if isinstance(domain, EquationDomain) else BATCH
        self._steppers: list[RetuningStepper] = []
        self._env: BatchedEnv | None = None

    def play(
        self, condition: Condition, scenarios: Sequence[Scenario], spreads: Floats
    ) -> list[Pair]:
        # In ABBA order, so that on a single system a drift favours neither.
        turns = [
            Turn(scenario, by_policy)
            for number, scenario in enumerate(scenarios)
            for by_policy in (False, True)[:: -1 if number % 2 else 1]
        ]

        def faults(batch: Sequence[Turn]) -> Faults:
            return Faults(condition, self._spec, [turn.scenario for turn in batch], spreads)

        usual = condition is UNCHANGED
        played = dict(zip(turns, self.play_turns(turns, faults, usual, strict=usual), strict=True))
        return [Pair(played[Turn(it, False)], played[Turn(it, True)]) for it in scenarios]

    def play_turns(
        self, turns: Sequence[Turn], make_injector: MakeInjector, keep: bool, strict: bool = False
    ) -> list[Rollout]:
        """`keep` keeps the observations. If `strict`, an error is raised and not counted."""
        played: list[Rollout] = []
        width = self._width
        while batch := turns[len(played) : len(played) + width]:
            try:
                played += self._episodes(batch, make_injector(batch), keep, strict)
            except _BatchFailed:
                width = 1
            except OnlyOneSystem:
                if width == 1:
                    raise
                width = self._width = 1
            else:
                self._progress(len(batch))
        return played

    def use(self, policy: Policy) -> None:
        self._plan = Plan(policy)

    def close(self) -> None:
        env, self._env = self._env, None
        if env is not None:
            env.close()

    @torch.no_grad()
    def _episodes(
        self, turns: Sequence[Turn], faults: Faults | Holding, keep: bool, strict: bool
    ) -> list[Rollout]:
        spec, count = self._spec, len(turns)
        env = self._env = self._env or self._make_env()
        first = env.reset(list(range(count)), [turn.scenario.seed for turn in turns])
        steppers = self._begin(env, [row for row, turn in enumerate(turns) if turn.by_policy])
        true = _array("reset()", first, count, spec.observation_size)
        kept = spec.observation_size if keep else 0
        observations = np.zeros((spec.horizon, count, kept), np.float32)
        actions = np.zeros((spec.horizon, count, spec.action_size), np.float32)
        rewards, lengths = np.zeros((spec.horizon, count)), np.zeros(count, np.int64)
        alive, failed = np.ones(count, np.bool_), np.zeros(count, np.bool_)
        low, high, error = np.array(spec.action_low), np.array(spec.action_high), None
        reasons: list[set[Reason]] = [set() for _ in turns]
        for step in range(spec.horizon):
            observations[step] = true[:, :kept]
            readings, sensed = faults.read(step, true)
            try:
                last = torch.tensor(actions[step - 1]) if step else None
                answer = env.teach_from(torch.tensor(readings), last)
                teacher_action = _array("teach()", answer, count, spec.action_size, alive=alive)
            except Exception as cause:
                error = self._simulator_error(cause, strict, count, step)
                break
            actions[step], forced = teacher_action.clip(low, high), faults.hands_over(step)
            for row, stepper in steppers.items():
                if alive[row]:
                    actions[step, row] = stepper.act(sensed[row], teacher_action[row], forced[row])
                    reasons[row].add(stepper.reason)
            try:
                applied = torch.from_numpy(faults.actuate(actions[step]))
                seen, reward, *flags = env.step(applied, torch.tensor(alive))
                true = _array("step()", seen, count, spec.observation_size, alive=alive)
                rewards[step] = _array("step()'s reward", reward, count, alive=alive)
            except Exception as cause:
                error = self._simulator_error(cause, strict, count, step)
                break
            ends = np.array([flag.numpy() & alive for flag in flags if flag is not None])
            lengths += alive
            failed, alive = failed | ends[0], alive & ~ends.any(axis=0)
            if not alive.any():
                break
        played = []
        for row, steps in enumerate(lengths.tolist()):
            handed_over = np.ones(steps, np.bool_)
            alarms = frozenset(reason.word for reason in reasons[row] - NO_ALARMS)
            if row in steppers:
                episode = steppers[row].end(true[row], bool(failed[row]), False)
                handed_over = episode.trust.numpy()[:steps] < 0.5
            columns = (it[:steps, row].copy() for it in (rewards, actions, observations))
            ending = handed_over, alarms, bool(failed[row] or error), error
            played.append(Rollout(*columns, *ending))  # type: ignore[arg-type, call-arg]
        return played

    def _make_env(self) -> BatchedEnv:
        domain = self._domain
        return CompiledRows(domain) if type(domain) is EquationDomain else domain.make_env(CPU)

    def _begin(self, env: BatchedEnv, rows: Sequence[int]) -> dict[int, RetuningStepper]:
        self._steppers += [RetuningStepper(self._spec) for _ in rows[len(self._steppers) :]]
        steppers = dict(zip(rows, self._steppers, strict=False))
        for row, stepper in steppers.items():
            stepper.begin(self._plan, code=code_of(env, row, self._plan))
        return steppers

    def _simulator_error(self, cause: Exception, strict: bool, count: int, step: int) -> str:
        """A stress may drive a simulator to an error. That costs one episode, not the table."""
        error = cause
        if not isinstance(cause, PisrlError):
            error = blame(cause, "The domain", f"at step {step}")
        if strict:
            raise error
        self.close()
        if count > 1:
            raise _BatchFailed
        return str(error)


class _BatchFailed(Exception):
    """An episode of a batch raised an error. They are played again singly to find which."""


def _array(what: str, value: object, *shape: int, alive: np.ndarray | None = None) -> np.ndarray:
    if not isinstance(value, torch.Tensor) or value.shape != shape:
        raise PisrlError(f"The environment's {what} must give a tensor of shape {shape}.")
    array = value.detach().numpy()
    if not np.isfinite(array if alive is None else array[alive]).all():
        raise PisrlError(f"The environment's {what} gave a value that is NaN or infinite.")
    return array
