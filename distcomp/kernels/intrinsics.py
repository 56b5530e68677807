"""What Numba lacks: a prefetch, and an exponential and a logarithm that its loops can vectorise.

Calls to the C library's would take longer than reading a row of 100 numbers from memory.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, overload

from distcomp.kernels import losses

# Reassociating would undo the careful order of these sums.
EXACT = {"error_model": "numpy", "fastmath": {"contract"}, "forceinline": True}
LOG_2_HIGH, LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
ATANH_SERIES = tuple(1 / power for power in range(21, 0, -2))
# Adding this leaves an integer in the lowest bits, offset as an exponent is.
ROUNDER = 2.0**52 + 1023


def _prefetch(context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        integer = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, integer, integer, integer])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, integer(0), integer(2), integer(1)])
        return context.get_dummy_value()

    return numba.void(array, index), generate


def _as_exponent(context: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integer = ir.IntType(64)
        bits = builder.shl(builder.bitcast(arguments[0], integer), integer(52))
        return builder.bitcast(bits, ir.DoubleType())

    return numba.float64(numba.float64), generate


# A hint, harmless past the array's end.
prefetch: Any = intrinsic(_prefetch)
as_exponent: Any = intrinsic(_as_exponent)


def _exp(power: Any) -> Callable[[float], float]:
    def implementation(power: Any) -> Any:
        twos = np.floor(power * (1 / math.log(2)) + 0.5)
        rest, total = power - twos * LOG_2_HIGH - twos * LOG_2_LOW, 0.0
        for coefficient in EXP_SERIES:
            total = total * rest + coefficient
        return 0.0 if power < -708.0 else total * as_exponent(twos + ROUNDER)

    return implementation


def _log1p(share: Any) -> Callable[[float], float]:
    def implementation(share: Any) -> Any:
        # log(v) is 2 atanh((v - 1) / (v + 1)), and a large v is halved first.
        halved = 1.0 if share > math.sqrt(2) - 1 else 0.0
        ratio, total = (share - halved) / (share + (2.0 + halved)), 0.0
        for coefficient in ATANH_SERIES:
            total = total * (ratio * ratio) + coefficient
        return 2.0 * ratio * total + halved * math.log(2)

    return implementation


overload(losses.exp_of_negative, jit_options=EXACT)(_exp)
overload(losses.log1p_of_share, jit_options=EXACT)(_log1p)
