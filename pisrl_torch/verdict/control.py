"""A trial in a control engineer's terms, where the system has set-points."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch

from pisrl_torch.control.blocks import Blocks
from pisrl_torch.control.model import working_spans
from pisrl_torch.control.pid import Loop
from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.plants.base import Spec
from pisrl_torch.plants.pid import names_in
from pisrl_torch.verdict.set_points import set_points

BAND, NOISE_BAND = 0.05, 4.0  # of the teacher's largest error, and in deviations of the noise
SETTLED_SHARE = 0.1  # of an episode: an upset is over after so long within the band
DEAD_BAND = 0.005  # of an action's range, by which it must turn back to count as a reversal
MAX_LOOPS = 8
FIGURES = ("error", "peak", "settling")


@saved_as("control_target", "measure setpoint band")
class Target(NamedTuple):
    measure: int  # a position in the observation
    setpoint: int | float  # a position too, or a fixed value
    band: float  # an error within it counts as settled

    def errors(self, values: Array) -> tuple[Array, Array]:
        """[steps] each: the errors, and whether the set-point has just jumped."""
        at = self.setpoint
        wanted = values[:, at] if isinstance(at, int) else np.full(len(values), at)
        jumps = abs(np.diff(wanted[:-1], prepend=np.inf)) > self.band
        return wanted[:-1] - values[1:, self.measure], jumps

    def figures(self, values: Array) -> tuple[float, float, float]:
        """Of one episode, in steps: the integrated error, the peak and the longest upset."""
        errors, jumps = self.errors(values)
        outside, counted = abs(errors) > self.band, np.ones(len(errors), bool)
        for start, stop in pairwise([*np.flatnonzero(jumps), len(errors)]):
            # The way to a new set-point is no deviation, unless it leaves the band again.
            ahead = errors[start:stop] * np.sign(errors[start])
            arrived, crossed = (np.maximum.accumulate(ahead <= it) for it in (self.band, 0))
            counted[start:stop] = crossed | (arrived & outside[start:stop])
            counted[stop - 1] |= not arrived[-1]
        at = np.flatnonzero(outside)
        upsets = np.split(at, np.flatnonzero(np.diff(at) > SETTLED_SHARE * len(errors)) + 1)
        longest = max(it[-1] - it[0] + 1 for it in upsets) if len(at) else 0
        return float(abs(errors).sum()), float(abs(errors[counted]).max(initial=0)), float(longest)


@saved_as("control_record", "targets dead_bands figures reversals")
class ControlRecord:
    def __init__(
        self, spec: Spec, watched: Sequence[Episode], loops: Sequence[Loop], tracks: Any
    ) -> None:
        """The set-points are those of the teacher's `loops`, or else found as the report does."""
        values = [it.observations.double().numpy() for it in watched]
        pairs: dict[int, int | float] = {it.measure: it.setpoint for it in loops}
        if not pairs and min(map(len, values[:2])) > 2:
            pairs |= set_points(spec.observation_names, tracks, [(values[0], values[1])])
        self.targets = []
        for measure, setpoint in list(pairs.items())[:MAX_LOOPS]:
            errors = [Target(measure, setpoint, 0.0).errors(it)[0] for it in values]
            second = np.concatenate([np.diff(it[:, measure], 2) for it in values] + [[0.0]])
            noise = np.median(abs(second)) / 1.65  # if white noise made these second differences
            band = max(BAND * np.mean([abs(it).max() for it in errors]), NOISE_BAND * noise)
            self.targets.append(Target(measure, setpoint, float(band)))
        actions = np.concatenate([it.actions.double().numpy() for it in watched])
        self.dead_bands = DEAD_BAND * working_spans(spec.action_low, spec.action_high, actions)
        # A list for the policy's episodes, and one for the teacher's.
        self.figures: list[list[Array]] = [[], []]  # each [targets, figures]
        self.reversals: list[list[Array]] = [[], []]  # each [action]

    def add(self, episode: Episode, by_teacher: bool, first: bool) -> None:
        """The `first` episode of a trial drops those of any earlier one."""
        if first:
            self.figures, self.reversals = [[], []], [[], []]
        if self.targets:
            values, actions = episode.observations.double().numpy(), episode.actions.numpy()
            self.figures[by_teacher].append(np.array([it.figures(values) for it in self.targets]))
            turns = map(reversals, actions.T, self.dead_bands)
            self.reversals[by_teacher].append(np.array(list(turns), float))

    def summary(self, spec: Spec, failed: Sequence[bool]) -> dict[str, Any] | None:
        """Means over the pairs in which neither `failed`, each as [the policy's, the teacher's]."""
        kept = [at for at, it in enumerate(failed[: min(map(len, self.figures))]) if not it]
        if not kept:
            return None
        figures, turns = (
            np.stack([np.array(side)[kept].mean(axis=0) for side in it], axis=-1).tolist()
            for it in (self.figures, self.reversals)
        )
        observed, actions = names_in(spec)
        loops = [
            {"measure": observed[target.measure], "band": target.band}
            | dict(zip(FIGURES, own, strict=True))
            for target, own in zip(self.targets, figures, strict=True)
        ]
        return {"loops": loops, "reversals": dict(zip(actions, turns, strict=True))}


def paid_for_error(episode: Episode, pid: Blocks) -> Episode:
    """With minus the size of the loops' errors as its rewards."""
    errors = pid.errors(episode.observations.double().numpy())
    return replace(episode, rewards=torch.from_numpy(-abs(errors).sum(axis=1)))


def reversals(actions: Array, dead_band: float) -> int:
    """How often `actions` [steps] turn back by more than the `dead_band`."""
    count, direction = 0, 0
    low = high = actions[0]
    for value in actions.tolist():
        low, high = min(low, value), max(high, value)
        if direction <= 0 and value > low + dead_band:
            count, direction, high = count + bool(direction), 1, value
        elif direction >= 0 and value < high - dead_band:
            count, direction, low = count + bool(direction), -1, value
    return count
