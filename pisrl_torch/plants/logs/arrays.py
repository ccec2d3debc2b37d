"""Reads files of named arrays: NumPy, Parquet, MATLAB, Modelica results and HDF5."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.lib.npyio import NpzFile

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.logs import columns
from pisrl_torch.plants.logs.cells import Cells, read_cells
from pisrl_torch.plants.logs.columns import Columns, Layout, Wanted, check_rows, find_columns
from pisrl_torch.plants.logs.rows import Report, Rows

WHOLE_ARRAYS = {"obs": ("obs", "observation", "observations"), "action": ("action", "actions")}
# Data[0] and Data_0 count from 0, and MATLAB's Data(:,1) from 1.
MATRIX_COLUMN = re.compile(r"(.+?)(?:\[(?::, ?)?(\d+)\]|_(\d+)|\(:, ?(\d+)\))")
HDF5_MARK, MATLAB_HEADING = b"\x89HDF", 512
ROW = "row {} (counted from 0)".format

Arrays = dict[str, Callable[[], np.ndarray]]  # each is loaded only if it is needed


def read_npz(path: Path, wanted: Columns, report: Report) -> Rows:
    with path.open("rb") as file, NpzFile(file, allow_pickle=False) as archive:
        arrays: Arrays = {name: partial(archive.__getitem__, name) for name in archive.files}
        return _read_arrays(arrays, wanted, report)


def read_npy(path: Path, wanted: Columns, report: Report) -> Rows:
    array = np.load(path, allow_pickle=False)
    fields = {name: array[name].copy for name in array.dtype.names or ()}
    return _read_arrays(fields or {"a matrix without names": array.view}, wanted, report)


def read_parquet(path: Path, wanted: Columns, report: Report) -> Rows:
    table = pl.scan_parquet(path, glob=False, hive_partitioning=False)
    check_rows(table.select(pl.len()).collect().item())
    schema = table.collect_schema()
    names = schema.names()

    def series(index: int) -> pl.Series:
        column = table.select(pl.nth(index)).collect().to_series()
        return column.cast(pl.String) if column.dtype in (pl.Categorical, pl.Enum) else column

    def array(index: int) -> np.ndarray:
        column = series(index)
        if isinstance(column.dtype, pl.List) and len(filled := column.drop_nulls()):
            column = column.list.to_array(len(filled[0]))
        if isinstance(column.dtype, pl.Decimal):
            column = column.cast(pl.Float64)
        return column.to_numpy().astype(str) if column.dtype == pl.String else column.to_numpy()

    if wanted.positions and not all(find_columns(name, names) for name in wanted.required):
        names = [str(index) for index in range(len(names))]
    found = [find_columns(name, names) for name in wanted.signals]
    flat = all(found) and not any(schema.dtypes()[indices[0]].is_nested() for indices in found)
    if not flat and (all(found) or not columns.is_long(names)):
        return _read_arrays({it: partial(array, at) for at, it in enumerate(names)}, wanted, report)
    layout = Layout.of(names, wanted)
    cells = Cells(names, {index: series(index) for index in layout.indices}, ROW)
    return read_cells(cells, layout, wanted, report)


def read_mat(path: Path, wanted: Columns, report: Report) -> Rows:
    from scipy.io import loadmat

    def walk(name: str, value: Any) -> Iterator[tuple[str, Any]]:
        fields = value.dtype.names or () if isinstance(value, np.ndarray) else ()
        if fields and value.size == 1:  # a struct
            for field in fields:
                yield from walk(f"{name}.{field}", value[field].item())
        elif {"values", "label"} <= set(fields):  # Simulink's logged signals
            for number, signal in enumerate(value.ravel(), start=1):
                label = "".join(signal["label"].ravel()) or f"signal{number}"
                yield from walk(f"{name}.{label}", signal["values"])
        elif not name.startswith("__"):
            yield name, partial(np.asarray, value)

    with path.open("rb") as file:
        head = file.read(MATLAB_HEADING + len(HDF5_MARK))
        if head[MATLAB_HEADING:] == HDF5_MARK:  # whichever version the heading states
            return read_hdf5(path, wanted, report)
        variables = loadmat(file, chars_as_strings=b"Aclass" not in head)
    if "Aclass" in variables and ("data_2" in variables or "names" in variables):
        return _read_modelica(variables, wanted, report)
    arrays = dict(pair for name, value in variables.items() for pair in walk(name, value))
    return _read_variables(arrays, wanted, report, from_matlab=True)


def _read_modelica(file: dict[str, Any], wanted: Columns, report: Report) -> Rows:
    """A result of Dymola or OpenModelica. `dataInfo` has each name's matrix and signed column."""
    if "".join(file["Aclass"][3]).startswith("binTrans"):
        file = {key: np.transpose(it) for key, it in file.items()}
    if "names" in file:  # format 1.0, in which Dymola saves what is plotted
        info = np.array([[2, index + 1] for index in range(len(file["names"]))])
        file = {"name": file["names"], "description": [], "dataInfo": info, "data_2": file["data"]}
    names, about = (["".join(it).strip() for it in file[key]] for key in ("name", "description"))
    data = file["data_2"]
    data = data[np.append(np.diff(data[:, 0]) > 0, True)]  # the values after each event
    values = [index for group in wanted.among(names)[0] for index in group.locate(names)]
    wanted.check_sizes()
    table = {len(names): pl.Series(data[:, 0])}
    for index in values:
        matrix, column = file["dataInfo"][index, :2].astype(int)
        series = (file["data_1"][:1] if matrix == 1 else data)[:, abs(column) - 1]
        table[index] = pl.Series(np.resize(np.sign(column) * series, len(data)))
    units = [re.split("[|:]", columns.unit_in(it))[0] if it.endswith("]") else "" for it in about]
    cells = Cells([*names, "time [s]"], table, ROW, units=units)
    return read_cells(cells, Layout(values, [len(names)], [], None), wanted, report)


def read_hdf5(path: Path, wanted: Columns, report: Report) -> Rows:
    import h5py

    def load(dataset: Any) -> np.ndarray:
        columns.check_bytes(math.prod(dataset.shape) * dataset.dtype.itemsize, "unpacks to")
        if dataset.attrs.get("MATLAB_class") == b"char":  # text, stored as numbers
            return np.array("")
        return np.asarray(dataset[()]).T if from_matlab else np.asarray(dataset[()])

    def visit(name: str, item: Any) -> None:
        hidden = name.startswith("#") or "MATLAB_object_decode" in item.attrs
        if isinstance(item, h5py.Dataset) and not hidden:
            arrays[name.replace("/", ".")] = partial(load, item)

    arrays: Arrays = {}
    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB"
        with h5py.File(raw, "r") as file:
            file.visititems(visit)
            return _read_variables(arrays, wanted, report, from_matlab)


def _read_variables(arrays: Arrays, wanted: Columns, report: Report, from_matlab: bool) -> Rows:
    """A struct's field has its short name, unless that is ambiguous or the user gave it in full."""
    last = {name: name.rpartition(".")[2] for name in arrays}
    counts = Counter(last.values())
    whole = {name for name in arrays if any(it.startswith(name) for it in wanted.required)}
    short = {it if counts[last[it]] > 1 or it in whole else last[it]: arrays[it] for it in arrays}
    try:
        return _read_arrays(short, wanted, report, may_transpose=from_matlab)
    except PisrlError as error:
        hint = " Only MATLAB can read its tables and timetables: save those with writetable."
        raise PisrlError(f"{error}{hint * from_matlab}") from error


def _read_arrays(
    arrays: Arrays, wanted: Columns, report: Report, may_transpose: bool = False
) -> Rows:
    """With `may_transpose`, an array may have a column for each step instead of a row."""
    arrays = {name: cache(load) for name, load in arrays.items()}
    arrays |= _matrix_columns(arrays, wanted, may_transpose)
    groups, episodes = wanted.among(list(arrays))
    found = [it for group in groups for it in _matrices(arrays, group, may_transpose).items()]
    names = [f"{it}[{i}]" if len(x.T) > 1 else it for it, x in found for i in range(len(x.T))]
    table = dict(enumerate(_series(column) for _, matrix in found for column in matrix.T))
    values, lengths = list(table), {name: len(matrix) for name, matrix in found}
    if episodes is not None:
        name = list(arrays)[episodes.locate(list(arrays))[0]]
        labels = arrays[name]().ravel()
        if (gaps := np.flatnonzero(labels != labels)).size:
            raise PisrlError(f"{name} is empty in {ROW(gaps[0])}. Fill it in.")
        table[len(names)] = pl.Series(np.unique(labels, return_inverse=True)[1])
        names, lengths[name] = [*names, name], len(labels)
    if len(set(lengths.values())) > 1:
        raise PisrlError(
            f"the arrays differ in length: {lengths}. Each row needs an observation and the action "
            "taken there, so leave out each episode's last observation."
        )
    others = dict(enumerate((name for name in arrays if name not in lengths), start=len(names)))
    for name in others.values():
        short = name.rpartition(".")[2]
        names.append(short if columns.may_be_time_name(short) else name)
    layout = Layout.around(names, values, None if episodes is None else len(values))
    for index in others.keys() & layout.indices:
        with suppress(ValueError, PisrlError):  # a pickled or huge array that nobody asked for
            array = arrays[others[index]]()
            if array.size == len(table[0]) and array.dtype.kind in "fiubUM":
                table[index] = _series(array.ravel())
    times = [index for index in layout.times if index in table]
    qualities = [it for it in layout.qualities if it.column in table]
    layout = Layout(values, times, qualities, layout.episode)
    return read_cells(Cells(names, table, ROW), layout, wanted, report)


def _matrices(arrays: Arrays, group: Wanted, may_transpose: bool) -> dict[str, np.ndarray]:
    """The arrays [rows, values] that hold `group`, by name."""
    known, usual = list(arrays), WHOLE_ARRAYS.get(group.prefix or "", ())
    if len(names := [name for name in known if columns.normalised(name) in usual]) > 1:
        raise PisrlError(f"it has both {names[0]} and {names[1]}. Choose with {group.key}.")
    names, found = names or [known[index] for index in group.locate(known)], {}
    for name in names:
        if (array := arrays[name]()).dtype.kind not in "fiub" or array.ndim == 0:
            raise PisrlError(f"{name} must be an array of real numbers, with a row for each step.")
        check_rows(len(array))
        rows, width = len(array), math.prod(array.shape[1:])
        # One array must have the group's width. Of several, each has the steps on its longer side.
        sideways = width > rows if len(names) > 1 else width != group.size == rows
        matrix = array.reshape(rows, width)
        found[name] = matrix.T if may_transpose and sideways else matrix
    hints = [f" The first column of {it} is {it}[0]." for it in names if len(found[it].T) > 1]
    group.check_size(sum(len(it.T) for it in found.values()), "".join(hints[:1]))
    return found


def _series(column: np.ndarray) -> pl.Series:
    if column.dtype.kind == "M":
        return pl.Series(column.astype("datetime64[us]"))
    with np.errstate(over="ignore"):  # Polars takes neither other byte orders nor all widths
        return pl.Series(column if column.dtype.kind in "Ub" else column.astype(np.float64))


def _matrix_columns(arrays: Arrays, wanted: Columns, may_transpose: bool) -> Arrays:
    """Wanted columns that are given by their position in a matrix, and candidates for the time."""

    def load(name: str, position: int) -> np.ndarray:
        if (matrix := arrays[name]()).ndim != 2:
            raise PisrlError(f"{name} must be a matrix with a row for each step.")
        times = {arrays[it]().size for it in known if columns.may_be_time_name(it)}
        if may_transpose and len(matrix) not in times and matrix.shape[1] in times:
            matrix = matrix.T
        if not 0 <= position < matrix.shape[1]:
            raise PisrlError(f"{name} has {matrix.shape[1]} columns, and none at index {position}.")
        return matrix[:, position]

    known, picked = list(arrays), {}
    defaults = [it for group in wanted[:2] if group.prefix for it in group.names]
    missing = [it for it in wanted.required if it not in defaults and not find_columns(it, known)]
    if missing and wanted.positions:
        matrices = [it for it in known if arrays[it]().ndim == 2 and min(arrays[it]().shape) > 1]
        if len(matrices := known if len(known) == 1 else matrices) != 1:
            raise PisrlError(
                f"positions need a file with one matrix, but it holds {known!r:.300}. Give the "
                f"names, or a matrix's columns as in {(matrices or ['Data'])[0]}[0]."
            )
        picked = {name: (matrices[0], int(name)) for name in wanted.required}
    for name in missing:
        found = MATRIX_COLUMN.fullmatch(name.strip())
        if found and len(indices := find_columns(found[1], known)) == 1:
            picked[name] = known[indices[0]], int(found[2] or found[3] or int(found[4]) - 1)
    for name in {name for name, _ in picked.values()}:
        spare = columns.outer_columns(range(min(arrays[name]().shape, default=0)))
        picked |= {f"column {it}": (name, it) for it in spare if (name, it) not in picked.values()}
    return {name: partial(load, *it) for name, it in picked.items()}
