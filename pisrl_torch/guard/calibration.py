"""Finds a policy's `Watch` from the episodes of its job."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import compile_cached
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.guard import constants as c
from pisrl_torch.guard import machine, models, program
from pisrl_torch.guard.forms import in_numba, memory_by_name
from pisrl_torch.guard.integrator import Integrator, find_integrator, undoing_pace
from pisrl_torch.guard.machine import Machine, run
from pisrl_torch.guard.models import Rows, Signals, Track
from pisrl_torch.guard.set_points import pays_for_holding
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.definition import Kind, Policy
from pisrl_torch.policy.set_points import SET_POINT_JUMP, set_point_tables
from pisrl_torch.policy.watch import STUCK_LIMITS, TRIAL_LIMITS, Watch, shapes, unarmed


def _from_version_3(entries: dict[str, Any]) -> dict[str, Any]:
    """Its tracks were plain tuples without rewards."""
    if entries.pop("trial_episodes", None) is not None:
        for name in "tracks", "trial":
            entries[name] = [Track._make([*it, np.nan * it[3]]) for it in entries[name]]
        entries["armed"] = entries["armed"] and _with_set_points(
            entries["armed"], entries["tracks"]
        )
    return {"alone": [], "sensed": True} | entries


@saved_as(
    "calibration",
    "spec tracks steps fitted_at watch trial armed alone sensed",
    upgrade=_from_version_3,
)
class Calibration:
    """Learning gives the models and the teacher's pace. The trial then sets the alarms' limits,
    wide enough for each of its own episodes."""

    def __init__(self, spec: Spec, episodes: Sequence[Episode], sensed: bool = True) -> None:
        """`episodes` are the teacher's. Unless `sensed`, no reading can stick: it is equations."""
        self.spec, self.sensed = spec, sensed
        self.tracks = _latest([_track(episode) for episode in episodes])
        self.alone = self.tracks[-c.KEPT_EPISODES[0] :]  # the teacher's own
        self.steps = self.fitted_at = sum(map(len, episodes))
        self.watch = _fit(spec, self.tracks)
        self.trial: list[Track] = []  # the first of the policy's episodes
        self.armed: Watch | None = None

    def observe(self, episode: Episode, exploring: bool) -> None:
        """`exploring` is true for each episode of learning, and false in the trial."""
        if not len(episode):
            return
        if exploring:
            self._learn(episode)
        elif episode.trust.any():
            self._try_out(_track(episode))

    def attach(self, policy: Policy, exploring: bool) -> Policy:
        """Until there is a trial, only stuck readings raise an alarm."""
        if policy.kind == Kind.TEACHER:
            return policy
        if exploring and not self.sensed:
            return replace(policy, watch=unarmed(self.watch, *STUCK_LIMITS))
        return replace(policy, watch=self.watch if exploring else self.armed or self.watch)

    def _learn(self, episode: Episode) -> None:
        self.tracks = _latest([*self.tracks, _track(episode)])
        self.steps += len(episode)
        self.trial, self.armed = [], None
        growth = c.REFIT if self.steps < 4 * c.KEPT_STEPS else c.LATE_REFIT
        if self.steps >= growth * self.fitted_at:
            self.watch, self.fitted_at = _fit(self.spec, self.tracks), self.steps

    def _try_out(self, track: Track) -> None:
        if self.armed is None or sum(len(it.seen) for it in (*self.trial, track)) <= c.KEPT_STEPS:
            self.trial.append(track)
            if self.armed is None or len(self.trial) <= 4 or len(self.trial) % 4 == 0:
                self.armed = _arm(self.watch, self.trial, self.tracks, self.alone)
        self.armed = _widen(self.armed, _peaks(self.armed, [track]))


def _track(episode: Episode) -> Track:
    trust = episode.trust if episode.trust.any() else torch.ones(len(episode))
    columns = (episode.states, episode.teacher_actions, episode.actions, trust, episode.rewards)
    return Track(*(np.array(column.numpy(), np.float32, order="C") for column in columns))


def _latest(tracks: list[Track]) -> list[Track]:
    longest = c.KEPT_STEPS // c.KEPT_EPISODES[0]
    tracks = [Track(*(column[:longest] for column in track)) for track in tracks]
    steps = np.cumsum([len(track.seen) for track in reversed(tracks)])
    return tracks[-min((steps <= c.KEPT_STEPS).sum(), c.KEPT_EPISODES[1]) :]


def _changed(watch: Watch, **arrays: Array) -> Watch:
    finite = {name: np.nan_to_num(it).clip(-c.NEVER, c.NEVER) for name, it in arrays.items()}
    return replace(watch, **{name: torch.tensor(it).float() for name, it in finite.items()})


def _fit(spec: Spec, tracks: Sequence[Track]) -> Watch:
    signals = models.describe_signals(tracks)
    rows = models.gather_rows(tracks, signals)
    span, low, high = _teacher_range(spec, tracks)
    plant = models.regress(rows.plant_inputs, rows.move)
    teacher, integrators, errors = [], [], np.zeros_like(rows.turn)
    for action in range(spec.action_size):
        free = models.free_rows(rows, action, low[action], high[action])
        teacher.append(models.teacher_model(free, action))
        found = find_integrator(free, action, signals.spread)
        integrators.append(found or Integrator(undoing_pace(tracks, action)))
        if found and found.pace:
            errors[np.isin(rows.time, free.time), action] = found.integrand
    pace, tracks_action = np.transpose([it[:2] for it in integrators])
    scored = np.isfinite(rows.reward) & errors[:, errors.any(0)].all(1)
    holds = pays_for_holding(errors[scored], rows.reward[scored]) if scored.any() else False
    # A jump is more than was ever seen, and more than the actions could bring about in one step.
    by_action = np.abs(plant[-2 * spec.action_size :].reshape(2, spec.action_size, -1).sum(0))
    greatest = np.clip(span @ by_action, signals.greatest_move, 10 * signals.greatest_move)
    sizes = shapes(spec.observation_size, spec.action_size)
    watch = _changed(
        unarmed(Watch(**{name: torch.zeros(shape) for name, shape in sizes.items()}), "most_push"),
        pace=pace * (1 - tracks_action),
        trim_rate=pace * holds,
        washout=pace * holds * (1 - tracks_action) / np.where(errors.any(0), *c.SLOW_WASHOUTS),
        span=span,
        teacher_low=low,
        teacher_high=high,
        plant_model=plant,
        teacher_model=np.hstack(teacher),
        jump=np.where(signals.set_points, SET_POINT_JUMP * signals.spread, 1.5 * greatest),
        set_points=signals.set_points,
        resolution=1e-6 * signals.spread,
        dead_band=span,
        window=np.array([max(spec.horizon, c.LEAST_WINDOW)]),
    )
    return _limit_repeats(_weigh_errors(_with_set_points(watch, tracks), [rows]), tracks, signals)


def _with_set_points(watch: Watch, tracks: Sequence[Track]) -> Watch:
    parts = (it.numpy() for it in (watch.set_points, watch.teacher_model, watch.jump))
    return _changed(watch, **set_point_tables(np.concatenate([it.seen for it in tracks]), *parts))


def _teacher_range(spec: Spec, tracks: Sequence[Track]) -> tuple[Array, Array, Array]:
    """Its span, and the values below and above which it is saturated."""
    taught = np.concatenate([track.taught for track in tracks]).astype(float)
    low, high = np.array([spec.action_low, spec.action_high], float)
    used = np.ptp(np.quantile(taught, [0.02, 0.98], axis=0), axis=0)
    span = np.where(high - low < c.NEVER, high - low, 10 * used + (used == 0))
    # A teacher may have limits of its own, which show as an extreme that it keeps giving.
    for side, extreme in (low, taught.min(0)), (high, taught.max(0)):
        episodes = sum(((track.taught == extreme).sum(0) > 2).astype(int) for track in tracks)
        side[...] = np.where((episodes > 1) & (used > 0), extreme, side)
    return span, low + c.EDGE * span, high - c.EDGE * span


def _weigh_errors(watch: Watch, samples: Sequence[Rows]) -> Watch:
    """An error is usual if it is so in any sample, or is small beside the changes themselves."""

    def usual(model: torch.Tensor, inputs: Array, changes: Array, least: float) -> Array:
        if not len(inputs):
            return np.zeros(changes.shape[1])
        errors = models.errors_of(model.double().numpy(), inputs, changes)
        return np.maximum(np.quantile(errors, 0.9, axis=0), least * np.abs(changes).mean(0))

    plant = np.max([usual(watch.plant_model, it.plant_inputs, it.move, 0.25) for it in samples], 0)
    teacher = np.zeros(len(watch.span))
    for action, ends in enumerate(zip(watch.teacher_low, watch.teacher_high, strict=True)):
        for rows in samples:
            free = models.free_rows(rows, action, *map(float, ends))
            found = usual(watch.teacher_model, free.teacher_inputs, free.turn, 0.1)[action]
            teacher[action] = max(teacher[action], found, 1e-4 * float(watch.span[action]))
    plant_weights = np.divide(1 - watch.set_points.numpy(), plant, 0 * plant, where=plant > 0)
    teacher_weights = np.divide(1, teacher, 0 * teacher, where=teacher > 0)
    return _changed(watch, plant_weights=plant_weights, teacher_weights=teacher_weights)


def _limit_repeats(watch: Watch, tracks: Sequence[Track], signals: Signals) -> Watch:
    """Widens the limits for stuck readings. A ramp that rests is a set-point, or a clock's tick."""
    usual, moves = _usual_peaks(watch, tracks), [np.diff(it.seen, axis=0) for it in tracks]
    signs = [np.sign(column[column != 0]) for column in np.concatenate(moves).T]
    flickers = np.array([(it[1:] != it[:-1]).sum() > 0.01 * len(it) for it in signs])
    restless = ~signals.set_points & (usual["rest"] == 0)
    # A reading at rest is owed the model's error, until that is taken as its bias.
    settled = (c.REST_STEPS + 1) / np.maximum(watch.plant_weights.numpy(), 1 / c.NEVER)
    owed = np.max([2 * usual["owed"], settled, 4 * signals.least_move], axis=0)
    repeats = np.where(restless, c.REPEATS, c.NEVER)
    return _at_least(
        watch, most_repeats=repeats, most_owed=np.where(restless | flickers, owed, c.NEVER)
    )


def _usual_peaks(watch: Watch, tracks: Sequence[Track]) -> dict[str, Array]:
    """A fault in one episode must not pass for usual, so the worst one is left out."""
    peaks, rank = [_peaks(watch, [track]) for track in tracks], -2 if len(tracks) > 2 else -1
    return {name: np.sort([it[name] for it in peaks], axis=0)[rank] for name in peaks[0]}


def _arm(watch: Watch, trial: list[Track], learned: list[Track], alone: list[Track]) -> Watch:
    signals, span = models.describe_signals([*trial, *learned]), watch.span.numpy()
    samples = [models.gather_rows(tracks, signals) for tracks in (trial, learned)]
    watch = _changed(
        _weigh_errors(_with_set_points(watch, learned), samples),
        **{name: 0 * getattr(watch, name).numpy() for name in TRIAL_LIMITS},
        dead_band=np.clip(_jitter(trial), 0.015 * span, 0.3 * span),
        longest_swing=np.full_like(span, c.LONGEST_SWING * float(watch.window)),
    )
    cycles = [_peaks(watch, [it])["cycles"] for it in alone] or [span + c.NEVER]
    watch = _changed(watch, longest_swing=watch.longest_swing.numpy() * (np.median(cycles, 0) < 2))
    watch = _limit_repeats(watch, trial, signals)  # without noise, a reading rests for longer
    # The trial's episodes are also joined and repeated, as a plant that runs on would see them.
    copies = -(-3 * int(watch.window) // sum(len(track.seen) for track in trial))
    for tracks in (trial * copies, *([it] for it in trial)):
        watch = _widen(watch, _peaks(watch, tracks))
    # A few episodes miss some of the states. Noise would count as swings, but moves no model.
    return _widen(watch, _usual_peaks(watch, learned) | {"swings": 0 * span, "cycles": 0 * span})


def _jitter(tracks: Sequence[Track]) -> Array:
    """[action]: how far noise moves it to and fro.

    A quantised reading moves it seldom but abruptly. A transient goes on from the step before.
    """
    pushes = [np.diff(it.applied, axis=0, prepend=it.applied[:1]) for it in tracks]
    push, last = np.concatenate(pushes), np.concatenate([np.roll(it, 1, 0) for it in pushes])
    abrupt = push - np.clip(push, np.minimum(last, 0), np.maximum(last, 0))
    return np.maximum(3 * np.quantile(abs(push), 0.75, 0), 2.5 * np.quantile(abs(abrupt), 0.95, 0))


def _widen(watch: Watch, peaks: dict[str, Array]) -> Watch:
    return _at_least(
        watch,
        most_offset=c.MARGIN * peaks["offset"] + 0.05 * watch.span.numpy(),
        most_misfit=np.maximum(c.MARGIN * peaks["misfit"], 1.5),
        most_surprise=c.MARGIN * peaks["surprise"] + 1.2,
        most_swings=c.MARGIN * np.maximum(peaks["swings"], peaks["cycles"] - c.CHANCE_CYCLES) + 4,
    )


def _at_least(watch: Watch, **limits: Array) -> Watch:
    wider = {name: np.maximum(getattr(watch, name).numpy(), it) for name, it in limits.items()}
    return _changed(watch, **wider)


def _peaks(watch: Watch, tracks: Sequence[Track]) -> dict[str, Array]:
    """The greatest size of each part of the step's memory, over tracks that follow each other."""
    played = in_numba(unarmed(watch, *STUCK_LIMITS), measuring=True)
    peaks, correction = np.zeros_like(played.memory), np.zeros(len(watch.pace), np.float32)
    for track in tracks:
        _compiled_replay(played, *track[:4], correction, peaks)
    return memory_by_name(watch, peaks)


def _replay(
    played: Machine,
    seen: Array,
    taught: Array,
    applied: Array,
    trust: Array,
    correction: Array,
    peaks: Array,
) -> None:
    for step in range(len(seen)):
        share = np.float64(trust[step])
        run(played, seen[step], taught[step], correction, applied[step], share, False, False)
        for j in range(len(correction)):
            correction[j] = applied[step, j] - taught[step, j]
        for i in range(len(peaks)):
            peaks[i] = max(peaks[i], abs(played.memory[i]))


_compiled_replay = compile_cached(_replay, machine, program, allocates=False)
