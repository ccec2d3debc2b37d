"""Fits a policy's `Watch` to the episodes of its job."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.guard import constants as c
from pisrl_torch.guard import models
from pisrl_torch.guard.backends import memory_peaks
from pisrl_torch.guard.integrator import find_integrator, inner_loop_rate, reward_peaks_at_zero
from pisrl_torch.guard.models import Rows, Signals, Trajectory
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy import watch as tables
from pisrl_torch.policy.definition import Kind, Policy
from pisrl_torch.policy.watch import NEVER, STUCK_LIMITS, TRIAL_LIMITS, Watch, unarmed


def _from_version_3(entries: dict[str, Any]) -> dict[str, Any]:
    """Its trajectories were plain tuples without rewards."""
    if entries.pop("trial_episodes", None) is not None:
        for name in "tracks", "trial":
            entries[name] = [Trajectory._make([*it, np.nan * it[3]]) for it in entries[name]]
        if entries["armed"]:
            entries["armed"] = _with_set_points(entries["armed"], entries["tracks"])
    return {"alone": [], "sensed": True} | entries


@saved_as(
    "calibration",
    "spec tracks=recent steps fitted_at watch trial armed alone=teacher_alone sensed=has_sensors",
    upgrade=_from_version_3,
)
class Calibration:
    """The episodes of learning give the models. Those of the trial set the alarms' limits."""

    def __init__(self, spec: Spec, episodes: Sequence[Episode], has_sensors: bool = True) -> None:
        """`episodes` are the teacher's. Without sensors, no reading can stick while learning."""
        self.spec, self.has_sensors = spec, has_sensors
        self.recent = _latest([_trajectory(episode) for episode in episodes])
        self.teacher_alone = self.recent[-c.MIN_EPISODES :]
        self.steps = self.fitted_at = sum(map(len, episodes))
        self.watch = _fit(spec, self.recent)
        self.trial: list[Trajectory] = []  # the first of the policy's episodes
        self.armed: Watch | None = None  # `watch` with the limits of the trial

    def observe(self, episode: Episode, exploring: bool) -> None:
        """`exploring` is true for each episode of learning, and false in the trial."""
        if exploring and len(episode):
            self.recent = _latest([*self.recent, _trajectory(episode)])
            self.steps += len(episode)
            self.trial, self.armed = [], None
            growth = c.REFIT if self.steps < c.LATE_STEPS else c.LATE_REFIT
            if self.steps >= growth * self.fitted_at:
                self.watch, self.fitted_at = _fit(self.spec, self.recent), self.steps
        elif episode.trust.any():
            self._observe_trial(_trajectory(episode))

    def attach(self, policy: Policy, exploring: bool) -> Policy:
        """The policy with its `watch`. Until there is a trial, only stuck readings are alarms."""
        if policy.kind == Kind.TEACHER:
            return policy
        if exploring and not self.has_sensors:
            return replace(policy, watch=unarmed(self.watch, *STUCK_LIMITS))
        return replace(policy, watch=self.watch if exploring else self.armed or self.watch)

    def _observe_trial(self, episode: Trajectory) -> None:
        if self.armed is None or _steps([*self.trial, episode]) <= c.KEPT_STEPS:
            self.trial.append(episode)
            count = len(self.trial)
            # Arming replays every episode, so a long trial does it only when they have doubled.
            if self.armed is None or count <= c.MIN_EPISODES or count.bit_count() == 1:
                self.armed = _arm(self.watch, self.trial, self.recent, self.teacher_alone)
        self.armed = _widen(self.armed, memory_peaks(self.armed, [episode]))


def _trajectory(episode: Episode) -> Trajectory:
    trust = episode.trust if episode.trust.any() else torch.ones(len(episode))
    columns = (episode.states, episode.teacher_actions, episode.actions, trust, episode.rewards)
    return Trajectory(*(np.array(column.numpy(), np.float32, order="C") for column in columns))


def _steps(episodes: Sequence[Trajectory]) -> int:
    return sum(len(it.trust) for it in episodes)


def _latest(episodes: list[Trajectory]) -> list[Trajectory]:
    cut = [Trajectory(*(part[: c.KEPT_STEPS // c.MIN_EPISODES] for part in it)) for it in episodes]
    steps = np.cumsum([len(it.trust) for it in reversed(cut)])
    return cut[-min((steps <= c.KEPT_STEPS).sum(), c.MAX_EPISODES) :]


def _changed(watch: Watch, **arrays: Array) -> Watch:
    finite = {name: np.nan_to_num(it).clip(-NEVER, NEVER) for name, it in arrays.items()}
    return replace(watch, **{name: torch.tensor(it).float() for name, it in finite.items()})


def _at_least(watch: Watch, **limits: Array) -> Watch:
    wider = {name: np.maximum(getattr(watch, name).numpy(), it) for name, it in limits.items()}
    return _changed(watch, **wider)


def _fit(spec: Spec, episodes: Sequence[Trajectory]) -> Watch:
    signals = models.describe_signals(episodes)
    rows, (span, low, high) = models.gather_rows(episodes, signals), _teacher_range(spec, episodes)
    plant, teacher = models.regress(rows.plant_inputs, rows.move), []
    (rate, tracks), errors = np.zeros((2, spec.action_size)), np.zeros_like(rows.delta)
    for action in range(spec.action_size):
        free = rows.unsaturated(action, low[action], high[action])
        teacher.append(models.teacher_model(free, action))
        if (found := find_integrator(free, action, signals.spread)) is None:
            rate[action] = inner_loop_rate(episodes, action, signals.spread)
        elif found.rate:
            rate[action], tracks[action] = found.rate, found.tracks
            errors[np.isin(rows.time, free.time), action] = found.integrand
    scored = np.isfinite(rows.reward) & errors[:, errors.any(0)].all(1)
    holds = reward_peaks_at_zero(errors[scored], rows.reward[scored]) if scored.any() else False
    # A jump is more than was ever seen, and more than the actions could cause in one step.
    possible = span @ models.immediate_effects(plant, spec.action_size)
    jump = c.MARGIN * np.clip(possible, signals.max_move, c.UNSEEN_FACTOR * signals.max_move)
    sizes = tables.shapes(spec.observation_size, spec.action_size)
    watch = _changed(
        unarmed(Watch(**{name: torch.zeros(shape) for name, shape in sizes.items()}), "max_growth"),
        integral_rate=rate * (1 - tracks),
        trim_rate=rate * holds,
        washout=rate * holds * (1 - tracks) / np.where(errors.any(0), *c.SLOW_WASHOUTS),
        span=span,
        teacher_low=low,
        teacher_high=high,
        plant_model=plant,
        teacher_model=np.hstack(teacher),
        jump=np.where(signals.is_set_point, tables.SET_POINT_JUMP * signals.spread, jump),
        is_set_point=signals.is_set_point,
        resolution=c.ROUNDING * signals.spread,
        dead_time=models.dead_times(rows, span),
        dead_band=span,
        window=np.array([max(spec.horizon, c.MIN_WINDOW)]),
    )
    watch = _weigh_errors(_with_set_points(watch, episodes), rows)
    return _set_stuck_limits(watch, episodes, signals)


def _with_set_points(watch: Watch, episodes: Sequence[Trajectory]) -> Watch:
    states = np.concatenate([it.observation for it in episodes])
    parts = (it.numpy() for it in (watch.is_set_point, watch.teacher_model, watch.jump))
    return _changed(watch, **tables.set_point_tables(states, *parts))


def _teacher_range(spec: Spec, episodes: Sequence[Trajectory]) -> tuple[Array, Array, Array]:
    """[action] each: the span, and the values below and above which the teacher is saturated."""
    actions = np.concatenate([it.teacher_action for it in episodes]).astype(float)
    low, high = np.array([spec.action_low, spec.action_high], float)
    used = 4 * tables.spread_of(actions)
    span = np.where(high - low < NEVER, high - low, c.UNSEEN_FACTOR * used + (used == 0))
    # A teacher may have limits of its own, which show as an extreme that it keeps giving.
    for side, extreme in (low, actions.min(0)), (high, actions.max(0)):
        count = sum(((it.teacher_action == extreme).sum(0) > 2).astype(int) for it in episodes)
        side[...] = np.where((count > 1) & (used > 0), extreme, side)
    return span, low + c.SATURATION * span, high - c.SATURATION * span


def _weigh_errors(watch: Watch, rows: Rows) -> Watch:
    """Sets each weight to 1 / the typical error in `rows`, unless an earlier weight is lower."""

    def typical(model: torch.Tensor, inputs: Array, changes: Array, floor: float) -> Array:
        if not len(inputs):
            return np.zeros(changes.shape[1])
        errors = models.residuals(model.double().numpy(), inputs, changes)
        return np.maximum(np.quantile(errors, c.TYPICAL, axis=0), floor * np.abs(changes).mean(0))

    def weights(errors: Array, earlier: torch.Tensor) -> Array:
        errors = np.maximum(errors, earlier.reciprocal().nan_to_num(posinf=0).numpy())
        return np.divide(1, errors, 0 * errors, where=errors > 0)

    plant = typical(watch.plant_model, rows.plant_inputs, rows.move, c.PLANT_ERROR_FLOOR)
    teacher = c.ACTION_RESOLUTION * watch.span.double().numpy()
    for action, ends in enumerate(zip(watch.teacher_low, watch.teacher_high, strict=True)):
        free = rows.unsaturated(action, *map(float, ends))
        found = typical(watch.teacher_model, free.teacher_inputs, free.delta, c.TEACHER_ERROR_FLOOR)
        teacher[action] = max(teacher[action], found[action])
    return _changed(
        watch,
        plant_weights=weights(plant, watch.plant_weights) * (1 - watch.is_set_point.numpy()),
        teacher_weights=weights(teacher, watch.teacher_weights),
    )


def _set_stuck_limits(watch: Watch, episodes: Sequence[Trajectory], signals: Signals) -> Watch:
    """Only widens them. A value that repeats and hardly ever reverses is a ramp or a clock."""
    peaks = _typical_peaks(watch, episodes)
    moves = np.concatenate([np.diff(it.observation, axis=0) for it in episodes])
    signs = [np.sign(column[column != 0]) for column in moves.T]
    reverses = np.array([(it[1:] != it[:-1]).sum() > c.NEGLIGIBLE * len(it) for it in signs])
    never_repeats = ~signals.is_set_point & (peaks["rest"] == 0)
    error = 1 / np.maximum(watch.plant_weights.numpy(), 1 / NEVER)
    missed = np.max([2 * peaks["missed_move"], c.MISSED * error, c.MISSED * signals.min_move], 0)
    return _at_least(
        watch,
        max_repeats=np.where(never_repeats, c.MAX_REPEATS, NEVER),
        max_missed_move=np.where(never_repeats | reverses, missed, NEVER),
    )


def _typical_peaks(watch: Watch, episodes: Sequence[Trajectory]) -> dict[str, Array]:
    """The second highest over the episodes, so that a fault in one of them is left out."""
    peaks, rank = [memory_peaks(watch, [it]) for it in episodes], -2 if len(episodes) > 2 else -1
    return {name: np.sort([it[name] for it in peaks], axis=0)[rank] for name in peaks[0]}


def _arm(
    watch: Watch, trial: list[Trajectory], recent: list[Trajectory], alone: list[Trajectory]
) -> Watch:
    """Sets the alarms' limits from the `trial`, the `recent` learning and the teacher `alone`."""
    signals, span = models.describe_signals([*trial, *recent]), watch.span.numpy()
    watch = _changed(
        _weigh_errors(_with_set_points(watch, recent), models.gather_rows(trial, signals)),
        **{name: 0 * getattr(watch, name).numpy() for name in TRIAL_LIMITS},
        dead_band=np.clip(_jitter(trial), *np.outer(c.DEAD_BANDS, span)),
        longest_swing=np.full_like(span, c.LONGEST_SWING * float(watch.window)),
    )
    cycles = np.median([memory_peaks(watch, [it])["cycles"] for it in alone] or [span + NEVER], 0)
    watch = _changed(watch, longest_swing=watch.longest_swing.numpy() * (cycles < 2))
    watch = _set_stuck_limits(watch, trial, signals)  # without noise, a reading rests for longer
    # The episodes are also joined and repeated, as on a plant that is never reset.
    copies = -(-c.JOINED_WINDOWS * int(watch.window) // _steps(trial))
    for episodes in (trial * copies, *([it] for it in trial)):
        watch = _widen(watch, memory_peaks(watch, episodes))
    # Learning covers more states. Its noise would count as swings, but does not affect the models.
    return _widen(watch, _typical_peaks(watch, recent) | {"swings": 0 * span, "cycles": 0 * span})


def _jitter(episodes: Sequence[Trajectory]) -> Array:
    """[action]: how far noise moves it back and forth. Quantisation does so seldom but abruptly."""
    moves = [np.diff(it.applied, axis=0, prepend=it.applied[:1]) for it in episodes]
    move, last = np.concatenate(moves), np.concatenate([np.roll(it, 1, 0) for it in moves])
    abrupt = move - np.clip(move, np.minimum(last, 0), np.maximum(last, 0))  # not a transient's
    sizes = zip((move, abrupt), c.JITTER, strict=True)
    return np.max([factor * np.quantile(abs(it), share, 0) for it, (factor, share) in sizes], 0)


def _widen(watch: Watch, peaks: dict[str, Array]) -> Watch:
    swings = np.maximum(peaks["swings"], peaks["cycles"] - c.CHANCE_CYCLES)
    return _at_least(
        watch,
        max_offset=c.MARGIN * peaks["offset"] + c.SPARE_OFFSET * watch.span.numpy(),
        max_plant_error=c.MARGIN * np.maximum(peaks["plant_error"], 1),
        max_teacher_error=c.MARGIN * peaks["teacher_error"] + c.SPARE_ERROR,
        max_swings=c.MARGIN * swings + c.SPARE_SWINGS,
    )
