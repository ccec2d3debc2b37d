"""A retuned PID as a C99 header, with the interface of any other policy's."""

import math
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from pisrl_torch.control import monitor
from pisrl_torch.control.blocks import Blocks
from pisrl_torch.core.arrays import Array
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.definition import Kind, Policy

VERSION = 1  # of the header's types and functions
TEMPLATE = Path(__file__).with_name("blocks.h.in")


def holds_blocks(policy: Policy) -> bool:
    """Raises `PisrlError` for a policy that only sets attributes of the user's code."""
    if policy.tuning is None or isinstance(gains := policy.tuning.controller, Blocks):
        return policy.tuning is not None
    if policy.kind == Kind.RETUNED:
        settings = ", ".join(f"{name} = {value}" for name, value in gains.gains().items())
        raise PisrlError(
            f"This policy is your own controller with other gains, so there is nothing to export. "
            f"Set them in its code: {settings}."
        )
    return False


def blocks_code(policy: Policy, spec: Spec, network_bytes: int) -> tuple[str, int]:
    """The filled template, and the bytes that its tables and a network's take at most."""
    tuning = policy.tuning
    assert tuning and isinstance(tuning.controller, Blocks) and isinstance(tuning.fallback, Blocks)
    both = tuning.controller.tables(), tuning.fallback.tables()
    paths, watched = np.zeros((0, 8)), np.zeros((spec.action_size, 3))
    if tuning.monitor is not None:
        paths, watched = tuning.monitor.tables()
    forward = both[0].feedforward
    tables = {
        "pisrl_loop pisrl_loops[2][PISRL_ACTIONS]": [
            [_ints(row, 4, 6) for row in it.loops] for it in both
        ],
        "pisrl_real pisrl_mixing[2][PISRL_ACTIONS][PISRL_ACTIONS]": [
            it.mixing.tolist() for it in both
        ],
        "pisrl_real pisrl_unmixing[2][PISRL_ACTIONS][PISRL_ACTIONS]": [
            it.unmixing.tolist() for it in both
        ],
        "pisrl_filter pisrl_feedforward[]": _filters(forward),
        "pisrl_filter pisrl_paths[]": _filters(paths),
        "pisrl_watched pisrl_monitor[PISRL_ACTIONS]": [_ints(row, 0, 1) for row in watched],
        "pisrl_real pisrl_bounds[2][PISRL_ACTIONS]": tuning.bounds
        or [[math.inf] * spec.action_size] * 2,
    }
    size = sum(it.nbytes for it in (*both[0], *both[1], paths, watched)) + 16 * spec.action_size
    size += network_bytes
    macros = {
        "OBSERVATIONS": spec.observation_size,
        "ACTIONS": spec.action_size,
        "SAMPLE_TIME": tuning.controller.dt,
        "TABLE_BYTES": size,
        "HAS_NETWORK": int(policy.kind != Kind.RETUNED),
        "FEEDFORWARD": len(forward),
        "PATHS": len(paths),
        "SLOTS": int(max([0, *forward[:, 2], *paths[:, 2]])) + 4,
        "FIRST_HOLD": tuning.monitor.first_hold if tuning.monitor else 0,
        "LONGEST_HOLD": monitor.LONGEST_HOLD,
        "WINDOWS": monitor.WINDOWS,
        "TOLERATED_ERROR": monitor.TOLERATED_ERROR,
    }
    code = Template(TEMPLATE.read_text()).safe_substitute(
        version=VERSION,
        macros="\n".join(f"#define PISRL_{name} {_literal(it)}" for name, it in macros.items()),
        tables="\n".join(
            f"static const {name} = {{\n"
            + "".join(f"    {_literal(row)},\n" for row in rows)
            + "};"
            for name, rows in tables.items()
        ),
    )
    return code, size


def _ints(row: Array, start: int, stop: int) -> list[Any]:
    return [int(it) if start <= at < stop else it for at, it in enumerate(row.tolist())]


def _filters(table: Array) -> list[Any]:
    """C has no empty arrays, so an unused row stands for none."""
    rows = [_ints(row, 0, 3) for row in (table if len(table) else np.zeros((1, 8)))]
    return [[*row[:3], row[3:6], row[6:]] for row in rows]


def _literal(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"{{{', '.join(map(_literal, value))}}}"
    if isinstance(value, int):
        return str(value)
    text = repr(value) if math.isfinite(value) else "INFINITY" if value > 0 else "-INFINITY"
    return f"((pisrl_real){text})"
