"""The container that policies, replays and checkpoints share."""

import json
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
from torch import Tensor

from pisrl_torch.core.disk import check_stamp, damaged, reading, stamp, write_atomically


def _checksum(header: str, tensors: dict[str, Tensor]) -> str:
    total = zlib.crc32(header.encode())
    for name in sorted(tensors):
        tensor = tensors[name]
        total = zlib.crc32(f"{name}{tensor.dtype}{list(tensor.shape)}".encode(), total)
        total = zlib.crc32(np.ascontiguousarray(tensor.numpy()).ravel().data, total)
    return f"{total:08x}"


def write_container(
    path: Path,
    kind: str,
    version: int,
    header: dict[str, Any],
    tensors: dict[str, Tensor],
    backup: Path | None = None,
) -> None:
    """A safetensors file whose metadata holds its kind, version, JSON header and checksum."""
    text = json.dumps(stamp(kind, version) | header)
    # One metadata key, as safetensors would write several in a random order.
    metadata = {"pisrl_torch": f"{_checksum(text, tensors)} {text}"}
    arrays = {name: tensor.contiguous().numpy() for name, tensor in tensors.items()}
    write_atomically(path, safetensors.numpy.save(arrays, metadata), backup)


def read_container(path: Path, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The header and tensors of a `kind` file of a version up to `newest`."""
    with reading(path, kind, safetensors.SafetensorError):
        with safetensors.safe_open(path, framework="pt") as file:
            checksum, text = file.metadata()["pisrl_torch"].split(" ", 1)
            # Clones are aligned as fresh tensors are, and outlive the file's mapping.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        header = json.loads(text)
        check_stamp(path, header, kind, newest)
        if checksum != _checksum(text, tensors):
            raise damaged(path, kind)
    return header, tensors
