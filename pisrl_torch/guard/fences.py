"""The margins before the limits. They start wide, and narrow as safe episodes allow."""

import numpy as np

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.guard import constants as c
from pisrl_torch.guard.history import StateHistory
from pisrl_torch.guard.limits import SIDES, Limits, extremes


@saved_as(
    "fences",
    "limits tracks=history scale look inherited shares foreseen=predictors owners planes steps",
    "fitted_at round_steps peaks pressed=active",
)
class Fences:
    """Arrays of the shape [(low, high), observation] are as in `Limits`."""

    def __init__(
        self,
        limits: Limits,
        history: StateHistory,
        scale: Array,
        look: int,
        inherited: Array | None,
    ) -> None:
        """`scale` [observation] is 1 / spread, and `look` the steps that the teacher may need."""
        self.limits, self.history, self.scale, self.look = limits, history, scale, look
        self.inherited = inherited  # planes of the policy that the job started from
        self.shares = np.ones_like(limits.usual)  # what is left of each first margin
        self.steps = 0
        self._fit()
        self._begin_round()

    def observe(self, episode: Episode) -> None:
        known, states = self.limits.known(), episode.observations.numpy()
        self._note_approach(states[1:])
        self.limits.learn(episode)
        if episode.failed:  # its last state may be far out of range
            low, high = SIDES * self.limits.survived
            states = states.clip(2 * low - high, 2 * high - low).astype(np.float32)
        self.history.add(states)
        self.steps += len(episode)
        changed = (np.isfinite(known) != np.isfinite(self.limits.known())).any()
        if changed or episode.failed or self.round_steps >= c.ROUND:
            self._adapt_margins(episode.failed)
            # The correction changes how values move, so the predictions are fitted again.
            if changed or self.steps >= c.REFIT * self.fitted_at + c.ROUND:
                self._fit()
            self._begin_round()

    def was_close(self, episode: Episode) -> bool:
        """Whether a value went well past its fence, where the teacher is not known to go."""
        limits, worst = self.limits, extremes(episode.observations.numpy()[1:])
        record = worst > np.maximum(self._line(c.STOP), limits.survived)
        # A value beyond a guessed limit shows that the guess was wrong.
        deep = (worst > np.maximum(self._line(c.STOP / 2), limits.usual)) & (worst < limits.known())
        return bool((record & np.isfinite(limits.named) | deep).any())

    def _begin_round(self) -> None:
        """Sets `planes` [observation + 1, fences], which are for `Policy.fences`."""
        self.round_steps, self.peaks = 0, np.full_like(self.shares, -np.inf)
        self.active = np.zeros(self.shares.shape, bool)  # whose fence has lowered the trust
        begin, stop = (self._line(margins)[tuple(self.owners)] for margins in (c.BEGIN, c.STOP))
        planes = np.vstack([self.predictors[:-1], self.predictors[-1] - stop]) / (begin - stop)
        planes = planes if self.inherited is None else np.hstack([planes, self.inherited])
        self.planes = planes.astype(np.float32) if planes.size else None

    def _note_approach(self, states: Array) -> None:
        self.round_steps += len(states)
        self.peaks = np.maximum(self.peaks, extremes(states))
        # Not a matrix product, whose rounding would depend on the number of threads.
        worst = np.einsum("so,op->sp", states, self.predictors[:-1]).max(0) + self.predictors[-1]
        past = worst > self._line(c.BEGIN)[tuple(self.owners)]
        self.active[tuple(self.owners[:, past])] = True

    def _adapt_margins(self, failed: bool) -> None:
        """A margin narrows if its fence stopped the value early, and widens if it was overrun."""
        overrun = self.peaks > self._line(c.STOP)
        held = self.active & (self.peaks < self._line((c.BEGIN + c.STOP) / 2)) & (not failed)
        shares = self.shares * np.select([overrun, held], [c.WIDENING, c.NARROWING], 1.0)
        self.shares = np.where(overrun & failed, 1, shares).clip(c.NARROWEST, 1)

    def _fit(self) -> None:
        """`predictors` [observation + 1, planes] give values; `owners` [2, planes] their limits."""
        sides, axes = limited = np.argwhere(np.isfinite(self.limits.known())).T
        later = [
            self.history.predictor(it * self.look, self.scale) for it in c.LOOKS if limited.size
        ]
        maps = [np.eye(len(self.scale) + 1, len(self.scale)), *later]
        planes, owners = [it[:, axes] * SIDES[sides, 0] for it in maps], [limited] * len(maps)
        for side, axis in np.argwhere(np.isfinite(self.limits.named)):
            values = SIDES[side, 0] * self.history.states[:, axis]
            planes.append(self.history.piecewise_predictor(2 * self.look, self.scale, values))
            owners.append(np.tile([[side], [axis]], planes[-1].shape[1]))
        self.predictors, self.owners = np.hstack(planes), np.hstack(owners)
        self.fitted_at = self.steps

    def _line(self, margins: float) -> Array:
        """The values that lie so many margins before the limits."""
        limits = self.limits.fenced()
        gaps = np.where(np.isfinite(limits), limits - self.limits.usual, 0)
        return limits - margins * self.shares * np.maximum(gaps, c.MIN_GAP / self.scale)
