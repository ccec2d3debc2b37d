"""An FMU's variables by name. An element of an array is a variable, as in x[1] or A[2,1]."""

import difflib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

from pisrl_torch.errors import PisrlError

REAL_TYPES = ("Real", "Float32", "Float64")
MOST_LISTED = 12


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    type: str  # as in the name of the function that gets it
    reference: int
    causality: str
    variability: str
    initial: str | None
    unit: str
    range: tuple[float, float]  # infinite where the FMU gives none
    start: str | None  # of the whole array
    size: int  # of its array, or 1
    position: int

    @property
    def is_real(self) -> bool:
        return self.type in REAL_TYPES

    @property
    def is_number(self) -> bool:
        return self.type not in ("String", "Binary", "Clock")

    @property
    def is_set_at_start(self) -> bool:
        given = self.initial in ("exact", "approx") and self.variability != "constant"
        usable = self.type not in ("Binary", "Clock") and self.causality != "structuralParameter"
        return usable and (given or self.causality == "input")

    @property
    def is_set_in_steps(self) -> bool:
        tunable = self.causality == "parameter" and self.variability == "tunable"
        return self.is_number and (tunable or self.causality == "input")

    def typed(self, value: Any) -> Any:
        if self.type == "String":
            return str(value)
        if self.type == "Boolean":
            return bool(round(value))
        return float(value) if self.is_real else round(value)

    def array_start(self) -> list[Any]:
        words = (self.start or "0").split() if self.is_number else [""]
        truth = {"true": "1", "false": "0"}
        values = [self.typed(float(truth.get(it, it))) if it else it for it in words]
        return (values * self.size)[: self.size]  # one value stands for all


class Variables:
    def __init__(self, description: Any, version: int, file_name: str) -> None:
        """`description` is FMPy's."""
        self._file_name = file_name
        self._arrays: dict[str, list[Variable]] = {}
        for saved in description.modelVariables:
            self._arrays[saved.name] = list(_elements(saved, version))
        self._named = {it.name: it for array in self._arrays.values() for it in array}

    def __contains__(self, name: str) -> bool:
        return name in self._named or name in self._arrays

    def of_causality(self, causality: str) -> list[Variable]:
        """Those that are numbers, without a second name for any."""
        found: dict[tuple[str, int, int], Variable] = {}
        for it in self._named.values():
            if it.causality == causality and it.is_number:
                found.setdefault((it.type, it.reference, it.position), it)
        return list(found.values())

    def elements(self, name: str) -> list[str]:
        """The names of an array's elements, or else `name` alone."""
        return [it.name for it in self._arrays.get(name, ())] or [name]

    def readable(self, name: str, key: str) -> Variable:
        return self._find(name, key, lambda it: it.is_number, "is no number", "output")

    def settable(self, name: str, key: str) -> Variable:
        lack = "takes no start value"
        return self._find(name, key, lambda it: it.is_set_at_start, lack, "parameter")

    def input(self, name: str, key: str) -> Variable:
        lack = "cannot be set while the FMU runs"
        return self._find(name, key, lambda it: it.is_set_in_steps, lack, "input")

    def listed(self, causality: str) -> str:
        names = [it.name for it in self.of_causality(causality)]
        more = f" and {len(names) - MOST_LISTED} more" if len(names) > MOST_LISTED else ""
        if not names:
            return f"It has no {causality}s."
        return f"Its {causality}s are {', '.join(names[:MOST_LISTED])}{more}."

    def _find(
        self, name: str, key: str, fits: Callable[[Variable], bool], lack: str, usual: str
    ) -> Variable:
        if (found := self._named.get(name)) is not None:
            if fits(found):
                return found
            raise PisrlError(
                f"{key}: {name} of {self._file_name} {lack}. Its causality is {found.causality}, "
                f"and its type {found.type}. {self.listed(usual)}"
            )
        near = near_names(name, [it.name for it in self._named.values() if fits(it)])
        hint = f" Did you mean {' or '.join(near)}?" if near else ""
        raise PisrlError(
            f"{key}: {self._file_name} has no variable {name!r}.{hint} {self.listed(usual)}"
        )


def near_names(name: str, names: list[str]) -> list[str]:
    """Whatever their case, and whatever component they are in, as in tank.level."""
    by_word: dict[str, list[str]] = {}
    for whole in names:
        for word in {whole.lower(), whole.lower().rpartition(".")[2].partition("[")[0]}:
            by_word.setdefault(word, []).append(whole)
    close = difflib.get_close_matches(name.lower(), by_word, n=5)
    return list(dict.fromkeys(whole for word in close for whole in by_word[word]))[:5]


def _elements(saved: Any, version: int) -> Iterator[Variable]:
    def stated(attribute: str) -> Any:
        return getattr(saved, attribute) or getattr(saved.declaredType, attribute, None)

    kind = saved.type
    if kind == "Enumeration":
        kind = "Integer" if version == 2 else "Int64"
    bounds = float(stated("min") or -math.inf), float(stated("max") or math.inf)
    facts = kind, saved.valueReference, saved.causality, saved.variability, saved.initial
    unit, size = stated("unit") or "", math.prod(saved.shape)
    for position, index in enumerate(product(*(range(1, n + 1) for n in saved.shape))):
        name = f"{saved.name}[{','.join(map(str, index))}]" if index else saved.name
        yield Variable(name, *facts, unit, bounds, saved.start, size, position)
