"""Recorded control, from a CSV or NPZ file."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from pisrl_torch.domains.base import Spec
from pisrl_torch.errors import PisrlError
from pisrl_torch.learners.base import Demonstrations
from pisrl_torch.logs.columns import MOST_BYTES, Wanted
from pisrl_torch.logs.npz import read_npz
from pisrl_torch.logs.table import read_table

ROUNDING = 1e-3  # of an action's range: a log may overshoot a bound by this much unremarked


def read_demos(
    path: str | Path,
    spec: Spec,
    observations: Sequence[str] | None = None,
    actions: Sequence[str] | None = None,
) -> Demonstrations:
    """The rows of a log. Its columns are obs_0... and action_0..., unless they are named here."""
    path = Path(path).expanduser()
    wanted = (
        Wanted.of("demo_observations", "obs", observations, spec.observation_size),
        Wanted.of("demo_actions", "action", actions, spec.action_size),
    )
    try:
        values = _read(path, wanted)
    except OSError as error:
        raise PisrlError(f"demos={path} cannot be read: {error.strerror}.") from error
    except PisrlError as error:
        raise PisrlError(f"demos={path}: {error}") from error
    seen, taken = np.hsplit(values, [spec.observation_size])
    low, high = np.array([spec.action_low, spec.action_high], np.float32)
    clipped = taken.clip(low, high)
    beyond = np.argwhere(abs(taken - clipped) > ROUNDING * (high - low))
    if len(beyond):
        row, action = beyond[0]
        warnings.warn(
            f"demos={path}: {len(beyond)} actions lie beyond their bounds and were clipped, as the "
            f"teacher's are. The first is {taken[row, action]:g} for action {action}, whose bounds "
            f"are {low[action]:g} and {high[action]:g}. Check the units.",
            stacklevel=2,
        )
    return Demonstrations(torch.from_numpy(seen.copy()), torch.from_numpy(clipped))


def _read(path: Path, wanted: Sequence[Wanted]) -> np.ndarray:
    """[rows, observation + action] float32"""
    if not path.is_file():
        raise PisrlError("there is no such file. Check the path.")
    if (size := path.stat().st_size) > MOST_BYTES:
        raise PisrlError(
            f"it takes {size:,} bytes, and the limit is {MOST_BYTES:,}. Keep fewer rows or columns."
        )
    with path.open("rb") as file:
        is_archive = file.read(4) in (b"PK\x03\x04", b"PK\x05\x06")
    values = read_npz(path, wanted) if is_archive else read_table(path, wanted)
    if not len(values):
        raise PisrlError("it has no rows of data. Export the log again.")
    return values
