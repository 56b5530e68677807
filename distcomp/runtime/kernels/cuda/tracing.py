"""A `RowFunction` as CUDA C. It is run once on symbols, which write down each ufunc they meet."""

import math
from numbers import Real
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from distcomp.runtime.kernels.sums import RowFunction

SAME_NAME = "cbrt ceil cos cosh exp exp2 expm1 floor log log10 log1p log2 sin sinh sqrt tan tanh"
# Truth values are 0.0 and 1.0. As in NumPy, a maximum or a minimum keeps a NaN.
FORMULAS = {
    **{name: f"{name}({{0}})" for name in SAME_NAME.split()},
    "absolute": "fabs({0})",
    "add": "{0} + {1}",
    "arcsinh": "asinh({0})",
    "arctan": "atan({0})",
    "bitwise_and": "{0} && {1}",
    "bitwise_or": "{0} || {1}",
    "divide": "{0} / {1}",
    "equal": "{0} == {1}",
    "greater": "{0} > {1}",
    "greater_equal": "{0} >= {1}",
    "hypot": "hypot({0}, {1})",
    "invert": "!{0}",
    "less": "{0} < {1}",
    "less_equal": "{0} <= {1}",
    "logaddexp": "{0} == {1} ? {0} + log(2.0) : fmax({0}, {1}) + log1p(exp(-fabs({0} - {1})))",
    "maximum": "{0} > {1} || {0} != {0} ? {0} : {1}",
    "minimum": "{0} < {1} || {0} != {0} ? {0} : {1}",
    "multiply": "{0} * {1}",
    "negative": "-{0}",
    "not_equal": "{0} != {1}",
    "power": "{1} == 2.0 ? {0} * {0} : pow({0}, {1})",
    "sign": "{0} > 0.0 ? 1.0 : {0} < 0.0 ? -1.0 : {0}",
    "square": "{0} * {0}",
    "subtract": "{0} - {1}",
}


class Symbol(NDArrayOperatorsMixin):
    def __init__(self, name: str, lines: list[str]) -> None:
        self.name, self.lines = name, lines

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        # `out` comes from `a += b`, which may as well make a new value.
        if method != "__call__" or ufunc.__name__ not in FORMULAS or options.keys() - {"out"}:
            return NotImplemented
        return self._assigned(FORMULAS[ufunc.__name__], inputs)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        return self._assigned("{0} ? {1} : {2}", inputs) if function is np.where else NotImplemented

    def __bool__(self) -> bool:
        raise TypeError("a row's value decides a branch")

    def _assigned(self, formula: str, inputs: Any) -> "Symbol":
        name = f"v{len(self.lines)}"
        self.lines.append(f"const double {name} = {formula.format(*map(_spelt, inputs))};")
        return Symbol(name, self.lines)


def traced(name: str, row_function: RowFunction) -> str | None:
    """A device function of that name, or None if the function does more than ufuncs can."""
    lines: list[str] = []
    given = [f"parameters[{place}]" for place in range(len(row_function.parameters))]
    symbols = [
        Symbol(each, lines) for each in (*("first", "second")[: row_function.inputs], *given)
    ]
    try:
        value, slope = map(_spelt, row_function.function(*symbols)[:2])
    except (TypeError, AttributeError, ValueError):
        return None
    body = "".join(f"  {line}\n" for line in (*lines, f"value = {value};", f"slope = {slope};"))
    arguments = (
        "double first, double second, const double* parameters, double& value, double& slope"
    )
    return f"__device__ inline void {name}({arguments}) {{\n{body}}}\n"


def _spelt(value: Any) -> str:
    if isinstance(value, Symbol):
        return value.name
    if not isinstance(value, Real | np.bool_):
        raise TypeError(f"{type(value).__name__} is no number")
    number = float(value)
    if math.isfinite(number):
        return f"({number!r})"
    return f"__longlong_as_double({np.float64(number).view(np.int64)}LL)"
