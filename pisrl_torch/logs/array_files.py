"""The files of NumPy, Parquet, MATLAB and HDF5. Each library loads only when its file comes."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.npyio import NpzFile

from pisrl_torch.errors import PisrlError
from pisrl_torch.logs.arrays import Arrays, read_arrays
from pisrl_torch.logs.columns import Columns, Rows, check_bytes, check_rows, places_of

Loader = Callable[[], np.ndarray]

MATLAB_OBJECT = (
    "it holds a MATLAB table, timetable or other object, which only MATLAB can read. Save it with "
    "writetable or parquetwrite, or save plain arrays."
)


def read_npz(path: Path, wanted: Columns) -> Rows:
    with path.open("rb") as file, NpzFile(file, allow_pickle=False) as archive:
        arrays = {name: partial(_member, archive, name) for name in archive.files}
        return read_arrays(arrays, wanted)


def _member(archive: NpzFile, name: str) -> np.ndarray:
    return np.asarray(archive[name])


def read_npy(path: Path, wanted: Columns) -> Rows:
    array = np.load(path, allow_pickle=False)
    if array.dtype.names:
        return read_arrays({name: array[name].copy for name in array.dtype.names}, wanted)
    return read_arrays({"a matrix without names": array.view}, wanted)


def read_parquet(path: Path, wanted: Columns) -> Rows:
    import polars as pl

    table = pl.scan_parquet(path, glob=False, hive_partitioning=False)
    check_rows(table.select(pl.len()).collect().item())

    def load(name: str) -> np.ndarray:
        column = table.select(pl.nth(names.index(name))).collect().to_series()
        if column.null_count():
            row = column.is_null().arg_max()
            raise PisrlError(
                f"{name} is empty in row {row} (counted from 0). Fill in the value, or remove "
                "the row."
            )
        if isinstance(column.dtype, pl.List) and len(column):
            column = column.list.to_array(len(column[0]))
        if isinstance(column.dtype, pl.Decimal):
            column = column.cast(pl.Float64)
        return column.to_numpy()

    keys = names = table.collect_schema().names()
    if wanted.positions and not all(places_of(name, names) for name in wanted.required):
        keys = [str(place) for place in range(len(names))]
    loaders = (partial(load, name) for name in names)
    return read_arrays(dict(zip(keys, loaders, strict=True)), wanted)


def read_mat(path: Path, wanted: Columns) -> Rows:
    """Up to version 7.2. Later ones are HDF5."""
    from scipy.io import matlab

    def walk(name: str, value: Any) -> Iterator[tuple[str, Loader]]:
        if isinstance(value, matlab.MatlabOpaque):
            objects.append(name)
        elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from walk(f"{name}.{field}", value[field].item())
        elif not name.startswith("__"):
            yield name, partial(np.asarray, value)

    objects: list[str] = []
    with path.open("rb") as file:
        variables = matlab.loadmat(file)
    arrays = dict(pair for name, value in variables.items() for pair in walk(name, value))
    return _read_variables(arrays, wanted, bool(objects), from_matlab=True)


def read_hdf5(path: Path, wanted: Columns) -> Rows:
    import h5py

    def load(dataset: Any) -> np.ndarray:
        check_bytes(math.prod(dataset.shape) * dataset.dtype.itemsize, "unpacks to")
        if dataset.attrs.get("MATLAB_class") == b"char":  # stored as numbers
            return np.array("")
        return np.asarray(dataset[()]).T if from_matlab else np.asarray(dataset[()])

    def visit(name: str, item: Any) -> None:
        if "MATLAB_object_decode" in item.attrs:
            objects.append(name)
        elif isinstance(item, h5py.Dataset) and not name.startswith("#"):
            arrays[name.replace("/", ".")] = partial(load, item)

    arrays: dict[str, Loader] = {}
    objects: list[str] = []
    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB"
        with h5py.File(raw, "r") as file:
            file.visititems(visit)
            return _read_variables(arrays, wanted, bool(objects), from_matlab)


def _read_variables(arrays: Arrays, wanted: Columns, has_objects: bool, from_matlab: bool) -> Rows:
    """A field of a struct goes by its last name, unless that is shared or the user gave it all."""
    last = {name: name.rpartition(".")[2] for name in arrays}
    counts = Counter(last.values())
    short = {
        name if counts[last[name]] > 1 or name in wanted.required else last[name]: load
        for name, load in arrays.items()
    }
    try:
        return read_arrays(short, wanted, any_way_round=from_matlab)
    except PisrlError as error:
        if has_objects:
            raise PisrlError(f"{error} Also, {MATLAB_OBJECT}") from error
        raise
