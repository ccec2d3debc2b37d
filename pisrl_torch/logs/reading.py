"""Recorded control, from a file or from arrays, in the form that learners take."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.typing import ArrayLike

from pisrl_torch.domains.base import Spec
from pisrl_torch.errors import PisrlError
from pisrl_torch.logs.columns import Columns, Rows, Wanted
from pisrl_torch.logs.demonstrations import Log
from pisrl_torch.logs.files import read_log

ROUNDING = 1e-3  # of an action's range: a log may overshoot a bound by this much unremarked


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
    """The rows of a log. Its columns are obs_0... and action_0..., unless they are named here."""
    path = Path(path).expanduser()
    wanted = Columns(
        Wanted.of("demo_observations", "obs", observations, spec.observation_size),
        Wanted.of("demo_actions", "action", actions, spec.action_size),
        rewards,
        episodes,
    )
    return _log(read_log(path, wanted), spec, f"demos={path}")


def demos_from_arrays(arrays: Sequence[ArrayLike], spec: Spec) -> Log:
    """Observations and actions, then perhaps rewards, then perhaps each row's episode."""
    wanted = PisrlError(
        "demos must be a file, or a tuple of finite arrays: observations "
        f"[rows, {spec.observation_size}] and actions [rows, {spec.action_size}], then perhaps "
        "rewards [rows], then perhaps episodes [rows]."
    )
    try:
        given = [np.asarray(array) for array in arrays]
        seen, taken, *rewards = (array.astype(np.float32) for array in given[:3])
        rows = len(seen)
    except (TypeError, ValueError) as error:
        raise wanted from error
    if (
        (seen.shape, taken.shape) != ((rows, spec.observation_size), (rows, spec.action_size))
        or any(array.shape not in ((rows,), (rows, 1)) for array in given[2:])
        or len(given) > 4
        or not np.isfinite(values := np.column_stack([seen, taken, *rewards])).all()
    ):
        raise wanted
    return _log(Rows(values, given[3].ravel() if len(given) > 3 else None), spec, "demos")


def _may_be_steps(states: np.ndarray) -> bool:
    """False for states [rows, observation] that were shuffled or drawn."""
    return len(states) < 20 or bool(
        (np.diff(states, axis=0).var(axis=0) < states.var(axis=0)).any()
    )


def _log(rows: Rows, spec: Spec, source: str) -> Log:
    edges = np.cumsum([spec.observation_size, spec.action_size])
    seen, taken, paid = (torch.from_numpy(part.copy()) for part in np.hsplit(rows.values, edges))
    low, high = torch.tensor([spec.action_low, spec.action_high], dtype=torch.float32)
    log, remarks = Log(seen, taken.clamp(low, high)), list(rows.remarks)
    rounding = (ROUNDING * (high - low)).nan_to_num(posinf=0)
    if len(beyond := ((taken - log.actions).abs() > rounding).nonzero()):
        row, action = beyond[0].tolist()
        remarks.append(
            f"{len(beyond)} actions lie beyond their bounds and were clipped, as the teacher's "
            f"are. The first is {taken[row, action]:g} for action {action}, whose bounds are "
            f"{low[action]:g} and {high[action]:g}. Check the units."
        )
    if paid.numel() or rows.episodes is not None or _may_be_steps(seen.numpy()):
        last = torch.zeros(len(seen), dtype=torch.bool)
        if rows.episodes is not None:
            last[:-1] = torch.from_numpy(rows.episodes[1:] != rows.episodes[:-1])
        if paid.numel() and len(seen) > spec.horizon + 1 and not last.any():
            remarks.append(
                f"its {len(seen):,} rows are taken as one unbroken recording, though an episode "
                f"has at most {spec.horizon:,} steps. If the system was reset in between, give "
                "each row's episode: with demo_episodes, or as a fourth array."
            )
        last[-1] = True
        log = log._replace(rewards=paid[:, 0] if paid.numel() else None, last=last)
    log.unclipped, log.remarks = taken, tuple(remarks)
    for remark in remarks:
        warnings.warn(f"{source}: {remark}", stacklevel=3)
    return log
