"""Steps a system of the python-control package in time, as a teacher."""

import math
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pisrl_torch.config.checks import check_choice
from pisrl_torch.plants.gym.spaces import flatten
from pisrl_torch.plants.teachers.arguments import Unavailable

Vector = NDArray[np.float64]
KEYWORDS = ("inputs", "setpoint", "offset", "params", "dt")
FAST_DECAY = math.log(2)  # of a mode that halves within one sample


def is_control_system(teacher: Any) -> bool:
    kind = getattr(sys.modules.get("control"), "InputOutputSystem", None)
    return isinstance(kind, type) and isinstance(teacher, kind) and not hasattr(teacher, "act")


def is_continuous(system: Any) -> bool:
    """As the package simulates it: a system with no time base is continuous, unless static."""
    if system.isdtime(strict=True):
        return False
    if hasattr(system, "den"):
        return any(len(it) > 1 for row in system.den for it in row)
    return system.nstates != 0


class SteppedSystem:
    """The action is `offset` plus the output. The input is held over a step, and the state is 0
    at the start of an episode.

    A continuous system with a fast mode gives its mean output over the step. Its output at the
    start would hold a brief peak for the whole step, such as the Kd/Tf of a filtered derivative.

    keywords: the user's `teacher_kwargs`.
    dt: the time between two steps of the plant, if it is known.
    names: of the observed values, or none.
    """

    def __init__(
        self, system: Any, keywords: Mapping[str, Any], dt: float | None, names: Sequence[str]
    ) -> None:
        for key in keywords:
            check_choice("key of teacher_kwargs for a python-control system", key, KEYWORDS)
        self.notes: list[str] = []
        self._params = keywords.get("params")
        self._offset = np.array(
            [_number("offset", it) for it in _listed(keywords.get("offset"))] or [0.0]
        )
        self._names = list(names)
        self._choose_inputs(system, keywords)
        self._hold = self._steps_per_sample(system, dt)
        self._period = (dt or 1.0) * self._hold
        self._continuous = is_continuous(system)
        if self._continuous and system.dt is None:
            self.notes.append(
                "The teacher's python-control system has states and dt=None, and is taken as "
                "continuous. Make it with dt=0 if that is right, or else with its sample time."
            )
        self._system = system
        is_linear = isinstance(system, sys.modules["control"].LTI)
        self._matrices = _matrices(system, self._period) if is_linear else None
        if self._matrices is None and system.nstates is None:
            raise Unavailable(
                "The teacher's python-control system does not say how many states it has. Make it "
                "with states=N."
            )
        self._order = system.nstates if self._matrices is None else len(self._matrices[0])
        self._gives_mean = (
            self._continuous and not is_linear and _is_fast(self._jacobian(), self._period)
        )

    def reset(self) -> None:
        self._state: Vector = np.zeros(self._order)
        self._steps = 0

    def act(self, observation: Any) -> Any:
        sample, within = divmod(self._steps, self._hold)
        self._steps += 1
        if not within:
            given = self._input(flatten(observation).astype(np.float64))
            self._output = self._advance(sample * self._period, given)
        return self._output + self._offset

    def _advance(self, time: float, given: Vector) -> Any:
        """The output at `time`. The state moves on by one period."""
        system, state = self._system, self._state
        if self._matrices is not None:
            a, b, c, d = self._matrices
            self._state = a @ state + b @ given
            return c @ state + d @ given
        output = system.output(time, state.copy(), given, self._params)
        if self._continuous:
            self._state, mean = self._integrated(time, given, np.size(output) * self._gives_mean)
            return mean if self._gives_mean else np.array(output)
        if self._order:
            self._state = system.dynamics(time, state, given, self._params)
        return np.array(output)

    def _integrated(self, time: float, given: Vector, outputs: int) -> list[Vector]:
        """The state one period after `time`, and the mean of the outputs, if there are any."""
        from scipy.integrate import solve_ivp

        def derivative(now: float, values: Vector) -> Vector:
            point = now, values[: self._order], given, self._params
            output = self._system.output(*point) if outputs else ()
            return np.append(self._system.dynamics(*point), np.divide(output, self._period))

        start = np.append(self._state, np.zeros(outputs))
        solution = solve_ivp(derivative, (time, time + self._period), start, rtol=1e-6, atol=1e-9)
        if not solution.success:
            raise ArithmeticError(solution.message)
        return np.split(solution.y[:, -1], [self._order])

    def _jacobian(self) -> Vector:
        """Of a nonlinear system's dynamics at rest, or 0 if they are not defined there."""
        from scipy.optimize import approx_fprime

        given = np.zeros(self._system.ninputs or len(self._inputs or self._names))
        with suppress(Exception), np.errstate(all="raise"):
            dynamics = partial(self._system.dynamics, 0.0, u=given, params=self._params)
            return np.atleast_2d(approx_fprime(np.zeros(self._order), dynamics))
        return np.zeros((1, 1))

    def _input(self, seen: Vector) -> Vector:
        try:
            given = seen if self._inputs is None else seen[self._inputs]
            wanted = [seen[it] if isinstance(it, int) else it for it in self._setpoints]
        except IndexError:
            raise Unavailable(
                f"The teacher's inputs or setpoint lie beyond the {len(seen)} values of the "
                "environment's own observation. Name values that are in it."
            ) from None
        if self._system.ninputs not in (None, len(given)) or len(wanted) not in (0, 1, len(given)):
            raise Unavailable(
                f"The teacher's python-control system has {self._system.ninputs} input(s), but "
                f"would get {len(given)} observed value(s) and {len(wanted)} set-point(s). Choose "
                "the values by name or position, as in domain.teacher_kwargs.inputs=[level]. With "
                "domain.teacher_kwargs.setpoint, a number or an observed value's name for each, "
                "the input is the set-point minus the value."
            )
        return np.array(wanted) - given if wanted else given

    def _choose_inputs(self, system: Any, keywords: Mapping[str, Any]) -> None:
        chosen, labels = _listed(keywords.get("inputs")), list(system.input_labels)
        if not chosen and labels and set(labels) <= set(self._names):
            chosen = labels
        self._inputs = [self._position("inputs", it) for it in chosen] or None
        # A position is an int, and a fixed set-point a float.
        self._setpoints: list[int | float] = [
            self._position("setpoint", it) if isinstance(it, str) else _number("setpoint", it)
            for it in _listed(keywords.get("setpoint"))
        ]
        if not (chosen or self._setpoints):
            self.notes.append(
                "The teacher is a python-control system, and its input is the observation as it "
                "is. If it expects an error, give domain.teacher_kwargs.setpoint: a number, or an "
                "observed value's name. Its input is then the set-point minus the observation."
            )

    def _position(self, key: str, value: Any) -> int:
        if isinstance(value, int | np.integer):
            return int(value)
        if not self._names:
            raise Unavailable(
                f"domain.teacher_kwargs.{key} names {value!r}, but the observed values have no "
                "names. Give domain.observation_names."
            )
        check_choice(f"observed value in domain.teacher_kwargs.{key}", value, self._names)
        return self._names.index(value)

    def _steps_per_sample(self, system: Any, dt: float | None) -> int:
        if is_continuous(system) and dt is None:
            raise Unavailable(
                "The teacher is a continuous python-control system, but the plant's sample time is "
                "not known here. Give it in discrete time, as from control.c2d(system, dt)."
            )
        if dt is None or system.dt is True or not system.dt:
            return 1
        steps = round(system.dt / dt)
        if not math.isclose(system.dt, steps * dt, rel_tol=1e-4):
            raise Unavailable(
                f"The teacher's python-control system has the sample time {system.dt:g}, which is "
                f"no multiple of the plant's, {dt:g}. Give the continuous system, or make it "
                f"discrete with {dt:g}. If only the units differ, give "
                f"domain.teacher_kwargs.dt={system.dt:g}."
            )
        if steps > 1:
            self.notes.append(
                f"The teacher's sample time is {system.dt:g} and the plant's {dt:g}, so each of "
                f"its actions is held for {steps} steps."
            )
        return steps


def _matrices(system: Any, dt: float) -> list[Vector]:
    """A, B, C and D in discrete time."""
    from scipy.linalg import block_diag

    if hasattr(system, "A"):
        matrices = [system.A, system.B, system.C, system.D]
    elif hasattr(system, "den"):
        # Entry by entry, as the package converts a matrix of transfer functions only with Slycot.
        outputs, inputs = np.eye(system.noutputs), np.eye(system.ninputs)
        places = list(np.ndindex(system.noutputs, system.ninputs))
        if any(len(system.num[i][j]) > len(system.den[i][j]) for i, j in places):
            raise Unavailable(
                "The teacher's transfer function has more zeros than poles, so it cannot be "
                "stepped. Give a derivative a filter, as in Kd*s/(Tf*s + 1)."
            )
        parts = [sys.modules["control"].ss(system[place]) for place in places]
        spread, gather = inputs[[j for _, j in places]], outputs[:, [i for i, _ in places]]
        a, b, c, d = (block_diag(*(getattr(it, name) for it in parts)) for name in "ABCD")
        matrices = [a, b @ spread, gather @ c, gather @ d @ spread]
    else:
        raise Unavailable(
            f"The teacher is a {type(system).__name__}, which cannot be stepped in time. Give a "
            "state-space system, a transfer function or a nonlinear system."
        )
    matrices = [np.asarray(it) for it in matrices]
    return _sampled(*matrices, dt=dt) if is_continuous(system) else matrices


def _sampled(a: Vector, b: Vector, c: Vector, d: Vector, *, dt: float) -> list[Vector]:
    """Zero-order hold, with the mean output over a step if a mode is fast."""
    from scipy.linalg import expm

    # Augment the state with the held input and the output's integral, and discretise exactly.
    states, known = len(a), len(a) + b.shape[1]
    rates = np.zeros((known + len(c),) * 2)
    rates[:states, :known], rates[known:, :known] = np.hstack([a, b]) * dt, np.hstack([c, d])
    moved = expm(rates)
    if _is_fast(a, dt):
        c, d = moved[known:, :states], moved[known:, states:known]
    return [moved[:states, :states], moved[:states, states:known], c, d]


def _is_fast(a: Vector, dt: float) -> bool:
    return bool(np.isfinite(a).all() and (np.linalg.eigvals(a).real * dt < -FAST_DECAY).any())


def _listed(given: Any) -> list[Any]:
    if given is None:
        return []
    return [given] if isinstance(given, str) or not np.iterable(given) else list(given)


def _number(key: str, given: Any) -> float:
    try:
        return float(given)
    except (TypeError, ValueError):
        raise Unavailable(f"domain.teacher_kwargs.{key} holds {given!r}, not a number.") from None
