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
class Played:
    """One episode."""

    rewards: np.ndarray  # [steps]
    actions: np.ndarray  # [steps, action], as commanded
    observations: np.ndarray  # [steps, observation], true, if they were kept
    handed_over: np.ndarray  # [steps] bool: the teacher had the greater say
    alarms: frozenset[str]  # the guard's reasons
    failed: bool
    finished: bool
    error: str | None  # what stopped the simulation; that counts as a failure

    def __len__(self) -> int:
        return len(self.rewards)


class Pair(NamedTuple):
    teacher: Played
    policy: Played


class Turn(NamedTuple):
    scenario: Scenario
    by_policy: bool


Interpose = Callable[[Sequence[Turn]], Faults | Holding]  # for a batch of turns


class Bench:
    """A domain and a policy, ready for one condition after another."""

    def __init__(self, domain: Domain, policy: Policy, told: Callable[[int], object]) -> None:
        """`told` hears how many episodes have just ended."""
        self._domain, self._spec, self._plan, self._told = domain, domain.spec, Plan(policy), told
        self._width = EQUATIONS_BATCH if isinstance(domain, EquationDomain) else BATCH
        self._steppers: list[RetuningStepper] = []
        self._env: BatchedEnv | None = None

    def play(
        self, condition: Condition, scenarios: Sequence[Scenario], spreads: Floats
    ) -> list[Pair]:
        # There and back, so that on a single system a drift favours neither.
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
        self, turns: Sequence[Turn], interpose: Interpose, keep: bool, strict: bool = False
    ) -> list[Played]:
        """`keep` keeps the observations. If `strict`, an error is raised and not counted."""
        played: list[Played] = []
        width = self._width
        while batch := turns[len(played) : len(played) + width]:
            try:
                played += self._episodes(batch, interpose(batch), keep, strict)
            except _OneOfThemBroke:
                width = 1
            except OnlyOneSystem:
                if width == 1:
                    raise
                width = self._width = 1
            else:
                self._told(len(batch))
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
    ) -> list[Played]:
        spec, count = self._spec, len(turns)
        env = self._env = self._env or self._make_env()
        first = env.reset(list(range(count)), [turn.scenario.seed for turn in turns])
        steppers = self._begin(env, [row for row, turn in enumerate(turns) if turn.by_policy])
        true = _array("reset()", first, count, spec.observation_size)
        kept = spec.observation_size if keep else 0
        observations = np.zeros((spec.horizon, count, kept), np.float32)
        actions = np.zeros((spec.horizon, count, spec.action_size), np.float32)
        rewards, lengths = np.zeros((spec.horizon, count)), np.zeros(count, np.int64)
        alive, (failed, finished) = np.ones(count, np.bool_), np.zeros((2, count), np.bool_)
        low, high, error = np.array(spec.action_low), np.array(spec.action_high), None
        reasons: list[set[Reason]] = [set() for _ in turns]
        for step in range(spec.horizon):
            observations[step] = true[:, :kept]
            readings, sensed = faults.read(step, true)
            try:
                last = torch.tensor(actions[step - 1]) if step else None
                answer = env.teach_from(torch.tensor(readings), last)
                taught = _array("teach()", answer, count, spec.action_size, alive=alive)
            except Exception as cause:
                error = self._broken(cause, strict, count, step)
                break
            actions[step], forced = taught.clip(low, high), faults.hands_over(step)
            for row, stepper in steppers.items():
                if alive[row]:
                    actions[step, row] = stepper.act(sensed[row], taught[row], forced[row])
                    reasons[row].add(stepper.reason)
            try:
                applied = torch.from_numpy(faults.actuate(actions[step]))
                seen, reward, *flags = env.step(applied, torch.tensor(alive))
                true = _array("step()", seen, count, spec.observation_size, alive=alive)
                rewards[step] = _array("step()'s reward", reward, count, alive=alive)
            except Exception as cause:
                error = self._broken(cause, strict, count, step)
                break
            ends = np.array([flag.numpy() & alive for flag in flags if flag is not None])
            lengths += alive
            failed, finished, alive = (
                failed | ends[0],
                finished | ends[1],
                alive & ~ends.any(axis=0),
            )
            if not alive.any():
                break
        played = []
        for row, steps in enumerate(lengths.tolist()):
            handed_over = np.ones(steps, np.bool_)
            alarms = frozenset(reason.word for reason in reasons[row] - NO_ALARMS)
            if row in steppers:
                episode = steppers[row].end(true[row], bool(failed[row]), False)
                handed_over = episode.trust.numpy()[:steps] < 0.5
            earned, sent, met = (it[:steps, row].copy() for it in (rewards, actions, observations))
            ending = bool(failed[row] or error), bool(finished[row]), error
            played.append(Played(earned, sent, met, handed_over, alarms, *ending))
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

    def _broken(self, cause: Exception, strict: bool, count: int, step: int) -> str:
        """A stress may drive a simulator to an error. That costs one episode, not the table."""
        error = (
            cause
            if isinstance(cause, PisrlError)
            else blame(cause, "The domain", f"at step {step}")
        )
        if strict:
            raise error
        self.close()
        if count > 1:
            raise _OneOfThemBroke
        return str(error)


class _OneOfThemBroke(Exception):
    """Only playing them one at a time tells which."""


def _array(what: str, value: object, *shape: int, alive: np.ndarray | None = None) -> np.ndarray:
    if not isinstance(value, torch.Tensor) or value.shape != shape:
        raise PisrlError(f"The environment's {what} must give a tensor of shape {shape}.")
    array = value.detach().numpy()
    if not np.isfinite(array if alive is None else array[alive]).all():
        raise PisrlError(f"The environment's {what} gave a value that is NaN or infinite.")
    return array
