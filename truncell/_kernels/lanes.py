"""A numba type that holds eight doubles, one for each of eight independent problems.

A coordinate update is a chain of dependent operations, which no compiler can vectorise. Eight
chains side by side can be. The type maps to an LLVM vector, so it compiles on any processor.
Arrays are read as flat sequences of such vectors: they must be C-contiguous, of float64.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from truncell._kernels.cache import enable_cache
from truncell._types import Array

WIDTH = 8  # Eight doubles fill a cache line, and the widest vector registers.
Lanes = Any

intrinsic: Callable[..., Any] = extending.intrinsic
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_OPTIONS["_nrt"] = False  # Kernels allocate nothing, and numba's runtime is slow to start.
# Only a kernel may call such a helper. An entry for Python would take longer to compile than it.
HELPER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
inlined: Callable[..., Any] = njit(**HELPER_OPTIONS, forceinline=True)

_REALS = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_EXPONENT_OFFSET = 2.0**52 + 1023  # A whole number plus this has its biased value in the low bits.


def kernel(function: Callable[..., Any]) -> Any:
    """Compile ``function`` on first use, and cache it on disk.

    Its helpers and constants must come from its own file or this folder: see `cache`.
    """
    dispatcher = njit(**_OPTIONS)(function)
    enable_cache(dispatcher)
    return dispatcher


def empty_lanes(*shape: int) -> Array:
    """Allocate shape (*shape, 8) with each vector in one cache line. NumPy's straddle two."""
    size = math.prod(shape) * WIDTH
    buffer = np.empty(size + WIDTH)
    first = -buffer.ctypes.data % (WIDTH * buffer.itemsize) // buffer.itemsize
    return buffer[first : first + size].reshape(*shape, WIDTH)


def as_lanes(array: Array) -> Array:
    """Return a copy of ``array`` (..., 8), aligned as `empty_lanes` is."""
    copy = empty_lanes(*array.shape[:-1])
    copy[...] = array
    return copy


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _REALS)


def _integer_vector(value: int) -> Any:
    """Return the LLVM constant that has ``value`` in every lane."""
    return ir.Constant(_INTEGERS, [value] * WIDTH)


def _vectors(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """Return LLVM ``values`` of numba types ``kinds`` as vectors, broadcasting the scalars."""
    vectors = []
    for kind, value in zip(kinds, values, strict=True):
        if kind != _lanes:
            scalar = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_REALS(ir.Undefined), scalar, ir.IntType(32)(0))
            zeros = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), [0] * WIDTH)
            value = builder.shuffle_vector(first, first, zeros)
        vectors.append(value)
    return vectors


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Turn ``emit(builder, *vectors)`` into a numba lowering that also accepts scalars."""
    return lambda context, builder, signature, args: emit(
        builder, *_vectors(context, builder, signature.args, args)
    )


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    """Make a Python operator on lanes, or on lanes and a scalar, compile to an LLVM instruction."""
    type_callable(function)(lambda context: lambda a, b: _lanes if _lanes in (a, b) else None)
    lower = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))
    for operands in ((_lanes, _lanes), (_lanes, types.Number), (types.Number, _lanes)):
        lower_builtin(function, *operands)(lower)


for _functions, _instruction in (
    ((operator.add, operator.iadd), "fadd"),
    ((operator.sub, operator.isub), "fsub"),
    ((operator.mul, operator.imul), "fmul"),
    ((operator.truediv, operator.itruediv), "fdiv"),
):
    for _function in _functions:
        _define_operator(_function, _instruction)


def _llvm_function(name: str) -> Callable[..., Any]:
    """Return the numba lowering that calls ``llvm.<name>`` on a vector."""

    def emit(builder: Any, value: Any) -> Any:
        signature = ir.FunctionType(_REALS, [_REALS])
        name_for_type = f"llvm.{name}.v{WIDTH}f64"
        function = cgutils.get_or_insert_function(builder.module, signature, name_for_type)
        return builder.call(function, [value])

    return _lanewise(emit)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, item: Any) -> Any:
    """Return an LLVM pointer to ``array[index]``, reading the array as vectors of type ``item``."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, item.as_pointer()), [index])


def _is_contiguous_float64(array: Any) -> bool:
    """Return whether a numba type is that of a C-ordered array of doubles."""
    return array.layout == "C" and array.dtype == types.float64


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """Return a vector with ``value`` in every lane."""
    return _lanes(value), _lanewise(lambda builder, vector: vector)


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    return _lanes(value), _llvm_function("sqrt")


@intrinsic
def absolute(typing: Any, value: Any) -> Any:
    return _lanes(value), _llvm_function("fabs")


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Return ``then`` in the lanes where ``a < b``, and ``otherwise`` in the rest."""
    return _lanes(a, b, then, otherwise), _lanewise(
        lambda builder, a, b, x, y: builder.select(builder.fcmp_ordered("<", a, b), x, y)
    )


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Return the ``index``-th vector of an array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args[0], args[1], _REALS), align=8)

    return (_lanes(array, types.intp), emit) if _is_contiguous_float64(array) else None


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Set the ``index``-th vector of an array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, args[0], args[1], _REALS), align=8)

    return (types.void(array, types.intp, _lanes), emit) if _is_contiguous_float64(array) else None


@intrinsic
def lane(typing: Any, vector: Any, index: Any) -> Any:
    """Return the number in lane ``index``."""
    signature = types.float64(_lanes, types.intp)
    return signature, lambda context, builder, _, args: builder.extract_element(*args)


@intrinsic
def with_lane(typing: Any, vector: Any, value: Any, index: Any) -> Any:
    """Return ``vector`` with ``value`` in lane ``index``."""
    signature = _lanes(_lanes, types.float64, types.intp)
    return signature, lambda context, builder, _, args: builder.insert_element(*args)


@intrinsic
def uniform(typing: Any, state: Any) -> Any:
    """Draw from U(0, 1) in each lane, by Blackman and Vigna's xoshiro256+.

    ``state`` is a uint64 array of shape (4, WIDTH). NumPy's generators cannot fill a vector.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        slots = [
            _address(context, builder, state, args[0], ir.IntType(64)(row), _INTEGERS)
            for row in range(4)
        ]
        a, b, c, d = (builder.load(slot, align=8) for slot in slots)
        mantissa = builder.lshr(builder.add(a, d), _integer_vector(12))
        c, d = builder.xor(c, a), builder.xor(d, b)
        advanced = (
            builder.xor(a, d),
            builder.xor(b, c),
            builder.xor(c, builder.shl(b, _integer_vector(17))),
            builder.or_(builder.shl(d, _integer_vector(45)), builder.lshr(d, _integer_vector(19))),
        )
        for word, slot in zip(advanced, slots, strict=True):
            builder.store(word, slot, align=8)
        one_to_two = builder.bitcast(builder.or_(mantissa, _integer_vector(1023 << 52)), _REALS)
        return builder.fsub(one_to_two, ir.Constant(_REALS, [1 - 2.0**-53] * WIDTH))

    return _lanes(state), emit


@intrinsic
def binary_exponent(typing: Any, value: Any) -> Any:
    """Return ``floor(log2(value))`` for a positive number that is not subnormal."""

    def emit(builder: Any, vector: Any) -> Any:
        # The exponent field, placed in the low bits of 2**52, converts without an instruction
        # that AVX2 lacks.
        field = builder.lshr(builder.bitcast(vector, _INTEGERS), _integer_vector(52))
        shifted = builder.bitcast(builder.or_(field, _integer_vector(0x4330000000000000)), _REALS)
        return builder.fsub(shifted, ir.Constant(_REALS, [_EXPONENT_OFFSET] * WIDTH))

    return _lanes(value), _lanewise(emit)


@intrinsic
def power_of_two(typing: Any, exponent: Any) -> Any:
    """Return ``2 ** exponent`` for whole exponents from -1022 to 1023."""

    def emit(builder: Any, vector: Any) -> Any:
        shifted = builder.fadd(vector, ir.Constant(_REALS, [_EXPONENT_OFFSET] * WIDTH))
        return builder.bitcast(
            builder.shl(builder.bitcast(shifted, _INTEGERS), _integer_vector(52)), _REALS
        )

    return _lanes(exponent), _lanewise(emit)
