"""policy_<run>.stress.json: how a policy and its teacher did under each stress."""

import hashlib
import math
from dataclasses import asdict, dataclass, is_dataclass
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

from pisrl_torch.core.disk import read_json, reading, write_json

VERSION = 2  # 1 had no margins, and scaled an action from zero


@dataclass(frozen=True)
class Side:
    """The teacher, or the policy, under one condition."""

    mean_return: float  # of the steps that the condition counts
    failures: int
    travel: float  # the actions' change in a step, as a share of their ranges
    late_travel: float  # the same, in the second half of each episode
    returns: list[float]  # of each whole episode
    steps: list[int]


@dataclass(frozen=True)
class Alarm:
    """One reason for which the guard handed over."""

    reason: str
    episodes: int


@dataclass(frozen=True)
class Row:
    condition: str  # a fixed key, such as delay_2
    title: str
    teacher: Side
    policy: Side
    gain: float  # paired by seed
    low: float  # its 95% interval
    high: float
    counted_steps: float  # in an episode, of the side that lasted longer
    teacher_share: float  # of the policy's counted steps
    alarms: list[Alarm]
    worse: list[str]  # where the policy is the worse one: "return", "failures", "travel"
    tested: bool  # false where the system did not allow the condition; a note says why


@dataclass(frozen=True)
class Rest:
    """The teacher or the policy in steady state after a step. None if every episode failed."""

    offset: float | None  # of the reading from its set-point; None also if it has none
    ripple: float | None  # of the reading, from peak to peak
    travel: float | None  # the actions' change in a step, as a share of their ranges
    failures: int


@dataclass(frozen=True)
class Held:
    """One reading, after one step on a plant whose other loads and set-points are held."""

    condition: str  # load, load_gain_up or set_point
    title: str
    reading: str
    teacher: Rest
    policy: Rest
    teacher_share: float  # of the policy's steps at rest
    worse: list[str]  # "failures", "offset", "ripple"


@dataclass(frozen=True)
class Margin:
    """The least changes found at which the loop stops settling. None is beyond the search."""

    gain: float | None  # a factor on the process gain
    delay: int | None  # added steps


@dataclass(frozen=True)
class Margins:
    teacher: Margin
    policy: Margin
    most_gain: float  # this and the next end the search
    most_delay: int
    dt: float  # the time of a step, or 0 if the plant names none
    time_unit: str  # of `dt`; empty if the plant names none
    held: list[Held]


@dataclass(frozen=True)
class Stress:
    policy: str  # the file's name
    policy_sha256: str
    domain: str
    changes: list[str]  # the domain.KEY=VALUE that were given
    episodes: int  # of each side, under each condition
    seed: int
    rows: list[Row]
    notes: list[str]
    margins: Margins | None = None  # a note says why there are none


def stress_path(policy: Path) -> Path:
    return policy.with_suffix(".stress.json")


def fingerprint(policy: Path) -> str:
    with reading(policy, "policy"):
        return hashlib.sha256(policy.read_bytes()).hexdigest()


def write_stress(path: Path, stress: Stress) -> None:
    write_json(path, "stress", VERSION, asdict(stress))


def read_stress(path: Path) -> Stress:
    content = read_json(path, "stress", VERSION)
    with reading(path, "stress"):
        return _typed(Stress, {"margins": None} | content)


def _typed(kind: Any, value: Any) -> Any:
    """JSON's `value` as a `kind`. A TypeError or KeyError says that it is none."""
    if is_dataclass(kind):
        parts = {name: _typed(it, value[name]) for name, it in get_type_hints(kind).items()}
        return kind(**parts)  # type: ignore[operator]
    if get_origin(kind) is UnionType:
        return None if value is None else _typed(get_args(kind)[0], value)
    if get_origin(kind) is list and type(value) is list:
        return [_typed(get_args(kind)[0], it) for it in value]
    if kind is float and type(value) in (int, float) and math.isfinite(value):
        return float(value)
    if kind is not float and type(value) is kind:
        return value
    raise TypeError(f"{value!r} is no {kind}")
