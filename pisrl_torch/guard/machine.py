"""Runs a `Program` in compiled code. As the program is data, compiling takes little time."""

from typing import NamedTuple

import numpy as np

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import kernel
from pisrl_torch.guard.program import Op

ADD, SUB, MUL, DIV, MIN, MAX, LESS, ABS, WHERE, LARGEST, JOIN, PRODUCT = map(
    np.uint64, range(Op.ADD, Op.PRODUCT + 1)
)


class Machine(NamedTuple):
    # [instructions, 9]: the operation, the result's first cell and size, and then three operands,
    # each as its first cell and its stride. LARGEST and PRODUCT have sizes in place of strides.
    code: Array
    cells: Array  # float64: the inputs, the old memory, all else, the new memory and the outputs
    memory: Array  # float64


NO_MACHINE = Machine(np.empty((0, 9), np.uint64), np.empty(0), np.empty(0))


@kernel
def run(
    machine: Machine,
    seen: Array,
    taught: Array,
    correction: Array,
    trust: float,
    lost: bool,
    asked: bool,
) -> None:
    """One step of `step.program`. The cells end in trust, reason, fallback, floor and ceiling."""
    code, cells, memory = machine
    n, m = len(seen), len(taught)
    for i in range(n):
        cells[i] = seen[i]
    for j in range(m):
        cells[n + j], cells[n + m + j] = taught[j], correction[j]
    flags, outputs = n + 2 * m, len(cells) - 2 - 3 * m
    cells[flags], cells[flags + 1], cells[flags + 2] = trust, lost, asked
    for i in range(len(memory)):
        cells[flags + 3 + i] = memory[i]
    for line in range(len(code)):
        _execute(code[line], cells)
    for i in range(len(memory)):
        memory[i] = cells[outputs - len(memory) + i]


@kernel
def _execute(line: Array, cells: Array) -> None:
    """Unsigned places spare each read the check for a negative one."""
    op, out, size, first, second, third = line[0], line[1], line[2], line[3], line[5], line[7]
    for i in range(size):
        if op == PRODUCT:
            value = 0.0
            for k in range(line[4]):
                value += cells[first + k] * cells[second + k * size + i]
        elif op == LARGEST:
            value = cells[first]
            for k in range(line[4]):
                value = max(value, cells[first + k])
        else:
            value, other = cells[first + i * line[4]], cells[second + i * line[6]]
            if op == ADD:
                value += other
            elif op == SUB:
                value -= other
            elif op == MUL:
                value *= other
            elif op == DIV:
                value /= other
            elif op == MIN:
                value = min(value, other)
            elif op == MAX:
                value = max(value, other)
            elif op == LESS:
                value = 1.0 if value < other else 0.0
            elif op == ABS:
                value = abs(value)
            elif op == WHERE:
                value = other if value > 0 else cells[third + i * line[8]]
        cells[out + i] = value
