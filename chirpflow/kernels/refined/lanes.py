"""Sixteen float32 numbers as one value, with arithmetic operators.

Each operation is one LLVM vector instruction, which LLVM maps to whatever the processor has: one AVX-512
register, two of AVX2, four of NEON. So the hot loops do not depend on a vectoriser's judgement, and their
results do not depend on where an array lies in memory. Loads and stores are not checked against bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from chirpflow.kernels.compiled import inlined

Lanes = Any  # exists only in compiled code
Pair = tuple[Lanes, Lanes]  # real and imaginary parts

WIDTH = 16

_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)


def aligned(length: int) -> np.ndarray:
    """float32 zeros that start on a cache line, so that no block straddles two."""
    buffer = np.zeros(length + WIDTH, np.float32)
    return buffer[-buffer.ctypes.data // 4 % WIDTH :][:length]


class _LanesType(types.Type):
    pass


_lanes = _LanesType("lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _lanes:
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


def _operation(emit: Callable[..., Any]) -> Any:
    """The code for `emit(builder, *vectors)`. A number stands for sixteen of it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = (_spread(context, builder, *pair) for pair in zip(values, signature.args, strict=True))
        return emit(builder, *vectors)

    return generate


def _declare_operator(functions: tuple[Any, ...], instruction: str) -> None:
    generate = _operation(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))
    for function in functions:
        type_callable(function)(lambda _: lambda a, b: _lanes if _lanes in (a, b) else None)
        for pair in ((_lanes, _lanes), (_lanes, types.Number), (types.Number, _lanes)):
            lower_builtin(function, *pair)(generate)


_declare_operator((operator.add, operator.iadd), "fadd")
_declare_operator((operator.sub, operator.isub), "fsub")
_declare_operator((operator.mul, operator.imul), "fmul")


def _call(builder: Any, name: str, result: Any, *values: Any, fastmath: tuple[str, ...] = ()) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = builder.module.declare_intrinsic(f"llvm.{name}.v{WIDTH}f32", fnty=kind)
    return builder.call(function, values, fastmath=fastmath)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _FLOATS.as_pointer())


def _is_floats(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """`array[index : index + WIDTH]`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4, typ=_FLOATS)

    return (_lanes(array, types.intp), generate) if _is_floats(array) else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index : index + WIDTH] = value`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=4)

    return (types.void(array, types.intp, _lanes), generate) if _is_floats(array) else None


@intrinsic
def ramp(_: Any) -> Any:
    """0, 1, ..., 15."""
    return _lanes(), _operation(lambda builder: _FLOATS([float(lane) for lane in range(WIDTH)]))


@intrinsic
def filled(_: Any, number: Any) -> Any:
    """`number` in every lane."""
    return _lanes(number), _operation(lambda builder, vector: vector)


@intrinsic
def if_greater(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`np.where(a > b, then, otherwise)`."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)

    return _lanes(a, b, then, otherwise), _operation(emit)


@intrinsic
def nearest(_: Any, value: Any) -> Any:
    """The nearest whole numbers."""
    return _lanes(value), _operation(lambda builder, x: _call(builder, "rint", _FLOATS, x))


@intrinsic
def two_to(_: Any, whole: Any) -> Any:
    """2 ** whole, for whole numbers from -126 to 127, by writing the exponent's bits."""

    def emit(builder: Any, x: Any) -> Any:
        biased = builder.add(builder.fptosi(x, _INTEGERS), _INTEGERS([127] * WIDTH))
        return builder.bitcast(builder.shl(biased, _INTEGERS([23] * WIDTH)), _FLOATS)

    return _lanes(whole), _operation(emit)


def _reduction(name: str, flag: str, *initial: Any) -> Any:
    """The code that reduces the lanes to one float64."""

    def emit(builder: Any, x: Any) -> Any:
        single = _call(builder, f"vector.reduce.{name}", ir.FloatType(), *initial, x, fastmath=(flag,))
        return builder.fpext(single, ir.DoubleType())

    return _operation(emit)


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""
    return types.float64(value), _reduction("fadd", "reassoc", ir.FloatType()(-0.0))


@intrinsic
def largest(_: Any, value: Any) -> Any:
    """The largest of the lanes, none of which is NaN."""
    return types.float64(value), _reduction("fmax", "nnan")


@inlined
def load_pair(buffer: np.ndarray, block: int) -> Pair:
    """A block of a complex buffer, which holds sixteen real parts and then their imaginary parts."""
    return load(buffer, 2 * WIDTH * block), load(buffer, 2 * WIDTH * block + WIDTH)


@inlined
def store_pair(buffer: np.ndarray, block: int, re: Lanes, im: Lanes) -> None:
    store(buffer, 2 * WIDTH * block, re)
    store(buffer, 2 * WIDTH * block + WIDTH, im)


@inlined
def times(re: Lanes, im: Lanes, other_re: Lanes, other_im: Lanes) -> Pair:
    return re * other_re - im * other_im, re * other_im + im * other_re
