"""What is kept of a job, and of the teacher, in a small JSON file each."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pisrl_torch.core.disk import read_json, reading, write_json

VERSION = 2
LATE_SHARE = 0.25  # of an episode, at its end


class Played(NamedTuple):
    """One episode. Travel is the mean change in a step, summed over the actions."""

    total_reward: float
    steps: int
    failed: bool
    travel: float = 0.0
    late_travel: float = 0.0

    @classmethod
    def of(cls, total_reward: float, actions: NDArray[Any], failed: bool) -> "Played":
        """`actions` is [steps, action]."""
        moves = np.abs(np.diff(actions, axis=0)).sum(axis=1).tolist() or [0.0]
        late = moves[int((1 - LATE_SHARE) * len(moves)) :]
        return cls(total_reward, len(actions), failed, fmean(moves), fmean(late))


@dataclass(frozen=True)
class Score:
    """A controller on its system's scoring seeds."""

    returns: list[float]
    failures: int
    travel: float | None = None  # None where it was not recorded
    late_travel: float | None = None
    delayed: "Score | None" = None  # the same with late actions, on some systems

    @classmethod
    def of(cls, episodes: Sequence[Played]) -> "Score":
        steps = [episode.steps for episode in episodes]
        travels = [
            _short(np.dot(steps, each) / max(sum(steps), 1), 4)
            for each in ([it.travel for it in episodes], [it.late_travel for it in episodes])
        ]
        returns = [_short(episode.total_reward, 6) for episode in episodes]
        return cls(returns, sum(episode.failed for episode in episodes), travels[0], travels[1])

    @classmethod
    def from_plain(cls, content: dict[str, Any]) -> "Score":
        delayed = content.get("delayed")
        return cls(**content | {"delayed": delayed and cls(**delayed)})


@dataclass(frozen=True)
class Learning:
    """All that a run played before it was scored."""

    steps: int
    episodes: int
    failures: int
    teacher_episodes: int  # those of `episodes` in which the teacher was only watched
    teacher_failures: int

    @classmethod
    def of(cls, episodes: Sequence[Played], watched: Sequence[Played]) -> "Learning":
        return cls(
            sum(episode.steps for episode in episodes),
            len(episodes),
            sum(episode.failed for episode in episodes),
            len(watched),
            sum(episode.failed for episode in watched),
        )


@dataclass(frozen=True)
class Record:
    learning: Learning
    score: Score
    verdict: str | None  # the learner's own; rivals give none
    cpu_seconds: float
    handed_back: bool = False  # the saved policy is the teacher

    @classmethod
    def from_plain(cls, content: dict[str, Any]) -> "Record":
        learning, score = Learning(**content["learning"]), Score.from_plain(content["score"])
        return cls(**content | {"learning": learning, "score": score})


def teacher_path(root: Path, system: str) -> Path:
    return root / system / "teacher.json"


def write(path: Path, content: Record | Score) -> None:
    write_json(path, "field", VERSION, asdict(content))


def read_record(path: Path) -> Record:
    with reading(path, "field"):
        return Record.from_plain(read_json(path, "field", VERSION))


def read_score(path: Path) -> Score:
    with reading(path, "field"):
        return Score.from_plain(read_json(path, "field", VERSION))


def _short(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
