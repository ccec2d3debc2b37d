"""Finds a policy's `Watch` from the episodes of its job."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle

import numpy as np
import torch

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import compile_cached
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.guard import machine, models, program
from pisrl_torch.guard.displacement import undoing_pace
from pisrl_torch.guard.forms import in_numba, memory_by_name
from pisrl_torch.guard.integrator import integral_pace
from pisrl_torch.guard.machine import Machine, run
from pisrl_torch.guard.models import Rows, Signals, Track
from pisrl_torch.guard.step import HEADROOM, OWED_LEAK
from pisrl_torch.guard.watch import NEVER, Watch, shapes, unarmed
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.definition import Kind, Policy

MOST_STEPS, MOST_EPISODES = 8000, 40  # kept of learning, and again of the trial
FEWEST_EPISODES = 4  # that are kept, however long
REFIT = 1.3  # the models are fitted anew whenever the steps have grown by this factor
MARGIN = 1.5  # of an alarm's limit over the most that was seen
LEAST_WINDOW = 100  # steps
EDGE = 0.02  # of an action's range: so near its end, the teacher counts as saturated


@saved_as("calibration", "spec tracks steps fitted_at watch trial trial_episodes armed")
class Calibration:
    """Learning gives the models and the teacher's pace. The trial then sets the alarms' limits,
    wide enough for each of its own episodes."""

    def __init__(self, spec: Spec, teacher_episodes: Sequence[Episode]) -> None:
        self.spec = spec
        self.tracks = _latest([_track(episode) for episode in teacher_episodes])
        self.steps = self.fitted_at = sum(map(len, teacher_episodes))
        self.watch = _fit(spec, self._learned)
        self.trial: list[tuple[Array, ...]] = []  # the first of the policy's episodes
        self.trial_episodes = 0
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
        return replace(policy, watch=self.watch if exploring else self.armed or self.watch)

    def findings(self) -> list[str]:
        """For the user, if the teacher's integrator has kept the correction back."""
        watch, latest = self.watch, self._learned[-FEWEST_EPISODES:]
        taught = np.concatenate([track.taught for track in latest])
        correction = np.concatenate([track.applied for track in latest]) - taught
        low, high, span = (it.numpy() for it in (watch.teacher_low, watch.teacher_high, watch.span))
        headroom = np.where(correction > 0, taught - low, high - taught)
        crowded = (headroom < 2 * HEADROOM * span) & (np.abs(correction) > 2 * HEADROOM * span)
        if not (watch.pace.numpy() * (crowded.mean(0) > 0.3)).any():
            return []
        return [
            "The teacher's integrator works against the correction up to the end of its range, so "
            "the guard holds the correction back. To keep a gain that lies away from the "
            "set-point, let the teacher track the applied action (docs/own-system.md), or move "
            "the set-point."
        ]

    @property
    def _learned(self) -> list[Track]:
        return [Track(*track) for track in self.tracks]

    def _learn(self, episode: Episode) -> None:
        self.tracks = _latest([*self.tracks, _track(episode)])
        self.steps += len(episode)
        self.trial, self.trial_episodes, self.armed = [], 0, None
        if self.steps >= min(REFIT * self.fitted_at, self.fitted_at + 10 * MOST_STEPS):
            self.watch, self.fitted_at = _fit(self.spec, self._learned), self.steps

    def _try_out(self, track: tuple[Array, ...]) -> None:
        self.trial_episodes += 1
        if self.armed is not None and len(_latest([*self.trial, track])) <= len(self.trial):
            self.armed = _widen(self.armed, _peaks(self.armed, [Track(*track)]))
            return
        self.trial.append(track)
        if self.armed is None or len(self.trial) <= 4 or len(self.trial) % 4 == 0:
            self.armed = _arm(self.watch, [Track(*it) for it in self.trial], self._learned)
        else:
            self.armed = _widen(self.armed, _peaks(self.armed, [Track(*track)]))


def _track(episode: Episode) -> tuple[Array, ...]:
    trust = episode.trust if episode.trust.any() else torch.ones(len(episode))
    columns = (episode.states, episode.teacher_actions, episode.actions, trust)
    return tuple(np.array(column.numpy(), np.float32, order="C") for column in columns)


def _latest(tracks: list[tuple[Array, ...]]) -> list[tuple[Array, ...]]:
    steps = np.cumsum([len(track[0]) for track in reversed(tracks)])
    return tracks[-int(np.clip((steps <= MOST_STEPS).sum(), FEWEST_EPISODES, MOST_EPISODES)) :]


def _changed(watch: Watch, **arrays: Array) -> Watch:
    return replace(watch, **{name: _tensor(array) for name, array in arrays.items()})


def _tensor(array: Array) -> torch.Tensor:
    return torch.from_numpy(np.clip(np.nan_to_num(array), -NEVER, NEVER).astype(np.float32))


def _fit(spec: Spec, tracks: Sequence[Track]) -> Watch:
    signals = models.describe_signals(tracks)
    rows = models.gather_rows(tracks, signals)
    span, low, high = _teacher_range(spec, tracks)
    plant = models.regress(rows.plant_inputs, rows.move)
    teacher, pace = [], []
    for action in range(spec.action_size):
        free = models.free_rows(rows, action, low[action], high[action])
        teacher.append(models.teacher_model(free, action))
        found = integral_pace(free, action, signals.spread)
        pace.append(undoing_pace(tracks, action) if found is None else found)
    # A jump is more than was ever seen, and more than the actions could bring about in one step.
    by_action = np.abs(plant[-2 * spec.action_size :].reshape(2, spec.action_size, -1).sum(0))
    greatest = np.clip(span @ by_action, signals.greatest_move, 10 * signals.greatest_move)
    sizes = shapes(spec.observation_size, spec.action_size)
    watch = _changed(
        unarmed(Watch(**{name: torch.zeros(shape) for name, shape in sizes.items()})),
        pace=np.array(pace),
        span=span,
        most_push=np.full(spec.action_size, NEVER),
        teacher_low=low,
        teacher_high=high,
        plant_model=plant,
        teacher_model=np.hstack(teacher),
        jump=np.where(signals.set_points, signals.spread / 5, 1.5 * greatest),
        set_points=signals.set_points,
        resolution=1e-6 * signals.spread,
        most_repeats=np.full(spec.observation_size, NEVER),
        most_owed=np.full(spec.observation_size, NEVER),
        dead_band=span,
        window=np.array([max(spec.horizon, LEAST_WINDOW)]),
    )
    return _limit_repeats(_weigh_errors(watch, [rows]), tracks, signals)


def _teacher_range(spec: Spec, tracks: Sequence[Track]) -> tuple[Array, Array, Array]:
    """Its span, and the values below and above which it is saturated."""
    taught = np.concatenate([track.taught for track in tracks]).astype(float)
    low, high = np.array([spec.action_low, spec.action_high], float)
    used = np.ptp(np.quantile(taught, [0.02, 0.98], axis=0), axis=0)
    span = np.where(high - low < NEVER, high - low, 10 * used + (used == 0))
    # A teacher may have limits of its own, which show as an extreme that it keeps giving.
    for side, extreme in (low, taught.min(0)), (high, taught.max(0)):
        episodes = sum(((track.taught == extreme).sum(0) > 2).astype(int) for track in tracks)
        side[...] = np.where((episodes > 1) & (used > 0), extreme, side)
    return span, low + EDGE * span, high - EDGE * span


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
    """A reading that froze in one episode must not pass for usual, so the worst one is left out."""
    peaks = [_peaks(watch, [track]) for track in tracks]
    repeats, owed = (_second_highest([it[name] for it in peaks]) for name in ("repeats", "owed"))
    moves = np.concatenate([np.diff(track.seen, axis=0) for track in tracks])
    signs = [np.sign(column[column != 0]) for column in moves.T]
    flickers = np.array([(it[1:] != it[:-1]).sum() > 0.05 * len(it) for it in signs])
    # `repeats` counts the first reading too. A ramp that rests is a set-point, or a clock's tick.
    restless = ~signals.set_points & (repeats <= 1)
    quantised = ~signals.set_points & ~restless & flickers
    lively = quantised & (repeats < np.mean([len(track.seen) for track in tracks]) / 4)
    # A reading without noise may settle for good, and is then owed the model's error at each step.
    settled = 2 / (1 - OWED_LEAK) / np.maximum(watch.plant_weights.numpy(), 1 / NEVER)
    least_owed = np.select([restless, quantised], [settled, 4 * signals.least_move], NEVER)
    return _changed(
        watch,
        most_repeats=np.select([restless, lively], [2, 4 * repeats], NEVER),
        most_owed=np.maximum(2 * owed, least_owed),
    )


def _second_highest(values: Sequence[Array]) -> Array:
    return np.sort(values, axis=0)[-2 if len(values) > 2 else -1]


def _arm(watch: Watch, trial: Sequence[Track], learned: Sequence[Track]) -> Watch:
    signals = models.describe_signals([*trial, *learned])
    samples = [models.gather_rows(tracks, signals) for tracks in (trial, learned)]
    span = watch.span.numpy()
    dead_band = np.clip(_jitter(trial), 0.015 * span, 0.3 * span)
    watch = _changed(_weigh_errors(watch, samples), dead_band=dead_band)
    # Without exploration's noise a reading rests for longer.
    calm = _limit_repeats(watch, trial, signals)
    owed = _second_highest([_peaks(watch, [track])["owed"] for track in trial])
    watch = _changed(
        watch,
        most_repeats=watch.most_repeats.maximum(calm.most_repeats).numpy(),
        most_owed=np.maximum(watch.most_owed.numpy(), 2 * owed),
    )
    # The trial's episodes are joined and repeated, as a plant that runs on would see them.
    joined, steps = list(trial), sum(len(track.seen) for track in trial)
    for track in cycle(trial):
        if steps >= 3 * float(watch.window):
            break
        joined.append(track)
        steps += len(track.seen)
    watch = _changed(watch, **_limits(watch, _peaks(watch, joined)))
    for track in trial:
        watch = _widen(watch, _peaks(watch, [track]))
    # A few episodes miss some of the states. Noise would count as swings, but moves no model.
    peaks = [_peaks(watch, [track]) for track in learned]
    usual = {name: _second_highest([it[name] for it in peaks]) for name in peaks[0]}
    return _widen(watch, usual | {"swings": 0 * span})


def _jitter(tracks: Sequence[Track]) -> Array:
    """[action]: how far noise moves it to and fro.

    A quantised reading moves it seldom but abruptly. A transient goes on from the step before.
    """
    pushes = [np.diff(it.applied, axis=0, prepend=it.applied[:1]) for it in tracks]
    push, last = np.concatenate(pushes), np.concatenate([np.roll(it, 1, 0) for it in pushes])
    abrupt = push - np.clip(push, np.minimum(last, 0), np.maximum(last, 0))
    return np.maximum(3 * np.quantile(abs(push), 0.75, 0), 2.5 * np.quantile(abs(abrupt), 0.95, 0))


def _limits(watch: Watch, peaks: dict[str, Array]) -> dict[str, Array]:
    return {
        "most_offset": MARGIN * peaks["offset"] + 0.05 * watch.span.numpy(),
        "most_misfit": np.maximum(MARGIN * peaks["misfit"], 1.5),
        "most_surprise": MARGIN * peaks["surprise"] + 1.2,
        "most_swings": MARGIN * peaks["swings"] + 4,
    }


def _widen(watch: Watch, peaks: dict[str, Array]) -> Watch:
    limits = _limits(watch, peaks).items()
    return _changed(watch, **{it: np.maximum(getattr(watch, it).numpy(), x) for it, x in limits})


def _peaks(watch: Watch, tracks: Sequence[Track]) -> dict[str, Array]:
    """The greatest size of each part of the step's memory, over tracks that follow each other."""
    played = in_numba(unarmed(watch))
    peaks, correction = np.zeros_like(played.memory), np.zeros(len(watch.pace), np.float32)
    for track in tracks:
        _compiled_replay(played, *track, correction, peaks)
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
        run(played, seen[step], taught[step], correction, np.float64(trust[step]), False, False)
        for j in range(len(correction)):
            correction[j] = applied[step, j] - taught[step, j]
        for i in range(len(peaks)):
            peaks[i] = max(peaks[i], abs(played.memory[i]))


_compiled_replay = compile_cached(_replay, machine, program, allocates=False)
