"""The classes whose instances a checkpoint may hold."""

from typing import TypeVar

Class = TypeVar("Class", bound=type)

STORED_CLASSES: dict[str, type] = {}


def stored(cls: Class) -> Class:
    """Let checkpoints hold `cls`. Its name and attribute names become part of their format.

    A `__getstate__` may leave out what need not be saved, but must give the attributes by name.
    """
    if STORED_CLASSES.setdefault(cls.__name__, cls).__module__ != cls.__module__:
        raise TypeError(f"Two stored classes are named {cls.__name__}.")
    return cls
