"""Logs that consist of named arrays: whole ones, or one for each column."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from pisrl_torch.errors import PisrlError
from pisrl_torch.logs.columns import Columns, Rows, Wanted, check_rows, places_of, plain

WHOLE_ARRAYS = {"obs": ("obs", "observation", "observations"), "action": ("action", "actions")}

Arrays = Mapping[str, Callable[[], np.ndarray]]  # each is read only if it is asked for


def read_arrays(arrays: Arrays, wanted: Columns, any_way_round: bool = False) -> Rows:
    """With `any_way_round`, as in MATLAB, an array may have a column for each step."""
    if wanted.positions and not all(places_of(name, list(arrays)) for name in wanted.required):
        arrays = _numbered(arrays)
    groups, episodes = wanted.among(list(arrays))
    parts: list[tuple[str, np.ndarray]] = []
    for group in groups:
        names = _names(list(arrays), group)
        width = group.size if len(names) == 1 else None
        found = [_numbers(name, arrays[name]()) for name in names]
        found = [_upright(array, width) if any_way_round else array for array in found]
        group.check_size(sum(array.shape[1] for array in found))
        parts += zip(names, found, strict=True)
    lengths, labels = {name: len(array) for name, array in parts}, None
    if episodes is not None:
        (name,) = _names(list(arrays), episodes)
        labels = arrays[name]().ravel()
        lengths[name] = len(labels)
        if (gaps := np.flatnonzero(labels != labels)).size:
            raise PisrlError(f"{name} is empty in row {gaps[0]} (counted from 0). Fill it in.")
    if len(set(lengths.values())) > 1:
        raise PisrlError(
            f"the arrays differ in length: {lengths}. Each row needs an observation and the action "
            "taken there, so leave out each episode's last observation."
        )
    return Rows(np.hstack([array for _, array in parts]), labels)


def _numbered(arrays: Arrays) -> Arrays:
    """The columns of a file's only matrix, named by their positions."""
    if len(arrays) != 1:
        raise PisrlError(
            f"positions need a file with one matrix, but it holds {list(arrays)!r:.300}. "
            "Give the names."
        )
    ((name, load),) = arrays.items()
    if (matrix := load()).ndim != 2:
        raise PisrlError(f"{name} must be a matrix with a row for each step.")
    return {str(place): column.copy for place, column in enumerate(matrix.T)}


def _names(known: list[str], wanted: Wanted) -> list[str]:
    whole = [name for name in known if plain(name) in WHOLE_ARRAYS.get(wanted.prefix or "", ())]
    if len(whole) > 1:
        raise PisrlError(f"it has both {whole[0]} and {whole[1]}. Choose with {wanted.key}.")
    return whole or [known[place] for place in wanted.locate(known)]


def _upright(array: np.ndarray, width: int | None) -> np.ndarray:
    """[rows, values]. Unless the system settles the `width`, the steps are the longer side."""
    rows, values = array.shape
    lying = values > rows if width is None else values != width and rows == width
    return array.T if lying else array


def _numbers(name: str, array: np.ndarray) -> np.ndarray:
    """[rows, values] float32"""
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
