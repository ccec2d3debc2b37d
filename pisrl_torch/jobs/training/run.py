"""One learner's progress through the phases of a job."""

from dataclasses import replace

import numpy as np

from pisrl_torch.control.blocks import Blocks
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.seeding import Stream, derive_seed, generator
from pisrl_torch.core.state import saved_as
from pisrl_torch.guard.guard import on_trial
from pisrl_torch.guard.screen import Screen
from pisrl_torch.jobs.training import own_learner
from pisrl_torch.jobs.training.budget import MAX_EPISODES, Budget
from pisrl_torch.jobs.training.task import Task
from pisrl_torch.learning.base import Learner, Setup
from pisrl_torch.learning.batching import Work, run_alone
from pisrl_torch.plants.teachers.checks import inspect_episodes
from pisrl_torch.policy.definition import TEACHER, Kind, Policy
from pisrl_torch.policy.plan import Plan, Request
from pisrl_torch.storage.episode_table import PHASES, Row
from pisrl_torch.storage.summary import Verdict
from pisrl_torch.verdict.control import ControlRecord, paid_for_error
from pisrl_torch.verdict.evidence import MIN_PAIRS
from pisrl_torch.verdict.judgement import judge
from pisrl_torch.verdict.learning_record import LearningRecord
from pisrl_torch.verdict.teacher_stats import TeacherStats
from pisrl_torch.verdict.trial import PairedTrial

LENGTH_WEIGHT = 0.2  # of the latest episode, in the moving average of their lengths
NO_REWARD = "Every reward is 0, so the verdict takes minus the integrated error as the return."
NO_TEACHER_STATS = TeacherStats(0, 0, 0)
ONCE_UNFILTERED = ("evolutionary", "risk_sensitive")  # until `denoise` became a setting


@saved_as(
    "run",
    "index played failures evaluated teacher_episodes learner",
    added={
        "steps": 0,
        "length": 0.0,
        "watched": NO_TEACHER_STATS,
        "trial": None,
        "notes": (),
        "predates_denoise": True,
        "predates_small_trials": True,
        "learning_record": None,
        "after_policy": False,
        "screen": None,
        "base": None,
        "control": None,
        "unpaid": None,
    },
)
class Run:
    """Records the teacher's episodes, learns, and then tries the result against the teacher."""

    def __init__(self, index: int, start: Policy | None = None) -> None:
        """If `start` has a retuned controller, that is this run's teacher."""
        self.index = index
        self.base = start.tuning if start else None
        self.played = dict.fromkeys(PHASES, 0)
        self.failures = 0  # of all phases
        self.evaluated = 0  # episodes of the policy as it stands
        self.teacher_episodes: list[Episode] = []  # held only until the learner exists
        self.learner: Learner | None = None
        self.steps = 0  # of all phases
        self.length = 0.0  # of the learner's recent episodes
        self.watched = NO_TEACHER_STATS
        self.trial: PairedTrial | None = None  # of the policy as it stands; learning more drops it
        self.notes: tuple[str, ...] = ()  # for the user, on the teacher's first episodes
        self.predates_denoise = self.predates_small_trials = False
        self.learning_record: LearningRecord | None = None
        self.screen: Screen | None = None
        self.control: ControlRecord | None = None  # of the trial
        self.unpaid: Blocks | None = None  # a PID whose errors replace rewards that are all 0
        self.after_policy = False  # the next episode begins where a policy has left the plant

    def phase(self, task: Task) -> str | None:
        """The phase of the next episode, or None when the run is over."""
        if self.gave_up(task) or not task.budget.fits(self.steps):
            return None
        if self.learner is None:
            return "teacher"
        if self._learns(task):
            return self.learner.phase
        if self.trial is None:
            if self.policy().kind == Kind.TEACHER or not task.budget.fits(self.steps, episodes=2):
                return None
        elif self.trial.ended:
            return None
        return "teacher" if self._teachers_turn(task) else "evaluate"

    def wants_to_learn(self, task: Task) -> bool:
        """Whether it would learn on, given the steps."""
        if self.learner is None or self.learner.stopped or self.gave_up(task):
            return False
        return self.learner.phase != "improve" or self.played["improve"] < task.episodes

    def steps_to_learn_on(self, task: Task) -> float:
        """The budget that one more episode of learning takes, with the trial after it."""
        return (
            self.steps + task.spec.horizon + self._budget(task).reserve(self.watched, self.length)
        )

    def extend_trial(self, task: Task) -> None:
        """After a resume with more steps, spend them on a trial that lacks only pairs."""
        trial, steps = self.trial, task.config.steps
        if trial is None or steps is None or task.config.evaluation_episodes is not None:
            return
        extended = self.wants_to_learn(task) if trial.budget is None else steps > trial.budget
        pairs = min(self._pairs_that_fit(task, self.steps), MAX_EPISODES - trial.pairs)
        if extended and pairs > 0 and trial.is_promising:
            trial.extend(pairs, steps)

    def episodes_left(self, task: Task) -> int:
        """An estimate. It leaves out cloning and values, whose length the learner decides."""
        if self.phase(task) is None:
            return 0
        watched = self.watched if self.watched.episodes else TeacherStats(1, task.spec.horizon, 0)
        length = self.length or watched.length
        budget = self._budget(task)
        left = budget.pairs(watched, length) + budget.policy_episodes(watched, length)
        if self.learner is None:
            left += task.budget.most_teacher_episodes - self.played["teacher"] + task.episodes
        elif self._learns(task):
            left += task.episodes - self.played["improve"]
        elif self.trial is not None:
            trial = self.trial
            left = trial.most_pairs + max(trial.most_pairs, trial.most_episodes)
            left -= len(trial.own) + len(trial.teacher)
        if task.config.steps is not None:
            left = min(left, int((task.config.steps - self.steps) / length))
        return max(left, 1)

    def gave_up(self, task: Task) -> bool:
        return task.config.max_failures is not None and self.failures >= task.config.max_failures

    def policy(self) -> Policy:
        """The learner's candidate, whatever the verdict on it."""
        return TEACHER if self.learner is None else self.learner.policy()

    def snapshot(self) -> Policy:
        """The candidate or, while that is still the teacher, the policy that is exploring."""
        if self.learner is None or self.policy() is not TEACHER:
            return self.policy()
        return self.learner.explorer()

    def verdict(self, task: Task) -> Verdict | None:
        """None until the run is over."""
        if self.phase(task) is not None:
            return None
        rate = task.config.max_failure_rate
        trial = self.trial or PairedTrial(self.watched, 0, task.spec.action_size, 0, rate)
        verdict = judge(trial, self.learner, self.gave_up(task))
        failed = [
            own.failed or it.failed for own, it in zip(trial.own, trial.teacher, strict=False)
        ]
        control = self.control.summary(task.spec, failed) if self.control else None
        return replace(verdict, control=control)

    def request(self, task: Task) -> Request:
        """The next episode to play. Asking changes nothing."""
        if self.learner is None:
            plan, seed = Plan(TEACHER), self._seed(task, "teacher", self.played["teacher"])
        elif self._learns(task):
            phase = self.learner.phase
            plan = self.learner.plan(self._rng(task, phase, Stream.EXPLORATION))
            if task.has_own_learner:
                own_learner.check_plan(self.learner, plan, task.spec)
            number = self.played[phase] - plan.again
            if number < 0 and phase == "improve":  # back among the teacher's first episodes
                phase, number = "teacher", self.watched.episodes + number
            seed = self._seed(task, phase, number)
        else:
            plan = Plan(TEACHER if self._teachers_turn(task) else on_trial(self.policy()))
            if task.has_own_learner:
                own_learner.check_plan(self.learner, plan, task.spec)
            own_was_first = self.trial and self.trial.within_pair and self._teachers_turn(task)
            seed = self._seed(task, "evaluate", self.evaluated - bool(own_was_first))
        if (played := self.as_played(task, plan.policy)) is not plan.policy:
            plan = replace(plan, policy=played)
        return Request(self.index, seed, plan)

    def as_played(self, task: Task, policy: Policy) -> Policy:
        """Within the user's bounds, and behind the retuned controller if there is one."""
        policy = task.bounded(policy)
        return policy if self.base is None else replace(policy, tuning=self.base)

    def record(self, task: Task, request: Request, episode: Episode) -> Row:
        """Learn from the episode that `request` gave, and move on."""
        return run_alone(self.record_batched(task, request, episode))

    def record_batched(self, task: Task, request: Request, episode: Episode) -> Work[Row]:
        phase, learns, updates = self.phase(task), self._learns(task), 0
        assert phase is not None
        self.steps += len(episode)
        self.failures += episode.failed
        clean = self.screen.clean(episode) if self.screen else episode
        clean = paid_for_error(clean, self.unpaid) if self.unpaid else clean
        if self.learner is None:
            self._watch_teacher(task, episode, self._rng(task, phase, Stream.LEARNER))
        elif learns:
            rng = self._rng(task, phase, Stream.LEARNER)
            self.length += LENGTH_WEIGHT * (len(episode) - self.length)
            self.learner.note_budget(self._learning_episodes_left(task))
            updates = yield from self.learner.learn_batched(request.plan, clean, rng)
            own_learner.check_updates(self.learner, updates)
            self.trial, self.evaluated = None, 0
            self.learning_record = self.learning_record or LearningRecord()
            self.learning_record.add(clean, _is_teachers(request), self.after_policy)
        else:
            self._record_trial(
                task, clean, clean if self.unpaid else episode, by_teacher=phase == "teacher"
            )
        if self.learner is not None:
            own_learner.check_phase(self.learner)
        self._count(task, phase, request, episode)
        cases = request.plan.policy.cases
        if _is_teachers(request) and phase == "improve" and self.learner is not None:
            cases = self.learner.explorer().cases  # logged although the teacher played
        return Row(
            self.index,
            phase,
            self.played[phase] - 1,
            episode.total_reward,
            len(episode),
            episode.failed,
            episode.teacher_steps,
            0 if cases is None else len(cases),
            updates,
        )

    def _count(self, task: Task, phase: str, request: Request, episode: Episode) -> None:
        self.played[phase] += 1
        self.after_policy = task.continuous and not (_is_teachers(request) or episode.failed)

    def _budget(self, task: Task) -> Budget:
        old = self.predates_small_trials
        return replace(task.budget, predates_small_trials=True) if old else task.budget

    def _learns(self, task: Task) -> bool:
        trial = self.trial
        if not self.wants_to_learn(task) or (trial and trial.extensions and not trial.ended):
            return False
        if not task.config.steps or self.steps_to_learn_on(task) <= task.config.steps:
            return True
        return self.trial is None and not self._is_worth_trying(task)

    def _learning_episodes_left(self, task: Task) -> int:
        """After the one that is being recorded."""
        left = task.episodes - self.played["improve"] - 1
        if task.config.steps is not None:
            spare = task.config.steps - self.steps_to_learn_on(task)
            left = min(left, int(spare // self.length) + 1)
        return max(left, 0)

    def _is_worth_trying(self, task: Task) -> bool:
        """If not, the trial's steps are used for learning, which helps an extended job."""
        assert self.learner is not None
        # A policy that is saved whatever its verdict is measured even with too few pairs.
        measured = not self.learner.hands_back or task.config.evaluation_episodes is not None
        least = 1 if measured or self.predates_small_trials else MIN_PAIRS
        return (
            self._pairs_that_fit(task, self.steps) >= least and self.policy().kind != Kind.TEACHER
        )

    def _pairs_that_fit(self, task: Task, played: float) -> int:
        return task.budget.pairs_that_fit(played, self.watched.length + self.length)

    def _watch_teacher(self, task: Task, episode: Episode, rng: np.random.Generator) -> None:
        seen = self.teacher_episodes
        seen.append(episode)
        self.watched = TeacherStats.of(seen)
        if self.gave_up(task):
            self.teacher_episodes = []
        elif task.budget.has_watched_enough(seen):
            self.screen = Screen(task.spec, seen)
            seen = list(map(self.screen.clean, seen))
            pid = task.tunable if isinstance(task.tunable, Blocks) else None
            if pid and task.retunes and not any(it.rewards.any() for it in seen):
                self.unpaid, seen = pid, [paid_for_error(it, pid) for it in seen]
            self.watched = TeacherStats.of(seen)
            self.notes = (*inspect_episodes(seen, task.spec), *[NO_REWARD] * bool(self.unpaid))
            self.control = ControlRecord(task.spec, seen, pid.loops if pid else (), task.tracks)
            config = self._budget(task).learner_config(self.watched)
            if self.predates_denoise and config.algorithm.name in ONCE_UNFILTERED:
                config = replace(config, denoise=False)
            start = task.start
            if start is not None and start.tuning is not None:
                start = None if start.kind == Kind.RETUNED else replace(start, tuning=None)
            given = task.demos, start, task.tunable, task.bounds, task.continuous
            setup = Setup(task.spec, config, task.defaults, seen, rng, *given)
            self.learner = task.learner_class()(setup)
            self.teacher_episodes, self.length = [], self.watched.length

    def _teachers_turn(self, task: Task) -> bool:
        """The teacher goes first in a random one of each two pairs, so that drift cancels."""
        if self.trial is not None and self.trial.within_pair:
            return len(self.trial.teacher) < len(self.trial.own)
        if self.trial is not None and self.trial.pairs_are_over:
            return False
        block, second = divmod(self.trial.pairs if self.trial else 0, 2)
        return self._seed(task, "evaluate", block, Stream.EXPLORATION) % 2 == second

    def _record_trial(self, task: Task, episode: Episode, raw: Episode, by_teacher: bool) -> None:
        assert self.learner is not None
        budget = task.budget
        if self.trial is None:
            self.trial = self._new_trial(task, self.steps - len(episode))
        if self.control is not None:
            self.control.add(episode, by_teacher, first=not (self.trial.own or self.trial.teacher))
        scored = episode if by_teacher else self.trial.excusing_once(episode, raw)
        self.trial.add(scored, by_teacher, self.after_policy, self.learner.luck(episode))
        self.learner.note_trial(episode, by_teacher)
        self.evaluated += not by_teacher
        if not self.trial.within_pair:
            self.trial.look(
                room=budget.fits(self.steps, self.trial.episodes_to_start),
                to_the_end=budget.plays_every_pair,
                # A policy that is saved whatever its verdict gets all the pairs asked for.
                despite_failures=budget.plays_every_pair and not self.learner.hands_back,
                budgeted=task.config.steps is not None,
            )

    def _new_trial(self, task: Task, played: int) -> PairedTrial:
        budget, config, watched = self._budget(task), task.config, self.watched
        pairs = budget.pairs(watched, self.length)
        episodes = budget.policy_episodes(watched, self.length)
        spare = bool(config.steps and self.learner and self.learner.leaves_steps_to_trial)
        if (spare or self.wants_to_learn(task)) and config.evaluation_episodes is None:
            # What was held back in case episodes turned out long is spent on further pairs.
            alone = (episodes - pairs) * self.length
            pairs = max(pairs, self._pairs_that_fit(task, played + alone))
        trial = PairedTrial(
            watched, pairs, task.spec.action_size, episodes, config.max_failure_rate
        )
        trial.budget = None if config.evaluation_episodes else config.steps
        if self.learning_record is not None:
            policy, episodes = task.bounded(on_trial(self.policy())), max(pairs, episodes)
            trial.precedent = self.learning_record.precedent(policy, task.spec, episodes)
        return trial

    def _seed(self, task: Task, phase: str, episode: int, stream: Stream = Stream.WORLD) -> int:
        return derive_seed(task.config.seed, self.index, PHASES.index(phase), episode, stream)

    def _rng(self, task: Task, phase: str, stream: Stream) -> np.random.Generator:
        return generator(self._seed(task, phase, self.played[phase], stream))


def _is_teachers(request: Request) -> bool:
    return request.plan.policy.kind == Kind.TEACHER
