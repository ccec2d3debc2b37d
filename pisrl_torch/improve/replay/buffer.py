"""The replay buffer, with n-step targets."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.state import saved_as, without
from pisrl_torch.improve.replay.backprop import padded
from pisrl_torch.improve.replay.encoder import Encoder
from pisrl_torch.improve.settings import ReplaySettings
from pisrl_torch.improve.timing import Timing
from pisrl_torch.learning.products import ROWS

TRUNCATED, FINISHED, FAILED = range(3)


class Trajectory(NamedTuple):
    """The steps of one episode, played or logged."""

    states: Array  # [steps, observation]
    teacher_actions: Array  # [steps, action]
    corrections: Array  # [steps, action], as they were applied
    rewards: Array  # [steps]
    ending: int
    noise: Array | None = None  # [steps, action]: the part of the corrections that was drawn


class Targets(NamedTuple):
    """For some rows. A target is rewards + discounts * the value at ends."""

    ends: Array
    rewards: Array
    discounts: Array


@saved_as(
    "replay_memory",
    "senses=encoder timing bounds width size seen columns fences price=fence_penalty",
    "failure_value",
    added={"settings": ReplaySettings()},
    upgrade=without("outgrown"),
)
class Buffer:
    def __init__(
        self, encoder: Encoder, timing: Timing, bounds: Array, settings: ReplaySettings
    ) -> None:
        """`bounds` [3, action] holds the action's low and high, and the largest correction."""
        self.encoder, self.timing, self.bounds, self.settings = encoder, timing, bounds, settings
        actions = bounds.shape[1]
        self.width = padded(actions + encoder.feature_count + encoder.history_count, ROWS)
        self.size = self.seen = 0
        self.columns: dict[str, Array] = {
            "inputs": np.zeros((0, self.width), np.float32),  # correction, features, history
            "leeway": np.zeros((0, 2, actions), np.float32),  # the least and largest correction
            "states": np.zeros((0, encoder.centre.shape[1] - actions), np.float32),
            "room": np.zeros(0, np.float32),  # the trust that the fences leave
            "rewards": np.zeros(0),
            "returns": np.zeros(0),  # discounted, to the episode's end, less the fence penalty
            "ends": np.zeros(0, np.int64),  # the row after the episode's last
            "endings": np.zeros(0, np.int8),
            "twins": np.zeros(0, np.int32),  # the offset to the same step of a pair, or 0
        }
        self.fences: Array | None = None
        self.fence_penalty = 0.0  # of a step at which the fences leave no trust
        self.failure_value = np.inf

    def __getitem__(self, column: str) -> Array:
        return self.columns[column][: self.size]

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "columns": {name: self[name] for name in self.columns}}

    def add(self, trajectory: Trajectory) -> None:
        states, teacher_actions, corrections, rewards, ending, noise = trajectory
        self._grow(len(rewards))
        rows = slice(self.size, self.size + len(rewards))
        self.size, self.seen = rows.stop, self.seen + len(rewards)
        features = self.encoder.features(states, teacher_actions)
        history = self.encoder.history(states, corrections, self.timing.n_steps)
        if noise is not None:
            # An n-step return depends on the noise of all its steps, so the critics see its mean.
            corrections = corrections - noise + _mean_ahead(noise, self.timing.n_steps)
        inputs = np.concatenate([corrections, features, history], axis=1)
        self["inputs"][rows, : inputs.shape[1]] = inputs
        largest = self.bounds[2].clip(max=1e30)
        self["leeway"][rows] = (self.bounds[:2] - teacher_actions[:, None]).clip(-largest, largest)
        self["states"][rows], self["rewards"][rows] = states, rewards
        self["ends"][rows], self["endings"][rows] = rows.stop, ending
        self._compute_returns(rows)

    def pair_last_two(self) -> Array:
        """Mark the last two episodes as a pair. Returns the rows [2, steps] that both have."""
        second = int(np.searchsorted(self["ends"], self.size))
        first = int(np.searchsorted(self["ends"], second))
        rows = np.array([[first], [second]]) + np.arange(min(second - first, self.size - second))
        self["twins"][rows] = rows[::-1] - rows
        return rows

    def set_fences(self, fences: Array | None) -> None:
        """A step past a fence costs more than a step can earn, so the actor learns to avoid it."""
        self.fences = fences
        rewards = self["rewards"][self["ends"] - 1 != np.arange(self.size)]
        self.fence_penalty = (
            float(np.ptp(np.quantile(rewards, [0.05, 0.95]))) if len(rewards) else 0.0
        )
        ends = np.unique(self["ends"])
        for start, end in zip([0, *ends[:-1]], ends, strict=True):
            self._compute_returns(slice(start, end))

    def return_statistics(self) -> tuple[float, float]:
        """The mean and the standard deviation of recent returns. Also sets `failure_value`."""
        rows = np.arange(max(self.size - self.settings.return_window, 0), self.size)
        endings, mean = self["endings"][rows], self["rewards"][rows].mean() * self.timing.horizon
        # The mean return stands in for what follows a truncation.
        beyond = self.timing.gamma ** (self["ends"][rows] - rows)
        returns = self["returns"][rows] + beyond * (endings == TRUNCATED) * mean
        if (endings != FAILED).mean() > 0.1:
            returns = returns[endings != FAILED]
        centre = float(returns.mean())
        std = float(returns.std()) + 1e-3 * abs(centre) or 1.0
        # Below every return without a failure, whatever the sign of the rewards.
        self.failure_value = min(self.failure_value, float(returns.min()) - 2 * std)
        return centre, std

    def draw(self, updates: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Rows [updates, batch], with a bias to later ones. In [updates, batch / 2], whether each
        two are the same step of a pair."""
        age = rng.random((updates, self.settings.batch)) ** self.settings.recency
        rows = self.size - 1 - (self.size * age).astype(np.int64)
        partners = rows[:, ::2] + self["twins"][rows[:, ::2]]
        paired = (partners != rows[:, ::2]) & (partners >= 0)
        rows[:, 1::2][paired] = partners[paired]
        return rows, paired

    def neighbours(self, rows: Array) -> Array:
        """[2, ...]: the rows before and after `rows`, or themselves at an episode's ends."""
        ends, near = self["ends"], np.stack([rows - 1, rows + 1]).clip(0, self.size - 1)
        return np.where(ends[near] == ends[rows], near, rows)

    def targets(self, starts: Array) -> Targets:
        last, endings = self["ends"][starts], self["endings"][starts]
        # The teacher is not asked in an episode's last state, so a truncated one ends before it.
        cut = endings == TRUNCATED
        ends = np.minimum(starts + self.timing.n_steps, last - cut)
        discounts = (self.timing.gamma ** np.arange(self.timing.n_steps + 1))[ends - starts]
        over = ends == last
        ends -= over
        later = np.where(over, -self.failure_value * (endings == FAILED), self["returns"][ends])
        return Targets(ends, self["returns"][starts] - discounts * later, discounts * ~over)

    def _compute_returns(self, rows: slice) -> None:
        rewards, room = self["rewards"][rows].copy(), np.ones(1)
        if self["endings"][rows.start] == FAILED:
            rewards[-1] = 0  # `failure_value` replaces it, whatever its size
        if self.fences is not None:
            room = (
                (self["states"][rows, :, None] * self.fences[:-1]).sum(1) + self.fences[-1]
            ).min(1)
        self["room"][rows] = room.clip(0, 1)
        rewards -= self.fence_penalty * (1 - room).clip(0, 2)
        self["returns"][rows] = lfilter([1], [1, -self.timing.gamma], rewards[::-1])[::-1]

    def _grow(self, steps: int) -> None:
        needed, dropped = self.size + steps, 0
        if needed > self.settings.buffer_size and self.size:
            dropped = int(self["ends"][self.size // 4])
        elif needed <= len(self.columns["ends"]):
            return
        for name, column in self.columns.items():
            self.columns[name] = np.zeros((needed + needed // 4, *column.shape[1:]), column.dtype)
            self.columns[name][: self.size - dropped] = column[dropped : self.size]
        self.size -= dropped
        self["ends"][:] -= dropped


def _mean_ahead(values: Array, steps: int) -> Array:
    """[rows, action]: the mean of each row and those that follow it, `steps` in all."""
    sums = lfilter(np.ones(steps), [1], values[::-1], axis=0)[::-1]
    return sums / np.minimum(np.arange(len(values), 0, -1), steps)[:, None]
