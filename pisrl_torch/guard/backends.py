"""Translates the program of `step.py` for Numba, torch, ONNX and C."""

import re
import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import compile_cached
from pisrl_torch.guard.graph import Op, Program, Value, join
from pisrl_torch.guard.machine import Machine, run
from pisrl_torch.guard.models import Trajectory
from pisrl_torch.guard.step import Parts, program
from pisrl_torch.policy.kinds.forms import Piece
from pisrl_torch.policy.watch import ALARM_LIMITS, NEVER, STUCK_LIMITS, Watch, unarmed


def program_of(watch: Watch) -> Program:
    return program(len(watch.jump), len(watch.span))


def to_machine(watch: Watch, with_alarms: bool = False) -> Machine:
    """At the start of an episode. `with_alarms` computes their signals even if they are unarmed."""
    parts = Parts.INTEGRATOR if watch.integral_rate.any() or watch.trim_rate.any() else Parts(0)
    for part, limits in (Parts.STUCK, STUCK_LIMITS), (Parts.ALARMS, ALARM_LIMITS):
        if with_alarms or any(getattr(watch, it).numpy().min() < NEVER / 2 for it in limits):
            parts |= part
    (code, cells, memory), tables = _assemble(len(watch.jump), len(watch.span), parts)
    cells = cells.copy()
    for name, place in tables.items():
        cells[place] = getattr(watch, name).numpy().ravel()
    return Machine(code, cells, memory.copy())


@cache
def _assemble(observations: int, actions: int, parts: Parts) -> tuple[Machine, dict[str, slice]]:
    """The machine without its tables' values, and the cells of each table."""
    step = program(observations, actions, parts)
    # The order of the cells is the one that `machine.run` expects.
    kept, outputs = join(*step.kept.values()), join(*step.outputs.values())
    inputs = *step.inputs.values(), *step.memory.values()
    values = *inputs, *step.topological_order(), kept, outputs
    starts, cells, tables, code = {}, list[float](), {}, []
    for value in dict.fromkeys(values):
        starts[value] = start = len(cells)
        cells += [value.number] * value.size
        if value.op == Op.TABLE:
            tables[value.name] = slice(start, len(cells))
        elif value.op == Op.JOIN:
            for part in value.operands:
                cells[start : start + part.size] = [part.number] * part.size
                if part.op != Op.NUMBER:
                    code.append((value.op, start, part.size, starts[part], 1, 0, 0, 0, 0))
                start += part.size
        elif value.operands:
            whole = value.op in (Op.LARGEST, Op.PRODUCT)
            pairs = [(starts[it], it.size if whole else it.size > 1) for it in value.operands]
            code.append((value.op, start, value.size, *sum(pairs, ()), *[0, 0] * (3 - len(pairs))))
    return Machine(np.array(code, np.uint64), np.array(cells), np.zeros(step.memory_size)), tables


def memory_peaks(watch: Watch, episodes: Sequence[Trajectory]) -> dict[str, Array]:
    """The greatest size of each part of the step's memory, replayed over the joined episodes."""
    played, parts = to_machine(unarmed(watch, *STUCK_LIMITS), True), program_of(watch).memory
    observation, teacher, applied, trust, _ = map(np.concatenate, zip(*episodes, strict=True))
    corrections = np.concatenate([0 * applied[:1], applied - teacher])
    peaks, ends = np.zeros_like(played.memory), np.cumsum([it.size for it in parts.values()])
    _compiled_replay(played, peaks, observation, teacher, corrections, applied, trust.astype(float))
    return dict(zip(parts, np.split(peaks, ends[:-1]), strict=True))


def _replay(played: Machine, peaks: Array, *columns: Array) -> None:
    observation, teacher, correction, applied, trust = columns
    for t in range(len(trust)):
        run(played, observation[t], teacher[t], correction[t], applied[t], trust[t], False, False)
        for i in range(len(peaks)):
            peaks[i] = max(peaks[i], abs(played.memory[i]))


_compiled_replay = compile_cached(_replay, run, Value, allocates=False)


TORCH = {
    Op.ADD: torch.add,
    Op.SUB: torch.sub,
    Op.MUL: torch.mul,
    Op.DIV: torch.div,
    Op.MIN: torch.minimum,
    Op.MAX: torch.maximum,
    Op.ABS: torch.abs,
    Op.LESS: lambda first, second: (first < second).double(),
    Op.WHERE: lambda condition, chosen, otherwise: chosen.where(condition > 0, otherwise),
    Op.LARGEST: lambda values: values.amax(1, keepdim=True),
    Op.JOIN: lambda *parts: torch.cat(parts, dim=1),
    Op.PRODUCT: lambda values, table: (values[:, :, None] * table).sum(1),
}


class TorchStep:
    """Steps a batch through one episode. The results of a row without a watch are meaningless."""

    def __init__(self, watches: Sequence[Watch | None], device: torch.device) -> None:
        some = next(watch for watch in watches if watch is not None)
        self._step, batch = program_of(some), len(watches)
        self.members = torch.tensor([[watch is not None] for watch in watches]).to(device)
        self._order = [value for value in self._step.topological_order() if value.operands]
        self._values: dict[Value, Tensor] = {}
        for value in self._step.topological_order():
            if value.op == Op.TABLE:
                tables = [getattr(watch or some, value.name) for watch in watches]
                self._values[value] = torch.stack(tables).double().to(device)
            elif not value.operands:
                filled = torch.full((batch, value.size), value.number, dtype=torch.float64)
                self._values[value] = filled.to(device)

    @property
    def shift(self) -> Tensor:
        """[batch, action]: what a network is to add to the teacher's action that it sees."""
        return self._values[self._step.memory["shift"]] * self.members

    def __call__(self, **inputs: Tensor) -> dict[str, Tensor]:
        """Each is float64 [batch, size]. An input that is left out is 0."""
        step, values = self._step, self._values
        values.update({step.inputs[name]: tensor for name, tensor in inputs.items()})
        for value in self._order:
            values[value] = TORCH[value.op](*(values[it] for it in value.operands))  # type: ignore[operator]
        outputs = {name: values[value] for name, value in step.outputs.items()}
        values.update({step.memory[name]: values[value] for name, value in step.kept.items()})
        return outputs


ONNX = {
    Op.ADD: "{out} = Add ({0}, {1})",
    Op.SUB: "{out} = Sub ({0}, {1})",
    Op.MUL: "{out} = Mul ({0}, {1})",
    Op.DIV: "{out} = Div ({0}, {1})",
    Op.MIN: "{out} = Min ({0}, {1})",
    Op.MAX: "{out} = Max ({0}, {1})",
    Op.ABS: "{out} = Abs ({0})",
    Op.LESS: "{out}_is = Less ({0}, {1}) {out} = Cast <to = 11> ({out}_is)",
    Op.WHERE: "{out}_is = Greater ({0}, zero) {out} = Where ({out}_is, {1}, {2})",
    Op.LARGEST: "{out} = ReduceMax <axes = [1]> ({0})",
    Op.JOIN: "{out} = Concat <axis = 1> ({all})",
    Op.PRODUCT: "{out} = MatMul ({0}, {1})",
    Op.NUMBER: "{out} = Expand ({out}_number, column)",
}


def to_onnx(watch: Watch, inputs: Mapping[str, str]) -> Piece:
    """From `inputs` and `guard_memory` to `guard_kept`, and `guard_` with each output's name."""
    step = program_of(watch)
    names = {value: inputs[name] for name, value in step.inputs.items()}
    names |= {value: f"guard_old_{name}" for name, value in step.memory.items()}
    constants: dict[str, Any] = {"guard_sizes": [value.size for value in step.memory.values()]}
    parts = ", ".join(names[value] for value in step.memory.values())
    lines = [f"{parts} = Split <axis = 1> (guard_memory, guard_sizes)"]
    for number, value in enumerate(step.topological_order()):
        if value.op == Op.INPUT:
            continue
        names[value] = out = f"guard_{value.name or number}"
        if value.op == Op.TABLE:
            constants[out] = np.atleast_2d(getattr(watch, value.name).double().numpy())
            continue
        if value.op == Op.NUMBER:
            constants[f"{out}_number"] = value.number
        operands = [names[it] for it in value.operands]
        lines.append(ONNX[value.op].format(*operands, out=out, all=", ".join(operands)))
    lines += [f"guard_{name} = Identity ({names[it]})" for name, it in step.outputs.items()]
    kept = ", ".join(names[value] for value in step.kept.values())
    return Piece("\n".join([*lines, f"guard_kept = Concat <axis = 1> ({kept})"]), constants)


C = {
    Op.ADD: "({0} + {1})",
    Op.SUB: "({0} - {1})",
    Op.MUL: "({0} * {1})",
    Op.DIV: "({0} / {1})",
    Op.MIN: "pisrl_min({0}, {1})",
    Op.MAX: "pisrl_max({0}, {1})",
    Op.ABS: "PISRL_ABS({0})",
    Op.LESS: "(pisrl_real)({0} < {1})",
    Op.WHERE: "({0} > 0 ? {1} : {2})",
}


def c_members(watch: Watch) -> str:
    """The members of a struct."""
    members = program_of(watch).memory.items()
    return "\n".join(f"    pisrl_real {name}[{value.size}];" for name, value in members)


def to_c(watch: Watch) -> Piece:
    """A function's body. It is given `memory`, the inputs, and each output as `out_name`."""
    step = program_of(watch)
    order, constants, lines, declared = step.topological_order(), {}, list[str](), []
    arrays = {value: name for name, value in step.inputs.items()}
    arrays |= {value: f"memory->{name}" for name, value in step.memory.items()}
    uses = Counter(operand for value in order for operand in value.operands)
    named = {value: f"out_{name}" for name, value in step.outputs.items()}
    named |= {value: f"new_{name}" for name, value in step.kept.items()}

    def element(value: Value, index: str = "i") -> str:
        if value.op == Op.NUMBER:
            whole = value.number.is_integer() and abs(value.number) < 1000
            return str(int(value.number)) if whole else f"(pisrl_real){value.number!r}"
        if value in arrays:
            cast = "" if value.operands or value in step.memory.values() else "(pisrl_real)"
            return f"{cast}{arrays[value]}[{index if value.size > 1 else 0}]"
        return C[value.op].format(*(element(it, index) for it in value.operands))

    def loop(size: int, statement: str) -> None:
        once = re.sub(r"\bi\b", "0", statement)
        lines.append(f"for (int i = 0; i < {size}; i++) {statement};" if size > 1 else f"{once};")

    for value in order:
        if value.op == Op.TABLE:
            constants[f"guard_{value.name}"] = getattr(watch, value.name).numpy().ravel()
            arrays[value] = f"pisrl_guard_{value.name}"
        if not value.operands or (value.op in C and uses[value] < 2 and value not in named):
            continue
        name, first = named.get(value, f"v{len(arrays)}"), value.operands[0]
        if value not in step.outputs.values():
            declared.append(f"{name}[{value.size}]" + " = {0}" * (value.op == Op.PRODUCT))
        if value.op == Op.JOIN:
            starts = np.cumsum([0, *(part.size for part in value.operands)])
            for start, part in zip(starts, value.operands, strict=False):
                loop(part.size, f"{name}[{start} + i] = {element(part)}")
        elif value.op == Op.LARGEST:
            lines.append(f"{name}[0] = {element(first, '0')};")
            loop(first.size, f"{name}[0] = pisrl_max({name}[0], {element(first)})")
        elif value.op == Op.PRODUCT:
            term = f"{element(first, 'k')} * {element(value.operands[1], f'k * {value.size} + i')}"
            loop(value.size, f"for (int k = 0; k < {first.size}; k++) {name}[i] += {term}")
        else:
            loop(value.size, f"{name}[i] = {element(value)}")
        arrays[value] = name
    for name, value in step.kept.items():
        loop(value.size, f"memory->{name}[i] = {element(value)}")
    lines[:0] = textwrap.wrap(f"pisrl_real {', '.join(declared)};", 92, subsequent_indent="    ")
    return Piece("\n".join(f"    {line}" for line in lines), constants)
