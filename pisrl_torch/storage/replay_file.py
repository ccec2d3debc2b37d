"""One played episode as a file."""

from dataclasses import fields
from pathlib import Path

from pisrl_torch.core.disk import reading
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.tensor_file import read_container, write_container

VERSION = 1


def write_replay(path: Path, episode: Episode) -> None:
    tensors = {field.name: getattr(episode, field.name) for field in fields(episode)}
    flags = {name: bool(tensors.pop(name)) for name in ("failed", "terminal")}
    write_container(path, "replay", VERSION, flags, tensors)


def read_replay(path: Path) -> Episode:
    header, tensors = read_container(path, "replay", VERSION)
    with reading(path, "replay"):
        return Episode(**tensors, failed=header["failed"], terminal=header["terminal"])
