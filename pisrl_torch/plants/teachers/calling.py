"""Every kind of teacher behind one interface."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from pisrl_torch.config.checks import check_number
from pisrl_torch.core.user_code.blame import blame, defined_at
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.gym.spaces import flatten
from pisrl_torch.plants.teachers.arguments import Arguments, Moment, Role, Unavailable
from pisrl_torch.plants.teachers.control_system import (
    SteppedSystem,
    is_continuous,
    is_control_system,
)
from pisrl_torch.plants.teachers.copying import copy_of, parts_of_plant
from pisrl_torch.plants.teachers.finding import Configured, find_teacher, method_name, method_of
from pisrl_torch.plants.teachers.pid_clock import (
    OnPlantTime,
    is_called_as_shipped,
    is_plain_pid,
    own_sample_time,
    pids_on_the_wall_clock,
)

__all__ = ["Teacher", "find_teacher"]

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
    """Asks a user's teacher for the actions of a batch, and checks what it answers."""

    def __init__(
        self,
        source: Any,
        shape: tuple[int, ...],
        dt: float | None = None,
        names: Sequence[str] = (),
        simulated: bool = False,
    ) -> None:
        """`source` is from `find_teacher`, `shape` is an action's, and `names` the observation's.

        `dt` is the plant's sample time, for a controller from a library. Without one, it is
        assumed if the plant is `simulated`. Otherwise a PID stays on the wall clock.
        """
        given = source if isinstance(source, Configured) else Configured(source)
        self._source, self._named, self._keywords = given.source, given.method, given.keywords
        self._shape = shape
        self._plant_dt, self._simulated = dt, simulated
        self._used_dt: float | None = None
        self._clock: OnPlantTime | None = None  # the latest
        self._may_hold_pids = True
        self._adapt_to_library(names)
        self._flat = (math.prod(shape),)
        self._is_class = inspect.isclass(self._source)
        self.method = None if self._is_class else method_name(self._source, self._named)
        self._one_for_each_run = (
            self._is_class
            or hasattr(_owner(self._source), "reset")
            # Only an object with act() or __call__ promises to keep no state without reset().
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
        # None until the first answer shows which it is.
        self._batched: bool | None = False
        self._by_tensor: bool | None = None
        if not self._one_for_each_run:
            self._shared = self._method(self._source)
            if self._arguments["method"].plain and not self._pids_of(self._source):
                self._batched = self._by_tensor or None

    @property
    def stateful(self) -> bool:
        """Whether an answer may depend on the earlier steps of its row."""
        return self._one_for_each_run or self._arguments["method"].asks_for_applied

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

    @property
    def asks_for_env(self) -> bool:
        """Known once it has acted."""
        return any(arguments.asks_for_env for arguments in self._arguments.values())

    @property
    def asks_for_info(self) -> bool:
        return any(arguments.asks_for_info for arguments in self._arguments.values())

    def reset(self, runs: Sequence[int], envs: Sequence[Any] | None = None) -> None:
        """Start an episode for each run. Row i of later calls belongs to `runs[i]`."""
        self._runs, self._envs, self._calls = list(runs), envs, []
        self._applied = None

    def note_applied(self, actions: Array) -> None:
        """Take down the actions [batch, action] that were applied, for a teacher that asks."""
        if self._calls and self._arguments["method"].asks_for_applied:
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
        """Fill `rows` of `out` [batch, action]. `when(row)` places an error in time.

        `own` has the environment's own observations, and `flat` [batch, observation] begins with
        their values. `infos` and `rewards` [batch] are the latest, for a teacher that asks.
        """
        if not self._calls:  # only now, as a constructor or reset() may ask for the first info
            self._own_size = flatten(own[rows[0]]).size
            self._calls = [
                self._start(run, self._moment(row, own[row], infos, None))
                for row, run in enumerate(self._runs)
            ]
        if self._batched:
            self._act_on_tensor(rows, flat, out, when)
            return
        arguments = self._arguments["method"]
        for row in rows:
            seen = own[row]
            if type(seen) is np.ndarray:  # some teachers write into it
                seen = seen.copy()
            try:
                if arguments.plain:
                    answer = self._calls[row](seen)
                else:
                    moment = self._moment(row, seen, infos, rewards)
                    answer = arguments.call(self._calls[row], moment)
            except Unavailable:
                raise
            except Exception as error:
                if self._batched is None and self._takes_tensors(flat[row, : self._own_size]):
                    self._batched = True
                    self._act_on_tensor(rows, flat, out, when)
                    return
                raise blame(error, "The teacher", when(row)) from error
            if (
                type(answer) is not np.ndarray
                or answer.shape != self._flat
                or answer.dtype.kind != "f"
            ):
                answer = self._flattened(answer, row, when)
            out[row] = answer
        self._batched = False
        if not math.isfinite(sum(out.ravel().tolist())):
            self._check_finite(rows, out, when)

    def _adapt_to_library(self, names: Sequence[str]) -> None:
        system = self._named is None and is_control_system(self._source)
        if (system or is_called_as_shipped(self._source)) and "dt" in self._keywords:
            self._keywords = dict(self._keywords)
            if (given := self._keywords.pop("dt")) is not None:
                check_number("domain.teacher_kwargs.dt", given, above=True)
                self._plant_dt = float(given)
        if system:
            dt = self._plant_dt
            if is_continuous(self._source):
                dt = self._used_dt = dt or (ASSUMED_DT if self._simulated else None)
            self._source = SteppedSystem(self._source, self._keywords, dt, names)
            self._keywords = {}

    def _pids_of(self, teacher: Any) -> list[Any]:
        timed = self._plant_dt is not None or self._simulated
        return pids_on_the_wall_clock(teacher) if timed and self._may_hold_pids else []

    def _moment(self, row: int, observation: Any, infos: Any, rewards: Any) -> Moment:
        return Moment(
            observation,
            None if self._envs is None else self._envs[row],
            None if infos is None else infos[row],
            0.0 if rewards is None else float(rewards[row]),
            self._applied_in(row),
        )

    def _applied_in(self, row: int) -> Any:
        if self._applied is None:
            return None
        action = self._applied[row, ...].copy()
        return torch.from_numpy(action.reshape(1, -1)) if self._by_tensor else action

    def _start(self, run: int, moment: Moment) -> Callable[..., Any]:
        method = self._instance_method(run, moment) if self._one_for_each_run else self._shared
        pids = self._pids_of(self._instances.get(run, self._source))
        self._may_hold_pids = bool(pids)  # so that a large teacher is searched only once
        if pids:
            self._used_dt = self._plant_dt or own_sample_time(pids) or ASSUMED_DT
            method = self._clock = OnPlantTime(method, pids, self._used_dt)
        if self._by_tensor and not self._batched:
            return partial(_as_batch_of_one, method)
        return method

    def _instance_method(self, run: int, moment: Moment) -> Callable[..., Any]:
        try:
            last = _owner(self._instances.get(run))
            if not hasattr(last, "reset") or is_plain_pid(last):
                self._instances[run] = self._make(run, moment)
            owner = _owner(instance := self._instances[run])
            # A new PID is left as it is, as its reset() would drop its starting_output.
            is_new_pid = is_plain_pid(owner) and owner._last_output is None
            if hasattr(owner, "reset") and not (is_new_pid or self._is_plant(instance, moment.env)):
                self._call("reset", owner.reset, moment)
        except Unavailable:
            raise
        except Exception as error:
            raise blame(error, "The teacher", "when it was made or reset") from error
        return self._method(instance)

    def _make(self, run: int, moment: Moment) -> Any:
        if self._is_class:
            return self._call("constructor", partial(self._source, **self._keywords), moment)
        if run not in self._plant_parts:
            self._plant_parts[run] = parts_of_plant(self._source, moment.env)
        try:
            return copy_of(self._source, self._plant_parts[run])
        except Exception as error:
            if len(self._runs) == 1:  # it may hold a port or a solver, and nobody else needs it
                return self._source
            raise Unavailable(
                f"Each run needs its own teacher, but this one cannot be copied ({error}). Give "
                "its class, with domain.teacher_kwargs, or runs=1."
            ) from error

    def _is_plant(self, instance: Any, env: Any) -> bool:
        """A method of the plant itself may teach, and its reset() is not the teacher's."""
        plant = getattr(_owner(instance), "unwrapped", None)
        return plant is not None and (env is None or plant is env.unwrapped)

    def _call(self, role: Role, function: Callable[..., Any], moment: Moment) -> Any:
        if role not in self._arguments:
            self._arguments[role] = Arguments(function, role)
        return self._arguments[role].call(function, moment)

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

    def _takes_tensors(self, observation: Array) -> bool:
        try:
            with torch.no_grad():
                answer = self._shared(torch.from_numpy(np.stack([observation] * 2)))
        except Exception:
            return False
        return isinstance(answer, torch.Tensor) and answer.shape[:1] == (2,)

    def _act_on_tensor(
        self, rows: list[int], flat: Array, out: Array, when: Callable[[int], str]
    ) -> None:
        try:
            with torch.no_grad():
                seen = torch.from_numpy(flat[rows, : self._own_size])
                answer = torch.as_tensor(self._shared(seen))
        except Exception as error:
            raise blame(error, "The teacher", when(rows[0])) from error
        if answer.shape[:1] != (len(rows),) or not self._fits(tuple(answer.shape[1:])):
            raise self._error(
                f"gave actions of shape {tuple(answer.shape)} for {len(rows)} observations "
                f"{when(rows[0])}. It must give {(len(rows), *self._shape)}.",
                rows[0],
            )
        if answer.is_complex():
            raise self._error(f"gave complex actions {when(rows[0])}. {NOT_COMPLEX}", rows[0])
        out[rows] = answer.detach().float().cpu().numpy().reshape(len(rows), -1)
        self._check_finite(rows, out, when)

    def _fits(self, shape: tuple[int, ...]) -> bool:
        if math.prod(shape) != self._flat[0]:
            return False
        axes = [size for size in shape if size != 1]
        return len(axes) < 2 or axes == [n for n in self._shape if n != 1]

    def _flattened(self, answer: Any, row: int, when: Callable[[int], str]) -> NDArray[Any]:
        try:
            array = np.asarray(answer.detach().cpu() if torch.is_tensor(answer) else answer)
        except (RuntimeError, TypeError, ValueError):
            array = np.array(None)
        if array.dtype.kind == "c":
            raise self._error(f"gave the complex action {array} {when(row)}. {NOT_COMPLEX}", row)
        if array.dtype.kind not in "fiub":
            found = f"{answer!r:.80}"
        elif not self._fits(array.shape):
            found = f"an action of shape {array.shape}"
        else:
            return array.ravel()
        raise self._error(
            f"gave {found} {when(row)}. It must give numbers of shape {self._shape}.", row
        )

    def _check_finite(self, rows: list[int], out: Array, when: Callable[[int], str]) -> None:
        for row in rows:
            if not np.isfinite(out[row]).all():
                raise self._error(
                    f"gave the action {out[row].tolist()} {when(row)}. It must never give NaN or "
                    "infinity: look for a division by zero or a root of a negative number.",
                    row,
                )

    def _error(self, what: str, row: int) -> PisrlError:
        return PisrlError(f"The teacher {what}{defined_at(self._calls[row])}")
