"""The options of a user's own algorithm, which settings find again by their `source`."""

import inspect
from dataclasses import MISSING, fields

from pisrl_torch.config.options import OPTIONS, Options
from pisrl_torch.core.user_code.references import load, name_of
from pisrl_torch.errors import PisrlError

SOURCE = "source"  # file.py:name of the options' class
RESERVED = ("name", "learner", SOURCE)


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
        fault = 'a name of its own, in letters, digits and underscores: name = "mine"'
    elif not hasattr(cls, "learner"):
        fault = "its learner's class: learner = MyLearner"
    elif "__dataclass_fields__" not in own:
        fault = "the decorator @dataclass(frozen=True)"
    elif taken := [it.name for it in fields(cls) if it.name in RESERVED]:
        fault = f"to have no option called {taken[0]}. Rename it, or leave out its annotation"
    elif bare := [it.name for it in fields(cls) if it.default is it.default_factory is MISSING]:
        fault = f"a default for {bare[0]}"
    else:
        return
    raise PisrlError(f"{cls.__name__} needs {fault}.")
