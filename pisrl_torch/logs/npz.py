"""Logs that NumPy saved: whole arrays, or one array a column."""

import math
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.lib.npyio import NpzFile

from pisrl_torch.errors import PisrlError
from pisrl_torch.logs.columns import MOST_BYTES, Wanted, check_rows, plain

WHOLE_ARRAYS = {"obs": ("obs", "observation", "observations"), "action": ("action", "actions")}


def read_npz(path: Path, wanted: Sequence[Wanted]) -> np.ndarray:
    """[rows, the wanted columns] float32"""
    try:
        with path.open("rb") as file, NpzFile(file, allow_pickle=False) as archive:
            _check_members(archive)
            groups = [{n: _array(archive, n) for n in _names(archive, group)} for group in wanted]
    except (EOFError, MemoryError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error) as e:
        raise PisrlError(
            f"it is damaged, or holds more than arrays of numbers ({e}). Save it again with "
            "numpy.savez."
        ) from e
    for group, arrays in zip(wanted, groups, strict=True):
        group.check_size(sum(array.shape[1] for array in arrays.values()))
    lengths = {name: len(array) for arrays in groups for name, array in arrays.items()}
    if len(set(lengths.values())) > 1:
        raise PisrlError(
            f"the arrays differ in length: {lengths}. Each row needs an observation and the action "
            "taken there, so leave out each episode's last observation."
        )
    return np.hstack([array for arrays in groups for array in arrays.values()])


def _check_members(archive: NpzFile) -> None:
    assert archive.zip is not None
    members = archive.zip.infolist()
    if not any(member.filename.endswith(".npy") for member in members):
        raise PisrlError("it is a spreadsheet or an archive without arrays. Save the log as CSV.")
    if (size := sum(member.file_size for member in members)) > MOST_BYTES:
        raise PisrlError(
            f"it unpacks to {size:,} bytes, and the limit is {MOST_BYTES:,}. Keep fewer rows."
        )


def _names(archive: NpzFile, wanted: Wanted) -> list[str]:
    whole = [
        name for name in archive.files if plain(name) in WHOLE_ARRAYS.get(wanted.prefix or "", ())
    ]
    if len(whole) > 1:
        raise PisrlError(f"it has both {whole[0]} and {whole[1]}. Choose with {wanted.key}.")
    return whole or [archive.files[place] for place in wanted.locate(archive.files)]


def _array(archive: NpzFile, name: str) -> np.ndarray:
    """[rows, values] float32"""
    array = np.asarray(archive[name])
    if array.dtype.kind not in "fiub" or array.ndim == 0:
        raise PisrlError(f"{name} must be an array of real numbers, with a row for each step.")
    check_rows(len(array))
    array = array.reshape(len(array), math.prod(array.shape[1:]))
    with np.errstate(over="ignore"):
        values = array.astype(np.float32)
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise PisrlError(
            f"{name} has {array[row, column]} in row {row}, column {column} (counted from 0). "
            "Mend the value, or remove the row."
        )
    return values
