"""SIMD operations that Numba does not vectorise by itself. LLVM compiles them for the host CPU."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


def splat(builder: Any, value: Any) -> Any:
    vector = ir.Constant(ir.VectorType(value.type, LANES), None)
    first = builder.insert_element(vector, value, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    return builder.shuffle_vector(first, first, zeros)


def add_product(builder: Any, total: Any, a: Any, b: Any) -> None:
    bits = 32 if a.type.element == ir.FloatType() else 64
    multiply_add = cgutils.get_or_insert_function(
        builder.module,
        ir.FunctionType(a.type, [a.type] * 3),
        f"llvm.fmuladd.v{a.type.count}f{bits}",
    )
    builder.store(builder.call(multiply_add, [a, b, builder.load(total)]), total)


def _sum_of_squares(vectors_per_axis: int, gap: Callable[..., Any]) -> Callable[..., Any]:
    """Code for (table, row, query, limit, out): squared gaps summed over the query's axes.

    The sums go to `out`; the result has a bit set for each lane whose sum is within `limit`.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table, query, out = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2, 4)
        )
        row, limit, axes = arguments[1], arguments[3], query.nitems
        vectors = builder.bitcast(table.data, _VECTOR.as_pointer())
        total = cgutils.alloca_once_value(builder, ir.Constant(_VECTOR, None))
        with cgutils.for_range(builder, axes) as loop:
            axis = builder.add(builder.mul(row, axes), loop.index)
            first = builder.gep(vectors, [builder.mul(axis, axis.type(vectors_per_axis))])
            stored = [
                builder.load(builder.gep(first, [axis.type(i)]), align=4)
                for i in range(vectors_per_axis)
            ]
            coordinate = splat(builder, builder.load(builder.gep(query.data, [loop.index])))
            apart = gap(builder, coordinate, *stored)
            add_product(builder, total, apart, apart)
        sums = builder.load(total)
        builder.store(sums, builder.bitcast(out.data, _VECTOR.as_pointer()), align=4)
        within = builder.fcmp_ordered("<=", sums, splat(builder, limit))
        return builder.zext(builder.bitcast(within, ir.IntType(LANES)), ir.IntType(64))

    return generate


def _gap_to_point(builder: Any, coordinate: Any, point: Any) -> Any:
    return builder.fsub(coordinate, point)


def _gap_to_box(builder: Any, coordinate: Any, low: Any, high: Any) -> Any:
    inside = builder.select(builder.fcmp_ordered(">", coordinate, low), coordinate, low)
    inside = builder.select(builder.fcmp_ordered("<", inside, high), inside, high)
    return builder.fsub(coordinate, inside)


@intrinsic
def scan_points(_: Any, points: Any, leaf: Any, query: Any, limit: Any, out: Any) -> Any:
    """For contiguous float32 `points` [leaves, axes, LANES]."""
    signature = types.int64(points, types.int64, query, types.float32, out)
    return signature, _sum_of_squares(1, _gap_to_point)


@intrinsic
def scan_boxes(_: Any, boxes: Any, node: Any, query: Any, limit: Any, out: Any) -> Any:
    """For contiguous float32 `boxes` [nodes, axes, (low, high), LANES]."""
    signature = types.int64(boxes, types.int64, query, types.float32, out)
    return signature, _sum_of_squares(2, _gap_to_box)


@intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    """The position of the lowest set bit of a mask that is not zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.int64(types.int64), generate


@intrinsic
def weigh(_: Any, values: Any, count: Any, blocks: Any, block: Any, out: Any, start: Any) -> Any:
    """out[start : start + LANES] = values[:count] @ blocks[block], all contiguous and float64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, table, target = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2, 4)
        )
        vector = ir.VectorType(ir.DoubleType(), LANES)
        rows = builder.bitcast(table.data, vector.as_pointer())
        rows = builder.gep(rows, [builder.mul(arguments[3], arguments[1])])
        total = cgutils.alloca_once_value(builder, ir.Constant(vector, None))
        with cgutils.for_range(builder, arguments[1]) as loop:
            value = splat(builder, builder.load(builder.gep(source.data, [loop.index])))
            add_product(
                builder, total, value, builder.load(builder.gep(rows, [loop.index]), align=8)
            )
        place = builder.bitcast(builder.gep(target.data, [arguments[5]]), vector.as_pointer())
        builder.store(builder.load(total), place, align=8)

    return types.void(values, types.int64, blocks, types.int64, out, types.int64), generate
