"""The innermost products of compiled code, on whole vector registers: LLVM leaves these scalar."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from qkde_ros.core.kalman import MOVING, SIZE
from qkde_ros.core.kernel import Array
from qkde_ros.core.quaternion import multiply

GROUP = 4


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


def put(row: Array, first: int, values: Any) -> None:
    for index in range(len(values)):
        row[first + index] = values[index]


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


def _product(builder: Any, left: Any, right: Any) -> Any:
    """The quaternion product of two vectors. Its table of signs and places is read off `multiply`."""

    def shuffled(vector: Any, order: list[int]) -> Any:
        return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), 4), order))

    total = None
    for part, unit in enumerate(np.eye(4)):
        table = multiply((1.0, 2.0, 3.0, 4.0), tuple(unit))
        places, signs = [int(abs(entry)) - 1 for entry in table], np.sign(table).tolist()
        turned = builder.fmul(shuffled(left, places), ir.Constant(left.type, signs))
        term = builder.fmul(turned, shuffled(right, [part] * 4), flags=["contract"])
        total = term if total is None else builder.fadd(total, term, flags=["contract"])
    return total


def _type_chain_group(_: Any, rows: Any, at: Any) -> Any:
    """`loops.chain_steps` for the GROUP steps after the attitude at rows[at].

    The product is associative, so the steps are first joined to one another. Only one product in the
    group then waits for the attitude, and that wait is what limits a plain chain.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(rows)(context, builder, arguments[0]).data
        first = builder.bitcast(
            builder.gep(data, [arguments[1]]), ir.VectorType(ir.DoubleType(), 4).as_pointer()
        )
        attitude, joined = builder.load(first, align=8), None
        for row in range(1, GROUP + 1):
            place = builder.gep(first, [ir.Constant(ir.IntType(32), row)])
            step = builder.load(place, align=8)
            if joined is not None:  # steps are held minus one: (1 + a)(1 + b) - 1 = a + b + ab
                step = builder.fadd(builder.fadd(joined, step), _product(builder, joined, step))
            joined = step
            builder.store(builder.fadd(attitude, _product(builder, attitude, joined)), place, align=8)

    return types.void(rows, types.intp), generate


chain_group: Any = intrinsic(_type_chain_group)
