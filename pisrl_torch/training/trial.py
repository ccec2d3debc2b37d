"""The frozen candidate against the teacher, in pairs of episodes on the same seeds."""

import math
from typing import Literal, NamedTuple

import numpy as np

from pisrl_torch.episode import Episode
from pisrl_torch.state import saved_as
from pisrl_torch.storage.summary import Outcome
from pisrl_torch.training.budget import Watched
from pisrl_torch.training.evidence import LEAST_PAIRS, chance_of_failures, standard_errors

TIGHT = 0.25  # of the gain: an interval that reaches no further needs no more pairs
FUTILE = 0.5  # standard errors: a mean difference below this at half time will hardly be settled
PATIENCE = 10  # pairs, before a trial is given up
# Fisher's chances below which more failures than the teacher's are no accident. The teacher's clean
# record ends the trial at the first failure, so that chance is looked at only once.
UNLIKELY, UNLIKELY_FIRST = 0.01, 0.1
ROUNDING = 1e-6  # of a return: float32 actions alone make such differences


@saved_as("trial_score", "total_reward steps failed")
class TrialScore(NamedTuple):
    total_reward: float
    steps: int
    failed: bool


def difference(own: TrialScore, teacher: TrialScore, ceiling: float | None) -> float:
    """The candidate's gain in one pair. Swapping the two only turns its sign.

    Failing must never pay, so a failed episode counts no higher than `ceiling`, nor than a partner
    that did not fail, or failed later.
    """
    values = [
        min(it.total_reward, ceiling) if it.failed and ceiling is not None else it.total_reward
        for it in (own, teacher)
    ]
    lasted = [it.steps if it.failed else math.inf for it in (own, teacher)]
    gain = values[0] - values[1]
    if lasted[0] == lasted[1]:
        return gain
    return min(gain, 0.0) if lasted[0] < lasted[1] else max(gain, 0.0)


@saved_as(
    "paired_trial",
    "watched most_pairs own teacher differences ended squares largest acted_steps teacher_steps",
)
class PairedTrial:
    def __init__(self, watched: Watched, most_pairs: int, actions: int) -> None:
        self.watched, self.most_pairs = watched, most_pairs
        self.own: list[TrialScore] = []
        self.teacher: list[TrialScore] = []
        self.differences: list[float] = []
        self.ended: Literal["early", "as planned"] | None = None
        # How the candidate's actions differed from the teacher's.
        self.squares, self.largest = np.zeros(actions), np.zeros(actions)
        self.acted_steps = self.teacher_steps = 0

    @property
    def pairs(self) -> int:
        return len(self.differences)

    @property
    def within_pair(self) -> bool:
        return len(self.own) != len(self.teacher)

    def add(self, episode: Episode, by_teacher: bool) -> None:
        score = TrialScore(episode.total_reward, len(episode), bool(episode.failed))
        (self.teacher if by_teacher else self.own).append(score)
        if not by_teacher:
            change = np.abs(episode.actions.double().numpy() - episode.teacher_actions.numpy())
            self.squares = self.squares + np.square(change).sum(0)
            self.largest = np.maximum(self.largest, change.max(0))
            self.acted_steps += int(change.any(1).sum())
            self.teacher_steps += episode.teacher_steps
        if not self.within_pair:
            ceiling = self.watched.worst_return
            self.differences.append(difference(self.own[-1], self.teacher[-1], ceiling))

    def look(self, room: bool, to_the_end: bool, despite_failures: bool) -> None:
        """After a pair, decide whether to play another. `room` says that the budget allows it."""
        if self.pairs >= self.most_pairs or not room:
            self.ended = "as planned"
        elif (self.unsafe and not despite_failures) or (not to_the_end and self._needs_no_more()):
            self.ended = "early"

    @property
    def gain(self) -> float:
        return float(np.mean(self.differences))

    @property
    def spread(self) -> float:
        return float(np.std(self.differences, ddof=1))

    @property
    def margin(self) -> float:
        """Half the width of the gain's interval. It may be infinite."""
        if self._repeats:
            return 0.0
        reach = standard_errors(self.pairs, last=self.ended == "as planned")
        return reach * self.spread / math.sqrt(self.pairs) if math.isfinite(reach) else math.inf

    @property
    def failures(self) -> int:
        return sum(score.failed for score in self.own)

    @property
    def teacher_record(self) -> tuple[int, int]:
        """Its failures and episodes, the first ones included."""
        failures = self.watched.failures + sum(score.failed for score in self.teacher)
        return failures, self.watched.episodes + len(self.teacher)

    @property
    def unsafe(self) -> bool:
        """The candidate failed though the teacher never has, or far more often."""
        return self.failures > 0 and (not self.teacher_record[0] or self._proven_unsafe)

    @property
    def _proven_unsafe(self) -> bool:
        failures, episodes = self.teacher_record
        chance = chance_of_failures(self.failures, len(self.own), failures, episodes)
        if failures:
            return chance < UNLIKELY
        return chance < UNLIKELY_FIRST or self.watched.repeats

    @property
    def fails_more(self) -> bool:
        """By more than a standard deviation of what chance would give."""
        excess = self.failures - sum(score.failed for score in self.teacher)
        unlike = sum(a.failed != b.failed for a, b in zip(self.own, self.teacher, strict=False))
        return excess > math.sqrt(unlike)

    @property
    def outcome(self) -> Outcome:
        if self.unsafe and self._proven_unsafe:
            return "worse"
        if self.pairs < LEAST_PAIRS or not self.acted_steps:
            return "no proven gain"
        size = float(np.mean([abs(score.total_reward) for score in self.teacher]))
        if abs(self.gain) - self.margin <= ROUNDING * size:
            return "no proven gain"
        if self.gain < 0:
            return "worse"
        return "no proven gain" if self.unsafe or self.fails_more else "better"

    @property
    def _repeats(self) -> bool:
        """Nothing is left to chance, so further pairs would be these again."""
        alike = len(set(self.own)) == len(set(self.teacher)) == 1
        return self.watched.repeats and self.pairs >= LEAST_PAIRS and alike

    def _needs_no_more(self) -> bool:
        if self.pairs < LEAST_PAIRS:
            return False
        if self._repeats or (self.pairs >= PATIENCE and not self.acted_steps):
            return True
        outcome = self.outcome
        if outcome == "worse" or (outcome == "better" and self.margin <= TIGHT * self.gain):
            return True
        half_time = self.pairs == self.most_pairs // 2 >= PATIENCE
        return half_time and abs(self.gain) < FUTILE * self.spread / math.sqrt(self.pairs)
