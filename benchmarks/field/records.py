"""What is kept of a job, and of the teacher, in a small JSON file each."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

from pisrl_torch.storage.disk import read_json, reading, write_json

VERSION = 1
WINDOWS = 20  # points of a learning curve


class Played(NamedTuple):
    """One episode."""

    total_reward: float
    steps: int
    failed: bool


@dataclass(frozen=True)
class Score:
    """A controller on its system's scoring seeds."""

    returns: list[float]
    failures: int

    @classmethod
    def of(cls, episodes: Sequence[Played]) -> "Score":
        returns = [_short(episode.total_reward, 6) for episode in episodes]
        return cls(returns, sum(episode.failed for episode in episodes))


@dataclass(frozen=True)
class Learning:
    """All that a run played before it was scored."""

    steps: int
    episodes: int
    failures: int
    teacher_episodes: int  # those of `episodes` in which the teacher was only watched
    teacher_failures: int
    curve: list[float | None]  # mean return of the episodes that ended in each part of the budget

    @classmethod
    def of(
        cls, episodes: Sequence[Played], ends: Iterable[int], watched: Sequence[Played], budget: int
    ) -> "Learning":
        """`ends` has the run's count of steps at the end of each episode."""
        windows: list[list[float]] = [[] for _ in range(WINDOWS)]
        for episode, end in zip(episodes, ends, strict=True):
            windows[min((end - 1) * WINDOWS // budget, WINDOWS - 1)].append(episode.total_reward)
        return cls(
            sum(episode.steps for episode in episodes),
            len(episodes),
            sum(episode.failed for episode in episodes),
            len(watched),
            sum(episode.failed for episode in watched),
            [_short(sum(each) / len(each), 4) if each else None for each in windows],
        )


@dataclass(frozen=True)
class Record:
    learning: Learning
    score: Score
    verdict: str | None  # the learner's own; rivals give none
    cpu_seconds: float

    @classmethod
    def from_plain(cls, content: dict[str, Any]) -> "Record":
        parts = {"learning": Learning(**content["learning"]), "score": Score(**content["score"])}
        return cls(**content | parts)


def teacher_path(root: Path, system: str) -> Path:
    return root / system / "teacher.json"


def write(path: Path, content: Record | Score) -> None:
    write_json(path, "field", VERSION, asdict(content))


def read_record(path: Path) -> Record:
    with reading(path, "field"):
        return Record.from_plain(read_json(path, "field", VERSION))


def read_score(path: Path) -> Score:
    with reading(path, "field"):
        return Score(**read_json(path, "field", VERSION))


def _short(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
