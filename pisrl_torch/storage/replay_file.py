"""One episode as a file: a replay, or an entry in a live job's journal."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from pisrl_torch.core.disk import reading
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.tensor_file import read_container, write_container

VERSION = 1


def write_replay(path: Path, episode: Episode) -> None:
    write_episode(path, "replay", VERSION, episode, {})


def write_episode(path: Path, kind: str, version: int, episode: Episode, header: Any) -> None:
    tensors = {field.name: getattr(episode, field.name) for field in fields(episode)}
    flags = {name: bool(tensors.pop(name)) for name in ("failed", "terminal")}
    write_container(path, kind, version, header | flags, tensors)


def read_episode(path: Path, kind: str = "replay", newest: int = VERSION) -> tuple[Episode, Any]:
    """The episode and the file's header."""
    header, tensors = read_container(path, kind, newest)
    with reading(path, kind):
        return Episode(**tensors, failed=header["failed"], terminal=header["terminal"]), header
