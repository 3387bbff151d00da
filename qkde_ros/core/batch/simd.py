"""The operations of `filter/linear.py` for compiled code, on whole vector registers: LLVM leaves them scalar.

They work on the first `size` states, rounded up to whole registers, so the arrays must have room for those.
"""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.core.datamodel.models import PrimitiveModel
from numba.extending import intrinsic, register_jitable, register_model

from qkde_ros.core.aiding.filter.states import LANES
from qkde_ros.core.kernel import Array

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_inlined: Any = register_jitable(forceinline=True, _nrt=False)


class _Lanes(types.Type):
    """LANES floats in a register."""


_LANES = _Lanes("lanes")
register_model(_Lanes)(lambda manager, kind: PrimitiveModel(manager, kind, _VECTOR))


def _indices(values: Any) -> Any:
    return ir.Constant(ir.VectorType(ir.IntType(32), len(values)), list(values))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _type_load(_: Any, row: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(row, types.intp), generate


def _type_store(_: Any, row: Any, at: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(row, types.intp, lanes), generate


def _type_spread(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, _indices([0] * LANES))

    return _LANES(types.float64), generate


def _type_add_product(_: Any, total: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(arguments[1], arguments[2], flags=["contract"])
        return builder.fadd(arguments[0], product, flags=["contract"])

    return _LANES(total, left, right), generate


def _type_sum(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, width = arguments[0], LANES
        while width := width // 2:
            halves = (_indices(range(first, first + width)) for first in (0, width))
            total = builder.fadd(*[builder.shuffle_vector(total, total, half) for half in halves])
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float64(lanes), generate


_load: Any = intrinsic(_type_load)
_store: Any = intrinsic(_type_store)
_spread: Any = intrinsic(_type_spread)
_add_product: Any = intrinsic(_type_add_product)
_sum: Any = intrinsic(_type_sum)


@_inlined
def _dot(left: Array, right: Array, size: int) -> Any:
    total = _spread(0.0)
    for at in range(0, size, LANES):
        total = _add_product(total, _load(left, at), _load(right, at))
    return _sum(total)


@_inlined
def _times_three_rows(out: Array, rows: Array, first: int, matrix: Array, size: int) -> None:
    """Three rows from `first` of out = rows @ matrix."""
    for at in range(0, size, LANES):
        x = y = z = _spread(0.0)
        for inner in range(size):
            values = _load(matrix[inner], at)
            x = _add_product(x, _spread(rows[first, inner]), values)
            y = _add_product(y, _spread(rows[first + 1, inner]), values)
            z = _add_product(z, _spread(rows[first + 2, inner]), values)
        _store(out[first], at, x)
        _store(out[first + 1], at, y)
        _store(out[first + 2], at, z)


@_inlined
def _add_rows(total: Any, weights: Any, rows: Array, at: int) -> Any:
    """total + weights @ rows, for three rows and the LANES columns from `at`."""
    total = _add_product(total, _spread(weights[0]), _load(rows[0], at))
    total = _add_product(total, _spread(weights[1]), _load(rows[1], at))
    return _add_product(total, _spread(weights[2]), _load(rows[2], at))


def put(rows: Array, first: int, values: Any) -> None:
    width = len(values) // 3
    for down in range(3):
        for index in range(width):
            rows[down, first + index] = values[down * width + index]


def three(values: Array, first: int) -> Any:
    return (values[first], values[first + 1], values[first + 2])


def sandwich(covariance: Array, error: Array, rows: Array, scratch: Array, size: int) -> None:
    count = len(rows)  # a multiple of three
    for row in range(count):
        scratch[0, row] = _dot(rows[row], error, size)
    for row in range(count):
        error[row] = scratch[0, row]
    for row in range(0, count, 3):
        _times_three_rows(scratch, rows, row, covariance, size)
    for row in range(count):
        for column in range(count, size):
            covariance[row, column] = covariance[column, row] = scratch[row, column]
        for column in range(row + 1):
            covariance[row, column] = covariance[column, row] = _dot(scratch[row], rows[column], size)


def diffuse(covariance: Array, density: Array, seconds: float, size: int) -> None:
    for row in range(size):
        covariance[row, row] += seconds * density[row]


def shrink(covariance: Array, index: int, factor: float, size: int) -> None:
    for other in range(size):
        covariance[index, other] *= factor
        covariance[other, index] *= factor


def project(covariance: Array, error: Array, jacobian: Array, cross: Array, size: int) -> Any:
    _times_three_rows(cross, jacobian, 0, covariance, size)
    x, y, z = jacobian[0], jacobian[1], jacobian[2]
    xx, xy, xz = _dot(cross[0], x, size), _dot(cross[0], y, size), _dot(cross[0], z, size)
    yy, yz, zz = _dot(cross[1], y, size), _dot(cross[1], z, size), _dot(cross[2], z, size)
    expected = (_dot(x, error, size), _dot(y, error, size), _dot(z, error, size))
    return expected, (xx, xy, xz, xy, yy, yz, xz, yz, zz)


def whiten(cross: Array, root: Any, whitened: Any, gain: Array, shift: Array, size: int) -> None:
    for at in range(0, size, LANES):
        _store(gain[0], at, _add_rows(_spread(0.0), root[0:3], cross, at))
        _store(gain[1], at, _add_rows(_spread(0.0), root[3:6], cross, at))
        _store(gain[2], at, _add_rows(_spread(0.0), root[6:9], cross, at))
        _store(shift, at, _add_rows(_spread(0.0), whitened, gain, at))


def absorb(covariance: Array, error: Array, gain: Array, whitened: Any, sign: float, size: int) -> None:
    signed = (sign * whitened[0], sign * whitened[1], sign * whitened[2])
    for at in range(0, size, LANES):
        _store(error, at, _add_rows(_load(error, at), signed, gain, at))
        x, y, z = _load(gain[0], at), _load(gain[1], at), _load(gain[2], at)
        for row in range(size):
            total = _add_product(_load(covariance[row], at), _spread(-sign * gain[0, row]), x)
            total = _add_product(total, _spread(-sign * gain[1, row]), y)
            _store(covariance[row], at, _add_product(total, _spread(-sign * gain[2, row]), z))


def carry(state: Array, error: Array, shift: Array, correction: Array, bounds: Array, size: int) -> None:
    for row in range(size):
        correction[row], error[row] = error[row] + shift[row], -shift[row]
        state[row] = min(max(state[row] + correction[row], bounds[0, row]), bounds[1, row])
