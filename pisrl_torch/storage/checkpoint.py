"""The checkpoint file: all that a job needs to go on."""

import json
import zlib
from typing import Any

import torch

from pisrl_torch.config.recipe import Settings, check_unchanged
from pisrl_torch.core.tensor_file import read_container, write_container
from pisrl_torch.errors import PisrlError
from pisrl_torch.storage.checkpoint_version_1 import upgraded
from pisrl_torch.storage.codec import decode, encode
from pisrl_torch.storage.run_folder import CHECKPOINT, EARLIER_CHECKPOINT, RunFolder

VERSION = 4


def write_checkpoint(folder: RunFolder, settings: Settings, state: Any) -> None:
    graph, memory = encode(state)
    # The graph of a thousand runs would pass safetensors' limit on the size of a header.
    packed = bytearray(zlib.compress(json.dumps(graph).encode(), level=1))
    tensors = {"graph": torch.frombuffer(packed, dtype=torch.uint8), "memory": memory}
    path, earlier = folder.path / CHECKPOINT, folder.path / EARLIER_CHECKPOINT
    write_container(path, "checkpoint", VERSION, {"settings": settings}, tensors, backup=earlier)


def read_checkpoint(folder: RunFolder, settings: Settings) -> Any:
    """The state last saved, or None if there is none. It must belong to a job of `settings`."""
    if not (paths := folder.checkpoints()):
        return None
    try:
        header, tensors = read_container(paths[0], "checkpoint", VERSION)
    except PisrlError as error:
        if len(paths) > 1:
            error.add_note(f"Or move it away, and the job goes on from {paths[1].name}.")
        raise
    check_unchanged(header["settings"], settings)
    try:
        graph = json.loads(zlib.decompress(tensors["graph"].numpy().data))
        return decode(upgraded(graph) if header["version"] == 1 else graph, tensors["memory"])
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError, zlib.error) as error:
        raise PisrlError(
            f"{paths[0]} does not fit this code: {error}. Resume with the pisrl_torch that "
            "summary.json names, and with a learner of your own as it was then."
        ) from error
