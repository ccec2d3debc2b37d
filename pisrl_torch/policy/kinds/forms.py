"""The types that the parts of the action rule share, for Numba, torch, ONNX and C."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import inlined_kernel
from pisrl_torch.core.simd import LANES, weigh
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.definition import Policy

Shapes = list[tuple[Tensor, tuple[int, ...]]]  # tensors, each with the shape that it must have
Stacks = tuple[Tensor, ...]  # each float64 [batch, ...]

FIRST_ROW, INPUTS, OUTPUTS = range(3)  # columns of `Packed.layers`


class Packed(NamedTuple):
    """Any proposer's weights in float64, so that one compiled loop serves every kind."""

    plain: Array  # a matrix that is read value by value
    blocks: Array  # [rows, LANES]: the layers' matrices, in strips of LANES outputs
    layers: Array  # [layers, (FIRST_ROW, INPUTS, OUTPUTS)]
    scratch: Array  # [2, room for any layer's inputs and outputs], ones at first


class Situation(NamedTuple):
    """One step of a batch in torch. Each is float64 [batch, ...]."""

    state: Tensor
    teacher_action: Tensor
    case_state: Tensor  # of the nearest case; meaningless with none in reach
    case_action: Tensor


class Piece(NamedTuple):
    """Text for an export, and the constants that it names.

    In ONNX, pieces pass on the float64 `state` [batch, observation], `shifted` and `output`
    [batch, action], and `gap` and `trust` [batch, 1]. `Cast` names float32 as 1, float64 as 11.
    In C, a constant `name` is a table `pisrl_name` if an array, else a macro `PISRL_NAME`.
    """

    text: str
    constants: Mapping[str, Any] = {}


class Proposer(Protocol):
    """A module that turns a state into an output [action]: the action, or its correction.

    It also has a kernel `propose`, which `table.propose` calls.
    """

    @property
    def NETWORKS(self) -> Mapping[str, type]:
        """The fields of `Policy` that it needs, each with its dataclass of tensors."""

    def shapes(self, policy: Policy, spec: Spec) -> Shapes:
        """Compiled code does not check bounds, so a file with other shapes is refused."""

    def packed(self, policy: Policy) -> Packed: ...

    def tensors(self, policy: Policy) -> Sequence[Tensor]:
        """For `in_torch`. Stacking fills them up with zeros, which must not change the output."""

    def in_torch(self, stacks: Stacks, now: Situation) -> Tensor: ...

    def in_onnx(self, policy: Policy) -> Piece: ...

    def in_c(self, policy: Policy) -> Piece:
        """The body of `pisrl_propose(observation, teacher, nearest, output)`."""


def pack(plain: Array, matrices: Sequence[Array] = ()) -> Packed:
    """`matrices` are each [inputs, outputs]."""
    layers, rows, widest = [], 0, 0
    for matrix in matrices:
        inputs, outputs = matrix.shape
        layers.append((rows, inputs, outputs))
        rows, widest = rows + inputs * -(-outputs // LANES), max(widest, inputs + outputs)
    # Torch's memory starts on a cache line, without which every vector would straddle two.
    blocks = torch.zeros(rows, LANES, dtype=torch.float64).numpy() if rows else np.empty((0, LANES))
    for (row, inputs, outputs), matrix in zip(layers, matrices, strict=True):
        for start in range(0, outputs, LANES):
            blocks[row : row + inputs, : outputs - start] = matrix[:, start : start + LANES]
            row += inputs
    table = np.array(layers, np.int64).reshape(-1, 3)
    return Packed(plain.astype(np.float64, order="C"), blocks, table, np.ones((2, widest + LANES)))


NO_WEIGHTS = pack(np.empty((0, 0)))


@inlined_kernel
def multiply(weights: Packed, layer: int, values: Array, out: Array, start: int) -> None:
    """out[start:] = values @ the layer's matrix. It writes on to the end of a strip."""
    blocks = weights.blocks[weights.layers[layer, FIRST_ROW] :]
    inputs = weights.layers[layer, INPUTS]
    for strip in range((weights.layers[layer, OUTPUTS] + LANES - 1) // LANES):
        weigh(values, inputs, blocks, strip, out, start + strip * LANES)


def stack_padded(parts: Sequence[Tensor | None]) -> Tensor:
    """Float64 [parts, ...], with zeros for a missing part and beyond the end of a smaller one."""
    shapes = [part.shape for part in parts if part is not None]
    stack = torch.zeros(len(parts), *map(max, zip(*shapes, strict=True)), dtype=torch.float64)
    for row, part in enumerate(parts):
        if part is not None:
            stack[row][tuple(slice(length) for length in part.shape)] = part
    return stack
