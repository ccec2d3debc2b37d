"""The steps that a run has seen, in the units and with the memory that the models use."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.rehearsal import settings
from pisrl_torch.plants.logs.demonstrations import Demonstrations

# A state's parts. Those beside the reading stand in for what the plant and the teacher remember.
OF_READINGS = ("reading", "move", "drift")  # the last step's change, and that from a slow average
OF_ACTIONS = ("taught", "turn", "last", "before", "quick", "slow")  # the last two are averages
DRIFT, QUICK, SLOW = 0.2, 0.3, 0.08  # how quickly the averages follow
SETTLING = 2  # first steps, at which that memory is still a guess
LAST_STEPS = 3  # before a failure, which do not count as survived
MOST_LOG_ROWS = 200_000


class Parts:
    """Picks the named parts out of a step: its state, the action, the reading's change, and the
    teacher's next action. Each attribute is a matrix [step, part] of zeros and ones."""

    def __init__(self, observations: int, actions: int) -> None:
        sizes = dict.fromkeys(OF_READINGS, observations) | dict.fromkeys(OF_ACTIONS, actions)
        self.state_size = sum(sizes.values())
        sizes |= {"action": actions, "change": observations, "next": actions}
        ends = np.cumsum(list(sizes.values())).tolist()
        self.at = {
            name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)
        }
        self._all = torch.eye(ends[-1])

    def mask(self, names: str, up_to: str) -> Tensor:
        """1 for the parts in `names`, among all parts as far as `up_to`."""
        columns = torch.cat([self._all[:, self.at[name]] for name in names.split()], 1)
        return columns.sum(1)[: self.at[up_to].stop]

    def advance(self) -> Tensor:
        """[step, state]: a whole step times this is the next state."""
        it = {name: self._all[:, at] for name, at in self.at.items()}
        change, action = it["change"], it["action"]
        readings = [it["reading"] + change, change, change + (1 - DRIFT) * it["drift"]]
        averages = [it["quick"].lerp(action, QUICK), it["slow"].lerp(action, SLOW)]
        taught = [it["next"], it["next"] - it["taught"]]
        return torch.cat([*readings, *taught, action, it["last"], *averages], 1)


@saved_as("rehearsal_units", "centre spread middle unit reward")
class Units(NamedTuple):
    centre: Array  # [observation], as is the next
    spread: Array
    middle: Array  # [action], as is the next
    unit: Array
    reward: float


@saved_as("rehearsal_rows", "steps rewards scored free settled age left folds")
class Rows(NamedTuple):
    """Stretches of successive steps, end to end."""

    steps: Tensor  # [rows, step], as in `Parts`
    rewards: Tensor  # [rows, 1]
    scored: Tensor  # [rows, 1]: 1 for a usual reward, 0 for none, -1 for that of an episode's end
    free: Tensor  # [rows, action] bool: the teacher's action was within its bounds
    settled: Tensor  # [rows, 1 + action] bool: it can teach the plant's model, and the teacher's
    age: Tensor  # [rows]: steps since its stretch began
    left: Tensor  # [rows]: steps to its end, this one included
    folds: Tensor  # [rows]

    @property
    def size(self) -> int:
        return len(self.age)

    def take(self, rows: slice | Tensor) -> "Rows":
        return Rows(*(column[rows] for column in self))


def joined(parts: Sequence[Rows]) -> Rows:
    return Rows(*map(torch.cat, zip(*parts, strict=True)))


def rows_of(
    observations: Array,
    taught: Array,
    actions: Array,
    rewards: Array | None,
    ended: bool,
    units: Units,
    bounds: Array,
    number: int,
) -> Rows:
    """One stretch, with `observations` [steps + 1, observation] and `bounds` [2, action].

    `ended` says that it failed or reached a goal, and `number` counts the stretches.
    """
    count, margin = len(actions), 1e-3 * units.unit
    free = (taught > bounds[0] + margin) & (taught < bounds[1] - margin)
    seen = (observations - units.centre) / units.spread
    taught, actions = ((it - units.middle) / units.unit for it in (taught, actions))
    now, past = seen[:-1], np.r_[taught[:1], actions]
    steps = np.c_[
        now, now - _before(now), now - _average(now, DRIFT),
        taught, taught - _before(taught),
        past[:-1], _before(past[:-1]), _average(past, QUICK)[1:], _average(past, SLOW)[1:],
        actions, np.diff(seen, axis=0), np.r_[taught[1:], taught[-1:]],
    ]  # fmt: skip
    age, scored = np.arange(count), np.full((count, 1), float(rewards is not None))
    scored[-1] -= 2 * ended
    # A teacher on a bound hides what it would have done.
    shows = free & _before(free) & np.r_[free[1:], free[-1:] & False]
    settled = np.c_[age >= SETTLING, shows & (age > 0)[:, None]]
    rewards = np.zeros(count) if rewards is None else rewards / units.reward
    folds = (2 * age // count + number) % settings.MEMBERS
    numbers = (it.astype(np.float32) for it in (steps, rewards[:, None], scored))
    return Rows(*map(torch.from_numpy, (*numbers, free, settled, age, count - age, folds)))


@saved_as("rehearsal_record", "device bounds units length calm rows logged stretches new reach")
class Record:
    """The latest steps, and the liveliest of a log. The tensors are on `device`."""

    def __init__(self, episodes: list[Episode], bounds: Array, unit: Array, device: str) -> None:
        """`episodes` are the teacher's, and set the units. `bounds` begin with the action's two."""
        self.device, self.bounds = device, bounds
        seen, taught, rewards = (
            np.concatenate([getattr(episode, name).double().numpy() for episode in episodes])
            for name in ("observations", "actions", "rewards")
        )
        centre, spread = np.median(seen, 0), seen.std(0)
        still = spread < 1e-6 * (np.abs(centre) + 1e-3)
        spread[still] = np.maximum(0.1 * np.abs(centre), 0.01)[still]
        usual = rewards.clip(*np.quantile(rewards, [0.01, 0.99]))
        reward = float(usual.std() + 0.01 * np.abs(usual).mean()) or 1.0
        self.units = Units(centre, spread, np.median(taught, 0), unit, reward)
        longest = max(map(len, episodes))
        self.length = longest if longest <= settings.WHOLE_EPISODE else settings.LOOK_AHEAD
        travel = sum(np.abs(np.diff(it.actions.numpy(), axis=0) / unit).sum() for it in episodes)
        self.calm = float(travel) / len(rewards) + 1e-3  # the teacher's travel a step
        self.reach = np.array([centre, centre])  # the least and greatest readings survived
        self.rows: Rows | None = None
        self.logged: Rows | None = None
        self.stretches = self.new = 0  # the last counts the rows since a round

    def add(self, episode: Episode, rewards: Array, ended: bool) -> None:
        seen = episode.observations.double().numpy()
        taught, actions = episode.teacher_actions.numpy(), episode.actions.numpy()
        rows = self._rows(seen, taught, actions, rewards, ended)
        if rows.size > settings.MOST_EPISODE_ROWS:
            count = settings.MOST_EPISODE_ROWS // self.length
            starts = np.linspace(0, rows.size - self.length, count).astype(int)
            rows = joined([_piece(rows, start, self.length) for start in starts])
        self.new += rows.size
        rows = self._on_device(rows)
        rows = rows if self.rows is None else joined([self.rows, rows])
        cut = max(rows.size - settings.MOST_ROWS, 0)
        self.rows = rows.take(slice(cut + int(rows.left[cut]) * bool(rows.age[cut]), None))
        self._survived(seen[: max(len(seen) - LAST_STEPS * episode.failed, 1)])

    def add_log(self, log: Demonstrations) -> None:
        """Its controller's actions stand in for the teacher's. Where they rest, it tells little."""
        if log.last is None:
            return
        seen, actions = (it[-MOST_LOG_ROWS:].double().numpy() for it in log[:2])
        rewards = None if log.rewards is None else log.rewards[-MOST_LOG_ROWS:].numpy()
        ends = np.flatnonzero(log.last[-MOST_LOG_ROWS:-1].numpy()) + 1
        pieces = []
        for first, end in zip([0, *ends], [*ends, len(seen)], strict=True):
            if end - first > self.length / 4 + SETTLING:
                steps = slice(first, end - 1)
                own = None if rewards is None else rewards[steps]
                rows = self._rows(seen[first:end], actions[steps], actions[steps], own, False)
                pieces += [_piece(rows, at, self.length) for at in range(0, rows.size, self.length)]
        if pieces:
            action = Parts(seen.shape[1], actions.shape[1]).at["action"]
            pieces.sort(key=lambda it: -float(it.steps[:, action].std(0, correction=0).sum()))
            self.logged = self._on_device(joined(pieces[: settings.MOST_ROWS // self.length]))
            self._survived(np.quantile(seen, [0.001, 0.999], axis=0))

    def all_rows(self) -> Rows:
        assert self.rows is not None
        return self.rows if self.logged is None else joined([self.logged, self.rows])

    def stakes(self) -> float:
        """The spread of the latest rewards, which may have shrunk or grown a hundredfold."""
        assert self.rows is not None
        latest = self.rows.take(slice(-max(self.new, 3 * self.length), None))
        rewards = latest.rewards[latest.scored > 0].cpu().numpy()
        return float(rewards.std() + 0.01 * np.abs(rewards).mean()) + 1e-9 if len(rewards) else 1.0

    def inputs(self) -> tuple[Tensor, Tensor]:
        """The observations and the teacher's actions in their own units, on the CPU."""
        units, steps = self.units, self.all_rows().steps.cpu().numpy()
        at = Parts(len(units.centre), len(units.unit)).at
        seen = steps[:, at["reading"]] * units.spread + units.centre
        taught = steps[:, at["taught"]] * units.unit + units.middle
        return torch.from_numpy(seen).float(), torch.from_numpy(taught).float()

    def _rows(
        self, seen: Array, taught: Array, actions: Array, rewards: Array | None, ended: bool
    ) -> Rows:
        self.stretches += 1
        return rows_of(
            seen, taught, actions, rewards, ended, self.units, self.bounds, self.stretches
        )

    def _on_device(self, rows: Rows) -> Rows:
        return Rows(*(column.to(self.device) for column in rows))

    def _survived(self, seen: Array) -> None:
        seen = np.r_[self.reach, seen]
        self.reach = np.array([seen.min(0), seen.max(0)])


def _piece(rows: Rows, start: int, length: int) -> Rows:
    piece = rows.take(slice(start, start + length))
    age = torch.arange(piece.size)
    return piece._replace(age=age, left=piece.size - age)


def _before(values: Array) -> Array:
    return np.r_[values[:1], values[:-1]]


def _average(values: Array, rate: float) -> Array:
    """Of the earlier values."""
    return values[0] + lfilter([0, rate], [1, rate - 1], values - values[0], axis=0)
