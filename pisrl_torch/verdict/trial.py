"""The frozen candidate against the teacher, in pairs of episodes on the same seeds."""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.storage.summary import Outcome
from pisrl_torch.verdict.carry_over import ROUNDING, Charge, Turn, carry_over
from pisrl_torch.verdict.evidence import MIN_PAIRS, chance_of_failures, failure_bound
from pisrl_torch.verdict.gain import FEW_PAIRS, Gain, measured_gain, with_proportional_gain
from pisrl_torch.verdict.learning_record import LearningFailures
from pisrl_torch.verdict.teacher_stats import TeacherStats

FUTILE = 0.5  # standard errors: a smaller mean at half time will hardly become significant
PROMISING = 1.0  # standard errors: an unproven gain above this is worth more pairs
PATIENCE = 10  # pairs, before a trial may end as futile
# Levels of Fisher's test for more failures than the teacher's. If the teacher has never failed, the
# first failure ends the trial, so the test is made only once and its level can be higher.
UNSAFE_LEVEL, FIRST_FAILURE_LEVEL = 0.01, 0.1
SUSPECT_LEVEL = 0.1  # to withhold `better`, or to blame a teacher's failure on the policy
# On a plant that never resets, an episode inherits the other side's error. This share of it is then
# left out of the test on the shortfalls.
BURN_IN = 1 / 3


@saved_as(
    "trial_score",
    "total_reward steps failed",
    added={"best_reward": None, "after_policy": False, "luck": 0.0, "late_reward": None},
)
class TrialScore(NamedTuple):
    total_reward: float
    steps: int
    failed: bool
    best_reward: float | None = None  # of a step
    after_policy: bool = False  # it began where a policy had left the plant
    luck: float = 0.0  # see `Learner.luck`
    late_reward: float | None = None  # the mean of a step, after the burn-in

    @classmethod
    def of(cls, episode: Episode, after_policy: bool, luck: float) -> "TrialScore":
        rewards, steps = episode.rewards, len(episode)
        best, late = float(rewards.max()), float(rewards[int(BURN_IN * steps) :].mean())
        return cls(
            episode.total_reward, steps, bool(episode.failed), best, after_policy, luck, late
        )


@saved_as("travel", "total steps")
class Travel(NamedTuple):
    total: Array | float = 0.0  # [action]: the sum of its absolute changes
    steps: int = 0

    def after(self, episode: Episode) -> "Travel":
        changes = np.abs(np.diff(episode.actions.double().numpy(), axis=0))
        return Travel(self.total + changes.sum(0), self.steps + len(changes))

    def per_step(self) -> list[float]:
        return np.divide(self.total, self.steps).tolist() if self.steps else []


def difference(own: TrialScore, teacher: TrialScore, ceiling: float | None) -> float:
    """The candidate's gain in one pair. Swapping the two only changes its sign.

    A failure must never raise the score. So a failed episode counts no higher than `ceiling`, nor
    than a partner that did not fail, or failed later.
    """
    values = [
        min(it.total_reward, ceiling) if it.failed and ceiling is not None else it.total_reward
        for it in (own, teacher)
    ]
    lasted = [it.steps if it.failed else math.inf for it in (own, teacher)]
    gain = values[0] - values[1]
    if own.steps == teacher.steps and not (own.failed or teacher.failed):
        gain -= own.luck - teacher.luck
    if lasted[0] == lasted[1]:
        return gain
    return min(gain, 0.0) if lasted[0] < lasted[1] else max(gain, 0.0)


@saved_as(
    "paired_trial",
    "watched most_pairs own teacher differences ended squares largest acted_steps teacher_steps",
    added={
        "most_episodes": 0,
        "max_failure_rate": None,
        "precedent": LearningFailures(),
        "travel": Travel(),
        "teacher_travel": Travel(),
        "wild_losses": 0,
        "budget": None,
        "extensions": 0,
    },
)
class PairedTrial:
    """Compares a frozen policy with the teacher. docs/verdict.md has the rules.

    A gain never ends it early, as the remaining pairs are there to find failures.
    """

    def __init__(
        self,
        watched: TeacherStats,
        most_pairs: int,
        actions: int,
        most_episodes: int = 0,
        max_failure_rate: float | None = None,
    ) -> None:
        self.watched, self.most_pairs = watched, most_pairs
        self.most_episodes = most_episodes  # of the candidate, which plays on alone after the pairs
        self.max_failure_rate = max_failure_rate
        self.precedent = LearningFailures()
        self.own: list[TrialScore] = []
        self.teacher: list[TrialScore] = []
        self.differences: list[float] = []
        self.ended: Literal["early", "as planned"] | None = None
        # How the candidate's actions differed from the teacher's.
        self.squares, self.largest = np.zeros(actions), np.zeros(actions)
        self.acted_steps = self.teacher_steps = 0
        self.travel = self.teacher_travel = Travel()
        self.wild_losses = 0  # the candidate's episodes from which an outlying loss was removed
        self.budget: int | None = None  # the job's steps when its length was last planned
        self.extensions = 0

    @property
    def pairs(self) -> int:
        return len(self.differences)

    @property
    def pairs_are_over(self) -> bool:
        return self.pairs >= self.most_pairs

    @property
    def within_pair(self) -> bool:
        return len(self.own) != len(self.teacher) and not self.pairs_are_over

    @property
    def episodes_to_start(self) -> int:
        """Those that must fit in the budget for it to go on."""
        return 1 if self.within_pair or self.pairs_are_over else 2

    def excusing_once(self, clean: Episode, raw: Episode) -> Episode:
        """The candidate's episode to score. Only the first outlying loss is excused."""
        if raw.total_reward >= clean.total_reward:
            return clean
        self.wild_losses += 1
        return clean if self.wild_losses == 1 else replace(clean, rewards=raw.rewards)

    def add(
        self, episode: Episode, by_teacher: bool, after_policy: bool = False, luck: float = 0.0
    ) -> None:
        score = TrialScore.of(episode, after_policy, luck)
        if by_teacher:
            self.teacher_travel = self.teacher_travel.after(episode)
        else:
            self.travel = self.travel.after(episode)
            change = np.abs(episode.actions.double().numpy() - episode.teacher_actions.numpy())
            self.squares = self.squares + np.square(change).sum(0)
            self.largest = np.maximum(self.largest, change.max(0))
            self.acted_steps += int(change.any(1).sum())
            self.teacher_steps += episode.teacher_steps
        self.add_score(score, by_teacher)

    def add_score(self, score: TrialScore, by_teacher: bool) -> None:
        (self.teacher if by_teacher else self.own).append(score)
        if len(self.own) == len(self.teacher):
            ceiling = self.watched.worst_return
            self.differences.append(difference(self.own[-1], self.teacher[-1], ceiling))

    def look(self, room: bool, to_the_end: bool, despite_failures: bool, budgeted: bool) -> None:
        """Between pairs, decide whether to play on. `room` says that the budget allows it."""
        short = len(self.own) < self.most_episodes
        refuted = (self.unsafe or self._rate_is_out_of_reach) and not despite_failures
        if not room or (self.pairs_are_over and not (short and self._is_better_by(self.gain))):
            self.ended = "as planned"
        elif refuted or (not (to_the_end or self.pairs_are_over) and self._needs_no_more(budgeted)):
            self.ended = "early"

    @property
    def gain(self) -> Gain:
        if self._is_deterministic:
            exact = self.differences[0]
            return Gain(exact, exact, exact, chance=float(exact <= 0))
        differences, charge = self._credited_differences, self.carry_over
        last = self.ended == "as planned" or self.pairs_are_over
        gain = measured_gain(differences, last, charge, self.extensions)
        scores = [*self.own[: self.pairs], *self.teacher[: self.pairs]]
        plain = not charge.cost and not any(it.failed or it.best_reward is None for it in scores)
        if not (last and plain and MIN_PAIRS <= self.pairs <= FEW_PAIRS):
            return gain
        ideal = max((it.best_reward or 0.0) * it.steps for it in scores)
        returns, running = [it.total_reward for it in scores], any(it.after_policy for it in scores)
        for at, it in enumerate(scores):  # the policy's come first
            if running and it.late_reward is not None and it.after_policy == (at >= self.pairs):
                returns[at] = it.late_reward * it.steps
        own, teacher = ideal - np.reshape(returns, (2, -1))
        return with_proportional_gain(gain, own, teacher, self.extensions, paired=not running)

    @property
    def spread(self) -> float:
        return float(np.std(self.differences, ddof=1))

    @property
    def carry_over(self) -> Charge:
        sides = ((self.own[: self.pairs], True), (self.teacher[: self.pairs], False))
        if not any(it.after_policy for scores, _ in sides for it in scores):
            return Charge()
        turns = [
            Turn(it.total_reward, by_policy, it.after_policy)
            for scores, by_policy in sides
            for it in scores
            if not it.failed
        ]
        return carry_over(self.watched.returns, turns)

    @property
    def hand_over_failures(self) -> list[int]:
        """The pairs in which the teacher failed right after the policy, unless it often fails."""
        after = [pair for pair, it in enumerate(self.teacher) if it.after_policy]
        failed = [pair for pair in after if self.teacher[pair].failed]
        if not failed:
            return []
        others = self.watched.failures + sum(it.failed for it in self.teacher) - len(failed)
        episodes = self.watched.episodes + len(self.teacher) - len(after)
        chance = chance_of_failures(len(failed), len(after), others, episodes)
        return [] if others and chance >= SUSPECT_LEVEL else failed

    @property
    def failures(self) -> int:
        failures = sum(score.failed for score in self.own) + len(self.hand_over_failures)
        return min(failures, len(self.own))

    @property
    def teacher_record(self) -> tuple[int, int]:
        """Its failures and episodes, the first ones included."""
        failures = self.watched.failures + sum(score.failed for score in self.teacher)
        blamed = len(self.hand_over_failures)
        return failures - blamed, self.watched.episodes + len(self.teacher) - blamed

    @property
    def unsafe(self) -> bool:
        """The candidate failed though the teacher never has, or far more often."""
        return self.failures > 0 and (not self.teacher_record[0] or self._proven_unsafe)

    @property
    def _proven_unsafe(self) -> bool:
        if self.teacher_record[0]:
            return self._chance_of_failures < UNSAFE_LEVEL
        return self._chance_of_failures < FIRST_FAILURE_LEVEL or self.watched.repeats

    @property
    def _chance_of_failures(self) -> float:
        return chance_of_failures(self.failures, len(self.own), *self.teacher_record)

    @property
    def fails_more(self) -> bool:
        """Than the teacher: by Fisher's test, or in the pairs by over a standard deviation."""
        pairs = list(zip(self.own, self.teacher, strict=False))
        excess = sum(a.failed - b.failed for a, b in pairs)
        unlike = sum(a.failed != b.failed for a, b in pairs)
        return excess > math.sqrt(unlike) or self._chance_of_failures < SUSPECT_LEVEL

    @property
    def failed_in_learning(self) -> bool:
        """A policy close to this one failed in learning, more often than the teacher does."""
        seen, (failures, episodes) = self.precedent, self.teacher_record
        if not seen.failures or self._is_deterministic:
            return False
        teacher = failures + seen.teacher_failures, episodes + seen.teacher_episodes
        own = self.failures + seen.failures, len(self.own) + seen.episodes
        return not teacher[0] or chance_of_failures(*own, *teacher) < SUSPECT_LEVEL

    @property
    def rate_not_shown(self) -> bool:
        rate = self.max_failure_rate
        return rate is not None and failure_bound(self.failures, len(self.own)) >= rate

    @property
    def outcome(self) -> Outcome:
        if self.unsafe and self._proven_unsafe:
            return "worse"
        gain = self.gain
        if self._is_above_rounding(-gain.high):
            return "worse"
        return (
            "better" if self._is_better_by(gain) and not self.rate_not_shown else "no proven gain"
        )

    @property
    def gain_is_proven(self) -> bool:
        return self._is_above_rounding(self.gain.low)

    @property
    def is_promising(self) -> bool:
        """It ended as planned, and only more pairs are lacking to call the candidate better."""
        if self.ended != "as planned" or self.pairs < MIN_PAIRS or self.gain_is_proven:
            return False
        weak_bound = self.gain.mean - PROMISING * self.spread / math.sqrt(self.pairs)
        return self._is_better_by(self.gain._replace(low=weak_bound)) and not self.carry_over.cost

    def extend(self, pairs: int, budget: int) -> None:
        """Go on for so many more `pairs`. The test after them has a level of its own."""
        self.most_pairs, self.budget = self.pairs + pairs, budget
        self.ended, self.extensions = None, self.extensions + 1

    def _is_better_by(self, gain: Gain) -> bool:
        return self._is_above_rounding(gain.low) and not (
            self.unsafe or self.fails_more or self.failed_in_learning
        )

    def _is_above_rounding(self, margin: float) -> bool:
        if self.pairs < MIN_PAIRS or not self.acted_steps:
            return False
        return margin > ROUNDING * float(np.mean([abs(it.total_reward) for it in self.teacher]))

    @property
    def _rate_is_out_of_reach(self) -> bool:
        rate, failures = self.max_failure_rate, self.failures
        episodes = max(self.most_episodes, self.most_pairs)
        return bool(rate and failures and failure_bound(failures, episodes) >= rate)

    @property
    def _credited_differences(self) -> list[float]:
        excluded = self.hand_over_failures
        return [min(it, 0.0) if n in excluded else it for n, it in enumerate(self.differences)]

    @property
    def _is_deterministic(self) -> bool:
        """The system is deterministic, so further pairs would be the same."""
        if not self.watched.repeats or self.pairs < MIN_PAIRS or self.carry_over.cost:
            return False
        return all(len({it[:3] for it in side}) == 1 for side in (self.own, self.teacher))

    def _needs_no_more(self, budgeted: bool) -> bool:
        if self.pairs < MIN_PAIRS:
            return False
        if self.outcome == "worse" or (self.pairs >= PATIENCE and not self.acted_steps):
            return True
        if self._is_deterministic:  # further pairs may still show a rare failure
            return not (self.gain_is_proven and (budgeted or self.max_failure_rate))
        half_time = self.pairs == self.most_pairs // 2 >= PATIENCE
        return half_time and abs(self.gain.mean) < FUTILE * self.spread / math.sqrt(self.pairs)
