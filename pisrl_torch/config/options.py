"""The base class of an algorithm's options, and the loading of a user's own."""

import inspect
from dataclasses import MISSING, dataclass, fields
from typing import Any, ClassVar

from pisrl_torch.config.checks import check_switch
from pisrl_torch.core.state import check_same_source
from pisrl_torch.core.user_code.references import load, name_of
from pisrl_torch.errors import PisrlError

OPTIONS: dict[str, type["Options"]] = {}  # all that have been imported, by name
SOURCE = "source"  # file.py:name of the options' class
RESERVED = ("name", "learner", SOURCE)


@dataclass(frozen=True, kw_only=True)
class Options:
    """An algorithm's own settings: the `algorithm.*` keys."""

    name: ClassVar[str]
    # The learner's class, or module:class, which is imported only when training starts.
    learner: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        if isinstance(name := vars(cls).get("name"), str):
            check_same_source(name, OPTIONS.get(name, cls), cls)
            OPTIONS[name] = cls

    def __post_init__(self) -> None:
        for field in fields(self):
            if field.type in (bool, "bool"):
                check_switch(f"algorithm.{field.name}", getattr(self, field.name))


def is_own(cls: type) -> bool:
    return not cls.__module__.startswith("pisrl_torch.")


def load_options(source: str, name: str = "") -> type[Options]:
    """`name` finds a class that has no file, if this process has defined it."""
    if not source.startswith("<"):
        for known in OPTIONS.values():
            if name_of(known) == source:
                check_options(known)
                return known  # its file may be the running script, which must not run again
    elif name in OPTIONS:
        return OPTIONS[name]
    else:
        raise PisrlError(
            "The algorithm of this job was not defined at the top level of a file, so it cannot "
            "be found again. Go on from Python, with train(..., resume=True)."
        )
    found = load(source, "algorithm")
    if not (inspect.isclass(found) and issubclass(found, Options)):
        raise PisrlError(
            f"algorithm={source} is not a subclass of Options. Name the class of the learner's "
            "options, not the learner."
        )
    check_options(found)
    return found


def check_options(cls: type[Options]) -> None:
    own, name = vars(cls), vars(cls).get("name")
    if not (isinstance(name, str) and name.isascii() and name.isidentifier()):
        need = 'a name of its own, in letters, digits and underscores: name = "mine"'
    elif not hasattr(cls, "learner"):
        need = "its learner's class: learner = MyLearner"
    elif "__dataclass_fields__" not in own:
        need = "the decorator @dataclass(frozen=True)"
    elif taken := [it.name for it in fields(cls) if it.name in RESERVED]:
        need = f"to have no option called {taken[0]}. Rename it, or leave out its annotation"
    elif bare := [it.name for it in fields(cls) if it.default is it.default_factory is MISSING]:
        need = f"a default for {bare[0]}"
    else:
        return
    raise PisrlError(f"{cls.__name__} needs {need}.")
