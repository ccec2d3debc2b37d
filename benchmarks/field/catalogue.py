"""The field systems. This module imports no simulator."""

import importlib
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from pisrl_torch import GymDomain


class System(NamedTuple):
    module: str  # has `domain()`
    arguments: tuple[str, ...] = ()  # of `domain`
    venv: str = "main"  # under .venv-field/
    set_aside: bool = False  # nothing may be tuned on it
    best: float | None = None  # the best return known
    source: str = ""  # of that return


def _outside(name: str) -> str:
    return f"benchmarks.field.systems.{name}"


def _target_gym(task: str, best: float, set_aside: bool = False) -> System:
    module = _outside("target_gym_tasks")
    return System(module, (task,), set_aside=set_aside, best=best, source="the package's MPC")


SYSTEMS = {
    "pcgym_cstr": System(_outside("pcgym_cstr"), best=-3.3, source="open-loop optimum"),
    "bullet_circle": System(_outside("bullet_circle")),
    "tg_four_tank": _target_gym("four_tank", 447),
    "tg_plane3d_heading": _target_gym("plane3d_heading", 170),
    "tg_distillation": _target_gym("distillation", 155),
    "gem_pmsm": System(_outside("gem_pmsm")),
    "glucose": System(_outside("glucose"), venv="glucose"),
    "bipedal": System(_outside("bipedal"), best=330, source="TQC"),
    "reacher": System("examples.reacher"),
    "pendulum": System("examples.pendulum"),
    "lunar_lander": System("examples.lunar_lander"),
    "oven": System(_outside("oven")),
    "tclab_heaters": System(_outside("tclab_heaters"), best=-78),
    "tg_wind_turbine": _target_gym("wind_turbine", 348),
    "gem_dc_speed": System(_outside("gem_dc_speed"), best=-20.6),
    "bullet_run": System(_outside("bullet_run"), best=427),
    "bullet_reach": System(_outside("bullet_reach"), best=96),
    "cartpole_swing": System(_outside("cartpole_swing")),
    "tg_plane_sine": _target_gym("plane_sine", 458, set_aside=True),
    "fetch_pick": System(_outside("fetch_pick"), set_aside=True),
    "metaworld_push": System(_outside("metaworld_push"), set_aside=True),
}


def domain(name: str, **keywords: bool) -> "GymDomain":
    """Needs the Python of the system's `venv`. Two take `told_limits=True`."""
    system = SYSTEMS[name]
    return importlib.import_module(system.module).domain(*system.arguments, **keywords)
