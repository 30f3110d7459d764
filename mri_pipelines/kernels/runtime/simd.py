"""Short vectors for kernels: 256 bits, which is four float64 or eight float32.

They let a kernel keep sums in registers where LLVM's vectoriser would not. They are LLVM's own vector types,
so they are correct on every CPU: without AVX, or on ARM, each becomes two narrower registers.
Vectors take ``+ - * /``. The functions here can be called from kernels only.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 4
SINGLE_LANES = 8
Vector = Any  # for annotations

_INT32 = ir.IntType(32)


def padded(length: int, multiple: int = LANES) -> int:
    """Round a length up to whole vectors. Called from Python, to size a kernel's arrays."""
    return -(-length // multiple) * multiple


class VectorType(types.Type):
    """Numba's type for a vector of ``dtype``."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = 256 // dtype.bitwidth
        super().__init__(f"Vector({dtype})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        item = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(item, vector.lanes))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Return a pointer to the vector at ``array[index]``, the call's first two arguments."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    if isinstance(index_type, types.BaseTuple):
        given = zip(cgutils.unpack_tuple(builder, arguments[1]), index_type, strict=True)
    else:
        given = zip([arguments[1]], [index_type], strict=True)
    index = [context.cast(builder, value, kind, types.intp) for value, kind in given]
    vector = VectorType(array_type.dtype)
    if numba.config.BOUNDSCHECK:
        last = [*index[:-1], builder.add(index[-1], index[-1].type(vector.lanes - 1))]
        for end in (index, last):
            cgutils.get_item_pointer(context, builder, array_type, array, end, boundscheck=True)
    first = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(first, context.get_value_type(vector).as_pointer())


def _is_indexed(array: Any, index: Any) -> bool:
    return array.layout == "C" and array.ndim == (len(index) if isinstance(index, types.BaseTuple) else 1)


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """``load(array, i)`` or ``load(array, (row, i))``: the vector that starts there in a C-ordered array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return (VectorType(array.dtype)(array, index), generate) if _is_indexed(array, index) else None


@intrinsic
def store(typing_context: Any, array: Any, index: Any, vector: Any) -> Any:
    """``store(array, index, vector)``: write where `load` would read."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    fits = _is_indexed(array, index) and vector == VectorType(array.dtype)
    return (types.none(array, index, vector), generate) if fits else None


@intrinsic
def splat(typing_context: Any, value: Any) -> Any:
    """``splat(x)``: a vector with the float ``x`` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        first = builder.insert_element(vector(ir.Undefined), arguments[0], _INT32(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INT32, vector.count)(None))

    return (VectorType(value)(value), generate) if isinstance(value, types.Float) else None


@intrinsic
def lane(typing_context: Any, vector: Any, index: Any) -> Any:
    """``lane(vector, i)``: one lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return vector.dtype(vector, index), generate


@intrinsic
def total(typing_context: Any, vector: Any) -> Any:
    """``total(vector)``: the sum of the lanes, by halves, in the same order on every CPU."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = arguments[0]
        while (half := value.type.count // 2) > 0:
            low, high = (
                builder.shuffle_vector(value, value, ir.VectorType(_INT32, half)(list(range(at, at + half))))
                for at in (0, half)
            )
            value = builder.fadd(low, high)
        return builder.extract_element(value, _INT32(0))

    return vector.dtype(vector), generate


def _lanewise(build: Callable[..., Any], *vectors: Any) -> Any:
    """Type an operation on vectors of one kind, whose code ``build(builder, *values)`` makes."""
    if not isinstance(vectors[0], VectorType) or len(set(vectors)) > 1:
        return None
    return vectors[0](*vectors), lambda context, builder, signature, arguments: build(builder, *arguments)


def _llvm_function(name: str) -> Callable[..., Any]:
    def call(builder: Any, *values: Any) -> Any:
        vector = values[0].type
        full_name = f"llvm.{name}.v{vector.count}f{256 // vector.count}"
        kind = ir.FunctionType(vector, [vector] * len(values))
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), values)

    return call


@intrinsic
def multiply_add(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """``multiply_add(a, b, c)``: a·b + c, fused where the CPU can."""
    return _lanewise(_llvm_function("fmuladd"), a, b, c)


@intrinsic
def absolute(typing_context: Any, a: Any) -> Any:
    """``absolute(a)``: each lane's absolute value."""
    return _lanewise(_llvm_function("fabs"), a)


@intrinsic
def where_greater(typing_context: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``where_greater(a, b, then, otherwise)``, lane by lane; ``(a, b, a, b)`` is the maximum."""

    def select(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)

    return _lanewise(select, a, b, then, otherwise)


def _define_operator(instruction: str, *operators: Any) -> None:
    def result_type(typing_context: Any) -> Any:
        return lambda a, b: a if isinstance(a, VectorType) and a == b else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments)

    for symbol in operators:
        type_callable(symbol)(result_type)
        lower_builtin(symbol, VectorType, VectorType)(generate)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)
