"""The calls that a control loop makes."""

import math
import time
import warnings
from collections import defaultdict, deque
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from statistics import median, median_low
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pisrl_torch.config.recipe import plain
from pisrl_torch.config.training import Config
from pisrl_torch.engines.retuning import RetuningStepper
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.live.journal import LARGEST, Entry
from pisrl_torch.jobs.live.settings import LiveTeacher, checked_spec, choose_recipe, domain_keys
from pisrl_torch.jobs.live.trainer import LiveTrainer
from pisrl_torch.jobs.training.api import Arrays
from pisrl_torch.jobs.training.job import print_to_stderr
from pisrl_torch.jobs.training.result import Result
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.watch import ALARMS, Reason
from pisrl_torch.storage.claim import claimed, with_kept_options

ROUNDING = 1e-6  # of an action's range: an applied action this near is the proposed one
REMEMBERED = 5  # pauses; the median ignores one that included compiling


class LiveJob:
    """Improves on a teacher inside your own control loop. Use it in a `with` block.

    Call `act` and `record` for each step and `end_episode` after each episode, until `finished`.
    A call that is out of order or has bad input raises `PisrlError` and changes nothing.

    Args:
        folder: a new one, or that of a job to go on with.
        spec: the sizes and bounds of the plant.
        config: the settings. The default algorithm is `pisrl_plus`, with 50,000 steps. A job that
            goes on keeps the settings that are left at their defaults. More `steps` extend it.
        continuous: the plant is not reset between episodes, so the guard keeps its state.
        teacher, gains: a PID's gains, or a class or object with the names of its gains, as for
            `GymDomain`. `retune` needs them. With them, `act` needs no `teacher_action`.
        dt: the sample time in seconds. Without it, a PID's gains are per step.
        start_from, demos, demo_*, trust_demos: a policy and a log to start from, as for `train`.
    """

    def __init__(
        self,
        folder: str | Path,
        spec: Spec,
        config: Config | None = None,
        *,
        continuous: bool = False,
        teacher: Any = None,
        gains: Sequence[str] | None = None,
        dt: float | None = None,
        start_from: str | Path | None = None,
        demos: str | Path | Arrays | None = None,
        demo_observations: Sequence[str | int] | None = None,
        demo_actions: Sequence[str | int] | None = None,
        demo_rewards: str | int | None = None,
        demo_episodes: str | int | None = None,
        trust_demos: bool = False,
    ) -> None:
        self._spec = spec = checked_spec(spec)
        self._path = path = Path(folder).expanduser().absolute()
        inputs = {
            "start_from": start_from,
            "demos": demos,
            "demo_observations": demo_observations,
            "demo_actions": demo_actions,
            "demo_rewards": demo_rewards,
            "demo_episodes": demo_episodes,
            "trust_demos": trust_demos,
        }
        domain = domain_keys(continuous, teacher, gains, dt)
        recipe = choose_recipe(path, spec, config, domain, inputs)
        self._teacher = LiveTeacher(recipe.domain, teacher, spec)
        self._continuous: bool = recipe.domain["continuous"]
        self._low, self._high = np.array(spec.action_low), np.array(spec.action_high)
        self._stepper = RetuningStepper(spec)
        self._reward_due: bool
        self._pauses = Pauses()
        self._warned: set[Reason] = set()
        self._unsaved_entry: Entry | None = None  # while some of its files are not written
        self._in_journal = False  # whether its own file is written
        self._unusable: str | None = None  # why no call can be served
        with ExitStack() as stack:
            stack.enter_context(claimed(path, recipe.settings(), resume=True))
            recipe = with_kept_options(recipe, path)
            self._trainer = LiveTrainer(path, spec, recipe, demos, self._teacher.tunable)
            self._prepare(seamless=False)
            self._claim = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def finished(self) -> bool:
        """The budget is spent and the policy is saved. From then on `act` applies that policy."""
        return self._trainer.result is not None

    @property
    def phase(self) -> str | None:
        """What the episode under way, or else the next, is for. None once the job has finished."""
        return self._trainer.phase

    @property
    def reason(self) -> str:
        """Why the teacher acted in the last step, as docs/guard.md lists it, or else empty."""
        return self._stepper.reason.word

    @property
    def expected_pause(self) -> float:
        """Roughly the seconds that `end_episode` takes if it is called now.

        Between episodes, it is for a next one of `spec.horizon` steps.
        """
        if self.phase is None:
            return 0.0
        work = self._trainer.work_ahead(self._stepper.steps or self._spec.horizon)
        return self._pauses.expected(self.phase, work)

    @property
    def result(self) -> Result:
        """What `train` would return. Printing it gives the closing table."""
        if self._trainer.result is None:
            raise PisrlError("The job has no result yet. Play episodes until job.finished.")
        return self._trainer.result

    def act(
        self,
        observation: ArrayLike,
        teacher_action: ArrayLike | None = None,
        *,
        hand_over: bool = False,
    ) -> NDArray[np.float32]:
        """Choose the action for one step. Each of the guard's alarms gives a warning once.

        Args:
            observation: [observation]. If a value is not finite, the teacher acts.
            teacher_action: [action]. It is needed unless the job was given `teacher`.
            hand_over: let the teacher act in this step.

        Returns:
            The action [action] to apply.
        """
        stepper = self._stepper
        self._check_usable()
        if self._learning and self._reward_due:
            raise PisrlError("act was called twice in a row. Call record(reward) after each act.")
        if self._learning and stepper.steps == self._spec.horizon:
            raise PisrlError(
                f"The episode has reached spec.horizon={stepper.steps} steps. Call end_episode."
            )
        seen = _vector("observation", observation, self._spec.observation_size)
        teacher = None if teacher_action is None else self._action("teacher_action", teacher_action)
        self._teacher.see(seen)
        if teacher is None and not stepper.runs_blocks:
            teacher = self._teacher.act(stepper.applied)
        elif teacher is not None and self._continuous and stepper.applied is None:
            stepper.take_over(teacher)
        if stepper.steps == self._spec.horizon:
            stepper.rewind()
        if not stepper.steps:
            self._began = time.perf_counter()
        action = stepper.act(seen, teacher, hand_over)
        stepper.reward(math.nan)  # until it is recorded
        self._reward_due = True
        if (reason := stepper.reason) in ALARMS and reason not in self._warned:
            self._warned.add(reason)
            warnings.warn(f"The teacher has taken over: {ALARMS[reason]}", stacklevel=2)
        return action

    def record(self, reward: float, applied: ArrayLike | None = None) -> None:
        """Record the last step's `reward`, or NaN if it was not measured.

        Give the `applied` action [action] only if someone overrode the proposed one.
        """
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
        """Write the episode to disk, learn from it, and prepare the next one.

        Args:
            observation: [observation], after the last step.
            failed: the plant reached a state that must be avoided.
            finished: it reached a terminal state that is no failure, such as a goal.
        """
        if self._unsaved_entry is None:
            self._check_under_way("end_episode")
            if self._learning and self._reward_due:
                raise PisrlError("The last step has no reward. Call record before end_episode.")
        self._end(observation, bool(failed), bool(finished), aborted=False)

    def abort_episode(self, observation: ArrayLike | None = None, failed: bool = False) -> None:
        """Give up the episode. It is logged and uses up its steps, but is not learned from.

        Args:
            observation: [observation], after the last step, if it is known.
            failed: it was stopped because it was going wrong. It then counts as any failure does.
        """
        if self._unsaved_entry is None:
            self._check_under_way("abort_episode")
        unknown = np.full(self._spec.observation_size, math.nan)
        self._end(unknown if observation is None else observation, bool(failed), False, True)

    def close(self) -> None:
        """Abort an episode that is under way, save, and free the folder."""
        try:
            with self._claim:
                if self._unusable is None:
                    if self._learning and (self._stepper.steps or self._unsaved_entry):
                        self.abort_episode()
                    self._trainer.close()
        finally:
            self._unusable = f"The job is closed. {self._reopen}"

    @property
    def _reopen(self) -> str:
        return f"To go on, open it again with LiveJob({str(self._path)!r}, spec)."

    def _check_usable(self) -> None:
        if self._unusable is not None:
            raise PisrlError(self._unusable)
        if self._unsaved_entry is not None:
            raise PisrlError("The last episode could not be saved. Call end_episode again.")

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
        self._teacher.begin(seamless, self._stepper.runs_blocks)
        self._stepper.begin(self._trainer.plan, seamless, self._teacher.tuned)
        self._learning = not self.finished
        self._reward_due, self._replaced, self._began = False, 0, 0.0

    def _end(self, observation: ArrayLike, failed: bool, finished: bool, aborted: bool) -> None:
        if self._unusable is not None:
            raise PisrlError(self._unusable)
        if not self._learning:
            self._prepare(seamless=self._continuous and not (failed or aborted))
            return
        began = time.perf_counter()
        if self._unsaved_entry is None:
            seen = _vector("observation", observation, self._spec.observation_size)
            episode = self._stepper.end(seen, failed, failed or finished)
            assert self.phase is not None
            config, seconds = self._trainer.task.config, time.perf_counter() - self._began
            lost, lacks = self._trainer.gaps.fill_in(episode.rewards.numpy())
            steps, episodes = plain([config.steps, config.episodes])
            facts = steps, episodes, seconds, aborted, self._replaced, lost, lacks
            self._unsaved_entry = Entry(episode, self.phase, *facts)
        entry, line = self._unsaved_entry, None
        if not self._in_journal:
            work, learner = self._trainer.work_ahead(len(entry.episode)), self._trainer.run.learner
            self._trainer.write(entry)
        self._unusable = f"Learning was cut short, but every episode is on disk. {self._reopen}"
        try:
            if self._in_journal:
                self._trainer.load()
            else:
                self._in_journal = True
                line = self._trainer.learn(entry)
        except PisrlError as error:
            if not isinstance(error.__cause__, OSError):
                raise
            self._unusable = None
            raise PisrlError(f"{error} The episode is on disk. Call end_episode again.") from error
        self._prepare(seamless=self._continuous and not (entry.episode.failed or entry.aborted))
        self._unsaved_entry, self._in_journal, self._unusable = None, False, None
        if line is None:
            return
        if learner is self._trainer.run.learner:  # making the learner takes time only once
            self._pauses.add(entry.phase, work, time.perf_counter() - began)
        if self._trainer.task.config.progress:
            pause = f"; next pause about {self.expected_pause:.2f} s"
            print_to_stderr(line if self.finished else line + pause)
        if warning := self._trainer.warning():
            warnings.warn(warning, stacklevel=3)


def _vector(name: str, given: Any, size: int) -> NDArray[np.float64]:
    try:
        if np.iscomplexobj(given):  # which NumPy would cut to its real part
            raise TypeError
        values = np.asarray(given, np.float64).ravel()
    except (TypeError, ValueError, RuntimeError):
        raise PisrlError(f"{name} must be numbers, not {given!r:.80}.") from None
    if len(values) != size:
        raise PisrlError(f"{name} has {len(values)} values, but this job takes {size}.")
    return values


class Pauses:
    """Predicts the time of `end_episode`: its phase's usual time plus the learner's estimate.

    That estimate is scaled by how the last ones compared with the measured times.
    """

    def __init__(self) -> None:
        self._idle: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=REMEMBERED))
        self._latest_idle: deque[float] = deque(maxlen=REMEMBERED)  # of any phase
        self._speed_ratios: deque[float] = deque(maxlen=REMEMBERED)

    def expected(self, phase: str, work: float) -> float:
        """`work` is from `Learner.work_ahead`."""
        return self._usual(phase) + work * median(self._speed_ratios or [1.0])

    def add(self, phase: str, work: float, seconds: float) -> None:
        if work > 0:
            self._speed_ratios.append(max(seconds - self._usual(phase), 0.0) / work)
        else:
            self._idle[phase].append(seconds)
            self._latest_idle.append(seconds)

    def _usual(self, phase: str) -> float:
        return median_low(self._idle[phase] or self._latest_idle or [0.0])
