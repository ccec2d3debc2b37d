"""Small float32 matrix products for compiled code.

At these sizes a BLAS spends as long on packing as on arithmetic, and may start threads.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import kernel
from pisrl_torch.core.simd import LANES, add_product, splat

ROWS = 4  # of a tile
# The vectors in a row of a wide tile. A processor needs eight independent sums to keep its
# multipliers busy: under AVX2 a vector of LANES is two registers, and under AVX-512 it is one.
WIDE = 4 if "+avx512f" in get_host_cpu_features() else 1


@intrinsic(prefer_literal=True)
def _tile(
    _: Any, a: Any, steps: Any, b: Any, out: Any, row: Any, column: Any, depth: Any, vectors: Any
) -> Any:
    """ROWS x (`vectors` * LANES) entries of `out` = A @ b[:depth], starting at (row, column).

    A[i, k] is a.flat[i * steps[0] + k * steps[1]].
    """
    if not isinstance(vectors, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right, result = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2, 3)
        )
        across, along = cgutils.unpack_tuple(builder, arguments[1])
        first, start, count = arguments[4:7]
        vector, strips = ir.VectorType(ir.FloatType(), LANES), range(vectors.literal_value)

        def lanes(array: Any, index: Any, strip: int) -> Any:
            width = builder.extract_value(array.shape, 1)
            place = builder.gep(array.data, [builder.add(builder.mul(index, width), start)])
            return builder.gep(builder.bitcast(place, vector.as_pointer()), [start.type(strip)])

        rows = [builder.add(first, first.type(i)) for i in range(ROWS)]
        zero = ir.Constant(vector, None)
        totals = [[cgutils.alloca_once_value(builder, zero) for _ in strips] for _ in rows]
        with cgutils.for_range(builder, count) as loop:
            factors = [builder.load(lanes(right, loop.index, it), align=4) for it in strips]
            for index, sums in zip(rows, totals, strict=True):
                offset = builder.add(builder.mul(index, across), builder.mul(loop.index, along))
                value = splat(builder, builder.load(builder.gep(left.data, [offset])))
                for strip in strips:
                    add_product(builder, sums[strip], value, factors[strip])
        for index, sums in zip(rows, totals, strict=True):
            for strip in strips:
                builder.store(builder.load(sums[strip]), lanes(result, index, strip), align=4)

    pair = types.UniTuple(types.int64, 2)
    return types.void(a, pair, b, out, types.int64, types.int64, types.int64, vectors), generate


@intrinsic(prefer_literal=True)
def dot(_: Any, a: Any, row_a: Any, b: Any, row_b: Any, width: Any) -> Any:
    """a[row_a] @ b[row_b], summed in a fixed order. `width` is a constant multiple of LANES."""
    if not isinstance(width, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, blocks = ir.VectorType(ir.FloatType(), LANES), width.literal_value // LANES

        def block(operand: int, index: int) -> Any:
            array = context.make_array(signature.args[operand])
            array = array(context, builder, arguments[operand])
            start = builder.mul(arguments[operand + 1], builder.extract_value(array.shape, 1))
            row = builder.bitcast(builder.gep(array.data, [start]), vector.as_pointer())
            return builder.load(builder.gep(row, [start.type(index)]), align=4)

        total = cgutils.alloca_once_value(builder, ir.Constant(vector, None))
        for index in range(blocks):
            add_product(builder, total, block(0, index), block(2, index))
        sums = builder.load(total)
        while (half := sums.type.count // 2) >= 1:
            lanes = ir.VectorType(ir.IntType(32), half)
            low, high = (ir.Constant(lanes, list(range(i, i + half))) for i in (0, half))
            sums = builder.fadd(*(builder.shuffle_vector(sums, sums, m) for m in (low, high)))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float32(a, types.int64, b, types.int64, width), generate


@kernel
def _product(a: Array, steps: tuple[int, int], b: Array, out: Array, depth: int) -> None:
    wide_columns = out.shape[1] - out.shape[1] % (WIDE * LANES)
    for column in range(0, wide_columns, WIDE * LANES):
        for row in range(0, out.shape[0], ROWS):
            _tile(a, steps, b, out, row, column, depth, WIDE)
    for column in range(wide_columns, out.shape[1], LANES):
        for row in range(0, out.shape[0], ROWS):
            _tile(a, steps, b, out, row, column, depth, 1)


@kernel
def multiply(a: Array, b: Array, out: Array, depth: int) -> None:
    """out = a[:, :depth] @ b[:depth]. All are contiguous, and `out` is made of whole tiles."""
    _product(a, (a.shape[1], 1), b, out, depth)


@kernel
def multiply_transposed(a: Array, b: Array, out: Array) -> None:
    """out = a[:, :len(out)].T @ b"""
    _product(a, (1, a.shape[1]), b, out, len(b))


@kernel
def weigh_rows(weights: Array, b: Array, out: Array) -> None:
    """Each row of out[:ROWS, : b.shape[1]] = weights @ b, for `weights` [1, len(b)]."""
    for column in range(0, b.shape[1], LANES):
        _tile(weights, (0, 1), b, out, 0, column, len(b), 1)
