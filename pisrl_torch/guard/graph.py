"""An expression graph on vectors, which `backends.py` turns into Numba, torch, ONNX and C.

A `Value` is float64 [size], and one of size 1 is broadcast. Comparisons give 0 or 1, so `*` is
"and", `maximum` is "or", and `1 -` is "not".
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

Op = IntEnum(
    "Op", "INPUT TABLE NUMBER ADD SUB MUL DIV MIN MAX LESS ABS WHERE LARGEST JOIN PRODUCT", start=0
)


def _operator(op: Op, swapped: bool = False) -> Callable[["Value", "Operand"], "Value"]:
    return lambda own, other: _each(op, other, own) if swapped else _each(op, own, other)


@dataclass(frozen=True, eq=False)
class Value:
    op: Op
    size: int
    operands: tuple["Value", ...] = ()
    name: str = ""  # of an input or a table
    number: float = 0.0

    __add__ = __radd__ = _operator(Op.ADD)
    __mul__ = __rmul__ = _operator(Op.MUL)
    __sub__, __rsub__ = _operator(Op.SUB), _operator(Op.SUB, swapped=True)
    __truediv__, __rtruediv__ = _operator(Op.DIV), _operator(Op.DIV, swapped=True)
    __lt__, __gt__ = _operator(Op.LESS), _operator(Op.LESS, swapped=True)

    def __abs__(self) -> "Value":
        return _each(Op.ABS, self)

    def __matmul__(self, table: "Value") -> "Value":
        """`table` is [self.size, outputs], row after row."""
        return Value(Op.PRODUCT, table.size // self.size, (self, table))

    def __bool__(self) -> bool:
        raise TypeError("A node of the graph has no truth value. Use where().")


Operand = Value | float


def _as_value(operand: Operand) -> Value:
    return operand if isinstance(operand, Value) else Value(Op.NUMBER, 1, number=float(operand))


def _each(op: Op, *operands: Operand) -> Value:
    values = tuple(map(_as_value, operands))
    size = max(value.size for value in values)
    assert all(value.size in (1, size) for value in values)
    return Value(op, size, values)


def minimum(first: Operand, second: Operand) -> Value:
    return _each(Op.MIN, first, second)


def maximum(first: Operand, second: Operand) -> Value:
    return _each(Op.MAX, first, second)


def clip(value: Operand, low: Operand, high: Operand) -> Value:
    return minimum(maximum(value, low), high)


def where(condition: Value, chosen: Operand, otherwise: Operand) -> Value:
    """The condition holds where it is above 0. The side that is not chosen may be NaN."""
    return _each(Op.WHERE, condition, chosen, otherwise)


def largest(value: Value) -> Value:
    return Value(Op.LARGEST, 1, (value,))


def join(*parts: Operand) -> Value:
    values = tuple(map(_as_value, parts))
    return Value(Op.JOIN, sum(value.size for value in values), values)


class Program(NamedTuple):
    """One step. The outputs and `kept` are read after all else has been computed."""

    inputs: Mapping[str, Value]
    memory: Mapping[str, Value]  # inputs too: what the step before kept, or zeros at a start
    outputs: Mapping[str, Value]
    kept: Mapping[str, Value]  # by the names of `memory`, in its order

    @property
    def memory_size(self) -> int:
        return sum(value.size for value in self.memory.values())

    def topological_order(self) -> list[Value]:
        """Every value that the results depend on, each after its operands."""
        found: dict[Value, None] = {}

        def visit(value: Value) -> None:
            if value not in found:
                for operand in value.operands:
                    visit(operand)
                found[value] = None

        for value in (*self.outputs.values(), *self.kept.values()):
            visit(value)
        return list(found)
