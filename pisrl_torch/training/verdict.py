"""From a run's trial to its verdict, and from the verdicts to the run to deploy."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import bdtrc

from pisrl_torch.learners.base import Learner
from pisrl_torch.policy import Kind
from pisrl_torch.storage.summary import Verdict
from pisrl_torch.training.evidence import FALSE_CLAIMS, LEAST_PAIRS, failure_bound
from pisrl_torch.training.trial import PairedTrial, TrialScore

MORE_PAIRS = "Give more steps, or more evaluation_episodes."
SURE = 3  # standard errors, at which a true gain is proven four times in five


def judge(trial: PairedTrial, learner: Learner | None, gave_up: bool) -> Verdict:
    """`gave_up` says that the run ended at `max_failures`."""
    outcome, pairs = trial.outcome, trial.pairs
    steps = sum(score.steps for score in trial.own)
    bounded = math.isfinite(trial.margin)
    reasons = []
    if outcome != "better":
        reasons = _reasons(trial, learner, gave_up) + (learner.findings() if learner else [])
    return Verdict(
        outcome=outcome,
        gain=trial.gain if pairs else None,
        low=trial.gain - trial.margin if bounded else None,
        high=trial.gain + trial.margin if bounded else None,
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
        handed_back=not trial.own or bool(learner and learner.hands_back and outcome != "better"),
        reasons=reasons,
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
        limit = "max_failures" if gave_up else "steps"
        return [f"The learned policy was not tried, as {limit} allowed no further episode."]
    if not trial.acted_steps:
        return [
            "The learned policy never acted: every action was the teacher's. It has learned no "
            "change, or knew none of the states. Give more steps, or a larger theta."
        ]
    reasons = [_main_reason(trial, gave_up)]
    if 2 * trial.teacher_steps > sum(score.steps for score in trial.own):
        reasons.append(
            "Most states were unknown to the learned policy, so the teacher acted in them. "
            "Give more steps, or a larger theta or eta."
        )
    return reasons


def _main_reason(trial: PairedTrial, gave_up: bool) -> str:
    if trial.unsafe and not trial.teacher_record[0]:
        return "The learned policy failed, which the teacher never did."
    if trial.unsafe or trial.fails_more:
        return "The learned policy failed more often than the teacher."
    if trial.outcome == "worse":
        return "The learned policy earned less than the teacher on the same seeds."
    if gave_up and trial.ended is None:
        return "The trial was cut short at max_failures."
    if trial.pairs < LEAST_PAIRS:
        return f"A verdict takes at least {LEAST_PAIRS} pairs of episodes. {MORE_PAIRS}"
    needed = (SURE * trial.spread / trial.gain) ** 2 if trial.gain > 0 else math.inf
    if trial.pairs < needed <= SURE**2 * trial.pairs:  # a smaller gain is no hint of one
        return (
            "The pairs were too few to tell the gain from chance: one of this size takes about "
            f"{max(float(f'{needed:.1g}'), 2 * trial.pairs):,.0f}. {MORE_PAIRS}"
        )
    return "The trial showed no clear difference. More steps give more learning and more pairs."


def run_to_deploy(verdicts: Sequence[Verdict | None]) -> int | None:
    """Of the runs judged better, the one whose gain has the highest lower end."""
    lows = {run: it.low or 0.0 for run, it in enumerate(verdicts) if it and it.outcome == "better"}
    return max(lows, key=lows.__getitem__, default=None)


def caution(verdicts: Sequence[Verdict | None]) -> list[str]:
    """Among many runs, a few narrow wins are what chance alone would give."""
    wins = [it for it in verdicts if it and it.outcome == "better"]
    narrow = all(2 * (it.low or 0.0) < (it.gain or 0.0) for it in wins)
    if wins and narrow and bdtrc(len(wins) - 1, len(verdicts), FALSE_CLAIMS) > 0.05:
        return [
            f"Chance alone can make {len(wins)} of {len(verdicts)} runs look better. Confirm the "
            "gain with pisrl-eval before you deploy."
        ]
    return []
