"""Divides a run's steps between the teacher's first episodes, learning and the trial."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from pisrl_torch.config.training import Config
from pisrl_torch.core.episode import Episode
from pisrl_torch.errors import PisrlError
from pisrl_torch.verdict.evidence import BOUND_MISS, MIN_PAIRS, episodes_to_show
from pisrl_torch.verdict.teacher_stats import TeacherStats, all_identical

MIN_HORIZONS = 5  # two episodes of the teacher, one to learn from, and one pair
FEW_TEACHER_EPISODES, FEW_TRIALS = 3, {4: 0.55, 5: 0.41}  # with `few`; the second as SMALL_TRIALS
MAX_EPISODES = 100  # the teacher's first ones, and the pairs of a trial
# Shares of the whole budget.
WATCHING_SHARE = 0.05
THIRD_EPISODE_SHARE = 0.02  # the teacher plays a third episode if that costs less
TRIAL_SHARE = 0.18
# With few pairs, each adds much statistical power. So many are played if they fit in this share.
SMALL_TRIALS = {4: 0.4, 5: 0.3, 6: 0.25}
WORST_CASE_SHARE = 1 / 3  # the most that is held back in case episodes turn out long
FAILURE_RATE_SHARE = 0.7  # the most that the trial takes to show max_failure_rate
GOOD_HORIZONS = 20  # the least budget that usually proves a large gain
# Shares of what is left for learning.
CLONING_SHARE = 0.25
VALUE_SHARE = 0.1
ENOUGH_EPISODES, ENOUGH_STEPS = 10, 1000  # to know the teacher's states and their spread


@dataclass(frozen=True)
class Budget:
    """In its methods, `length` is the mean length of the learner's episodes."""

    config: Config
    horizon: int
    cheap_steps: bool
    predates_small_trials: bool = False  # a stopped job keeps the shares that it began with
    few: bool = False  # the learner needs few episodes, so the other phases are short too

    def check(self) -> None:
        steps, horizon = self.config.steps, self.horizon
        if steps is not None and steps < MIN_HORIZONS * horizon:
            raise PisrlError(
                f"steps={steps} is too few for episodes of up to {horizon} steps. Give at least "
                f"steps={MIN_HORIZONS * horizon}, or shorten the episodes. Proving a gain can "
                f"take steps={self._steps_to_prove} or more."
            )

    def shortcomings(self) -> list[str]:
        """Warnings, before the first step, about what this budget is too small to prove."""
        config, horizon, found = self.config, self.horizon, []
        steps, rate, asked = config.steps, config.max_failure_rate, config.evaluation_episodes
        if steps is not None and steps < self._steps_to_prove:
            found.append(
                f"steps={steps} is too few to prove any gain if episodes last their {horizon} "
                f"steps, so no run could be deployed. A verdict takes steps={self._steps_to_prove},"
                f" and steps={GOOD_HORIZONS * horizon} gives it a fair chance. Shorter episodes "
                "would also do, and the job can be extended."
            )
        if rate is None:
            return found
        needed = episodes_to_show(rate, BOUND_MISS / config.runs)
        watched = TeacherStats(2, 2 * horizon, 0)
        if (room := self.policy_episodes(watched, horizon)) >= needed:
            return found
        if asked is not None and asked < needed:
            cure = f"evaluation_episodes={needed}, or leave it out"
        else:
            cure = f"steps={self._steps_to_show(needed)}"
        return [
            *found,
            f"This budget cannot show max_failure_rate={rate:g} if episodes last their {horizon} "
            f"steps, so expect no policy to be deployed. That takes {needed:,} episodes of the "
            f"policy without a failure, and the trial will have {room:,}. Give {cure}.",
        ]

    def fits(self, played: float, episodes: int = 1) -> bool:
        """Whether `episodes` more can be played, however long they turn out."""
        return self.config.steps is None or played + episodes * self.horizon <= self.config.steps

    @property
    def most_teacher_episodes(self) -> int:
        usual = MAX_EPISODES if self.config.steps else self._default_episodes
        return self.config.teacher_episodes or (FEW_TEACHER_EPISODES if self.few else usual)

    @property
    def plays_every_pair(self) -> bool:
        return self.config.evaluation_episodes is not None or self._plays_full_numbers

    def has_watched_enough(self, episodes: Sequence[Episode]) -> bool:
        count, played, steps = len(episodes), sum(map(len, episodes)), self.config.steps
        if count < 2:
            return False
        length = played / count
        out_of_steps = not self.fits(played + self._steps_for(MIN_PAIRS, 2 * length), episodes=2)
        if out_of_steps or count >= self.most_teacher_episodes:
            return True
        if self.config.teacher_episodes or self._plays_full_numbers:
            return False
        if count == 2 and all_identical(episodes):
            return True
        if steps is None:
            return False
        if count == 2:
            return length >= THIRD_EPISODE_SHARE * steps
        enough = count >= ENOUGH_EPISODES and played >= ENOUGH_STEPS
        return enough or played + length > WATCHING_SHARE * steps

    def pairs(self, watched: TeacherStats, length: float) -> int:
        """The most pairs that a trial plays."""
        steps, wanted = self.config.steps, self.config.evaluation_episodes
        if steps is None:
            return wanted or self._default_episodes
        pair = watched.length + length
        if wanted is None:
            least = self._min_pairs(pair / steps)
            wanted = min(max(round(TRIAL_SHARE * steps / pair), least), MAX_EPISODES)
        spare = steps - watched.steps - 3 * self.horizon  # after an episode of learning and a pair
        return min(wanted, 1 + max(int(spare / pair), 0))

    def pairs_that_fit(self, played: float, pair_length: float) -> int:
        """After `played` steps, if the pairs turn out as long as usual."""
        if self.config.steps is None:
            return MAX_EPISODES
        spare = self.config.steps - played - 2 * self.horizon
        return min(1 + int(spare // pair_length), MAX_EPISODES) if spare >= 0 else 0

    def policy_episodes(self, watched: TeacherStats, length: float) -> int:
        """Of a trial. Beyond its pairs the policy plays alone, to show `max_failure_rate`."""
        config, pairs = self.config, self.pairs(watched, length)
        if (rate := config.max_failure_rate) is None or config.evaluation_episodes is not None:
            return pairs
        room = math.inf
        if config.steps is not None:
            spare = FAILURE_RATE_SHARE * config.steps - pairs * watched.length - self.horizon
            room = 1 + spare // length
        if room < episodes_to_show(rate):
            return pairs  # it cannot be shown, so learning keeps the steps
        expected = min(watched.failures / watched.episodes, rate / 2)
        return max(
            pairs, int(min(episodes_to_show(rate, BOUND_MISS / config.runs, expected), room))
        )

    def reserve(self, watched: TeacherStats, length: float) -> float:
        """The steps that learning must leave for the trial."""
        if self.config.steps is None:
            return 0.0
        length = max(length, watched.length) if self.few else length  # if it stops failing
        pairs = self.pairs(watched, length)
        # The fewest pairs that give a verdict should fit even if each lasts the whole horizon.
        worst_case = 2 * min(pairs, MIN_PAIRS) * self.horizon
        affordable = worst_case <= WORST_CASE_SHARE * self.config.steps
        alone = (self.policy_episodes(watched, length) - pairs) * length
        return max(self._steps_for(pairs, watched.length + length) + alone, worst_case * affordable)

    def learner_config(self, watched: TeacherStats) -> Config:
        """With cloning and values cut down, so that most of the steps go to improvement."""
        config = self.config
        if config.steps is None:
            return config
        left = config.steps - watched.steps - self.reserve(watched, watched.length)
        episodes = left / watched.length
        return replace(
            config,
            clone_episodes=min(config.clone_episodes, max(int(CLONING_SHARE * episodes), 1)),
            value_episodes=min(config.value_episodes, max(int(VALUE_SHARE * episodes), 1)),
        )

    def _min_pairs(self, share: float) -> int:
        """`share` is what one pair takes of the budget."""
        if self.predates_small_trials:
            return MIN_PAIRS + ((MIN_PAIRS + 1) * share < 1 / 3)
        shares = SMALL_TRIALS | (FEW_TRIALS if self.few else {})
        fitting = (pairs for pairs, most in shares.items() if pairs * share <= most)
        return max(fitting, default=MIN_PAIRS)

    @property
    def _steps_to_prove(self) -> int:
        return (MIN_HORIZONS - 2 + 2 * MIN_PAIRS) * self.horizon

    def _steps_to_show(self, episodes: int) -> int:
        """About the least budget whose trial has so many `episodes` of the policy."""
        horizons, watched = max(episodes, GOOD_HORIZONS), TeacherStats(2, 2 * self.horizon, 0)
        while True:
            larger = replace(self, config=replace(self.config, steps=horizons * self.horizon))
            if larger.policy_episodes(watched, self.horizon) >= episodes:
                return horizons * self.horizon
            horizons += 1 + horizons // 50

    def _steps_for(self, pairs: int, pair_length: float) -> float:
        """The last pair starts only if two whole horizons fit."""
        return (pairs - 1) * pair_length + 2 * self.horizon

    @property
    def _plays_full_numbers(self) -> bool:
        return self.cheap_steps and self.config.steps is None

    @property
    def _default_episodes(self) -> int:
        """Short episodes vary more and cost less, so more of them are played."""
        if self.few:
            return ENOUGH_EPISODES
        return min(max(60_000 // self.horizon, ENOUGH_EPISODES), MAX_EPISODES)
