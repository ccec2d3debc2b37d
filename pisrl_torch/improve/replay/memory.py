"""Every step that a run has seen, and the batches that are drawn from them."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.replay import settings
from pisrl_torch.improve.replay.encoder import Encoder
from pisrl_torch.improve.replay.perceptron import padded
from pisrl_torch.improve.replay.timing import Timing
from pisrl_torch.learning.products import ROWS

CUT_SHORT, FINISHED, FAILED = range(3)


class Stretch(NamedTuple):
    """The steps of one episode, played or logged."""

    states: Array  # [steps, observation]
    taught: Array  # [steps, action]
    corrections: Array  # [steps, action], as they were applied
    rewards: Array  # [steps]
    ending: int
    noise: Array | None = None  # [steps, action]: the part of the corrections that was not chosen


class Targets(NamedTuple):
    """For some rows. A target is rewards + discounts * the value at ends."""

    ends: Array
    rewards: Array
    discounts: Array


@saved_as(
    "replay_memory",
    "senses=encoder timing bounds width size seen columns fences price failure_value outgrown",
)
class Memory:
    def __init__(self, encoder: Encoder, timing: Timing, bounds: Array) -> None:
        """`bounds` [3, action] holds the action's low and high, and the largest correction."""
        self.encoder, self.timing, self.bounds = encoder, timing, bounds
        actions = bounds.shape[1]
        self.width = padded(actions + encoder.feature_count + encoder.history_count, ROWS)
        self.size = self.seen = 0
        self.columns: dict[str, Array] = {
            "inputs": np.zeros((0, self.width), np.float32),  # correction, features, history
            "leeway": np.zeros((0, 2, actions), np.float32),  # the least and largest correction
            "states": np.zeros((0, len(encoder.move_size)), np.float32),
            "room": np.zeros(0, np.float32),  # the trust that the fences leave
            "rewards": np.zeros(0),
            "returns": np.zeros(0),  # discounted, to the episode's end, less the fences' price
            "ends": np.zeros(0, np.int64),  # the row after the episode's last
            "twins": np.zeros(0, np.int32),  # how far off the same step of a twin episode is, or 0
            "endings": np.zeros(0, np.int8),
        }
        self.fences: Array | None = None
        self.price = 0.0  # of a step at which the fences leave no trust
        self.failure_value = np.inf
        self.outgrown = 0  # the first rows, of which only failures are still drawn

    def __getitem__(self, column: str) -> Array:
        return self.columns[column][: self.size]

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "columns": {name: self[name] for name in self.columns}}

    def add(self, stretch: Stretch) -> None:
        states, taught, corrections, rewards, ending, noise = stretch
        self._make_room(len(rewards))
        rows = slice(self.size, self.size + len(rewards))
        self.size, self.seen = rows.stop, self.seen + len(rewards)
        features = self.encoder.features(states, taught)
        history = self.encoder.history(states, corrections, self.timing.look)
        if noise is not None:
            corrections = corrections - noise + _ahead(noise, self.timing.look)
        inputs = np.concatenate([corrections, features, history], axis=1)
        self["inputs"][rows, : inputs.shape[1]] = inputs
        largest = self.bounds[2].clip(max=1e30)
        self["leeway"][rows] = (self.bounds[:2] - taught[:, None]).clip(-largest, largest)
        self["states"][rows], self["rewards"][rows] = states, rewards
        self["ends"][rows], self["endings"][rows] = rows.stop, ending
        self._score(rows)

    def pair_last_two(self) -> Array:
        """Mark the last two episodes as twins. Gives the rows [2, steps] that they both have."""
        younger = int(np.searchsorted(self["ends"], self.size))
        elder = int(np.searchsorted(self["ends"], younger))
        rows = np.array([[elder], [younger]]) + np.arange(min(younger - elder, self.size - younger))
        self["twins"][rows] = rows[::-1] - rows
        return rows

    def set_fences(self, fences: Array | None) -> None:
        """Steps past a fence cost more than any step earns, so the actor turns back by itself."""
        self.fences = fences
        usual = self["rewards"][self["ends"] - 1 != np.arange(self.size)]
        self.price = float(np.ptp(np.quantile(usual, [0.05, 0.95]))) if len(usual) else 0.0
        ends = np.unique(self["ends"])
        for start, end in zip([0, *ends[:-1]], ends, strict=True):
            self._score(slice(start, end))

    def size_of_returns(self) -> tuple[float, float]:
        """The centre and the spread of recent returns.

        It also settles what a failure is worth, and which steps are outgrown.
        """
        rows = np.arange(max(self.size - settings.RETURN_STEPS, 0), self.size)
        endings, usual = self["endings"][rows], self["rewards"][rows].mean() * self.timing.horizon
        returns = self._whole_returns(rows, usual)
        if (endings != FAILED).mean() > 0.1:
            returns = returns[endings != FAILED]
        centre = float(returns.mean())
        spread = float(returns.std()) + 1e-3 * abs(centre) or 1.0
        # Below any way of going on, whatever the sign of the rewards.
        self.failure_value = min(self.failure_value, float(returns.min()) - 2 * spread)
        rows = np.arange(0, self.size, self.size // 1000 + 1)
        far = np.abs(self._whole_returns(rows, usual) - centre) > settings.OUTGROWN * spread
        self.outgrown = int(rows[np.cumsum(np.r_[0, far[:-1] - 0.5]).argmax()])
        return centre, spread

    def draw(self, updates: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Rows [updates, batch], and which neighbours among them [updates, batch / 2] are twins."""
        age = rng.random((updates, settings.BATCH)) ** settings.RECENCY
        starts = self.size - 1 - (self.size * age).astype(np.int64)
        stale = (starts < self.outgrown) & (self["endings"][starts] != FAILED)
        starts[stale] = rng.integers(self.outgrown, self.size, stale.sum())
        twins = starts[:, ::2] + self["twins"][starts[:, ::2]]
        paired = (twins != starts[:, ::2]) & (twins >= 0)
        starts[:, 1::2][paired] = twins[paired]
        return starts, paired

    def targets(self, starts: Array) -> Targets:
        last, endings = self["ends"][starts], self["endings"][starts]
        # The teacher is not asked in an episode's last state, so a cut one ends a step earlier.
        cut = endings == CUT_SHORT
        ends = np.minimum(starts + self.timing.look, last - cut)
        discounts = (self.timing.gamma ** np.arange(self.timing.look + 1))[ends - starts]
        over = ends == last
        ends -= over
        later = np.where(over, -self.failure_value * (endings == FAILED), self["returns"][ends])
        return Targets(ends, self["returns"][starts] - discounts * later, discounts * ~over)

    def _whole_returns(self, rows: Array, usual: float) -> Array:
        """With the `usual` return added where the time limit cut the episode short."""
        beyond = self.timing.gamma ** (self["ends"][rows] - rows)
        return self["returns"][rows] + beyond * (self["endings"][rows] == CUT_SHORT) * usual

    def _score(self, rows: slice) -> None:
        rewards, room = self["rewards"][rows].copy(), np.ones(1)
        if self["endings"][rows.start] == FAILED:
            rewards[-1] = 0  # it may be nothing, or so vast that it drowns all else
        if self.fences is not None:
            room = (
                (self["states"][rows, :, None] * self.fences[:-1]).sum(1) + self.fences[-1]
            ).min(1)
        self["room"][rows] = room.clip(0, 1)
        rewards -= self.price * (1 - room).clip(0, 2)
        self["returns"][rows] = lfilter([1], [1, -self.timing.gamma], rewards[::-1])[::-1]

    def _make_room(self, steps: int) -> None:
        needed, dropped = self.size + steps, 0
        if needed > settings.MOST_STEPS and self.size:
            dropped = int(self["ends"][self.size // 4])
        elif needed <= len(self.columns["ends"]):
            return
        for name, column in self.columns.items():
            self.columns[name] = np.zeros((needed + needed // 4, *column.shape[1:]), column.dtype)
            self.columns[name][: self.size - dropped] = column[dropped : self.size]
        self.size -= dropped
        self["ends"][:] -= dropped


def _ahead(noise: Array, steps: int) -> Array:
    """The mean of `noise` [steps, action] from each step on, over what a critic's target covers.

    That target feels all of this noise. Told only of the first, a critic would blame luck.
    """
    sums = lfilter(np.ones(steps), [1], noise[::-1], axis=0)[::-1]
    return sums / np.minimum(np.arange(len(noise), 0, -1), steps)[:, None]
