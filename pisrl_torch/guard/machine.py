"""A Numba interpreter for a `Program`. As the program is data, it is compiled only once."""

from typing import NamedTuple

import numpy as np

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import kernel
from pisrl_torch.guard.graph import Op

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
    observation: Array,
    teacher_action: Array,
    correction: Array,
    proposal: Array,
    trust: float,
    lost: bool,
    asked: bool,
) -> None:
    """One step of `step.program`. The cells end in trust, reason, fallback and allowed."""
    code, cells, memory = machine
    n, m = len(observation), len(teacher_action)
    for i in range(n):
        cells[i] = observation[i]
    for j in range(m):
        cells[n + j], cells[n + m + j] = teacher_action[j], correction[j]
        cells[n + 2 * m + j] = proposal[j]
    flags, outputs = n + 3 * m, len(cells) - 2 - 2 * m
    cells[flags], cells[flags + 1], cells[flags + 2] = trust, lost, asked
    for i in range(len(memory)):
        cells[flags + 3 + i] = memory[i]
    # Unsigned indices spare Numba's check for a negative one.
    for line in range(len(code)):
        op, out, size = code[line, 0], code[line, 1], code[line, 2]
        a, by_a, b, by_b = code[line, 3], code[line, 4], code[line, 5], code[line, 6]
        if op == PRODUCT:
            cells[out : out + size] = 0.0
            for k in range(by_a):
                for i in range(size):
                    cells[out + i] += cells[a + k] * cells[b + k * size + i]
        elif op == LARGEST:
            cells[out] = cells[a]
            for k in range(by_a):
                cells[out] = max(cells[out], cells[a + k])
        elif op == WHERE:
            other, by_other = code[line, 7], code[line, 8]
            for i in range(size):
                chosen, otherwise = cells[b + i * by_b], cells[other + i * by_other]
                cells[out + i] = chosen if cells[a + i * by_a] > 0 else otherwise
        else:
            for i in range(size):
                cells[out + i] = _apply(op, cells[a + i * by_a], cells[b + i * by_b])
    for i in range(len(memory)):
        memory[i] = cells[outputs - len(memory) + i]


@kernel
def _apply(op: int, first: float, second: float) -> float:
    if op == ADD:
        return first + second
    if op == SUB:
        return first - second
    if op == MUL:
        return first * second
    if op == DIV:
        return first / second
    if op == MIN:
        return min(first, second)
    if op == MAX:
        return max(first, second)
    if op == LESS:
        return 1.0 if first < second else 0.0
    return abs(first) if op == ABS else first
