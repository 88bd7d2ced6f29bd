"""A kernel as arithmetic in ``gamma`` and ``d``: read from text without running it, or found by tracing a function."""

from __future__ import annotations

import ast
from collections.abc import Callable
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from .._errors import OptionError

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
            return _OPERATORS[type(op)][0](_value(left, names), _value(right, names)).astype(float, copy=False)
        case ast.Call(ast.Name(id=name), arguments, []) if name in FUNCTIONS:
            # One argument more would be where numpy writes its result.
            if len(arguments) == getattr(FUNCTIONS[name], "nin", 3):
                return FUNCTIONS[name](*(_value(each, names) for each in arguments))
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
        with np.errstate(all="ignore"):
            evaluated(spelling := ast.unparse(tree).replace(" ", ""), 1.0, np.ones(1))
    except (SyntaxError, ValueError, OverflowError, RecursionError) as error:
        raise OptionError(
            f"kernel must be 'exp', 'power', a function f(gamma, d), or arithmetic in gamma and d such as "
            f"'1 / (1 + gamma * d)', not {text!r:.80} ({error}). It may use {', '.join(FUNCTIONS)}."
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
        if options or not all(isinstance(each, _Symbol | Real) for each in inputs):
            return NotImplemented
        parts = [each.text if isinstance(each, _Symbol) else f"({float(each)!r})" for each in inputs]
        if function is np.negative:
            return _Symbol(f"(-{parts[0]})")
        for operator, sign in _OPERATORS.values():
            if function is operator:
                return _Symbol(f"({sign.join(parts)})")
        name = next((name for name, each in FUNCTIONS.items() if each is function), None)
        return NotImplemented if name is None else _Symbol(f"{name}({','.join(parts)})")


def traced_formula(function: Callable[..., Any]) -> str | None:
    """What ``function`` computes, if it is all such arithmetic."""
    try:
        return checked_formula(function(_Symbol("gamma"), _Symbol("d")).text)
    except Exception:  # The user's function can raise anything when it meets a symbol.
        return None
