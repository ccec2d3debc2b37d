"""What an engineer types into a DCS: the blocks' parameters, with the model and the margins.

A sheet is plain JSON values, in the plant's units. None stands for infinity, or for an absent part.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from pisrl_torch.control.blocks import Blocks
from pisrl_torch.control.model import INTEGRATOR, Model, Path
from pisrl_torch.control.pid import Loop
from pisrl_torch.control.tuning import Attributes, Controller
from pisrl_torch.plants.pid import names_in
from pisrl_torch.retune.margins import FrequencyResponse, Margins

if TYPE_CHECKING:  # pisrl-tune should not wait for torch
    from pisrl_torch.plants.base import Spec
    from pisrl_torch.retune.modelling import Result

Sheet = dict[str, Any]


def of_controller(new: Controller, old: Controller, spec: "Spec", result: "Result | None") -> Sheet:
    """`result` has the model that `new` was tuned on, if there is one."""
    if isinstance(new, Attributes) and isinstance(old, Attributes):
        gains = zip(new.names, old.values, new.values, strict=True)
        return {"attributes": [{"name": it[0], "before": it[1], "after": it[2]} for it in gains]}
    assert isinstance(new, Blocks) and isinstance(old, Blocks)
    observed, actions = names_in(spec)
    units = [
        *(spec.action_units or [""] * len(actions)),
        *(spec.observation_units or [""] * len(observed)),
    ]
    sheet = of_blocks(new, old, result.model if result else (), [*actions, *observed], units)
    if result is not None:
        for loop, check in zip(sheet["loops"], result.checks, strict=True):
            loop["check"] = check._asdict()
        sheet |= {
            "objective": "reward" if result.follows_reward else "integrated error",
            "predicted_saving": result.saving,
            "travel_bound": result.travel_factor,
        }
    return sheet


def of_blocks(
    new: Blocks, old: Blocks | None, model: Model, names: Sequence[str], units: Sequence[str]
) -> Sheet:
    """`names` and `units` are those of the signals: the actions, and then the observed values."""
    size, dt = len(new.loops), new.dt
    loops: list[Sheet] = [
        {"action": names[at], "measure": names[size + it.measure]}
        | {"action_unit": units[at], "measure_unit": units[size + it.measure]}
        for at, it in enumerate(new.loops)
    ]
    for key, blocks in (("before", old), ("after", new)):
        margins = FrequencyResponse(model, new).margins(blocks) if model and blocks else []
        for at, loop in enumerate(blocks.loops if blocks else ()):
            loops[at][key] = _gains(loop, dt) | (_margins(margins[at], dt) if margins else {})
    return {
        "sample_time": dt,
        "time_unit": new.time_unit,
        "loops": loops,
        "feedforward": [
            {"load": names[size + it.load], "action": names[it.action], "gain": it.gain}
            | {"lead": it.lead * dt, "lag": it.lag * dt, "delay": it.delay * dt}
            for it in new.feedforward
        ],
        "decoupler": [
            {"loop": names[loop], "action": names[action], "gain": gain}
            for action, loop, gain in new.decoupler
        ],
        "model": [
            {"input": names[it.source], "output": names[size + it.target]} | _path(it, dt)
            for it in model
        ],
    }


def _gains(loop: Loop, dt: float) -> Sheet:
    return {
        **{"kp": loop.kp, "ki": loop.ki, "kd": loop.kd, "Kc": loop.kp},
        "Ti": loop.kp / loop.ki if loop.ki else None,
        "Td": abs(loop.kd / loop.kp) if loop.kp else None,
        "filter_time": abs(dt * loop.smoothing / (1 - loop.smoothing)),
    }


def _margins(margins: Margins, dt: float) -> Sheet:
    figures = margins.peak, margins.gain, margins.delay * dt
    keys = "sensitivity_peak", "gain_margin", "delay_margin"
    return {key: it if math.isfinite(it) else None for key, it in zip(keys, figures, strict=True)}


def _path(path: Path, dt: float) -> Sheet:
    return {
        "gain": path.gain / (INTEGRATOR * dt if path.integrates else 1),
        "integrating": path.integrates,
        "lags": [lag * dt for lag in sorted(path.lags, reverse=True) if lag < INTEGRATOR],
        "delay": path.delay * dt,
        "lead": path.lead * dt,
        "damping": path.damping,
    }
