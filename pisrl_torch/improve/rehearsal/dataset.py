"""The recorded steps that the models are fitted to, standardised and with their history."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.settings import RehearsalSettings
from pisrl_torch.improve.travel import mean_travel
from pisrl_torch.plants.logs.demonstrations import Demonstrations

# The parts of a model's state. All but the first of each line stand in for hidden states of the
# plant and the teacher: differences over one step, past actions, and moving averages.
OBSERVATION_PARTS = ("obs", "obs_step", "obs_drift")
ACTION_PARTS = ("teacher", "teacher_step", "lag_1", "lag_2", "fast_mean", "slow_mean")
DRIFT_RATE, FAST_RATE, SLOW_RATE = 0.2, 0.3, 0.08  # of the moving averages
HISTORY_STEPS = 2  # at the start of an episode, whose history is unknown
UNSAFE_STEPS = 3  # before a failure
MAX_LOG_ROWS = 200_000


class Columns:
    """Where each part lies in a step: the state, the action, the observation's change, and the
    teacher's next action."""

    def __init__(self, observations: int, actions: int) -> None:
        sizes = dict.fromkeys(OBSERVATION_PARTS, observations)
        sizes |= dict.fromkeys(ACTION_PARTS, actions)
        self.state_size = sum(sizes.values())
        sizes |= {"action": actions, "change": observations, "next_teacher": actions}
        ends = np.cumsum(list(sizes.values())).tolist()
        self.at = {
            name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)
        }
        self._identity = torch.eye(ends[-1])

    def mask(self, names: str, up_to: str) -> Tensor:
        """1 for the parts in `names`, among all parts as far as `up_to`."""
        chosen = torch.cat([self._identity[:, self.at[name]] for name in names.split()], 1)
        return chosen.sum(1)[: self.at[up_to].stop]

    def transition(self) -> Tensor:
        """[step, state]: a step times this matrix is the next state."""
        it = {name: self._identity[:, at] for name, at in self.at.items()}
        change, action, teacher = it["change"], it["action"], it["next_teacher"]
        observed = [it["obs"] + change, change, change + (1 - DRIFT_RATE) * it["obs_drift"]]
        means = [it["fast_mean"].lerp(action, FAST_RATE), it["slow_mean"].lerp(action, SLOW_RATE)]
        actions = [teacher, teacher - it["teacher"], action, it["lag_1"]]
        return torch.cat([*observed, *actions, *means], 1)


columns = cache(Columns)


@saved_as("rehearsal_units", "centre spread=std middle=action_centre unit reward")
class Scales(NamedTuple):
    centre: Array  # [observation], as is the next
    std: Array
    action_centre: Array  # [action], as is the next
    unit: Array
    reward: float


@saved_as("rehearsal_rows", "steps rewards scored free settled=usable age left folds")
class Rows(NamedTuple):
    """Segments of successive steps, end to end."""

    steps: Tensor  # [rows, step], as in `Columns`
    rewards: Tensor  # [rows, 1]
    scored: Tensor  # [rows, 1]: 1 for an ordinary reward, 0 for none, -1 for a terminal one
    free: Tensor  # [rows, action] bool: the teacher's action was not saturated
    usable: Tensor  # [rows, 1 + action] bool: for the plant's model, and for the teacher's
    age: Tensor  # [rows]: steps since its segment began
    left: Tensor  # [rows]: steps to its end, this one included
    folds: Tensor  # [rows]: the member of the ensemble that holds it out

    @property
    def size(self) -> int:
        return len(self.age)

    def take(self, rows: slice | Tensor) -> "Rows":
        return Rows(*(column[rows] for column in self))

    def segment(self, start: int, length: int) -> "Rows":
        part = self.take(slice(start, start + length))
        age = torch.arange(part.size, device=self.age.device)
        return part._replace(age=age, left=part.size - age)


def _joined(parts: Sequence[Rows]) -> Rows:
    return Rows(*map(torch.cat, zip(*parts, strict=True)))


@saved_as(
    "rehearsal_record",
    "device bounds units=scales length calm=teacher_travel rows logged stretches=segments new",
    "reach=safe_range",
    added={"settings": RehearsalSettings()},
)
class Dataset:
    """The latest steps, and the most excited ones of a log. The tensors are on `device`."""

    def __init__(
        self,
        teacher_episodes: list[Episode],
        bounds: Array,
        unit: Array,
        settings: RehearsalSettings,
        device: str,
    ) -> None:
        """`bounds` is [(low, high, largest correction), action], and `unit` [action]."""
        self.device, self.bounds, self.settings = device, bounds, settings
        observations, actions, rewards = (
            np.concatenate([getattr(it, name).double().numpy() for it in teacher_episodes])
            for name in ("observations", "actions", "rewards")
        )
        centre, std = np.median(observations, 0), observations.std(0)
        constant = std < 1e-6 * (np.abs(centre) + 1e-3)
        std[constant] = np.maximum(0.1 * np.abs(centre), 0.01)[constant]
        rewards = rewards.clip(*np.quantile(rewards, [0.01, 0.99]))
        reward = float(rewards.std() + 0.01 * np.abs(rewards).mean()) or 1.0
        self.scales = Scales(centre, std, np.median(actions, 0), unit, reward)
        longest = max(map(len, teacher_episodes))
        # Of a rollout. Part of an episode misleads on a plant with an inverse response.
        self.length = longest if longest <= settings.whole_episode else settings.segment_steps
        self.teacher_travel = mean_travel([it.actions.numpy() for it in teacher_episodes], unit)
        self.safe_range = np.array([centre, centre])  # [(low, high), observation]
        self.rows: Rows | None = None
        self.logged: Rows | None = None
        self.segments = 0
        self.new = 0  # rows since the last round

    @property
    def at(self) -> dict[str, slice]:
        return columns(len(self.scales.centre), len(self.scales.unit)).at

    def add(self, episode: Episode, rewards: Array, terminated: bool) -> None:
        observations, settings = episode.observations.double().numpy(), self.settings
        actions = episode.teacher_actions.numpy(), episode.actions.numpy()
        rows = self._rows(observations, *actions, rewards, terminated)
        if rows.size > settings.max_episode_rows:
            count = settings.max_episode_rows // self.length
            starts = np.linspace(0, rows.size - self.length, count).astype(int)
            rows = _joined([rows.segment(start, self.length) for start in starts])
        self.new += rows.size
        rows = self._on_device(rows)
        rows = rows if self.rows is None else _joined([self.rows, rows])
        if (cut := rows.size - settings.max_rows) > 0:  # drop whole segments
            rows = rows.take(slice(cut + int(rows.left[cut]) * bool(rows.age[cut]), None))
        self.rows = rows
        self._note_safe(observations[: max(len(observations) - UNSAFE_STEPS * episode.failed, 1)])

    def add_log(self, log: Demonstrations) -> None:
        """Its actions stand in for the teacher's. The segments where they vary most are kept."""
        if log.last is None:
            return
        observations, actions = (it[-MAX_LOG_ROWS:].double().numpy() for it in log[:2])
        rewards = None if log.rewards is None else log.rewards[-MAX_LOG_ROWS:].numpy()
        ends = np.flatnonzero(log.last[-MAX_LOG_ROWS:-1].numpy()) + 1
        parts = []
        for first, end in zip([0, *ends], [*ends, len(actions)], strict=True):
            if end - first > self.length / 4 + HISTORY_STEPS:
                own = actions[first : end - 1]
                paid = None if rewards is None else rewards[first : end - 1]
                rows = self._rows(observations[first:end], own, own, paid, False)
                parts += [rows.segment(at, self.length) for at in range(0, rows.size, self.length)]
        if parts:
            action = self.at["action"]
            parts.sort(key=lambda it: -float(it.steps[:, action].std(0, correction=0).sum()))
            self.logged = self._on_device(_joined(parts[: self.settings.max_rows // self.length]))
            self._note_safe(np.quantile(observations, [0.001, 0.999], axis=0))

    def all_rows(self) -> Rows:
        assert self.rows is not None
        return self.rows if self.logged is None else _joined([self.logged, self.rows])

    def reward_std(self) -> float:
        """Of the latest rewards, which may have shrunk or grown a hundredfold."""
        assert self.rows is not None
        latest = self.rows.take(slice(-max(self.new, 3 * self.length), None))
        rewards = latest.rewards[latest.scored > 0].cpu().numpy()
        return float(rewards.std() + 0.01 * np.abs(rewards).mean()) + 1e-9 if len(rewards) else 1.0

    def actor_inputs(self) -> tuple[Tensor, Tensor]:
        """The observations and the teacher's actions in their own units, on the CPU."""
        scales, steps = self.scales, self.all_rows().steps.cpu().numpy()
        observations = steps[:, self.at["obs"]] * scales.std + scales.centre
        teacher_actions = steps[:, self.at["teacher"]] * scales.unit + scales.action_centre
        return torch.from_numpy(observations).float(), torch.from_numpy(teacher_actions).float()

    def _rows(
        self,
        observations: Array,
        teacher: Array,
        actions: Array,
        rewards: Array | None,
        terminated: bool,
    ) -> Rows:
        """One segment, from `observations` [steps + 1, observation] and [steps, action] twice."""
        self.segments += 1
        scales, count, margin = self.scales, len(actions), 1e-3 * self.scales.unit
        free = (teacher > self.bounds[0] + margin) & (teacher < self.bounds[1] - margin)
        observations = (observations - scales.centre) / scales.std
        teacher, actions = ((it - scales.action_centre) / scales.unit for it in (teacher, actions))
        now, past = observations[:-1], np.r_[teacher[:1], actions]
        steps = np.c_[
            now, now - _delayed(now), now - _moving_average(now, DRIFT_RATE),
            teacher, teacher - _delayed(teacher), past[:-1], _delayed(past[:-1]),
            _moving_average(past, FAST_RATE)[1:], _moving_average(past, SLOW_RATE)[1:],
            actions, np.diff(observations, axis=0), np.r_[teacher[1:], teacher[-1:]],
        ]  # fmt: skip
        age, scored = np.arange(count), np.full((count, 1), float(rewards is not None))
        scored[-1] -= 2 * terminated
        # A saturated teacher does not show what it would have done.
        unsaturated = free & _delayed(free) & np.r_[free[1:], free[-1:] & False]
        usable = np.c_[age >= HISTORY_STEPS, unsaturated & (age > 0)[:, None]]
        rewards = np.zeros(count) if rewards is None else rewards / scales.reward
        folds = (2 * age // count + self.segments) % self.settings.members
        numbers = (it.astype(np.float32) for it in (steps, rewards[:, None], scored))
        return Rows(*map(torch.from_numpy, (*numbers, free, usable, age, count - age, folds)))

    def _on_device(self, rows: Rows) -> Rows:
        return Rows(*(column.to(self.device) for column in rows))

    def _note_safe(self, observations: Array) -> None:
        both = np.r_[self.safe_range, observations]
        self.safe_range = np.array([both.min(0), both.max(0)])


def _delayed(values: Array) -> Array:
    return np.r_[values[:1], values[:-1]]


def _moving_average(values: Array, rate: float) -> Array:
    """Exponential, and of the earlier values only."""
    return values[0] + lfilter([0, rate], [1, rate - 1], values - values[0], axis=0)
