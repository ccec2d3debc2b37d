"""Every kind of teacher behind one interface."""

import inspect
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from pisrl_torch.config.checks import check_number
from pisrl_torch.core.user_code.blame import blame, defined_at
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.gym.spaces import flatten
from pisrl_torch.plants.teachers.arguments import Arguments, Context, Role, Unavailable
from pisrl_torch.plants.teachers.control_system import (
    SteppedSystem,
    is_continuous,
    is_control_system,
)
from pisrl_torch.plants.teachers.copying import copy_of, parts_of_plant
from pisrl_torch.plants.teachers.finding import Configured, method_name, method_of
from pisrl_torch.plants.teachers.pid_clock import (
    OnPlantTime,
    has_library_call,
    is_library_pid,
    own_sample_time,
    pids_on_the_wall_clock,
)

Array = NDArray[np.float32]
ASSUMED_DT = 1.0
NOT_COMPLEX = (
    "An action must be real: look for a root of a negative number, or for a transfer function "
    "that is called, which gives its frequency response. A python-control system can itself be "
    "the teacher."
)


def _as_batch_of_one(
    function: Callable[..., Any], observation: Any, *more: Any, **named: Any
) -> Any:
    with torch.no_grad():
        row = torch.tensor(flatten(observation)[None], dtype=torch.float32)
        return function(row, *more, **named)


def _owner(teacher: Any) -> Any:
    return teacher.__self__ if inspect.ismethod(teacher) else teacher


def _declares_tensors(function: Callable[..., Any]) -> bool:
    if isinstance(function, torch.nn.Module):
        return True
    try:
        first = next(iter(inspect.signature(function).parameters.values()))
    except (StopIteration, TypeError, ValueError):
        return False
    return first.annotation in (torch.Tensor, "Tensor", "torch.Tensor")


class Teacher:
    """Calls a user's teacher for the rows of a batch, and checks its actions.

    Args:
        source: what `find_teacher` returns.
        shape: that of one action.
        dt: the plant's sample time, for a controller from simple-pid or python-control.
        names: of the observed values.
        simulated: if so, a missing `dt` is assumed. Otherwise a PID stays on the wall clock.
    """

    def __init__(
        self,
        source: Any,
        shape: tuple[int, ...],
        dt: float | None = None,
        names: Sequence[str] = (),
        simulated: bool = False,
    ) -> None:
        given = source if isinstance(source, Configured) else Configured(source)
        self._source, self._named, self._keywords = given.source, given.method, given.keywords
        self._shape = shape
        self._plant_dt, self._simulated = dt, simulated
        self._used_dt: float | None = None
        self._clock: OnPlantTime | None = None  # the latest
        self._may_hold_pids = True
        is_system = self._named is None and is_control_system(self._source)
        if (is_system or has_library_call(self._source)) and "dt" in self._keywords:
            self._keywords = dict(self._keywords)
            if (own_dt := self._keywords.pop("dt")) is not None:
                check_number("domain.teacher_kwargs.dt", own_dt, above=True)
                dt = self._plant_dt = float(own_dt)
        if is_system:
            if is_continuous(self._source):
                dt = self._used_dt = dt or (ASSUMED_DT if simulated else None)
            self._source = SteppedSystem(self._source, self._keywords, dt, names)
            self._keywords = {}
        self._flat = (math.prod(shape),)
        self._is_class = inspect.isclass(self._source)
        self.method = None if self._is_class else method_name(self._source, self._named)
        self._one_for_each_run = (
            self._is_class
            or hasattr(_owner(self._source), "reset")
            # Without reset(), only an object with act() or __call__ is taken to be stateless.
            or (self.method not in (None, "act") and not inspect.ismodule(self._source))
            or (not inspect.isfunction(self._source) and bool(self._pids_of(self._source)))
        )
        self._instances: dict[int, Any] = {}
        self._plant_parts: dict[int, list[Any]] = {}
        self._arguments: dict[Role, Arguments] = {}
        self._runs: Sequence[int] = ()
        self._envs: Sequence[Any] | None = None
        self._calls: list[Callable[..., Any]] = []
        self._applied: Array | None = None  # [batch, action]
        self._own_size = 0  # of the flat observation, without values from info
        # Whether one call takes all rows as a tensor. None until the first call shows it.
        self._batched: bool | None = False
        self._by_tensor: bool | None = None
        if not self._one_for_each_run:
            self._shared = self._method(self._source)
            if self._arguments["method"].plain and not self._pids_of(self._source):
                self._batched = self._by_tensor or None

    @property
    def stateful(self) -> bool:
        """Whether an answer may depend on the earlier steps of its row."""
        return self._one_for_each_run or self.asks_for("applied_action")

    @property
    def dt(self) -> float | None:
        """The sample time that it depends on, if any. Known once it has acted."""
        if isinstance(self._source, SteppedSystem):
            return self._used_dt or self._plant_dt
        return self._used_dt if self._clock and self._clock.was_read else None

    @property
    def notes(self) -> list[str]:
        """For the user. Known once it has acted."""
        notes = list(self._source.notes) if isinstance(self._source, SteppedSystem) else []
        if self.dt is not None and self._plant_dt is None:
            notes.append(
                "The teacher needs the plant's sample time, but the environment has no attribute "
                f"dt. Each step counts as {self.dt:g} in the time unit of the teacher's gains. If "
                "that is wrong, set dt on the environment."
            )
        return notes

    @property
    def is_shared(self) -> bool:
        """Whether all runs ask the user's own function or object."""
        return not self._one_for_each_run

    def asks_for(self, source: str) -> bool:
        """Whether it has a parameter for this field of `Context`. Known once it has acted."""
        return any(source in arguments.sources for arguments in self._arguments.values())

    def reset(self, runs: Sequence[int], envs: Sequence[Any] | None = None) -> None:
        """Start an episode for each run. Row i of later calls belongs to `runs[i]`."""
        self._runs, self._envs, self._calls = list(runs), envs, []
        self._applied = None

    def note_applied(self, actions: Array) -> None:
        """Store the actions [batch, action] that were applied, for a teacher that asks."""
        if self._calls and "applied_action" in self._arguments["method"].sources:
            fits = len(actions) == len(self._runs)
            self._applied = actions.reshape(-1, *self._shape).copy() if fits else None

    def act(
        self,
        rows: list[int],
        own: Sequence[Any],
        flat: Array,
        out: Array,
        when: Callable[[int], str],
        infos: Sequence[Any] | None = None,
        rewards: Any = None,
    ) -> None:
        """Fill `rows` of `out` [batch, action]. `when(row)` names the step in an error.

        `own` has the environment's own observations, and `flat` [batch, observation] begins with
        their values. `infos` and `rewards` [batch] are the latest, for a teacher that asks.
        """
        if not self._calls:  # only now, as a constructor or reset() may ask for the first info
            self._own_size = flatten(own[rows[0]]).size
            self._calls = [
                self._start(run, self._context(row, own[row], infos, None))
                for row, run in enumerate(self._runs)
            ]
        if self._batched:
            try:
                answers = self._call_batched(flat[rows])
            except Exception as error:
                raise blame(error, "The teacher", when(rows[0])) from error
            out[rows] = self._checked(answers, rows[0], when, len(rows))
        else:
            for row in rows:
                try:
                    answer = self._call_row(row, own[row], infos, rewards)
                except Unavailable:
                    raise
                except Exception as error:
                    if self._batched is None and self._takes_tensors(flat[[row, row]]):
                        self._batched = True
                        return self.act(rows, own, flat, out, when)
                    raise blame(error, "The teacher", when(row)) from error
                is_flat = type(answer) is np.ndarray and answer.shape == self._flat
                fits = is_flat and answer.dtype.kind == "f"
                out[row] = answer if fits else self._checked(answer, row, when)
            self._batched = False
        if not math.isfinite(sum(out.ravel().tolist())):  # faster than NumPy for a few values
            for row in (row for row in rows if not np.isfinite(out[row]).all()):
                raise self._error(
                    f"gave the action {out[row].tolist()} {when(row)}. It must never give NaN or "
                    "infinity: look for a division by zero or a root of a negative number.",
                    row,
                )

    def _call_row(self, row: int, observation: Any, infos: Any, rewards: Any) -> Any:
        if type(observation) is np.ndarray:  # some teachers write into it
            observation = observation.copy()
        if (arguments := self._arguments["method"]).plain:
            return self._calls[row](observation)
        return arguments.call(self._calls[row], self._context(row, observation, infos, rewards))

    @torch.no_grad()
    def _call_batched(self, observations: Array) -> Any:
        return self._shared(torch.from_numpy(observations[:, : self._own_size].copy()))

    def _takes_tensors(self, observations: Array) -> bool:
        with suppress(Exception):
            answer = self._call_batched(observations)
            return torch.is_tensor(answer) and len(answer) == len(observations)
        return False

    def _pids_of(self, teacher: Any) -> list[Any]:
        timed = self._plant_dt is not None or self._simulated
        return pids_on_the_wall_clock(teacher) if timed and self._may_hold_pids else []

    def _context(self, row: int, observation: Any, infos: Any, rewards: Any) -> Context:
        applied: Any = None if self._applied is None else self._applied[row, ...].copy()
        if applied is not None and self._by_tensor:
            applied = torch.from_numpy(applied.reshape(1, -1))
        env, info = (None if it is None else it[row] for it in (self._envs, infos))
        return Context(
            observation, env, info, 0.0 if rewards is None else float(rewards[row]), applied
        )

    def _start(self, run: int, context: Context) -> Callable[..., Any]:
        method = self._instance_method(run, context) if self._one_for_each_run else self._shared
        pids = self._pids_of(self._instances.get(run, self._source))
        self._may_hold_pids = bool(pids)  # so that a large teacher is searched only once
        if pids:
            self._used_dt = self._plant_dt or own_sample_time(pids) or ASSUMED_DT
            method = self._clock = OnPlantTime(method, pids, self._used_dt)
        if self._by_tensor and not self._batched:
            return partial(_as_batch_of_one, method)
        return method

    def _instance_method(self, run: int, context: Context) -> Callable[..., Any]:
        try:
            last = _owner(self._instances.get(run))
            if not hasattr(last, "reset") or is_library_pid(last):
                self._instances[run] = self._make(run, context)
            owner = _owner(instance := self._instances[run])
            # A new PID is left as it is, as its reset() would drop its starting_output.
            is_new_pid = is_library_pid(owner) and owner._last_output is None
            # If a method of the plant is the teacher, reset() would reset the plant.
            plant = getattr(owner, "unwrapped", None)
            is_plant = plant is not None and (context.env is None or plant is context.env.unwrapped)
            if hasattr(owner, "reset") and not (is_new_pid or is_plant):
                self._call("reset", owner.reset, context)
        except Unavailable:
            raise
        except Exception as error:
            raise blame(error, "The teacher", "when it was made or reset") from error
        return self._method(instance)

    def _make(self, run: int, context: Context) -> Any:
        if self._is_class:
            return self._call("constructor", partial(self._source, **self._keywords), context)
        if run not in self._plant_parts:
            self._plant_parts[run] = parts_of_plant(self._source, context.env)
        try:
            return copy_of(self._source, self._plant_parts[run])
        except Exception as error:
            if len(self._runs) == 1:  # it may hold a port or a solver, and nobody else needs it
                return self._source
            raise Unavailable(
                f"Each run needs its own teacher, but this one cannot be copied ({error}). Give "
                "its class, with domain.teacher_kwargs, or runs=1."
            ) from error

    def _call(self, role: Role, function: Callable[..., Any], context: Context) -> Any:
        if role not in self._arguments:
            self._arguments[role] = Arguments(function, role)
        return self._arguments[role].call(function, context)

    def _method(self, instance: Any) -> Callable[..., Any]:
        if first := "method" not in self._arguments:
            self.method = method_name(instance, self._named)
        bare = method = method_of(instance, self.method)
        if self._keywords and not self._is_class:
            method = partial(bare, **self._keywords)
        if first:
            self._arguments["method"] = Arguments(method, "method")
            self._by_tensor = _declares_tensors(bare)
        return method

    def _checked(self, answer: Any, row: int, when: Callable[[int], str], batch: int = 0) -> Any:
        """`answer` as flat actions: one, or with `batch` that many."""
        try:
            array = np.asarray(answer.detach().cpu() if torch.is_tensor(answer) else answer)
        except (RuntimeError, TypeError, ValueError):
            array = np.array(None)
        if array.dtype.kind == "c":
            raise self._error(f"gave the complex action {array} {when(row)}. {NOT_COMPLEX}", row)
        rows = (batch,) if batch else ()
        axes = [size for size in array.shape[len(rows) :] if size != 1]
        fits = array.shape[: len(rows)] == rows and math.prod(axes) == self._flat[0]
        if array.dtype.kind not in "fiub":
            found = f"{answer!r:.80}"
        elif fits and (len(axes) < 2 or axes == [size for size in self._shape if size != 1]):
            return array.reshape(*rows, -1)
        else:
            found = f"an action of shape {array.shape}" + f" for {batch} observations" * bool(batch)
        wanted = f"It must give numbers of shape {(*rows, *self._shape)}."
        raise self._error(f"gave {found} {when(row)}. {wanted}", row)

    def _error(self, what: str, row: int) -> PisrlError:
        return PisrlError(f"The teacher {what}{defined_at(self._calls[row])}")
