"""A user's decay kernel f(γ, d): as arithmetic that is read without running it, or as a function."""

from __future__ import annotations

import ast
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from ..._errors import EstimationError, OptionError, WeightsError
from ..._messages import Message, Name, PythonOnly, Setting, Verbatim
from ...linalg.families import KERNEL_STEP
from ...linalg.sparse.types import Array

# A kernel as arithmetic in ``gamma`` and ``d``: read from text without running it, or found by tracing a function.


_NUMPY = "exp exp2 expm1 log log2 log10 log1p sqrt square absolute power minimum maximum tanh cosh sinh sin cos arctan"
FUNCTIONS: dict[str, Any] = {name: getattr(np, name) for name in _NUMPY.split()}
FUNCTIONS |= {name: getattr(special, name) for name in ("erf", "erfc", "expit", "kv")}
FUNCTIONS |= {"abs": np.abs, "where": np.where, "clip": np.clip}
_OPERATORS: dict[type, tuple[Any, str]] = {
    ast.Add: (np.add, "+"),
    ast.Sub: (np.subtract, "-"),
    ast.Mult: (np.multiply, "*"),
    ast.Div: (np.divide, "/"),
    ast.Pow: (np.power, "**"),
    ast.Lt: (np.less, "<"),
    ast.LtE: (np.less_equal, "<="),
    ast.Gt: (np.greater, ">"),
    ast.GtE: (np.greater_equal, ">="),
}
# Text may come from a saved fit, and a long one would exhaust the parser's stack.
_LONGEST = 2_000


def _value(node: ast.expr, names: dict[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.float64(number)
        case ast.Name(id=name) if name in names:
            return names[name]
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_value(operand, names)
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
            operator, _ = _OPERATORS[type(op)]
            return operator(_value(left, names), _value(right, names)).astype(float, copy=False)
        case ast.Call(ast.Name(id=name), arguments, []) if name in FUNCTIONS:
            # One argument more would be where numpy writes its result.
            if len(arguments) == getattr(FUNCTIONS[name], "nin", 3):
                return FUNCTIONS[name](*(_value(argument, names) for argument in arguments))
    raise ValueError(ast.unparse(node))


@lru_cache(maxsize=8)
def _parsed(text: str) -> ast.expr:
    return ast.parse(text, mode="eval").body


def evaluated(text: str, gamma: float, distances: Any) -> Any:
    return _value(_parsed(text), {"gamma": np.float64(gamma), "d": distances})


def checked_formula(text: str) -> str:
    """In one spelling, without spaces."""
    try:
        if len(text) > _LONGEST:
            raise ValueError("its length")
        tree = ast.parse(text.strip().replace("^", "**"), mode="eval")
        if not {"gamma", "d"} <= {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}:
            raise ValueError("no gamma or no d")
        spelling = ast.unparse(tree).replace(" ", "")
        with np.errstate(all="ignore"):
            evaluated(spelling, 1.0, np.ones(1))
    except (SyntaxError, ValueError, OverflowError, RecursionError) as error:
        raise OptionError(
            PythonOnly("kernel", instead=Name("decay_kernel")),
            f" must be 'exp', 'power', a function f(gamma, d), or arithmetic in gamma and d such as "
            f"'1 / (1 + gamma * d)', not {text!r:.80} ({error}). It may use {', '.join(FUNCTIONS)}.",
        ) from None
    return spelling


class _Symbol(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands in for a number, and writes down what is done to it."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __bool__(self) -> bool:
        raise TypeError("A branch cannot be written as arithmetic.")

    def __array_ufunc__(self, function: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return self.__array_function__(function, (), inputs, options) if method == "__call__" else NotImplemented

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if options or not all(isinstance(operand, _Symbol | Real) for operand in inputs):
            return NotImplemented
        parts = [operand.text if isinstance(operand, _Symbol) else f"({float(operand)!r})" for operand in inputs]
        if function is np.negative:
            return _Symbol(f"(-{parts[0]})")
        for operator, sign in _OPERATORS.values():
            if function is operator:
                return _Symbol(f"({sign.join(parts)})")
        name = next((name for name, known in FUNCTIONS.items() if known is function), None)
        return NotImplemented if name is None else _Symbol(f"{name}({','.join(parts)})")


def traced_formula(function: Callable[..., Any]) -> str | None:
    """What ``function`` computes, if it is all such arithmetic."""
    try:
        return checked_formula(function(_Symbol("gamma"), _Symbol("d")).text)
    except Exception:  # The user's function can raise anything when it meets a symbol.
        return None


# A user's decay kernel f(γ, d), and what a file can hold of it.


OPAQUE = "function"
"""The name of a kernel that is not arithmetic."""

NEEDS_FUNCTION = Message(
    "This needs the kernel at other decays, and a saved fit holds no Python code. Pass the same function when you "
    "load the fit: ",
    Verbatim("spdyn.load(path, kernel=f)"),
    ".",
)


@dataclass(frozen=True)
class OwnKernel:
    """Arithmetic as its ``name``, or else a ``function``, or else a ``table`` of one at the decay ``at``.

    The table's rows are distances, the kernel there, and the slope of its logarithm in γ. ``bounds`` are those of the
    search for γ.
    """

    name: str
    bounds: tuple[float, float] | None = None
    function: Callable[..., Any] | None = None
    table: Array | None = None
    at: float = 0.0

    @classmethod
    def of(cls, kernel: Any, bounds: Any) -> OwnKernel:
        if bounds is not None:
            ends = np.asarray(bounds)
            if ends.shape != (2,) or ends.dtype.kind not in "if" or not 0 < ends[0] < ends[1] < np.inf:
                raise OptionError(f"bounds must be the lowest and highest gamma to try, above zero, not {bounds!r}.")
            bounds = float(ends[0]), float(ends[1])
        if not callable(kernel):
            return cls(checked_formula(str(kernel)), bounds)
        text = traced_formula(kernel)
        return cls(OPAQUE, bounds, kernel) if text is None else cls(text, bounds)

    @property
    def is_whole(self) -> bool:
        return self.name != OPAQUE or self.function is not None

    def __call__(self, gamma: float, distances: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.asarray(self._unchecked(float(gamma), distances), dtype=float)
        if values.shape != distances.shape:
            raise WeightsError("The kernel f(gamma, d) must return one weight for each distance in d.")
        if not (values.min(initial=0) >= 0 and values.max(initial=0) < np.inf):
            bad = ~(np.isfinite(values) & (values >= 0))
            raise WeightsError(
                f"The kernel gives {values[bad][0]:g} at gamma={gamma:g} and d={distances[bad][0]:g}, and a weight "
                "must be a finite number of zero or more. Change it, or keep gamma away from there with ",
                PythonOnly("bounds=", instead=Setting("decay_bounds")),
                ".",
            )
        return values

    def _unchecked(self, gamma: float, distances: Array) -> Any:
        if self.name != OPAQUE:
            return evaluated(self.name, gamma, distances)
        if self.function is not None:
            return _called(self.function, gamma, distances)
        # Standard errors take differences around the estimate, for which the slope is enough.
        if self.table is None or abs(gamma - self.at) > 0.25 * self.at:
            raise EstimationError(NEEDS_FUNCTION)
        values, slopes = (np.interp(distances, self.table[0], row) for row in self.table[1:])
        return values * np.exp(slopes * (gamma - self.at))

    def stored(self, gamma: float, distances: Array) -> OwnKernel:
        """Without code: a function becomes its table at ``gamma`` on these ``distances``."""
        if self.function is None:
            return self
        distinct = np.unique(distances)
        below, middle, above = (self(gamma * (1 + step), distinct) for step in (-KERNEL_STEP, 0, KERNEL_STEP))
        with np.errstate(all="ignore"):
            slopes = np.nan_to_num(np.log(above / below) / (2 * KERNEL_STEP * gamma), posinf=0, neginf=0)
        return replace(self, function=None, table=np.array([distinct, middle, slopes]), at=gamma)

    def restored(self, function: Callable[..., Any]) -> OwnKernel:
        """With its ``function`` again, which must give what the table holds."""
        if self.table is None:
            return self
        whole = replace(self, function=function, table=None)
        again = whole.stored(self.at, self.table[0]).table
        assert again is not None
        same_slopes = np.allclose(again[2] * self.at, self.table[2] * self.at, atol=1e-6)
        if not (same_slopes and np.allclose(again[1], self.table[1], rtol=1e-9, atol=0)):
            raise OptionError(
                Verbatim("kernel="), " gives other weights than those of the saved fit. Pass the function that it used."
            )
        return whole


def _called(function: Callable[..., Any], gamma: float, distances: Array) -> Any:
    try:
        try:
            return function(gamma, distances.copy())
        except (TypeError, ValueError):
            # It was written for one distance at a time, with `if` or the math module.
            return [function(gamma, distance) for distance in distances.tolist()]
    except Exception as error:
        raise WeightsError(f"The kernel f(gamma, d) failed at gamma={gamma:g}: {error!r}") from error
