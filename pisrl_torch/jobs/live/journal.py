"""A live job's episodes: a file for each, and the rewards that were not measured."""

import math
import os
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pisrl_torch.core.disk import reading
from pisrl_torch.core.episode import Episode
from pisrl_torch.errors import PisrlError
from pisrl_torch.storage.replay_file import read_episode, write_episode

VERSION = 2
KIND = "live_episode"
JOURNAL = "journal"
MAX_LOST_REWARDS = 0.1  # of those that an episode usually has
LARGEST = 1e30  # learners work in float32, so beyond this a number is as good as infinite
REMEMBERED_EPISODES = 9
DEVIATIONS = 3  # standard deviations by which the count of sparse rewards may fall short


@dataclass(frozen=True)
class Entry:
    episode: Episode
    phase: str
    # The job's settings when it was played. They decide its phase, and an extension changes them.
    steps: int | None
    episodes: int | None
    seconds: float
    aborted: bool
    replaced_actions: int
    lost_rewards: int  # they have been filled in
    lacks_rewards: bool  # too few were measured for the episode to be used


def write_entry(folder: Path, number: int, entry: Entry) -> None:
    header = {key: it for key, it in vars(entry).items() if key != "episode"}
    write_episode(entry_path(folder, number), KIND, VERSION, entry.episode, header)
    _sync_folder(folder / JOURNAL)
    if number == 0:
        _sync_folder(folder)


def read_entries(folder: Path, first: int) -> Iterator[Entry]:
    """From number `first` on, in the order of play."""
    paths = folder.glob(f"{JOURNAL}/episode_*.safetensors")
    numbers = (path.stem.removeprefix("episode_") for path in paths)
    last = max((int(number) for number in numbers if number.isdecimal()), default=-1)
    for number in range(first, last + 1):
        if not (path := entry_path(folder, number)).exists():
            raise PisrlError(f"{path} is missing, so the job cannot go on. Put it back.")
        yield read_entry(path)


def read_entry(path: Path) -> Entry:
    episode, header = read_episode(path, KIND, VERSION)
    with reading(path, KIND):
        if header["version"] == 1:  # it expected a reward on every step
            header["lacks_rewards"] = header["lost_rewards"] > MAX_LOST_REWARDS * len(episode)
        others = {it.name: header[it.name] for it in fields(Entry) if it.name != "episode"}
    return Entry(episode, **others)


def entry_path(folder: Path, number: int) -> Path:
    return folder / JOURNAL / f"episode_{number:06}.safetensors"


def _sync_folder(folder: Path) -> None:
    """A file's new name survives a power cut only once its folder is on disk."""
    with suppress(OSError):  # Windows and some network drives do not offer it
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class RewardGaps:
    """Estimates, from the latest episodes, the share of the steps that have a measured reward."""

    def __init__(self) -> None:
        self._shares: deque[float] = deque(maxlen=REMEMBERED_EPISODES)
        self._usual_reward = 0.0

    def add(self, entry: Entry) -> None:
        steps = len(entry.episode)
        if entry.lost_rewards < steps and not entry.aborted:
            self._shares.append(1 - entry.lost_rewards / steps)
            self._usual_reward = entry.episode.total_reward / steps

    def fill_in(self, rewards: NDArray[np.float64]) -> tuple[int, bool]:
        """Interpolate the missing ones of `rewards` [steps] linearly, in place.

        Returns their count, and whether too few were measured for the episode to be used.
        """
        is_known = np.abs(rewards) < LARGEST
        known, lost = np.flatnonzero(is_known), np.flatnonzero(~is_known)
        if not len(known):
            rewards[:] = self._usual_reward
            return len(lost), True
        rewards[lost] = np.interp(lost, known, rewards[known])
        if self._shares:  # an upper quantile, so that frequent faults are not taken as normal
            share = float(np.quantile(self._shares, 0.75, method="higher"))
        else:
            share = 1 / float(np.median(np.diff(known, prepend=-1)))
        expected = share * len(rewards)
        slack = MAX_LOST_REWARDS * expected + DEVIATIONS * math.sqrt(expected * (1 - share))
        return len(lost), expected - len(known) > slack
