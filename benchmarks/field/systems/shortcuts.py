"""Work that the simulators can be spared. No observation, reward or ending depends on any of it."""

import ast
import inspect
import textwrap
from collections import namedtuple
from functools import cache
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np

Intake = namedtuple("Intake", "CHO insulin")


def keep_integrator(reactor: Any) -> None:
    """PC-Gym builds the same integrator at every step. Call this after each reset."""
    engine = reactor.int_eng
    integrator = engine.discretise_model(engine.casadi_model_func, engine.env.dt)
    engine.discretise_model = lambda *_: integrator


def skip_contact_search(arm: Any) -> None:
    """Meta-World's push spends half of its time on info["grasp_success"], which nothing reads."""
    arm.touching_object = lambda _: False


def compile_patient(simulator: Any) -> None:
    """simglucose evaluates its equations in Python, on pandas rows. Call this after each reset."""
    simulator.reward_fun = lambda _: 0.0  # the benchmark takes its reward from info
    patient, pump, sensor = simulator.env.patient, simulator.env.pump, simulator.env.sensor
    pump._params, sensor._params = dict(pump._params), dict(sensor._params)
    numbers = patient._params.drop("Name")
    equations = _compiled(patient.model, tuple(numbers.index), tuple(map(float, numbers)))
    patient._params = SimpleNamespace(**patient._params)

    def slopes(time: float, state: Any, action: Any, _: Any, stomach: float, eaten: float) -> Any:
        return equations(time, state, *map(float, (*action, stomach, eaten)))

    patient._odesolver.f = slopes


@cache
def _compiled(model: Any, keys: tuple[str, ...], numbers: tuple[float, ...]) -> Any:
    """The package's own function, less a message that it logs, with these parameters."""
    module: Any = ast.parse(textwrap.dedent(inspect.getsource(model)))
    function = module.body[0]
    function.decorator_list = []
    function.body = [line for line in function.body if "logger." not in ast.unparse(line)]
    names: dict[str, Any] = {"np": np}
    exec(compile(module, inspect.getfile(model), "exec"), names)
    equations = numba.njit(names[function.name])
    parameters = namedtuple("Parameters", keys, rename=True)(*numbers)  # type: ignore[arg-type]
    return numba.njit(
        lambda time, state, meal, insulin, stomach, eaten: equations(
            time, state, Intake(meal, insulin), parameters, stomach, eaten
        )
    )
