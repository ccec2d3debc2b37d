"""Reads and sets the gains of a controller that is written as code."""

import copy
import inspect
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from pisrl_torch.control.tuning import Attributes
from pisrl_torch.core.arrays import Array
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.teachers.arguments import Context
from pisrl_torch.plants.teachers.calling import Teacher


def _part(owner: Any, name: str) -> Any:
    if name.startswith("__"):  # a name in a policy file must not lead out of the controller
        raise AttributeError(name)
    if isinstance(owner, Mapping):
        return owner[name]
    return owner[int(name)] if name.isdecimal() else getattr(owner, name)


def _set_part(owner: Any, name: str, value: Any) -> None:
    if isinstance(owner, MutableMapping) or name.isdecimal():
        owner[name if isinstance(owner, Mapping) else int(name)] = value
        return
    try:
        setattr(owner, name, value)
    except AttributeError:  # a frozen dataclass
        object.__setattr__(owner, name, value)


def _in_form_of(old: Any, value: Any) -> Any:
    if torch.is_tensor(old):
        new = torch.tensor(value, dtype=old.dtype if old.is_floating_point() else None)
        return torch.nn.Parameter(new) if isinstance(old, torch.nn.Parameter) else new
    if isinstance(old, list | tuple):
        return tuple(value) if isinstance(old, tuple) else copy.deepcopy(value)
    return np.array(value) if np.ndim(value) else value


def set_gains(controller: Any, gains: Attributes) -> None:
    """A part that the controller's class holds is copied first, as other instances share it."""
    for name, value in zip(gains.names, gains.values, strict=True):
        owner, (*path, last) = controller, name.split(".")
        try:
            for key in path:
                if (part := _part(owner, key)) is getattr(type(owner), key, None):
                    _set_part(owner, key, part := copy.deepcopy(part))
                owner = part
            _set_part(owner, last, _in_form_of(_part(owner, last), value))
        except (AttributeError, LookupError, TypeError) as error:
            raise PisrlError(
                f"The gain {name} of a {type(controller).__name__} cannot be set ({error}). It "
                "must be an attribute, or an item of a dict or a list, that can be assigned."
            ) from error


def read_gains(controller: Any, names: Sequence[str]) -> Attributes:
    values = []
    for name in names:
        owner = controller
        for key in name.split("."):
            try:
                owner = _part(owner, key)
            except (AttributeError, LookupError, TypeError):
                held = owner if isinstance(owner, Mapping) else dir(owner)
                known = ", ".join(str(it) for it in held if not str(it).startswith("__"))
                raise PisrlError(
                    f"gains names {name}, but a {type(owner).__name__} has no {key}. It has: "
                    f"{known:.300}."
                ) from None
        value = np.array(None)
        with suppress(TypeError, ValueError):
            value = np.asarray(owner.detach() if torch.is_tensor(owner) else owner)
        if value.dtype.kind not in "fiu" or not (np.isfinite(value).all() and value.any()):
            raise PisrlError(
                f"gains names {name}, which is {owner!r:.60}. A gain is tuned by a factor, so it "
                "must be a finite number other than 0, or an array of numbers."
            )
        values.append(value.astype(float).tolist())
    return Attributes(tuple(names), tuple(values))


class TunedTeacher(Teacher):
    """A copy of the teacher for one plant, whose gains may change from step to step."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        """They are those of `Teacher`."""
        super().__init__(*arguments, **keywords)
        if inspect.isfunction(self._source) or inspect.ismodule(self._source):
            raise PisrlError(
                "gains names attributes, so the teacher must be a class or an object, not a "
                "function. Make its constants the attributes of a class that has act(observation)."
            )
        self._one_for_each_run, self._batched = True, False
        self._gains: Attributes | None = None
        self._action = np.zeros((1, int(np.prod(self._shape))), np.float32)

    @property
    def controller(self) -> Any:
        """The user's object, once it has acted."""
        instance = self._instances[0]
        return instance.__self__ if inspect.ismethod(instance) else instance

    def made(self, observation: Array) -> Any:
        """The user's object, made and reset but not asked."""
        self.reset([0])
        self._instance_method(0, self._context(0, observation, None, None))
        return self.controller

    def ask(
        self,
        gains: Attributes | None,
        applied: Array | None,
        own: Any,
        seen: Array,
        info: Any = None,
        reward: float = 0.0,
    ) -> Array:
        """The action [action] under `gains`, or under the teacher's own if none were ever given.

        `own` is the observation in the environment's form, and `seen` [observation] its values.
        """
        if gains is not self._gains and gains is not None and self._instances:
            set_gains(self.controller, gains)
        self._gains = gains
        if applied is not None and np.isfinite(applied).all():
            self.note_applied(applied[None].astype(np.float32))
        infos = None if info is None else [info]
        self.act([0], [own], seen[None], self._action, lambda _: "with new gains", infos, [reward])
        return self._action[0].astype(np.float64)

    def _make(self, run: int, context: Context) -> Any:
        self._keywords = {key: _own(it) for key, it in self._keywords.items()}
        self._instances[run] = instance = super()._make(run, context)
        if instance is self._source:
            raise PisrlError(
                "New gains are tried on a copy of the teacher, but this one cannot be copied. "
                "Give its class, with teacher_kwargs."
            )
        if self._gains is not None:  # for a reset() that derives values from them
            with suppress(PisrlError):  # or that makes them
                set_gains(self.controller, self._gains)
        return instance

    def _instance_method(self, run: int, context: Context) -> Callable[..., Any]:
        method = super()._instance_method(run, context)
        if self._gains is not None:
            set_gains(self.controller, self._gains)
        return method


def _own(keyword: Any) -> Any:
    """A copy, as the teacher itself gets the same keywords, and they may hold its gains."""
    try:
        return copy.deepcopy(keyword)
    except Exception:  # such as a port or a solver, which holds no gains
        return keyword
