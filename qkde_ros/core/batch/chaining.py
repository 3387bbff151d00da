"""The product of many steps in compiled code, on whole vector registers."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from qkde_ros.core.geometry.quaternion import multiply

GROUP, _RUN = 32, 8


def _product(builder: Any, left: Any, right_address: Any, onto: Any) -> Any:
    """onto + left * right, for quaternions in vectors. The signs and places are read off `multiply`."""

    def shuffled(vector: Any, order: list[int]) -> Any:
        return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), 4), order))

    right, total = builder.load(right_address, align=8), None
    for part, unit in enumerate(np.eye(4)):
        table = multiply((1.0, 2.0, 3.0, 4.0), tuple(unit))
        places, signs = [int(abs(entry)) - 1 for entry in table], np.sign(table).tolist()
        turned = builder.fmul(shuffled(left, places), ir.Constant(left.type, signs))
        term = builder.fmul(turned, shuffled(right, [part] * 4), flags=["contract"])
        total = term if total is None else builder.fadd(total, term, flags=["contract"])
    return builder.fadd(onto, total)


def _type_chain_group(_: Any, rows: Any, at: Any) -> Any:
    """`loops.chain_steps` for the GROUP steps after the attitude at rows[at].

    What limits a plain chain is that each product waits for the last. The product is associative, so the
    steps are first joined within several runs at once, and then only one product in a run has to wait.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = builder.gep(context.make_array(rows)(context, builder, arguments[0]).data, [arguments[1]])
        first = builder.bitcast(data, ir.VectorType(ir.DoubleType(), 4).as_pointer())
        places = [builder.gep(first, [ir.Constant(ir.IntType(32), row)]) for row in range(GROUP + 1)]
        for offset in range(1, _RUN):
            for row in range(1 + offset, GROUP + 1, _RUN):
                # Steps are held minus one: (1 + a)(1 + b) - 1 = a + b + ab.
                joined = builder.load(places[row - 1], align=8)
                both = builder.fadd(joined, builder.load(places[row], align=8))
                builder.store(_product(builder, joined, places[row], both), places[row], align=8)
        # Read back from memory, where spreading one number over a vector costs nothing.
        builder.fence("seq_cst", "singlethread")
        for run in range(0, GROUP, _RUN):
            attitude = builder.load(places[run], align=8)
            for place in reversed(places[run + 1 : run + _RUN + 1]):
                builder.store(_product(builder, attitude, place, attitude), place, align=8)

    return types.void(rows, types.intp), generate


chain_group: Any = intrinsic(_type_chain_group)
