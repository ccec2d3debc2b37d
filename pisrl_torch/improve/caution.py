"""Attributes failures to the learner or the teacher, scales exploration down, and stops it."""

import math

import numpy as np

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.settings import CautionSettings

EARLY_STEPS = 2  # a failure within them may come from an unrecoverable start
EARLY_GAP = 3  # episodes that must lie between two such failures
ENOUGH_RETURNS = 8  # fewer understate the range of returns
LAST_STATES = 20  # which show how far a value moves in a step


@saved_as(
    "caution",
    "factor length teacher_steps teacher_failures teacher_turns steps failures fenced",
    "near_misses streak calm_steps=safe_steps returns reward_spread=reward_std",
    "vouched=gain_is_confirmed left_at=last_states since_bad_start=since_early_failure",
    added={
        "vouched": False,
        "left_at": None,
        "teacher_returns": (),
        "since_bad_start": math.inf,
        "settings": CautionSettings(),
    },
)
class Caution:
    """A few episodes cannot show that a teacher fails once in twenty. So whenever the learner
    seems to fail more often than the teacher, the teacher plays some more."""

    def __init__(self, teacher_episodes: list[Episode], settings: CautionSettings) -> None:
        self.settings = settings
        self.factor = 1.0  # on the noise and the step size; it has no lower bound
        self.length = float(np.mean([len(episode) for episode in teacher_episodes]))
        self.teacher_steps = sum(map(len, teacher_episodes))
        self.teacher_failures = sum(episode.failed for episode in teacher_episodes)
        self.steps = self.failures = self.near_misses = self.streak = 0
        self.fenced = 0  # failures at limits that have a fence now
        self.teacher_turns = 0  # episodes that the teacher plays next
        self.gain_is_confirmed = False  # by the models
        self.last_states: Array | None = None  # of the last episode, if the learner played it
        self.safe_steps = 0.0  # since the learner's last failure
        self.since_early_failure = math.inf  # episodes
        safe = [e for e in teacher_episodes if not e.failed] or teacher_episodes
        self.returns = [episode.total_reward for episode in safe][-settings.window_episodes :]
        self.teacher_returns = tuple(self.returns)
        rewards = np.concatenate([episode.rewards.numpy() for episode in safe])
        self.reward_std = float(rewards.std() + 0.01 * np.abs(rewards).mean())

    @property
    def gives_up(self) -> bool:
        rate = min(self.teacher_failures / self.teacher_steps * self.length, 0.9)
        unlikely = rate**self.streak < self.settings.streak_p_value
        return self.streak >= self.settings.max_failure_streak and unlikely

    @property
    def gain(self) -> tuple[float, float]:
        """Of the latest returns over the teacher's, and its standard error."""
        own = self.returns[-self.settings.window_episodes // 2 :]
        teacher = self.teacher_returns or own  # an old checkpoint has none
        variance = sum(np.var(it) / max(len(it) - 1, 1) for it in (own, teacher))
        return float(np.mean(own) - np.mean(teacher)), float(variance**0.5)

    @property
    def fails_without_gain(self) -> bool:
        if self._own_failures <= 0.5 or self.gain_is_confirmed or not self.teacher_returns:
            return False
        gain, error = self.gain
        return gain <= self.settings.clear_gain * error

    @property
    def anchor(self) -> float:
        """The factor on the penalty that pulls the correction towards zero."""
        if self.fails_without_gain:
            return 1 / max(self.factor, 0.1)
        return 1 / (1 + self.safe_steps / self.settings.anchor_steps)

    def excuses(self, episode: Episode) -> bool:
        """Whether the correction cannot have caused anything in the episode.

        On a plant that is not reset, the teacher may fail from where the correction left it.
        """
        return not (episode.policy_acted or (episode.failed and self._continues(episode)))

    def judge(self, episode: Episode, fenced: bool, close: bool, tolerance: float = 1.0) -> float:
        """Take in an episode of the learner's, and give its share of the blame, from 0 to 1.

        fenced: it failed at a new limit, which has a fence from now on.
        close: it came too near to a known limit.
        tolerance: scales how far a return may fall before it is a near miss.
        """
        settings = self.settings
        self.streak = (self.streak + 1) * episode.failed
        short = len(episode) <= min(EARLY_STEPS, self.length / 10)
        early = episode.failed and short and not self._continues(episode)
        excused = self.excuses(episode) or (early and self.since_early_failure >= EARLY_GAP)
        self.since_early_failure = 0 if early else self.since_early_failure + 1
        states = episode.observations.numpy()
        self.last_states = None if episode.failed else states[-LAST_STATES:].copy()
        if episode.failed and excused:
            return 0.0
        self.steps += len(episode)
        self.failures += episode.failed
        self.fenced += fenced
        own = self._own_failures
        blame = min(own / self.failures**0.5, 1.0) if episode.failed else 0.0
        self.safe_steps = (self.safe_steps + len(episode)) * (1 - blame)
        # Failing as often as the teacher leaves the factor unchanged on average.
        change = settings.failure_factor ** (episode.failed - self._hazard * len(episode))
        if not episode.failed and (close or self._is_near_miss(episode, tolerance)):
            self.near_misses += 1
            change, blame = settings.near_miss_factor, 1.0
        elif not episode.failed:
            change /= settings.failure_factor ** min(len(episode) / settings.recovery_steps, 1.0)
            self._note_return(episode.total_reward)
        # Failures beyond chance cap the factor. The cap lifts only if there is a gain.
        excess, fixed = own - (self._hazard * self.steps) ** 0.5, min(self.fenced, own)
        counted = 2 * excess
        if not self.fails_without_gain:
            counted = excess - fixed - self.safe_steps / settings.unfenced_recovery_steps
        cap = settings.failure_factor ** max(min(counted, excess + 1), 0)
        self.factor = min(self.factor * change, cap)
        if episode.failed and excess - fixed / 2 >= 1 and self.streak == 1:
            between_failures = self.steps / self.failures / self.length
            self.teacher_turns = min(math.ceil(between_failures), settings.window_episodes // 2)
        return blame

    def note_teacher(self, episode: Episode) -> None:
        self.last_states = None
        self.teacher_turns = max(self.teacher_turns - 1, 0)
        self.teacher_steps += len(episode)
        self.teacher_failures += episode.failed

    @property
    def _own_failures(self) -> float:
        return max(self.failures - self._hazard * self.steps, 0.0)

    @property
    def _hazard(self) -> float:
        """A lower bound on the teacher's failures a step, so that a single one excuses nothing."""
        return (self.teacher_failures - self.teacher_failures**0.5) / self.teacher_steps

    def _continues(self, episode: Episode) -> bool:
        """Whether each moving value starts within a step of where the last episode ended."""
        if self.last_states is None:
            return False
        moves = np.abs(np.diff(self.last_states, axis=0)).max(0)
        jumps = np.abs(episode.observations.numpy()[0] - self.last_states[-1])
        return bool(moves.any() and (jumps <= moves)[moves > 0].all())

    def _is_near_miss(self, episode: Episode, tolerance: float) -> bool:
        """Whether the return lies further below the recent worst than chance explains."""
        if not episode.policy_acted:
            return False
        slack = max(np.ptp(self.returns), self.reward_std * len(episode)) / 2
        slack *= tolerance * max(ENOUGH_RETURNS / len(self.returns), 1)
        if episode.total_reward >= min(self.returns) - slack:
            return False
        # Each lowers the threshold a little, or a changed plant would stop learning for good.
        self._note_return(min(self.returns) - slack / 4)
        return True

    def _note_return(self, total: float) -> None:
        self.returns = [*self.returns, total][-self.settings.window_episodes :]
