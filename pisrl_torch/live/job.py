"""The calls that a control loop makes."""

import math
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pisrl_torch.config.recipe import plain
from pisrl_torch.config.training import Config
from pisrl_torch.domains.base import Spec
from pisrl_torch.engines.stepper import Stepper
from pisrl_torch.episode import Episode
from pisrl_torch.errors import PisrlError
from pisrl_torch.live.journal import Entry
from pisrl_torch.live.ledger import Ledger
from pisrl_torch.live.settings import checked_spec, choose_recipe
from pisrl_torch.storage.claim import claimed
from pisrl_torch.training.result import Result

LARGEST = 1e30  # learners work in float32, so beyond this a number is as good as infinite
ROUNDING = 1e-6  # of an action's range: an applied action this near is the proposed one


class LiveJob:
    """Improves on a teacher inside your own control loop. Use it in a `with` block.

    Call `act` and `record` for each step, and then `end_episode`, until `finished`.

    folder: a new one, or that of a job to go on with.
    config: by default `pisrl_plus` with 50,000 steps. A job that goes on keeps the settings that
        are left at their defaults, and a larger `steps` extends it.
    continuous: the plant runs on between episodes, so `max_correction_rate` holds across them.
    start_from: a policy file to start from.

    A call that is out of order or has bad input raises `PisrlError` and changes nothing.
    """

    def __init__(
        self,
        folder: str | Path,
        spec: Spec,
        config: Config | None = None,
        *,
        continuous: bool = False,
        start_from: str | Path | None = None,
    ) -> None:
        self._spec = spec = checked_spec(spec)
        self._path = path = Path(folder).expanduser().absolute()
        recipe = choose_recipe(path, spec, config, continuous, start_from)
        self._continuous: bool = recipe.domain["continuous"]
        self._low, self._high = np.array(spec.action_low), np.array(spec.action_high)
        self._stepper = Stepper(spec)
        self._reward_due: bool
        self._unwritten: Entry | None = None
        self._refusal: str | None = None  # why no call can be served
        with ExitStack() as stack:
            held = stack.enter_context(claimed(path, recipe.settings(), resume=True))
            self._ledger = Ledger(held, spec, recipe)
            self._prepare(seamless=False)
            self._claim = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def finished(self) -> bool:
        """The budget is spent and the policy is saved. From then on `act` applies that policy."""
        return self._ledger.result is not None

    @property
    def phase(self) -> str | None:
        """What the episode under way, or else the next, is for. None once the job has finished."""
        return self._ledger.phase

    @property
    def result(self) -> Result:
        """What `train` would return. Printing it gives the closing table."""
        if self._ledger.result is None:
            raise PisrlError("The job has no result yet. Play episodes until job.finished.")
        return self._ledger.result

    def act(self, observation: ArrayLike, teacher_action: ArrayLike) -> NDArray[np.float32]:
        """The action to apply. An observed value that is not finite hands over to the teacher."""
        stepper = self._stepper
        self._check_usable()
        if self._learning and self._reward_due:
            raise PisrlError("act was called twice in a row. Call record(reward) after each act.")
        if self._learning and stepper.steps == self._spec.horizon:
            raise PisrlError(
                f"The episode has reached spec.horizon={stepper.steps} steps. Call end_episode."
            )
        seen = _vector("observation", observation, self._spec.observation_size)
        taught = self._action("teacher_action", teacher_action)
        if stepper.steps == self._spec.horizon:
            stepper.rewind()
        if not stepper.steps:
            self._began = time.perf_counter()
        action = stepper.act(seen, taught)
        stepper.reward(math.nan)  # until it is recorded
        self._reward_due = True
        return action

    def record(self, reward: float, applied: ArrayLike | None = None) -> None:
        """The reward of the last step, and the action that was `applied` if someone overrode it."""
        self._check_usable()
        if not self._reward_due:
            raise PisrlError("No step is waiting for a reward. Call act before each record.")
        if reward is None:
            raise PisrlError("reward is None. Give a number, or NaN if it could not be measured.")
        value = _vector("reward", reward, 1)[0]
        if applied is not None:
            action = self._action("applied", applied).clip(self._low, self._high)
            proposed = self._stepper.last_action
            if (abs(action - proposed) > ROUNDING * (self._high - self._low + abs(action))).any():
                self._stepper.replace_action(action)
                self._replaced += 1
        self._stepper.reward(value)
        self._reward_due = False

    def end_episode(
        self, observation: ArrayLike, failed: bool = False, finished: bool = False
    ) -> None:
        """Write the episode to disk, learn from it, and get the next one ready.

        failed: the plant reached a state that must be avoided.
        finished: it reached an end that is no failure, after which no reward could have followed.
        """
        if self._unwritten is None:
            self._check_under_way("end_episode")
            if self._learning and self._reward_due:
                raise PisrlError("The last step has no reward. Call record before end_episode.")
        self._end(observation, bool(failed), bool(finished), aborted=False)

    def abort_episode(self, observation: ArrayLike | None = None, failed: bool = False) -> None:
        """Give up the episode. It is logged and its steps are spent, but it is otherwise set aside.

        failed: it was stopped because it was going wrong. It then counts as any failure does.
        """
        if self._unwritten is None:
            self._check_under_way("abort_episode")
        unknown = np.full(self._spec.observation_size, math.nan)
        self._end(unknown if observation is None else observation, bool(failed), False, True)

    def close(self) -> None:
        """Abort an episode that is under way, save, and free the folder."""
        try:
            with self._claim:
                if self._refusal is None:
                    if self._learning and (self._stepper.steps or self._unwritten):
                        self.abort_episode()
                    self._ledger.close()
        finally:
            self._refusal = f"The job is closed. {self._reopen}"

    @property
    def _reopen(self) -> str:
        return f"To go on, open it again with LiveJob({str(self._path)!r}, spec)."

    def _check_usable(self) -> None:
        if self._refusal is not None:
            raise PisrlError(self._refusal)
        if self._unwritten is not None:
            raise PisrlError("The last episode could not be written. Call end_episode again.")

    def _check_under_way(self, call: str) -> None:
        self._check_usable()
        if not self._stepper.steps:
            raise PisrlError(f"{call} was called, but no episode is under way. act begins one.")

    def _action(self, name: str, given: ArrayLike) -> NDArray[np.float64]:
        action = _vector(name, given, len(self._low))
        if not math.hypot(*action.tolist()) < LARGEST:
            raise PisrlError(
                f"{name} is {action.tolist()}, but it must be finite. If a sensor is lost, give "
                "an action that is safe, such as the last one."
            )
        return action

    def _prepare(self, seamless: bool) -> None:
        self._stepper.begin(self._ledger.plan, seamless)
        self._learning = not self.finished
        self._reward_due, self._replaced, self._began = False, 0, 0.0

    def _end(self, observation: ArrayLike, failed: bool, finished: bool, aborted: bool) -> None:
        if self._refusal is not None:
            raise PisrlError(self._refusal)
        if self._learning:
            if self._unwritten is None:
                seen = _vector("observation", observation, self._spec.observation_size)
                episode = self._stepper.end(seen, failed, failed or finished)
                self._unwritten = self._entry(episode, aborted)
            entry = self._unwritten
            self._ledger.write(entry)
            self._refusal = f"Learning was cut short, but every episode is on disk. {self._reopen}"
            self._unwritten, failed, aborted = None, entry.episode.failed, entry.aborted
            self._ledger.learn(entry)
        self._prepare(seamless=self._continuous and not (failed or aborted))
        self._refusal = None

    def _entry(self, episode: Episode, aborted: bool) -> Entry:
        config, phase = self._ledger.task.config, self.phase
        assert phase is not None
        seconds = time.perf_counter() - self._began
        lost = _fill_in(episode.rewards.numpy())
        steps, episodes = plain([config.steps, config.episodes])
        return Entry(episode, phase, steps, episodes, seconds, aborted, self._replaced, lost)


def _vector(name: str, given: Any, size: int) -> NDArray[np.float64]:
    try:
        values = np.asarray(given, np.float64).ravel()
    except (TypeError, ValueError, RuntimeError):
        raise PisrlError(f"{name} must be numbers, not {given!r:.80}.") from None
    if len(values) != size:
        raise PisrlError(f"{name} has {len(values)} values, but this job takes {size}.")
    return values


def _fill_in(rewards: NDArray[np.float64]) -> int:
    """Puts each missing reward on the line between its neighbours, and counts them."""
    known = np.abs(rewards) < LARGEST
    lost = np.flatnonzero(~known)
    rewards[lost] = np.interp(lost, np.flatnonzero(known), rewards[known]) if known.any() else 0.0
    return len(lost)
