"""Eight-lane vectors for Numba kernels: a type with arithmetic, and a few named primitives.

Only `permute` and `nearest` need AVX2. Numba's cache does not notice edits here: clear `__pycache__` after one.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
_I32 = ir.IntType(32)
_INTS = ir.VectorType(_I32, LANES)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, element: str) -> None:
        self.element = element
        super().__init__(f"{element}x{LANES}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, _FLOATS if vector.element == "float32" else _INTS)


_floats, _ints = _Vector("float32"), _Vector("int32")


def _primitive(result: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Turn emit(context, builder, argument types, *values) into a function for kernels to call."""

    def define(emit: Callable[..., Any]) -> Any:
        def typed(*kinds: Any) -> Any:
            return result(*kinds)(*kinds), lambda context, builder, call, values: emit(
                context, builder, call.args, *values
            )

        # Numba reads the number of arguments from the signature.
        by_count = (lambda _, a: typed(a), lambda _, a, b: typed(a, b), lambda _, a, b, c: typed(a, b, c))
        return intrinsic(by_count[emit.__code__.co_argcount - 4])

    return define


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _address(context: Any, builder: Any, kinds: Any, array: Any, index: Any) -> Any:
    held = context.make_array(kinds[0])(context, builder, array)
    index = context.cast(builder, index, kinds[1], types.intp)
    if context.enable_boundscheck:
        for lane in (0, LANES - 1):
            cgutils.do_boundscheck(context, builder, builder.add(index, index.type(lane)), held.nitems)
    return builder.bitcast(builder.gep(held.data, [index]), _FLOATS.as_pointer())


@_primitive(lambda array, index: _floats)
def load(context: Any, builder: Any, kinds: Any, array: Any, index: Any) -> Any:
    """array[index : index + 8] of a flat float32 array."""
    return builder.load(_address(context, builder, kinds, array, index), align=4, typ=_FLOATS)


@_primitive(lambda array, index, values: types.void)
def store(context: Any, builder: Any, kinds: Any, array: Any, index: Any, values: Any) -> Any:
    builder.store(values, _address(context, builder, kinds, array, index), align=4)
    return context.get_dummy_value()


@_primitive(lambda value: _floats if isinstance(value, types.Float) else _ints)
def splat(context: Any, builder: Any, kinds: Any, value: Any) -> Any:
    """One value in every lane. Integers keep their low 32 bits."""
    element, vector = (types.float32, _FLOATS) if isinstance(kinds[0], types.Float) else (types.int32, _INTS)
    first = builder.insert_element(vector(ir.Undefined), context.cast(builder, value, kinds[0], element), _I32(0))
    return builder.shuffle_vector(first, first, _INTS([0] * LANES))


@_primitive(lambda step: _floats)
def ramp(context: Any, builder: Any, kinds: Any, step: Any) -> Any:
    """Each lane of `step` times its lane number."""
    return builder.fmul(step, _FLOATS([float(lane) for lane in range(LANES)]))


@_primitive(lambda low, high: low)
def halves(context: Any, builder: Any, kinds: Any, low: Any, high: Any) -> Any:
    """The first four lanes of `low` and the last four of `high`."""
    return builder.shuffle_vector(low, high, _INTS([0, 1, 2, 3, 12, 13, 14, 15]))


@_primitive(lambda values, lanes: _floats)
def permute(context: Any, builder: Any, kinds: Any, values: Any, lanes: Any) -> Any:
    """values[lanes % 8]."""
    return _call(builder, "llvm.x86.avx2.permps", _FLOATS, values, lanes)


@_primitive(lambda values: _ints)
def nearest(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    return _call(builder, "llvm.x86.avx.cvt.ps2dq.256", _INTS, values)


@_primitive(lambda values: _ints)
def truncate(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    return builder.fptosi(values, _INTS)


@_primitive(lambda values: _floats)
def to_float(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    return builder.sitofp(values, _FLOATS)


@_primitive(lambda values: _floats)
def magnitude(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    return _call(builder, "llvm.fabs.v8f32", _FLOATS, values)


@_primitive(lambda left, right: _floats)
def smaller(context: Any, builder: Any, kinds: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), left, right)


@_primitive(lambda left, right: _floats)
def larger(context: Any, builder: Any, kinds: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _define_operator(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    @_primitive(lambda left, right: left)
    def apply(context: Any, builder: Any, kinds: Any, left: Any, right: Any) -> Any:
        if kinds[0] == _ints:
            return getattr(builder, instruction)(left, right)
        return getattr(builder, f"f{instruction}")(left, right, flags=["contract"])

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares this signature with the lambda's
        return (lambda left, right: apply(left, right)) if isinstance(left, _Vector) and left == right else None

    overload(symbol, jit_options={"forceinline": True})(choose)


_define_operator(operator.add, "add")
_define_operator(operator.sub, "sub")
_define_operator(operator.mul, "mul")
_define_operator(operator.truediv, "div")
