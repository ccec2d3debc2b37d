"""The guard's interface for learners."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.guard import constants as c
from pisrl_torch.guard.calibration import Calibration
from pisrl_torch.guard.fences import Fences
from pisrl_torch.guard.history import StateHistory
from pisrl_torch.guard.known_space import KnownSpace
from pisrl_torch.guard.limits import SIDES, Limits
from pisrl_torch.guard.models import immediate_effects
from pisrl_torch.learning.base import Demonstrations, Setup
from pisrl_torch.policy.definition import Kind, Policy
from pisrl_torch.policy.network import DeepNetwork, Network
from pisrl_torch.policy.watch import NEVER, Watch, unarmed

INFINITE_THETA = 1e12  # makes every state known


class Warnings(NamedTuple):
    """What an episode shows about the limits."""

    new_limit: bool  # it failed at one that was unknown, and that will be fenced from now on
    close: bool  # it came nearer to a known one than it should have


@saved_as("guard", "known fencing fade enabled", added={"calibration": None})
class Guard:
    """Learns where a correction may act, and makes policies that act only there.

    Play only the policies that `protect` gives, and `observe` each episode.

    setup: the learner's, with the teacher's episodes, the named limits and the `start` policy.
    demos: a trusted log, whose states are known from the start.
    look: the steps in which an action shows its effect. Fences predict up to three times that.
    fade: the distance from the cases at which trust is 0, in thetas.
    most_cases: the size of the case base, unless the job's `eta` is a number.
    widen: start with a theta that covers the gaps between the teacher's episodes.
    enabled: if false, the correction acts everywhere. That is for ablations.
    """

    def __init__(
        self,
        setup: Setup,
        *,
        demos: Demonstrations | None = None,
        look: int | None = None,
        fade: float = 3.0,
        most_cases: int = c.MAX_CASES,
        widen: bool = True,
        enabled: bool = True,
    ) -> None:
        spec, episodes = setup.spec, setup.teacher_episodes
        self.known, self.fade, self.enabled = KnownSpace(setup, demos, most_cases), fade, enabled
        if widen:
            self.known.widen(episodes)
        self.fencing: Fences | None = None
        self.calibration: Calibration | None = None
        if enabled:
            self.calibration = Calibration(spec, episodes, not setup.defaults.cheap_steps)
            history = StateHistory(spec.observation_size)
            for episode in episodes:
                history.add(episode.states.numpy())
            length = np.mean([len(episode) for episode in episodes])
            look = look or int(np.clip(length / c.LOOKS_AN_EPISODE, *c.LOOK_RANGE))
            fences = setup.start.fences if setup.start else None
            inherited = None if fences is None else fences.numpy()
            self.fencing = Fences(Limits(spec, episodes), history, self.scale, look, inherited)

    @classmethod
    def of_parts(
        cls, known: KnownSpace, fencing: Fences | None, fade: float, enabled: bool
    ) -> "Guard":
        """A guard from an old checkpoint, in which the learner itself held these attributes."""
        guard = cls.__new__(cls)
        guard.known, guard.fencing, guard.fade, guard.enabled = known, fencing, fade, enabled
        guard.calibration = None
        return guard

    @property
    def scale(self) -> Array:
        """[observation]: 1 / the spread of each value, as distances are measured."""
        return self.known.cases.scale.double().numpy()

    @property
    def fences(self) -> Array | None:
        """[observation + 1, fences], as in `Policy`. It is a new array whenever they have moved."""
        return self.fencing.planes if self.fencing else None

    def limits(self) -> Array:
        """Returns [(low, high), observation]: named or guessed, and infinite if none is known."""
        unknown = np.full(len(self.scale), np.inf)
        return SIDES * (self.fencing.limits.known() if self.fencing else unknown)

    def most_push(self) -> Array:
        """Returns [action]: how much a correction may grow in a step; huge with no limit known.

        A fence acts one step late, so no single step may carry a value far towards a limit.
        """
        actions = self.known.cases.actions.shape[1]
        if self.fencing is None or self.calibration is None or self.fences is None:
            return np.full(actions, NEVER)
        limits, model = self.fencing.limits, self.calibration.watch.plant_model.numpy()
        gaps = np.maximum((limits.known() - limits.usual).min(0), 1 / self.scale)
        approach = (immediate_effects(model, actions) / gaps).max(1)
        return c.MAX_APPROACH / approach.clip(min=c.MAX_APPROACH / NEVER)

    def protect(self, correction: Network | DeepNetwork, exploring: bool = False) -> Policy:
        """Returns the policy that adds `correction` to the teacher's action where it is trusted.

        exploring: whether it will be played with noise, or is not the one to be kept.
        """
        theta = self.known.theta if self.enabled else INFINITE_THETA
        policy = Policy(Kind.CORRECTION, self.known.cases, theta, self.fade)
        if isinstance(correction, Network):
            return self.renew(replace(policy, network=correction), exploring)
        return self.renew(replace(policy, kind=Kind.DEEP_CORRECTION, deep=correction), exploring)

    def renew(self, policy: Policy, exploring: bool = False) -> Policy:
        """Returns an earlier `policy` from `protect`, with the present fences and alarms.

        With `exploring`, the alarms are those of learning, and not those that the trial has set.
        """
        if self.fences is not None or policy.fences is not None:
            fences = None if self.fences is None else torch.from_numpy(self.fences)
            policy = replace(policy, fences=fences)
        policy = self.calibration.attach(policy, exploring) if self.calibration else policy
        if policy.watch is None or self.fences is None:
            return policy
        watch = replace(policy.watch, max_growth=torch.from_numpy(self.most_push()).float())
        max_offset = watch.max_offset.minimum(_removable_offset(watch))
        return replace(policy, watch=replace(watch, max_offset=max_offset))

    def warnings(self, episode: Episode) -> Warnings:
        """Returns what `episode` shows about the limits. Call it before `observe`."""
        if self.fencing is None:
            return Warnings(False, False)
        new_limit = episode.failed and self.fencing.limits.shows_new_limit(episode)
        return Warnings(new_limit, self.fencing.was_close(episode))

    def observe(
        self, episode: Episode, exploring: bool = True, suspect: bool | None = None
    ) -> None:
        """Learns from an `episode` of the latest policy from `protect`, or of the teacher alone.

        exploring: as it was in `protect`, and false for the teacher.
        suspect: whether the correction made it go badly; by default, whether it failed. Its states
            then do not become known, and those before a failure are marked as dangerous.
        """
        if not self.enabled:
            return
        suspect = episode.failed if suspect is None else suspect
        bad_start = self.fencing is not None and self.fencing.limits.was_bad_start(episode)
        if episode.failed and suspect and not bad_start:
            self.known.mark_failure(episode)
        elif not episode.failed and (exploring or episode.policy_acted):
            self.known.learn(episode, safe=not suspect)
        self.note(episode)

    def note(self, episode: Episode) -> None:
        """Learns from an `episode` of any other policy, and leaves the known space as it is."""
        if self.fencing is not None:
            self.fencing.observe(episode)
        if self.calibration is not None:
            self.calibration.observe(episode, exploring=True)

    def note_trial(self, episode: Episode, by_teacher: bool) -> None:
        """Sets the alarms' limits from an `episode` of the trial, unless it is `by_teacher`."""
        if self.calibration is not None and not by_teacher:
            self.calibration.observe(episode, exploring=False)

    def details(self) -> dict[str, object]:
        """Returns `theta`, `eta` and the `limits`, for a learner's `details`."""
        limits = self.limits()
        found = [
            [int(axis), ("low", "high")[side], float(limits[side, axis])]
            for side, axis in np.argwhere(np.isfinite(limits))
        ]
        return {"theta": self.known.theta, "eta": self.known.eta, "limits": found}


def on_trial(policy: Policy) -> Policy:
    """The candidate as it plays its trial. The limits that the trial sets must not change it."""
    if policy.watch is None:
        return policy
    max_offset = policy.watch.max_offset.maximum(_removable_offset(policy.watch))
    return replace(policy, watch=replace(unarmed(policy.watch), max_offset=max_offset))


def _removable_offset(watch: Watch) -> Tensor:
    """[action]: the largest offset that a hand-over ramps to 0 in time and at a safe rate.

    That ramp moves the plant as a growing correction does, so it too must keep to `max_growth`.
    """
    integral_time = 1 / watch.integral_rate.clamp(min=1e-9) - 1
    removable = watch.max_growth * (c.RELEASE_TIMES * integral_time).clamp(min=1)
    return removable.where(watch.integral_rate > 0, NEVER).clamp(max=NEVER)
