"""From a run's trial to its verdict."""

import math

import numpy as np

from pisrl_torch.learning.base import Learner
from pisrl_torch.policy.definition import Kind
from pisrl_torch.storage.summary import Verdict
from pisrl_torch.verdict.evidence import MIN_PAIRS, episodes_to_show, failure_bound
from pisrl_torch.verdict.trial import PairedTrial, TrialScore

MORE_PAIRS = "Give more steps, or more evaluation_episodes."
POWER = 3  # standard errors, at which a true gain is proven four times in five


def judge(trial: PairedTrial, learner: Learner | None, gave_up: bool) -> Verdict:
    """`gave_up` says that the run ended at `max_failures`."""
    outcome, pairs, gain = trial.outcome, trial.pairs, trial.gain
    steps = sum(score.steps for score in trial.own)
    bounded = math.isfinite(gain.low)
    movement, teacher_movement = trial.travel.per_step(), trial.teacher_travel.per_step()
    needs_proof = trial.max_failure_rate is not None or bool(learner and learner.hands_back)
    reasons = []
    if outcome != "better":
        reasons = _reasons(trial, learner, gave_up) + (learner.findings() if learner else [])
    return Verdict(
        outcome=outcome,
        gain=gain.mean if pairs else None,
        low=gain.low if bounded else None,
        high=gain.high if bounded else None,
        pairs=pairs,
        mean_return=_mean_return(trial.own[:pairs]),
        teacher_return=_mean_return(trial.teacher[:pairs]),
        episodes=len(trial.own),
        failures=trial.failures,
        failure_bound=failure_bound(trial.failures, len(trial.own)),
        teacher_episodes=trial.teacher_record[1],
        teacher_failures=trial.teacher_record[0],
        teacher_failure_bound=failure_bound(*trial.teacher_record),
        acted_share=trial.acted_steps / max(steps, 1),
        correction_rms=np.sqrt(trial.squares / max(steps, 1)).tolist(),
        correction_largest=trial.largest.tolist(),
        handed_back=not trial.own or (needs_proof and outcome != "better"),
        reasons=reasons,
        chance=gain.chance,
        travel=[a / b if b else None for a, b in zip(movement, teacher_movement, strict=False)],
        movement=movement,
        teacher_movement=teacher_movement,
        carry_over=trial.carry_over.cost,
        learning_failures=trial.precedent.all_failures,
        near_failures=trial.precedent.failures,
    )


def _mean_return(scores: list[TrialScore]) -> float | None:
    return float(np.mean([score.total_reward for score in scores])) if scores else None


def _reasons(trial: PairedTrial, learner: Learner | None, gave_up: bool) -> list[str]:
    if learner is None:
        cause = "reached max_failures" if gave_up else "used up the steps"
        return [f"The teacher itself {cause} before learning could begin."]
    if not trial.own:
        if learner.policy().kind == Kind.TEACHER:
            return ["The learner had no policy to offer but the teacher, so nothing was tried."]
        if gave_up:
            return ["The learned policy was not tried, as max_failures allowed no further episode."]
        return [
            f"The learned policy was not tried, as steps left no room for {MIN_PAIRS} pairs of "
            "episodes. Extend the job with more steps: it keeps what it has learned."
        ]
    if not trial.acted_steps:
        return [
            "The learned policy never acted: every action was the teacher's. It has learned no "
            "change, or knew none of the states. Give more steps, or a larger theta."
        ]
    reasons = [_main_reason(trial, gave_up)]
    if trial.wild_losses > 1:
        reasons.append(
            f"{trial.wild_losses} of the learned policy's episodes had a wild loss. As it may have "
            "caused them, all but the first count against it."
        )
    if 2 * trial.teacher_steps > sum(score.steps for score in trial.own):
        reasons.append(
            "Most states were unknown to the learned policy, so the teacher acted in them. "
            "Give more steps, or a larger theta or eta."
        )
    return reasons


def _main_reason(trial: PairedTrial, gave_up: bool) -> str:
    if trial.unsafe and trial.hand_over_failures:
        return (
            "The plant failed right after the learned policy had handed it to the teacher, which "
            "counts as the policy's failure."
        )
    if trial.unsafe and not trial.teacher_record[0]:
        return "The learned policy failed, which the teacher never did."
    if trial.unsafe or trial.fails_more:
        return "The learned policy failed more often than the teacher."
    if trial.outcome == "worse":
        return "The learned policy earned less than the teacher on the same seeds."
    if trial.failed_in_learning:
        return (
            f"Of the last {trial.precedent.episodes} episodes of learning, "
            f"{trial.precedent.failures} failed where the learned policy would have acted nearly "
            "the same. That is more than the teacher's record explains, and the trial is too short "
            "to outweigh it. Name the limit that was met, or give more steps."
        )
    rate = trial.max_failure_rate
    if rate and trial.rate_not_shown and (trial.gain_is_proven or trial.failures):
        return _rate_reason(rate, trial.failures, len(trial.own))
    if trial.carry_over.cost:
        return (
            "The plant did worse after the learned policy had run, under the teacher too, so the "
            "pairs flatter the policy. That carry-over, or a drift that looks like it, was taken "
            "off the gain. Put the lasting cost into the reward, or make the episodes longer."
        )
    if gave_up and trial.ended is None:
        return "The trial was cut short at max_failures."
    if trial.pairs < MIN_PAIRS:
        return f"A verdict takes at least {MIN_PAIRS} pairs of episodes. {MORE_PAIRS}"
    gain = trial.gain.mean
    needed = (POWER * trial.spread / gain) ** 2 if gain > 0 else math.inf
    if trial.is_promising:
        return (
            "The pairs were too few to tell the gain from chance: one of this size takes about "
            f"{max(float(f'{needed:.1g}'), 2 * trial.pairs):,.0f}. "
            + (MORE_PAIRS if trial.budget is None else "Give more steps: the trial then goes on.")
        )
    return "The trial showed no clear difference. More steps give more learning and more pairs."


def _rate_reason(rate: float, failures: int, episodes: int) -> str:
    seen = (
        f"The learned policy failed in {failures} of {episodes} episodes, which allows a rate of "
        f"{failure_bound(failures, episodes):.1%}, and max_failure_rate is {rate:g}."
    )
    if failures:
        return seen
    return f"{seen} Showing that takes {episodes_to_show(rate):,} clean ones. {MORE_PAIRS}"
