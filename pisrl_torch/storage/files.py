"""Atomic writes, and the container that policies, checkpoints and snapshots share."""

import json
import os
import zlib
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from pisrl_torch.errors import PisrlError


def write_atomically(path: Path, content: bytes) -> None:
    """After any failure or kill, `path` holds either all of its old content or all of the new."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if partial.is_file():
            partial.unlink()
        raise PisrlError(
            f"Could not write {path}: {error.strerror}. Free some space or choose another folder; "
            "an earlier file of that name is unharmed."
        ) from error


def _checksum(header: str, tensors: dict[str, Tensor]) -> str:
    total = zlib.crc32(header.encode())
    for name in sorted(tensors):
        tensor = tensors[name]
        total = zlib.crc32(f"{name}{tensor.dtype}{list(tensor.shape)}".encode(), total)
        total = zlib.crc32(tensor.flatten().numpy().data, total)
    return f"{total:08x}"


def write_container(
    path: Path, kind: str, version: int, header: dict[str, Any], tensors: dict[str, Tensor]
) -> None:
    """A safetensors file whose metadata holds its kind, version, JSON header and checksum."""
    text = json.dumps({"format": f"pisrl_torch.{kind}", "version": version, **header})
    own = {name: t.clone(memory_format=torch.contiguous_format) for name, t in tensors.items()}
    # One metadata key, as safetensors would write several in a random order.
    metadata = {"pisrl_torch": f"{_checksum(text, own)} {text}"}
    write_atomically(path, safetensors.torch.save(own, metadata))


def read_container(path: Path, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The header and tensors of a `kind` file of a version up to `newest`."""
    if not path.is_file():
        raise PisrlError(f"There is no {kind} file at {path}. Check the path.")
    damaged = PisrlError(
        f"{path} is damaged, or is not a pisrl_torch {kind} file. Check the path, or copy it again."
    )
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            checksum, text = file.metadata()["pisrl_torch"].split(" ", 1)
            # Clones are aligned as fresh tensors are, and outlive the file's mapping.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        header = json.loads(text)
        found, version = header["format"], int(header["version"])
        intact = checksum == _checksum(text, tensors)
    except PermissionError as error:
        raise PisrlError(f"{path} may not be read. Check its permissions.") from error
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise damaged from error
    if found != f"pisrl_torch.{kind}":
        raise PisrlError(f"{path} holds a {found}, but a {kind} is needed. Check the path.")
    if version > newest:
        raise PisrlError(
            f"{path} has format version {version}, and this pisrl_torch reads up to {newest}. "
            "Upgrade pisrl_torch."
        )
    if not intact:
        raise damaged
    return header, tensors
