"""LANES unsigned 16-bit numbers as one value in a kernel, held in the processor's vector registers.

A loop over the lanes says the same, but is too short to pay for the checks that the compiler puts before it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic, models, register_model

from fairrec_spark.core.native.compiled import Array

LANES = 64
CACHE_LINE = 64  # bytes

_intrinsic: Any = intrinsic  # Callers leave out the first parameter, which a type checker cannot know.
_REGISTERS = ir.VectorType(ir.IntType(16), LANES)


def zero_rows(count: int, dtype: Any) -> Array:
    """Make rows of LANES zeros. Each begins a cache line, so that reading it touches as few lines as it can."""
    size = count * LANES * np.dtype(dtype).itemsize
    memory = np.zeros(size + CACHE_LINE, np.uint8)
    first = -memory.ctypes.data % CACHE_LINE
    return memory[first : first + size].view(dtype).reshape(count, LANES)


class _VectorType(types.Type):
    pass


_VECTOR = _VectorType("fairrec_vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _REGISTERS)


def _address(context: Any, builder: Any, kind: Any, row: Any) -> Any:
    assert kind.ndim == 1 and kind.layout == "C"
    stored = ir.VectorType(context.get_data_type(kind.dtype), LANES)
    return builder.bitcast(context.make_array(kind)(context, builder, row).data, stored.as_pointer())


@_intrinsic
def load(_: Any, row: Any) -> Any:
    """Read a row of LANES numbers of 8 or 16 bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = builder.load(_address(context, builder, row, arguments[0]), align=1)
        return values if row.dtype == types.uint16 else builder.zext(values, _REGISTERS)

    assert row.dtype in (types.uint8, types.uint16)
    return _VECTOR(row), generate


@_intrinsic
def store(_: Any, row: Any, vector: Any) -> Any:
    """Write a row of LANES numbers of 16 bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[1], _address(context, builder, row, arguments[0]), align=1)
        return context.get_dummy_value()

    assert row.dtype == types.uint16
    return types.void(row, _VECTOR), generate


def _of_two(result: Any, build: Callable[[Any, Any, Any], Any]) -> Any:
    """Make a function of two vectors from `build(builder, a, b)`, which gives its instructions."""

    def typed(_: Any, a: Any, b: Any) -> Any:
        return result(_VECTOR, _VECTOR), lambda context, builder, signature, arguments: build(builder, *arguments)

    return _intrinsic(typed)


def _any_above(builder: Any, a: Any, b: Any) -> Any:
    bits = builder.bitcast(builder.icmp_unsigned(">", a, b), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


add = _of_two(_VECTOR, lambda builder, a, b: builder.add(a, b))
subtract = _of_two(_VECTOR, lambda builder, a, b: builder.sub(a, b))
maximum = _of_two(_VECTOR, lambda builder, a, b: builder.select(builder.icmp_unsigned(">", a, b), a, b))
minimum = _of_two(_VECTOR, lambda builder, a, b: builder.select(builder.icmp_unsigned("<", a, b), a, b))
any_above = _of_two(types.boolean, _any_above)
