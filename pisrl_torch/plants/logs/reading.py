"""Recorded control, from a file or from arrays, in the form that learners take."""

import bz2
import gzip
import lzma
import re
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from io import BufferedIOBase
from pathlib import Path
from typing import IO

import numpy as np
import torch
from numpy.typing import ArrayLike

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import Spec
from pisrl_torch.plants.logs.arrays import (
    read_hdf5,
    read_mat,
    read_npy,
    read_npz,
    read_parquet,
)
from pisrl_torch.plants.logs.columns import Columns, Wanted, check_bytes
from pisrl_torch.plants.logs.demonstrations import Log
from pisrl_torch.plants.logs.rows import Report, Rows
from pisrl_torch.plants.logs.steps import Steps, as_steps
from pisrl_torch.plants.logs.text import read_text, read_workbook
from pisrl_torch.plants.logs.units import to_system_units

ROUNDING = 1e-3  # of an action's range: a log may overshoot a bound by this much unremarked
MIN_TO_JUDGE, MAX_TO_JUDGE = 20, 100_000  # rows, to tell whether they are successive steps
NO_TIME = "no time was found, so each row is taken as one step. If it is not, add a 'time [s]'."
Reader = Callable[[Path, Columns, Report], Rows]

PACKERS: dict[bytes, Callable[[Path], BufferedIOBase]] = {
    b"\x1f\x8b": gzip.GzipFile,
    b"BZh": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
}
READERS: dict[bytes, Reader] = {  # by a pattern of the first bytes
    b"PAR1": read_parquet,
    b"\x93NUMPY": read_npy,
    b"\x89HDF": read_hdf5,
    rb"MATLAB (5\.0|7\.[03]) MAT": read_mat,
    # Version 4 has no mark. It begins with a type, two sizes, a flag and the length of a name.
    rb"[\0-\x35]\0{3}.{8}[\0\1]\0{3}[\2-\x40]\0{3}|\0\0[\3\4].{9}\0{3}[\0\1]\0{3}": read_mat,
    b"\xd0\xcf\x11\xe0": read_workbook,
}
WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def read_demos(
    path: str | Path,
    spec: Spec,
    observations: Sequence[str] | None = None,
    actions: Sequence[str] | None = None,
    rewards: str | bool | None = None,
    episodes: str | bool | None = None,
    *,
    dt: float | None = None,
) -> Log:
    """The steps in a log. Its columns are obs_0... and action_0..., unless they are named here.

    `dt` is the system's sample time in seconds, to which a log with times is brought.
    """
    path = Path(path).expanduser()
    wanted = Columns(
        Wanted.of("demo_observations", "obs", observations, spec.observation_size),
        Wanted.of("demo_actions", "action", actions, spec.action_size),
        rewards,
        episodes,
        dt,
    )
    try:
        rows, report = read_log(path, wanted)
        steps = as_steps(rows, wanted, report)
        to_system_units(steps.values, rows.signals, spec, report)
    except OSError as error:
        raise PisrlError(f"demos={path} cannot be read: {error.strerror}.") from error
    except PisrlError as error:
        raise PisrlError(f"demos={path}: {error}") from error
    if rewards is False and rows.clock is None and not episodes:
        steps = steps._replace(last=None)  # this is how a user marks a log as thinned out
    assumed: list[str] = []
    if steps.last is not None and rows.clock is None:
        (assumed if dt is None else report.remarks).append(NO_TIME)
    elif dt is None and rows.clock is not None and rows.clock.kind != "steps":
        assumed.append("the domain has no dt in seconds, so each row is taken as one step.")
    return _log(steps, spec, f"demos={path}", report, assumed)


def demos_from_arrays(arrays: Sequence[ArrayLike | None], spec: Spec) -> Log:
    """Observations and actions, then perhaps rewards or None, then perhaps each row's episode."""
    wanted = PisrlError(
        "demos must be a file, or a tuple of finite arrays: observations "
        f"[rows, {spec.observation_size}] and actions [rows, {spec.action_size}], then perhaps "
        "rewards [rows] or None, then perhaps episodes [rows]."
    )
    try:
        given = [np.asarray(it) for index, it in enumerate(arrays) if index != 2 or it is not None]
        labels = given.pop() if len(arrays) == 4 else None
        states, actions, *rewards = (array.astype(np.float32) for array in given)
        rows = len(states)
    except (TypeError, ValueError) as error:
        raise wanted from error
    if (
        (states.shape, actions.shape) != ((rows, spec.observation_size), (rows, spec.action_size))
        or any(it is not None and it.shape not in ((rows,), (rows, 1)) for it in (*rewards, labels))
        or len(arrays) > 4
        or not np.isfinite(values := np.column_stack([states, actions, *rewards])).all()
    ):
        raise wanted
    last = np.arange(rows) == rows - 1
    if labels is not None:
        last[:-1] = labels.ravel()[1:] != labels.ravel()[:-1]
    return _log(Steps(values, last, cuts_known=labels is not None), spec, "demos", Report(), [])


def _log(steps: Steps, spec: Spec, source: str, report: Report, assumed: list[str]) -> Log:
    """`assumed` has remarks that matter only to a job, which takes the rows as steps."""
    edges = np.cumsum([spec.observation_size, spec.action_size])
    states, actions, reward = (
        torch.from_numpy(part.copy()) for part in np.hsplit(steps.values, edges)
    )
    low, high = torch.tensor([spec.action_low, spec.action_high], dtype=torch.float32)
    clipped, remarks, last = actions.clamp(low, high), report.remarks, steps.last
    rounding = (ROUNDING * (high - low)).nan_to_num(posinf=0)
    if len(beyond := ((actions - clipped).abs() > rounding).nonzero()):
        row, action = beyond[0].tolist()
        remarks.append(
            f"{len(beyond)} actions lie beyond their bounds and were clipped, as the teacher's "
            f"are. The first is {actions[row, action]:g} for action {action}, whose bounds are "
            f"{low[action]:g} and {high[action]:g}. Check the units."
        )
    if not steps.cuts_known and not reward.numel() and not _may_be_steps(states.numpy()):
        last, assumed, remarks = None, [], [it for it in remarks if it != NO_TIME]
    if last is not None and not steps.cuts_known and len(states) > spec.horizon + 1:
        (remarks if reward.numel() else assumed).append(
            f"the {len(states):,} rows are taken as one unbroken recording, though an episode has "
            f"at most {spec.horizon:,} steps. If the system was reset in between, give each row's "
            "episode: with demo_episodes, or as a fourth array."
        )
    rewards = reward[:, 0] if reward.numel() else None
    log = Log(states, clipped, rewards, None if last is None else torch.from_numpy(last))
    log.unclipped, log.remarks, log.assumptions = actions, (*remarks, *assumed), tuple(assumed)
    for remark in remarks:
        warnings.warn(f"{source}: {remark}", stacklevel=3)
    return log


def _may_be_steps(states: np.ndarray) -> bool:
    """False for `states` [rows, observation] that were shuffled, drawn, or laid out on a grid."""
    if len(states) < MIN_TO_JUDGE:
        return True
    states = states[:MAX_TO_JUDGE].astype(np.float64)
    moves = np.diff(states, axis=0)
    # Between unrelated rows, a move has twice the variance of the states.
    follows = moves.var(axis=0) < states.var(axis=0)
    same_move = (abs(np.diff(moves, axis=0)) <= 1e-6 * abs(states).max(axis=0)).all(axis=1)
    on_a_grid = (same_move & moves[1:].any(axis=1)).mean() > 0.7
    return bool(2 * follows.sum() >= max((states.var(axis=0) > 0).sum(), 1) and not on_a_grid)


def read_log(path: Path, wanted: Columns) -> tuple[Rows, Report]:
    """The rows of a file in any format. The format is told from its first bytes.

    If the default column of rewards or episodes makes it unreadable, it is read without that.
    """
    if not path.is_file():
        raise PisrlError("there is no such file. Check the path.")
    check_bytes(path.stat().st_size)
    try:
        return _read(path, wanted, report := Report()), report
    except PisrlError as error:
        for what in ("rewards", "episodes"):
            if getattr(wanted, what) is None:
                wanted = wanted._replace(**{what: False})  # type: ignore[arg-type]
                report = Report([f"the {what} are not used, as {error}"])
                with suppress(PisrlError):
                    return _read(path, wanted, report), report
        raise


def _read(path: Path, wanted: Columns, report: Report, packed: bool = True) -> Rows:
    """`packed` is false within a compressed file, which may not hold another."""
    with path.open("rb") as file:
        head = file.read(20)
    try:
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return _read_zip(path, wanted, report, packed)
        for mark, packer in PACKERS.items():
            if packed and head.startswith(mark):
                with packer(path) as stream:
                    return _read_stream(stream, wanted, report)
        for mark, reader in READERS.items():
            if re.match(mark, head, re.DOTALL):
                return reader(path, wanted, report)
    except (PisrlError, ImportError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # each library has its own, and Rust's panics are no Exception
        raise PisrlError(
            f"it is damaged, or holds more than arrays of numbers ({error!s:.200}). Save it again, "
            "without a password."
        ) from error
    return read_text(path, wanted, report)


def _read_zip(path: Path, wanted: Columns, report: Report, packed: bool) -> Rows:
    with zipfile.ZipFile(path) as archive:
        members = [it for it in archive.infolist() if not it.is_dir()]
        check_bytes(sum(member.file_size for member in members), "unpacks to")
        names = [it.filename for it in members if not it.filename.startswith("__MACOSX/")]
        if WORKBOOK_PARTS.intersection(names):
            return read_workbook(path, wanted, report)
        if any(name.endswith(".npy") for name in names):
            return read_npz(path, wanted, report)
        if len(names) != 1 or not packed:
            raise PisrlError(f"it is an archive of {len(names)} files. Unpack it, and name one.")
        with archive.open(names[0]) as stream:
            return _read_stream(stream, wanted, report)


def _read_stream(stream: BufferedIOBase | IO[bytes], wanted: Columns, report: Report) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder, "log")).open("wb") as file:
            while block := stream.read(1 << 20):
                file.write(block)
                check_bytes(file.tell(), "unpacks to at least")
        return _read(path, wanted, report, packed=False)
