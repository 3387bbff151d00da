"""All of numba: compiles the kernels as they are, and caches the result on disk.

A state object becomes a C struct in a byte buffer, whose fields compiled code reads by the same names.
"""

import dataclasses
import hashlib
import inspect
import struct
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import cgutils, event, types
from numba.core.datamodel.models import RecordModel
from numba.extending import intrinsic, overload, register_jitable, register_model

from qkde_ros.core.aiding.aids import AIDS
from qkde_ros.core.aiding.filter import linear
from qkde_ros.core.batch import chaining, loops, simd
from qkde_ros.core.batch.cache import digest
from qkde_ros.core.batch.inputs import flat_input
from qkde_ros.core.integration.interpolation import History
from qkde_ros.core.kernel import KERNELS, Array, copy_state
from qkde_ros.core.run import new_pipeline
from qkde_ros.core.settings import Settings

# Fused multiply-adds only: the other fast-math flags would remove the tests for NaN. Kernels allocate
# nothing, so they need no reference counts.
_OPTIONS: Any = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_CACHE_LINE = 64


class _Struct(types.Record):
    """A record whose fields may be tuples, for which NumPy has no dtype."""

    @property
    def dtype(self) -> Any:
        return np.dtype((np.void, self.size))

    @property
    def mangling_args(self) -> Any:
        return "Struct", (hashlib.sha256(self.name.encode()).hexdigest()[:12],)


register_model(_Struct)(RecordModel)


def _alignment(size: int) -> int:
    """Matrices, and the structs that hold them, start on a cache line, which vector loads then keep to."""
    return _CACHE_LINE if size > 2 * _CACHE_LINE else 8


_struct_layouts: dict[type, tuple[Any, int]] = {}


def _layout(state: Any) -> tuple[Any, int]:
    """The numba type of a state object or of one of its fields, and its size in bytes."""
    if type(state) in _struct_layouts:
        return _struct_layouts[type(state)]
    if dataclasses.is_dataclass(state):
        members: list[Any] = []
        size = 0
        for item in dataclasses.fields(state):
            kind, length = _layout(getattr(state, item.name))
            size += -size % _alignment(length)
            members.append((item.name, {"type": kind, "offset": size}))
            size += length
        return _struct_layouts.setdefault(type(state), (_Struct(members, size, aligned=True), size))
    if isinstance(state, list | np.ndarray):
        values = np.asarray(state)
        return types.NestedArray(numba.from_dtype(values.dtype), values.shape), values.nbytes
    return numba.typeof(state), len(_pack(state))


def _pack(state: Any) -> bytes:
    if isinstance(state, bool | int):
        return struct.pack("<q", state)
    if isinstance(state, float):
        return struct.pack("d", state)
    if isinstance(state, tuple):
        return struct.pack(f"{len(state)}d", *state)
    if isinstance(state, complex | list | np.ndarray):
        return np.asarray(state).tobytes()
    data = bytearray()
    for name in state.__slots__:
        part = _pack(getattr(state, name))
        data += bytes(-len(data) % _alignment(len(part))) + part
    return bytes(data)


def to_buffer(state: Any) -> Array:
    """A copy of a state object that the compiled loops can work on."""
    data = _pack(state)
    memory = np.empty(len(data) + _CACHE_LINE, np.uint8)
    buffer = memory[-memory.ctypes.data % _CACHE_LINE :][: len(data)]
    buffer[:] = np.frombuffer(data, np.uint8)
    return buffer


def from_buffer(state: Any, buffer: Array, at: int = 0) -> None:
    """Makes a state object equal to what the compiled loops have made of its copy."""
    for name, member in _layout(state)[0].fields.items():
        value, start = getattr(state, name), at + member.offset
        if dataclasses.is_dataclass(value):
            from_buffer(value, buffer, start)
        elif isinstance(value, np.ndarray):
            value[:] = np.frombuffer(buffer, value.dtype, value.size, start).reshape(value.shape)
        elif isinstance(value, list):
            value[:] = np.frombuffer(buffer, type(value[0]), len(value), start).tolist()
        elif isinstance(value, tuple):
            setattr(state, name, struct.unpack_from(f"{len(value)}d", buffer.data, start))
        elif isinstance(value, complex):
            setattr(state, name, complex(*struct.unpack_from("2d", buffer.data, start)))
        else:
            code = "d" if isinstance(value, float) else "?" if isinstance(value, bool) else "<q"
            setattr(state, name, struct.unpack_from(code, buffer.data, start)[0])


def _viewer(example: Any) -> Any:
    """A compiled function that sees a byte buffer as a state object like `example`."""
    record = _layout(example)[0]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.bitcast(data, context.get_value_type(record))

    return intrinsic(lambda _, buffer: (record(buffer), generate))


def _type_copy(_: Any, target: Any, source: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        size = context.get_constant(types.intp, target.size)
        cgutils.raw_memcpy(builder, arguments[0], arguments[1], size, 1)

    return types.void(target, source), generate


_copy_record: Any = intrinsic(_type_copy)


def _copy_state(target: Any, source: Any) -> None:
    _copy_record(target, source)


def _substitute(function: Callable[..., Any], body: Callable[..., Any]) -> None:
    overload(function, jit_options=_OPTIONS, strict=False)(lambda *arguments: body)


for _function, _inline in KERNELS.items():
    register_jitable(**_OPTIONS, forceinline=_inline)(_function)
_substitute(loops.as_index, lambda index: np.uint64(index))
_substitute(copy_state, _copy_state)
for _name, _function in inspect.getmembers(linear, inspect.isfunction):
    _substitute(_function, getattr(simd, _name))

_as_history = _viewer(History())
_as_pipeline = _viewer(new_pipeline(Settings()))


def _entry(function: Callable[..., Any]) -> Any:
    function.__qualname__ += "_" + digest()
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return numba.njit(nogil=True, error_model="numpy")(function)


@_entry
def write_steps(history: Array, t: Array, gyro: Array, integrator: int, averaged: bool, out: Array) -> bool:
    return loops.write_steps(_as_history(history), t, gyro, integrator, averaged, out)


@_entry
def chain_steps(rows: Array) -> None:
    group = 4 * chaining.GROUP
    grouped = (len(rows) - 4) // group * group
    for at in range(0, grouped, group):
        chaining.chain_group(rows, at)
    loops.chain_steps(rows[grouped:])


@_entry
def estimate_rows(pipeline: Array, inputs: Any, aids: Any, outputs: Any) -> None:
    loops.estimate_rows(_as_pipeline(pipeline), inputs, aids, outputs)


class _BeforeCompiling(event.Listener):
    """numba tells this only when a loop is not in its cache."""

    def __init__(self, callback: Callable[[], None]) -> None:
        self._callbacks = [callback]

    def on_start(self, compiling: Any) -> None:
        if self._callbacks and compiling.data["dispatcher"] in (write_steps, chain_steps, estimate_rows):
            self._callbacks.pop()()

    def on_end(self, compiling: Any) -> None:
        pass


def prepare(job: str, before_compiling: Callable[[], None] = lambda: None) -> None:
    """Loads the loops of `job`, or else compiles them, unless `before_compiling` raises."""
    with event.install_listener("numba:compile", _BeforeCompiling(before_compiling)):
        _run_on_nothing(job)


def _run_on_nothing(job: str) -> None:
    nothing, out = flat_input(None), np.empty(0)
    if job == "propagate":
        write_steps(to_buffer(History()), flat_input(np.zeros(1)), flat_input(np.zeros(3)), 0, False, out)
        chain_steps(np.zeros(4))
    else:
        status, masks, flags, evidence = (
            np.empty(0, kind) for kind in (np.uint8, np.int64, np.bool_, np.float32)
        )
        outputs = (out, out, out, status, masks, out, out, flags, evidence, out)
        estimate_rows(to_buffer(new_pipeline(Settings())), (nothing,) * 7, (nothing,) * len(AIDS), outputs)
