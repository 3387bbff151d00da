"""`linear.py` for compiled code, on whole vector registers: LLVM leaves loops this short scalar."""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from qkde_ros.core.kalman import MOVING, SIZE
from qkde_ros.core.kernel import Array


def _weighted_rows(count: int, width: int, accumulate: bool) -> Any:
    """out = (or +=) weights @ rows, for `count` consecutive rows of SIZE, over their first `width`."""
    vector = ir.VectorType(ir.DoubleType(), width)
    lanes = ir.Constant(ir.VectorType(ir.IntType(32), width), None)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def data(index: int) -> Any:
            return context.make_array(signature.args[index])(context, builder, arguments[index]).data

        def item(pointer: Any, offset: int) -> Any:
            return builder.gep(pointer, [ir.Constant(ir.IntType(32), offset)])

        out, rows = builder.bitcast(data(0), vector.as_pointer()), data(2)
        total = builder.load(out, align=8) if accumulate else ir.Constant(vector, None)
        for row in range(count):
            if isinstance(signature.args[1], types.Array):
                weight = builder.load(item(data(1), row))
            else:
                weight = builder.extract_value(arguments[1], row)
            weights = builder.insert_element(
                ir.Constant(vector, None), weight, ir.Constant(ir.IntType(32), 0)
            )
            values = builder.load(builder.bitcast(item(rows, row * SIZE), vector.as_pointer()), align=8)
            product = builder.fmul(
                builder.shuffle_vector(weights, weights, lanes), values, flags=["contract"]
            )
            total = builder.fadd(total, product, flags=["contract"])
        builder.store(total, out, align=8)

    return intrinsic(lambda _, out, weights, rows: (types.void(out, weights, rows), generate))


_times_matrix = _weighted_rows(SIZE, SIZE, False)
_times_first_columns = _weighted_rows(SIZE, MOVING, False)
_times_three_rows = _weighted_rows(3, SIZE, False)
_add_row = _weighted_rows(1, SIZE, True)


def sandwich(covariance: Array, rows: Array, scratch: Array) -> None:
    for row in range(MOVING):
        _times_matrix(scratch[row], rows[row], covariance)
    for row in range(MOVING):
        for column in range(SIZE):
            covariance[column, row] = scratch[row, column]
    for row in range(MOVING):
        _times_first_columns(scratch[row], rows[row], covariance)
    for row in range(MOVING):
        for column in range(MOVING, SIZE):
            covariance[row, column] = covariance[column, row]
        for column in range(row + 1):
            covariance[row, column] = covariance[column, row] = scratch[row, column]


def project(covariance: Array, first: int, weights: Any, out: Array) -> None:
    _times_three_rows(out, weights, covariance[first])


def absorb(covariance: Array, error: Array, column: Array, weight: float, innovation: float) -> None:
    _add_row(error, (weight * innovation,), column)
    root = weight**0.5
    for row in range(SIZE):
        column[row] *= root
    for row in range(SIZE):
        _add_row(covariance[row], (-column[row],), column)
