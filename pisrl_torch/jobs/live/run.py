"""A run some of whose episodes are disturbed: aborted, steered by hand or left unscored."""

import math
from dataclasses import replace

from pisrl_torch.core.state import saved_as
from pisrl_torch.jobs.live.journal import Entry
from pisrl_torch.jobs.training.run import Run
from pisrl_torch.jobs.training.task import Task
from pisrl_torch.policy.definition import Policy
from pisrl_torch.policy.plan import Request
from pisrl_torch.storage.episode_table import Row
from pisrl_torch.storage.summary import Verdict

LISTED = 10  # episodes that a remark names


@saved_as("live_run", "aside aside_in_trial replaced_actions lost_rewards")
class LiveRun(Run):
    """An episode that is set aside is logged and paid for, and another is played in its place."""

    def __init__(self, start: Policy | None = None) -> None:
        super().__init__(0, start)
        self.aside: list[tuple[str, int, str]] = []  # phase, episode and cause
        self.aside_in_trial = {"teacher": 0, "evaluate": 0}
        self.replaced_actions = self.lost_rewards = 0

    def take(self, task: Task, request: Request, entry: Entry) -> tuple[Row, str | None]:
        """Its row, and why the episode was set aside, if it was."""
        self.replaced_actions += entry.replaced_actions
        self.lost_rewards += entry.lost_rewards
        if entry.phase not in self.aside_in_trial:
            self.aside_in_trial = dict.fromkeys(self.aside_in_trial, 0)
        if (cause := self._cause_to_set_aside(entry)) is None:
            return self.record(task, _as_applied(request, entry), entry.episode), None
        return self._set_aside(task, request, entry, cause), cause

    def is_on_trial(self, phase: str | None) -> bool:
        return self.learner is not None and phase in self.aside_in_trial

    def verdict(self, task: Task) -> Verdict | None:
        """An operator who stops the policy's bad episodes would leave only its good ones."""
        verdict = super().verdict(task)
        own, teacher = self.aside_in_trial["evaluate"], self.aside_in_trial["teacher"]
        if verdict is None or self.learner is None or own - teacher <= math.sqrt(own + teacher):
            return verdict
        reason = (
            f"In the trial, {own} of the learned policy's episodes were set aside and {teacher} of "
            "the teacher's, so the rest may flatter it. Give more steps for a new trial."
        )
        needs_proof = self.learner.hands_back or task.config.max_failure_rate is not None
        return replace(
            verdict,
            outcome="no proven gain" if verdict.outcome == "better" else verdict.outcome,
            handed_back=verdict.handed_back or needs_proof,
            reasons=[reason, *verdict.reasons],
        )

    def remarks(self) -> list[str]:
        found = []
        if self.aside:
            named = ", ".join(f"{phase} {n} ({cause})" for phase, n, cause in self.aside[:LISTED])
            found.append(
                f"Episodes set aside: {named}{', ...' * (len(self.aside) > LISTED)}; "
                f"{len(self.aside)} in all. They count in the log, its means and the budget, but "
                "not in learning or the verdict."
            )
        if self.replaced_actions:
            found.append(f"Steps on which another action was applied: {self.replaced_actions}.")
        if self.lost_rewards:
            found.append(f"Rewards that were missing and filled in: {self.lost_rewards}.")
        return found

    def _cause_to_set_aside(self, entry: Entry) -> str | None:
        if entry.episode.failed:
            # Every failure counts against the policy, but the teacher answers only for its own.
            return "overridden" if entry.replaced_actions and entry.phase == "teacher" else None
        if entry.aborted:
            return "aborted"
        if entry.lacks_rewards:
            return "rewards missing"
        return "overridden" if entry.replaced_actions and self.is_on_trial(entry.phase) else None

    def _set_aside(self, task: Task, request: Request, entry: Entry, cause: str) -> Row:
        episode, phase, number = entry.episode, entry.phase, self.played[entry.phase]
        self.steps += len(episode)
        self.failures += episode.failed
        self._count(task, phase, request, episode)
        self.aside.append((phase, number, cause))
        if not self.is_on_trial(phase):
            self.trial, self.evaluated = None, 0  # as after any episode of an extended job
        else:
            self.aside_in_trial[phase] += 1
            if self.trial and not task.budget.fits(self.steps, self.trial.episodes_to_start):
                self.trial.ended = "as planned"  # by the budget, not by what it has shown
        cases = request.plan.policy.cases
        outcome = episode.total_reward, len(episode), episode.failed, episode.teacher_steps
        return Row(self.index, phase, number, *outcome, 0 if cases is None else len(cases), 0)


def _as_applied(request: Request, entry: Entry) -> Request:
    """Noise that never reached the plant must get no credit for what followed."""
    if request.plan.noise is None or not entry.replaced_actions:
        return request
    noise = request.plan.noise.clone()
    noise[: len(entry.episode)][entry.episode.trust == 0] = 0
    return replace(request, plan=replace(request.plan, noise=noise))
