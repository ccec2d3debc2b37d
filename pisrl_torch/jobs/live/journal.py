"""A file for each episode, written before it is learned from."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path

from pisrl_torch.core.disk import reading
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.tensor_file import read_container, write_container
from pisrl_torch.errors import PisrlError

VERSION = 2
KIND = "live_episode"
JOURNAL = "journal"
MOST_LOST_REWARDS = 0.1  # of those that an episode usually has


@dataclass(frozen=True)
class Entry:
    episode: Episode
    phase: str
    # The limits under which it was played. They decide what it was for, and a job may be extended.
    steps: int | None
    episodes: int | None
    seconds: float
    aborted: bool
    replaced_actions: int
    lost_rewards: int  # they have been filled in
    lacks_rewards: bool  # too few were measured for the episode to be used


def write_entry(folder: Path, number: int, entry: Entry) -> None:
    header = {it.name: getattr(entry, it.name) for it in fields(entry) if it.name != "episode"}
    tensors = {it.name: getattr(entry.episode, it.name) for it in fields(entry.episode)}
    header |= {name: tensors.pop(name) for name in ("failed", "terminal")}
    write_container(entry_path(folder, number), KIND, VERSION, header, tensors)
    _sync_names(folder / JOURNAL)
    if number == 0:
        _sync_names(folder)


def read_entries(folder: Path, first: int) -> Iterator[Entry]:
    """From number `first` on, in the order of play."""
    names = (
        re.fullmatch(r"episode_(\d+)\.safetensors", it.name) for it in folder.glob(JOURNAL + "/*")
    )
    last = max((int(name[1]) for name in names if name), default=-1)
    for number in range(first, last + 1):
        if not (path := entry_path(folder, number)).exists():
            raise PisrlError(f"{path} is missing, so the job cannot go on. Put it back.")
        yield read_entry(path)


def read_entry(path: Path) -> Entry:
    header, tensors = read_container(path, KIND, VERSION)
    with reading(path, KIND):
        episode = Episode(**tensors, failed=header["failed"], terminal=header["terminal"])
        if header["version"] == 1:  # it expected a reward on every step
            header["lacks_rewards"] = header["lost_rewards"] > MOST_LOST_REWARDS * len(episode)
        others = {it.name: header[it.name] for it in fields(Entry) if it.name != "episode"}
    return Entry(episode, **others)


def entry_path(folder: Path, number: int) -> Path:
    return folder / JOURNAL / f"episode_{number:06}.safetensors"


def _sync_names(folder: Path) -> None:
    """A file's new name survives a power cut only once its folder is on disk."""
    with suppress(OSError):  # Windows and some network drives do not offer it
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
