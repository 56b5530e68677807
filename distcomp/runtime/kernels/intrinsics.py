"""What Numba lacks for a pass to keep up with memory.

Its own vectoriser gives up on a loop that holds a prefetch or calls the C library, so here are
explicit vector operations, and an exponential and a logarithm in plain arithmetic.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_jitable, register_model

from distcomp.runtime.kernels import elementary

# Reassociating would undo the careful order of these sums.
EXACT = {"error_model": "numpy", "fastmath": {"contract"}, "forceinline": True}
LOG_2_HIGH, LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
ATANH_SERIES = tuple(1 / power for power in range(23, 0, -2))
# Adding this leaves an integer in the lowest bits, offset as an exponent is.
ROUNDER = 2.0**52 + 1023
# The powers between which an exponent's bits can hold the result.
UNDERFLOW, OVERFLOW = -708.0, 709.0


class LanesType(numba.types.Type):  # type: ignore[misc]
    """`LANES` doubles in one register, or in as many as the processor needs."""


LANES = 8
_LANES_TYPE, _VECTOR = LanesType("Lanes"), ir.VectorType(ir.DoubleType(), LANES)
_FAST = ("contract", "reassoc")
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _instruction(returns: Any) -> Callable[[Callable[..., Any]], Any]:
    """A Numba function from `emit(builder, *values)`. An array is passed as its first address."""

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kinds, packed = signature.args[0], cgutils.unpack_tuple(builder, arguments[0])
            values = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, numba.types.Array)
                else value
                for kind, value in zip(kinds, packed, strict=True)
            ]
            return emit(builder, *values) or context.get_dummy_value()

        def typing(context: Any, *kinds: Any) -> Any:
            return returns(numba.types.StarArgTuple.from_types(kinds)), generate

        return intrinsic(typing)

    return define


def _lanes_at(builder: Any, data: Any, index: Any) -> Any:
    vector = ir.VectorType(data.type.pointee, LANES)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


@_instruction(numba.void)
def prefetch(builder: Any, data: Any, index: Any) -> None:
    """A hint to load into the second-level cache, harmless past the array's end."""
    address, integer = (
        builder.bitcast(builder.gep(data, [index]), cgutils.voidptr_t),
        ir.IntType(32),
    )
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, integer, integer, integer])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, integer(0), integer(2), integer(1)])


@_instruction(_LANES_TYPE)
def load(builder: Any, data: Any, index: Any) -> Any:
    loaded = builder.load(_lanes_at(builder, data, index), align=1)
    return loaded if loaded.type == _VECTOR else builder.fpext(loaded, _VECTOR)


@_instruction(numba.void)
def store(builder: Any, data: Any, index: Any, lanes: Any) -> None:
    builder.store(lanes, _lanes_at(builder, data, index), align=1)


@_instruction(_LANES_TYPE)
def repeated(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


@_instruction(_LANES_TYPE)
def plus_product(builder: Any, total: Any, first: Any, second: Any) -> Any:
    return builder.fadd(total, builder.fmul(first, second, flags=_FAST), flags=_FAST)


@_instruction(numba.float64)
def summed(builder: Any, lanes: Any) -> Any:
    kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), _VECTOR])
    name = f"llvm.vector.reduce.fadd.v{LANES}f64"
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, [ir.DoubleType()(0), lanes], fastmath=_FAST)


@_instruction(numba.void)
def call(builder: Any, address: Any, *arguments: Any) -> None:
    """Call the C function at `address`, which returns nothing."""
    kind = ir.FunctionType(ir.VoidType(), [each.type for each in arguments])
    builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)


@_instruction(numba.float64)
def _as_exponent(builder: Any, number: Any) -> Any:
    integer = ir.IntType(64)
    bits = builder.shl(builder.bitcast(number, integer), integer(52))
    return builder.bitcast(bits, ir.DoubleType())


@register_jitable(**EXACT)  # type: ignore[untyped-decorator]
def _series(coefficients: tuple[float, ...], at: float) -> float:
    """Horner's rule on the odd and even powers apart, which halves the wait for each product."""
    odd, even = coefficients[0], coefficients[1]
    for k in range(2, len(coefficients) - 2, 2):
        odd, even = odd * (at * at) + coefficients[k], even * (at * at) + coefficients[k + 1]
    # The last terms are the largest, and the plain rule adds them most accurately.
    return ((odd * at + even) * at + coefficients[-2]) * at + coefficients[-1]


def _exp(power: Any) -> Callable[[float], float]:
    def implementation(power: Any) -> Any:
        twos = np.floor(power * (1 / math.log(2)) + 0.5)
        total = _series(EXP_SERIES, power - twos * LOG_2_HIGH - twos * LOG_2_LOW)
        result = 0.0 if power < UNDERFLOW else total * _as_exponent(twos + ROUNDER)
        return np.inf if power > OVERFLOW else result

    return implementation


def _log1p(share: Any) -> Callable[[float], float]:
    def implementation(share: Any) -> Any:
        # log(v) is 2 atanh((v - 1) / (v + 1)), and a large v is halved first.
        halved = 1.0 if share > math.sqrt(2) - 1 else 0.0
        ratio = (share - halved) / (share + (2.0 + halved))
        return 2.0 * ratio * _series(ATANH_SERIES, ratio * ratio) + halved * math.log(2)

    return implementation


overload(elementary.exp, jit_options=EXACT)(_exp)
overload(elementary.log1p_of_share, jit_options=EXACT)(_log1p)
