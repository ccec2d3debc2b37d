"""Every kind of teacher behind one interface."""

import copy
import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from pisrl_torch.errors import PisrlError
from pisrl_torch.gym_adapter.spaces import flatten
from pisrl_torch.teachers.sb3 import load_model
from pisrl_torch.user_code import references
from pisrl_torch.user_code.blame import blame, defined_at

Array = NDArray[np.float32]


def find_teacher(teacher: Any) -> Any:
    """The function, class, object or model that `teacher` is or names."""
    found = teacher
    if isinstance(teacher, str | Path):
        name = references.absolute(str(teacher))
        is_model = name.endswith(".zip")
        found = load_model(Path(name)) if is_model else references.load(name, "domain.teacher")
    if not (callable(found) or hasattr(found, "act") or hasattr(found, "predict")):
        raise PisrlError(
            f"The teacher {teacher} is a {type(found).__name__}. Give a function from an "
            "observation to an action, a class with reset() and act(), or a "
            "Stable-Baselines3 model."
        )
    return found


def _method(teacher: Any) -> Callable[..., Any]:
    if hasattr(teacher, "predict") and hasattr(teacher, "action_space"):
        return partial(_predict, teacher)
    return getattr(teacher, "act", teacher)


def _predict(model: Any, observation: Any) -> Any:
    # One observation a call, as a batch's rounding would depend on the other runs.
    return model.predict(observation, deterministic=True)[0]


def _as_batch_of_one(function: Callable[..., Any], observation: Any) -> Any:
    with torch.no_grad():
        return function(torch.tensor(flatten(observation)[None], dtype=torch.float32))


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

    def __init__(self, source: Any, shape: tuple[int, ...]) -> None:
        """`shape` is an action's."""
        self._source = source
        self._shape = shape
        self._flat = (math.prod(shape),)
        self.stateful = inspect.isclass(source) or hasattr(_owner(source), "reset")
        self._instances: dict[int, Any] = {}
        self._calls: list[Callable[..., Any]] = []
        self._shared = _method(source)
        # None until the first answer shows which it is.
        self._batched = False if self.stateful else _declares_tensors(self._shared) or None

    def reset(self, runs: Sequence[int]) -> None:
        """Start an episode for each run. Row i of later calls belongs to `runs[i]`."""
        try:
            self._calls = [self._start(run) if self.stateful else self._shared for run in runs]
        except Exception as error:
            raise blame(error, "The teacher", "when it was made or reset") from error

    def act(
        self,
        rows: list[int],
        own: Sequence[Any],
        flat: Array,
        out: Array,
        when: Callable[[int], str],
        infos: Sequence[Any] | None = None,
    ) -> None:
        """Fill `rows` of `out` [batch, action]. `when(row)` places an error in time.

        `own` has the environment's own observations, and `flat` [batch, observation] their values.
        """
        if self._batched:
            self._act_on_tensor(rows, flat, out, when)
            return
        for row in rows:
            try:
                answer = self._calls[row](own[row])
            except Exception as error:
                if self._batched is None and self._takes_tensors(flat[row]):
                    self._batched = True
                    self._act_on_tensor(rows, flat, out, when)
                    return
                raise blame(error, "The teacher", when(row)) from error
            if type(answer) is not np.ndarray or answer.shape != self._flat:
                answer = self._flattened(answer, row, when)
            out[row] = answer
        self._batched = False
        if not math.isfinite(sum(out.ravel().tolist())):
            self._check_finite(rows, out, when)

    def _start(self, run: int) -> Callable[..., Any]:
        source = self._source
        if run not in self._instances or not hasattr(_owner(self._instances[run]), "reset"):
            self._instances[run] = source() if inspect.isclass(source) else copy.deepcopy(source)
        instance = self._instances[run]
        if hasattr(_owner(instance), "reset"):
            _owner(instance).reset()
        method = _method(instance)
        return partial(_as_batch_of_one, method) if _declares_tensors(method) else method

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
                answer = torch.as_tensor(self._shared(torch.from_numpy(flat[rows])))
        except Exception as error:
            raise blame(error, "The teacher", when(rows[0])) from error
        if answer.shape[:1] != (len(rows),) or not self._fits(tuple(answer.shape[1:])):
            raise self._error(
                f"gave actions of shape {tuple(answer.shape)} for {len(rows)} observations "
                f"{when(rows[0])}. It must give {(len(rows), *self._shape)}.",
                rows[0],
            )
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
