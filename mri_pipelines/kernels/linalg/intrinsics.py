"""What the solvers of small problems ask of the compiler. They can be called from kernels only."""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from mri_pipelines.kernels.runtime.simd import VectorType

_DOUBLES = VectorType(types.float64)


@intrinsic
def vector_of(typing_context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """``vector_of(a, b, c, d)``: a vector of four floats. Loading one that was just stored in parts would stall."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)(ir.Undefined)
        for place, value in enumerate(arguments):
            vector = builder.insert_element(vector, value, ir.IntType(32)(place))
        return vector

    return _DOUBLES(*[types.float64] * 4), generate


@intrinsic
def totals(typing_context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """``totals(a, b, c, d)``: the vector of each one's `simd.total`, in half the instructions."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def sums(first: Any, second: Any, *picks: list[int]) -> Any:
            places = ir.VectorType(ir.IntType(32), 4)
            return builder.fadd(*(builder.shuffle_vector(first, second, places(pick)) for pick in picks))

        ac, bd = (sums(*arguments[start::2], [0, 1, 4, 5], [2, 3, 6, 7]) for start in (0, 1))
        return sums(ac, bd, [0, 4, 2, 6], [1, 5, 3, 7])

    return _DOUBLES(*[_DOUBLES] * 4), generate


@intrinsic
def positive_lanes(typing_context: Any, vector: Any) -> Any:
    """``positive_lanes(vector)``: an integer whose bit i is set if lane i is positive."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flags = builder.fcmp_ordered(">", arguments[0], arguments[0].type(None))
        return builder.zext(builder.bitcast(flags, ir.IntType(vector.lanes)), ir.IntType(64))

    return types.int64(vector), generate


@intrinsic
def lowest_bit(typing_context: Any, bits: Any) -> Any:
    """``lowest_bit(bits)``: the place of the lowest bit that is set in an integer other than 0."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.int64(types.int64), generate


@intrinsic
def short_loop(typing_context: Any) -> Any:
    """``short_loop()``: keep the enclosing loop as it is written. It costs no instruction, and changes no result.

    LLVM would unroll the loop, and add another for the rest. For a few turns that is slower to run and to compile.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
        return context.get_dummy_value()

    return types.none(), generate
