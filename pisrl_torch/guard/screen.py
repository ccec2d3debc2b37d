"""Replaces outliers in an episode's readings and rewards, before anything learns from it.

A spike is kept as real if the action or another value shows the same event, if it decays, if it
is a pulse on a mostly constant signal, or if similar spikes recur. Any other is a wild value.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import median_filter

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.guard import constants as c
from pisrl_torch.plants.base import Spec


class Spike(NamedTuple):
    """Steps in which a signal leaps far out of its range and back."""

    signal: int
    start: int
    stop: int
    value: float  # the furthest out
    height: float  # its distance from the values around it

    @property
    def is_error_code(self) -> bool:
        return abs(self.value) in c.ERROR_CODES or abs(self.value) >= c.HUGE


def large_step(steps: Array) -> Array:
    """The size that `steps` [rows, ...] seldom exceed. A few spikes among them do not change it."""
    if not len(steps):
        return np.zeros(steps.shape[1:])
    larger = max(len(steps) // c.LARGE_STEP_EVERY, c.LONGEST_SPIKE + 1)
    rank = max(len(steps) - 1 - larger, (len(steps) - 1) // 2)
    return np.partition(np.abs(steps), rank, axis=0)[rank]


@saved_as("screen", "names low high step rests=constant episodes suspects notes")
class Screen:
    """Its arrays are [signals]: each observed value, and then the reward."""

    def __init__(self, spec: Spec, teacher_episodes: list[Episode]) -> None:
        """The teacher's episodes may hold wild values too. `clean` them like any other."""
        self.names = spec.observation_names
        columns = list(zip(*map(_signals, teacher_episodes), strict=True))
        levels = [np.concatenate([_median(it) for it in column]) for column in columns]
        self.low, self.high = np.transpose([(it.min(), it.max()) for it in levels])
        self.step = np.array([large_step(np.hstack([*map(np.diff, it)])) for it in columns])
        shares = [(it == np.median(it)).mean() for it in map(np.concatenate, columns)]
        self.constant = np.greater(shares, c.CONSTANT_SHARE)
        self.episodes = len(teacher_episodes)
        self.suspects: list[tuple[int, float, float]] = []  # signal, value and height
        self.notes: tuple[str, ...] = ()  # for the user
        # A spike that recurs under the teacher is real from its first time on.
        found = [self._note_suspects(episode) for episode in teacher_episodes]
        for episode, spikes in zip(teacher_episodes, found, strict=True):
            self._widen(*_extent(_repaired(episode, self._wild(episode, spikes))))
        self.episodes, self.suspects = 0, []

    def clean(self, episode: Episode) -> Episode:
        """The episode with each wild value interpolated, or itself if it has none.

        The teacher saw a wild reading too, so its action there is interpolated as well.
        """
        self.episodes += 1
        (low, high), slack = _extent(episode), c.OUTSIDE * (self.high - self.low)
        if ((low < self.low - slack) | (high > self.high + slack)).any():
            wild = self._wild(episode, self._note_suspects(episode))
            for spike in wild:
                self._report(spike)
            low, high = _extent(episode := _repaired(episode, wild))
        self._widen(low, high)
        return episode

    @property
    def _reward(self) -> int:
        return len(self.low) - 1

    def _widen(self, low: Array, high: Array) -> None:
        self.low, self.high = np.minimum(self.low, low), np.maximum(self.high, high)

    def _spikes(self, signal: int, values: Array) -> list[Spike]:
        level = _median(values)
        low, high = min(self.low[signal], level.min()), max(self.high[signal], level.max())
        leap = c.LEAP * max(self.step[signal], float(large_step(np.diff(values))))
        leap = max(leap, c.SLIGHT * min(abs(low), abs(high)), c.ROUNDING)
        heights, slack = np.abs(values - level), c.OUTSIDE * (high - low)
        out = ((values < low - slack) | (values > high + slack)) & (heights > leap)
        leaps = np.abs(np.diff(values, prepend=np.inf, append=np.inf)) > leap
        runs = np.flatnonzero(np.diff(out, prepend=False, append=False)).reshape(-1, 2).tolist()
        runs = [[a, b] for a, b in runs if leaps[a] and leaps[b] and not _decays(heights, a, b)]
        peaks = [(a, b, a + heights[a:b].argmax()) for a, b in runs]
        return [Spike(signal, a, b, float(values[at]), float(heights[at])) for a, b, at in peaks]

    def _note_suspects(self, episode: Episode) -> list[Spike]:
        found = [
            spike
            for signal, values in enumerate(_signals(episode))
            for spike in self._spikes(signal, values)
            if not self._may_be_real(episode, spike, values)
        ]
        self.suspects += [(it.signal, it.value, it.height) for it in found]
        del self.suspects[: -c.REMEMBERED]
        return found

    def _may_be_real(self, episode: Episode, spike: Spike, values: Array) -> bool:
        signal, is_last = spike.signal, spike.stop == len(values)
        if is_last and (episode.failed or (signal == self._reward and episode.terminal)):
            return True
        if spike.is_error_code:
            return False
        width, level = self.high[signal] - self.low[signal], float(np.median(values))
        if signal == self._reward:
            if is_last or self.constant[signal]:
                return True
            plausible = (c.BONUS if spike.value > level else c.PENALTY) * max(width, abs(level))
        elif self.constant[signal]:
            plausible = max(c.PLAUSIBLE * width, 2 * abs(level)) or np.inf
        elif spike.start == 0 and spike.value == 0:
            return True  # a value taken from `info` may be missing at the start
        else:
            plausible = c.PLAUSIBLE * width if is_last or spike.start == 0 else 0.0
        return spike.height < plausible or self._has_witness(episode, spike)

    def _has_witness(self, episode: Episode, spike: Spike) -> bool:
        """Whether the action leapt just before it, or another value changed for good with it."""
        states, is_reward = episode.observations.numpy(), spike.signal == self._reward
        before, after = spike.start - 1 + is_reward, spike.stop  # a reward follows its state
        if before < 0 or after >= len(states):
            return False
        moves, actions = np.diff(states, axis=0), np.diff(episode.actions.numpy(), axis=0)
        usual = np.maximum(self.step[:-1], large_step(moves))
        lasts = np.abs(states[min(after + 1, len(states) - 1)] - states[before]) > usual
        changed = np.minimum(np.abs(moves[before]), np.abs(states[after] - states[before]))
        if ((changed > c.WITNESS * usual) & lasts & (np.arange(len(usual)) != spike.signal)).any():
            return True
        leapt = np.abs(actions[max(before - 1, 0) : before]) > c.LEAP * large_step(actions)
        return not is_reward and bool(leapt.any())

    def _recurs(self, spike: Spike) -> bool:
        own = [(value, height) for signal, value, height in self.suspects if signal == spike.signal]
        alike = [value for value, height in own if 1 / c.ALIKE < height / spike.height < c.ALIKE]
        if spike.is_error_code or len(alike) < c.RECURRING:
            return False
        if spike.signal == self._reward or self.constant[spike.signal]:
            return True
        # A noisy signal that repeats a value exactly shows a sensor's own error code.
        return alike.count(spike.value) == 1 and len(alike) >= c.RECURRING_SHARE * self.episodes

    def _wild(self, episode: Episode, suspects: list[Spike]) -> list[Spike]:
        wild = [spike for spike in suspects if not self._recurs(spike)]
        spans = [(it.start - 1, it.stop + 1) for it in wild if it.signal != self._reward]
        # A reward that was computed from a wild reading is wild too, whatever its size.
        for spike in self._spikes(self._reward, episode.rewards.numpy()) if spans else ():
            beside = any(start <= spike.start and spike.stop <= stop for start, stop in spans)
            terminal = episode.terminal and spike.stop == len(episode)
            if beside and not terminal and spike not in wild:
                wild.append(spike)
        return wild

    def _report(self, spike: Spike) -> None:
        signal, length = spike.signal, spike.stop - spike.start
        what = "the reward" if signal == self._reward else f"observed value {signal}"
        what += f" ({self.names[signal]})" if signal < len(self.names) else ""
        note = (
            f"At step {spike.start} of a run's episode {self.episodes - 1}, counted from 0, "
            f"{what} was {spike.value:g}{f' in a burst of {length} steps' * (length > 1)}, "
            f"where it had lain between {self.low[signal]:.5g} and {self.high[signal]:.5g}. "
            "It was taken for a wild value, and replaced from its neighbours before anything "
            "was learned or judged. Check where it comes from."
        )
        if len(self.notes) == c.MAX_NOTES:
            note = "More wild values came, and were replaced in the same way."
        self.notes = (*self.notes, note)[: c.MAX_NOTES + 1]


def _signals(episode: Episode) -> list[Array]:
    return [*episode.observations.numpy().T.astype(float), episode.rewards.numpy()]


def _median(values: Array) -> Array:
    """`values` [steps] without their spikes, and with their changes of level."""
    return median_filter(values, min(2 * c.LONGEST_SPIKE + 1, len(values) - 1 | 1), mode="mirror")


def _decays(heights: Array, start: int, stop: int) -> bool:
    """Whether a spike shrinks by about the same share at each step, as a real shock does."""
    own = heights[start : min(max(stop, start + 3), stop + 1)]
    shares = own[1:] / own[:-1]
    return len(shares) > 1 and bool(shares.max() < min(c.DECAY, c.DECAY_SPREAD * shares.min()))


def _extent(episode: Episode) -> tuple[Array, Array]:
    """The least and the greatest [signals], without a terminal reward."""
    states, rewards = np.asfortranarray(episode.observations.numpy()), episode.rewards.numpy()
    rewards = rewards[: max(len(rewards) - episode.terminal, 1)]
    return np.append(states.min(0), rewards.min()), np.append(states.max(0), rewards.max())


def _repaired(episode: Episode, wild: list[Spike]) -> Episode:
    if not wild:
        return episode
    states, rewards = episode.observations.clone(), episode.rewards.clone()
    teacher, signals = episode.teacher_actions.clone(), [*states.numpy().T, rewards.numpy()]
    for signal, start, stop, *_ in wild:
        _interpolate(signals[signal], start, stop)
        for column in teacher.numpy().T if signal < states.shape[1] else ():
            _interpolate(column, start, min(stop + 1, len(column)))  # a derivative term kicks back
    actions = teacher + (episode.actions - episode.teacher_actions)
    actions = torch.where(teacher != episode.teacher_actions, actions, episode.actions)
    return replace(
        episode, observations=states, rewards=rewards, teacher_actions=teacher, actions=actions
    )


def _interpolate(values: Array, start: int, stop: int) -> None:
    if ends := [at for at in (start - 1, stop) if 0 <= at < len(values)]:
        values[start:stop] = np.interp(np.arange(start, stop), ends, values[ends])
