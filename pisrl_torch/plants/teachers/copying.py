"""Copies a teacher without copying the plant that it refers to."""

import copy
import gc
import inspect
from collections.abc import Iterable
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

import gymnasium
import numpy as np

NEVER_COPIED = (type, ModuleType, FunctionType, BuiltinFunctionType, str, bytes, int, float)
MAX_OBJECTS = 200_000


def parts_of_plant(teacher: Any, env: Any) -> list[Any]:
    """The objects that `teacher` shares with `env`."""
    owner = teacher.__self__ if inspect.ismethod(teacher) else teacher
    if env is None:  # a loaded policy does not know which environment is the plant
        held = _reachable([teacher], stop=gymnasium.Env)
        return [it for it in held.values() if isinstance(it, gymnasium.Env)]
    plant = _reachable(
        [env, *_used_by_code(env)], skip=None if isinstance(owner, gymnasium.Env) else owner
    )
    return [
        it
        for key, it in _reachable([teacher]).items()
        if key in plant or (isinstance(it, np.ndarray) and id(it.base) in plant)
    ]


def copy_of(teacher: Any, kept: list[Any]) -> Any:
    """A deep copy that still refers to the `kept` objects."""
    return copy.deepcopy(teacher, {id(it): it for it in kept})


def holds_another_environment(teacher: Any, env: gymnasium.Env[Any, Any]) -> bool:
    """Whether `teacher` refers to an environment of the same kind that is not being played."""
    roots = _used_by(teacher) if inspect.isfunction(teacher) else [teacher]
    plant = env.unwrapped
    return any(type(it) is type(plant) and it is not plant for it in _reachable(roots).values())


def held_by(teacher: Any) -> list[Any]:
    """The objects that a teacher holds or its function names, outside any environment."""
    roots = _used_by(teacher) if inspect.isfunction(teacher) else [teacher]
    return list(_reachable(roots, stop=gymnasium.Env).values())


def _used_by(function: FunctionType) -> list[Any]:
    named = [function.__globals__.get(name) for name in function.__code__.co_names]
    return [*named, *(function.__closure__ or ())]


def _used_by_code(env: Any) -> list[Any]:
    """The class attributes and globals that `env` uses, which may hold the plant's state."""
    plant = env.unwrapped
    members = [it for kind in type(plant).__mro__[:-1] for it in vars(kind).values()]
    members += vars(plant).values()
    return members + [used for it in members if inspect.isfunction(it) for used in _used_by(it)]


def _reachable(roots: Iterable[Any], skip: Any = None, stop: Any = ()) -> dict[int, Any]:
    found: dict[int, Any] = {}
    waiting = list(roots)
    while waiting and len(found) < MAX_OBJECTS:
        level, waiting = waiting, []
        for it in level:
            if it is None or it is skip or id(it) in found or isinstance(it, NEVER_COPIED):
                continue
            found[id(it)] = it
            if not isinstance(it, stop):
                waiting += gc.get_referents(it)
    return found
