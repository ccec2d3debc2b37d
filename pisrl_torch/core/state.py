"""Declares what a class stores in a checkpoint, under names that survive renaming."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any, TypeVar

from pisrl_torch.errors import PisrlError

Class = TypeVar("Class", bound=type)
Upgrade = Callable[[dict[str, Any]], dict[str, Any]]


@dataclass(frozen=True)
class Layout:
    name: str
    cls: type
    attributes: dict[str, str]  # by entry
    added: dict[str, Any]  # the values of entries that older files lack
    upgrade: Upgrade | None = None

    def entries_of(self, instance: Any) -> dict[str, Any]:
        held = _held(instance)
        for attribute in sorted(held.keys() - self.attributes.values()):
            if not isinstance(getattr(self.cls, attribute, None), cached_property):
                raise PisrlError(
                    f"{self.cls.__name__}.{attribute} would be lost in a checkpoint. "
                    f'Add it to the entries of @saved_as("{self.name}", ...).'
                )
        try:
            return {
                entry: held[attribute] if attribute in held else getattr(instance, attribute)
                for entry, attribute in self.attributes.items()
            }
        except AttributeError as error:
            raise PisrlError(
                f'@saved_as("{self.name}", ...) lists {error.name}, which this '
                f"{self.cls.__name__} lacks. Set it in __init__, or take it off the list."
            ) from error

    def attributes_from(self, entries: Mapping[str, Any]) -> dict[str, Any]:
        entries = {**self.added, **entries}
        entries = self.upgrade(entries) if self.upgrade else entries
        missing, unknown = self.attributes.keys() - entries, entries.keys() - self.attributes
        faults = [f"lacks the entry {entry}" for entry in sorted(missing)]
        faults += [f"has the unknown entry {entry}" for entry in sorted(unknown)]
        if faults:
            raise ValueError(f"its {self.name} {' and '.join(faults)}")
        return {attribute: entries[entry] for entry, attribute in self.attributes.items()}


LAYOUTS: dict[str, Layout] = {}  # by name; reading a checkpoint makes no other class


def saved_as(
    name: str, *entries: str, added: Mapping[str, Any] | None = None, upgrade: Upgrade | None = None
) -> Callable[[Class], Class]:
    """Let checkpoints hold a class under `name`, as its base classes' entries and `entries`.

    entries: names, separated by spaces. Each is read from the attribute of that name, or from
        another if it is written `entry=attribute`. Every attribute must be listed.
    added: more entries, each with the value that it takes from a file written before it existed.
    upgrade: turns a file's entries into today's, where they have changed in other ways.

    Loading does not call `__init__`. A `__getstate__` may trim the attributes' values.
    """
    if not isinstance(name, str):
        raise PisrlError('saved_as needs a name and entries, as in @saved_as("mine", "best step").')

    def declare(cls: Class) -> Class:
        attributes: dict[str, str] = {}
        defaults: dict[str, Any] = {}
        for base in filter(None, map(layout_of, reversed(cls.__mro__[1:]))):
            attributes, defaults = attributes | base.attributes, defaults | base.added
        defaults |= added or {}
        for word in " ".join([*(added or ()), *entries]).split():
            entry, _, attribute = word.partition("=")
            attributes[entry] = attribute or entry
        return register(Layout(name, cls, attributes, defaults, upgrade))  # type: ignore[return-value]

    return declare


def without(*dropped: str) -> Upgrade:
    """The upgrade of a class that no longer has some entries."""
    return lambda entries: {name: it for name, it in entries.items() if name not in dropped}


def register(layout: Layout) -> type:
    if layout.name in LAYOUTS:
        check_same_source(layout.name, LAYOUTS[layout.name].cls, layout.cls)
    LAYOUTS[layout.name] = layout.cls._layout = layout  # type: ignore[attr-defined]
    return layout.cls


def layout_of(cls: type) -> Layout | None:
    """A subclass has none until it declares its own."""
    layout = vars(cls).get("_layout")
    return layout if isinstance(layout, Layout) else None


def check_same_source(name: str, old: type, new: type) -> None:
    """Only a redefinition of the same class may reuse a name, as in a rerun notebook cell."""
    files = [getattr(sys.modules.get(cls.__module__), "__file__", None) for cls in (old, new)]
    in_a_file = files[0] is not None
    if in_a_file and (files[0] != files[1] or old.__name__ != new.__name__):
        raise PisrlError(
            f"The name {name!r} is taken by {old.__name__} in {files[0]}. "
            f"Give {new.__name__} another."
        )


def _held(instance: Any) -> dict[str, Any]:
    if isinstance(instance, Enum):
        return {}
    if isinstance(instance, tuple):
        return instance._asdict()  # type: ignore[attr-defined]
    if hasattr(instance, "__dict__"):
        return instance.__getstate__() or {}
    slots = (name for cls in type(instance).__mro__ for name in getattr(cls, "__slots__", ()))
    return {name: getattr(instance, name) for name in slots}
