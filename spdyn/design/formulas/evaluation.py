"""Computing an expression on columns, with what it learned from the fitted rows held fixed."""

from __future__ import annotations

import ast
import builtins
import operator
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from ..._errors import DataWarning, FormulaError, SizeError, suggestion, warn
from .functions import FUNCTIONS, LISTED_FUNCTIONS, SPLINES, check_size
from .parsing import Expression

_OPERATORS: dict[type, Any] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv},
    **{ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.MatMult: operator.matmul},
    **{ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.BitXor: operator.xor},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le},
    **{ast.Gt: operator.gt, ast.GtE: operator.ge, ast.UAdd: operator.pos, ast.USub: operator.neg},
    **{ast.In: lambda values, among: np.isin(values, among), ast.NotIn: lambda values, among: ~np.isin(values, among)},
}
_LOGICAL_UFUNCS = ("logical_", "bitwise_", "invert")
_SCALINGS = ("scale", "standardize")
_NOTICEABLE_EXTRAPOLATION = 1e-3
"""Of a spline's fitted range. A value that passes its end by less is as good as on it."""


@dataclass
class Memory:
    """What one expression took from the fitted rows, by the text of the part that took it."""

    statistics: dict[str, Any] = field(default_factory=dict)
    """Such as ``x.mean()``."""
    states: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Centres, scales and knots."""


def _kind(value: Any) -> str:
    """As NumPy's kinds, with "O" for all that a product would repeat and not scale."""
    if isinstance(value, bool | str | list | tuple):
        return "b" if isinstance(value, bool) else "O"
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    return "O" if kind in ("U", "S", "T") else kind


def _counted(value: Any) -> Any:
    """True and false as one and zero."""
    return value * 1 if _kind(value) == "b" else value


def _truth(value: Any) -> Any:
    return value != 0 if _kind(value) == "f" else value


def _power(base: Any, exponent: Any) -> Any:
    if _kind(base) == _kind(exponent) == "b":
        raise FormulaError("^ between two true-or-false values has two readings. Write a != b for 'one but not both'.")
    if not (isinstance(base, int | float) and isinstance(exponent, int | float)):
        return (base * 1.0 if _kind(base) == "b" else base) ** _counted(exponent)
    # Python would work out every digit of 9**9**9.
    rough = np.float64(base) ** np.float64(exponent)
    if np.isinf(rough):
        raise SizeError(f"{base:g}**{exponent:g} is beyond 1.8e308, the largest number that a formula can hold.")
    return base**exponent if abs(rough) < 2**53 else float(rough)


def _arithmetic(operation: ast.operator, left: Any, right: Any) -> Any:
    kinds = (_kind(left), _kind(right))
    if "O" in kinds and not isinstance(operation, ast.Add):
        raise FormulaError("The formula does arithmetic on text or categories. Compare them instead: (kind == 'a').")
    if isinstance(operation, ast.Pow):
        return _power(left, right)
    if type(operation) not in _OPERATORS:
        raise FormulaError("A formula cannot shift bits. Multiply or divide by a power of two.")
    if isinstance(operation, ast.BitAnd | ast.BitOr | ast.BitXor):
        left = _truth(left)
        right = _truth(right)
    elif not (isinstance(operation, ast.Mult) and kinds == ("b", "b")):
        left = _counted(left)
        right = _counted(right)
    return _OPERATORS[type(operation)](left, right)


@dataclass
class Evaluation:
    """With ``learning``, fills ``memory``; otherwise reads it. ``probing`` lets a spline pass its ends unremarked."""

    expression: Expression
    columns: Mapping[str, pd.Series]
    rows: int
    memory: Memory
    learning: bool = False
    probing: bool = False

    def result(self) -> Any:
        return self._value(self.expression.tree)

    def _value(self, node: ast.expr) -> Any:
        if not isinstance(node, ast.Call | ast.Subscript | ast.Attribute):
            return self._computed(node)
        key = ast.unparse(node)
        if key in self.memory.statistics:
            return self.memory.statistics[key]
        value = self._computed(node)
        if node is not self.expression.tree and getattr(value, "shape", None) == (self.rows, 1):
            # Beside a column, poly(x, 1) would spread into an n × n array.
            value = np.ravel(value)
        summary = isinstance(value, np.ndarray | pd.Series) and value.shape[:1] != (self.rows,)
        if self.learning and (summary or np.isscalar(value)) and not isinstance(value, FactorValues):
            self.memory.statistics[key] = value
        return value

    def _computed(self, node: ast.expr) -> Any:
        name = self.expression.column(node)
        if name is not None:
            return self.columns[name] if name in self.columns else FUNCTIONS[name]
        match node:
            case ast.Constant():
                return node.value
            case ast.BinOp():
                return _arithmetic(node.op, self._value(node.left), self._value(node.right))
            case ast.UnaryOp(op=ast.Invert()):
                return np.logical_not(self._value(node.operand))
            case ast.UnaryOp():
                return _OPERATORS[type(node.op)](_counted(self._value(node.operand)))
            case ast.Compare():
                return self._comparison(node)
            case ast.Call():
                return self._call(node)
            case ast.Attribute():
                return getattr(self._value(node.value), node.attr)
            case ast.Subscript():
                return self._value(node.value)[self._value(node.slice)]
            case ast.List():
                return [self._value(entry) for entry in node.elts]
            case ast.Tuple():
                return tuple(self._value(entry) for entry in node.elts)
        # The rest of Python, which check_plain does not let through.
        aliased = {alias: self.columns[name] for alias, name in self.expression.aliases.items() if name in self.columns}
        return eval(compile(ast.Expression(node), "<formula>", "eval"), {**FUNCTIONS, **self.columns, **aliased})

    def _comparison(self, node: ast.Compare) -> Any:
        """A chain such as ``a < x < b`` holds where each of its links does."""
        operands = [self._value(operand) for operand in (node.left, *node.comparators)]
        holds = True
        for comparison, left, right in zip(node.ops, operands, operands[1:], strict=False):
            holds = holds & _OPERATORS[type(comparison)](left, right)
        return holds

    def _function(self, node: ast.expr) -> Any:
        """A column may be named like a function, as ``scale`` or ``C`` often are."""
        match node:
            case ast.Name(id=name) if name in FUNCTIONS or hasattr(builtins, name):
                return FUNCTIONS[name] if name in FUNCTIONS else getattr(builtins, name)
            case ast.Name(id=name):
                raise NameError(f"{name!r} is not a function. {suggestion(name, LISTED_FUNCTIONS)}")
            case ast.Attribute(value=ast.Name(id="np" | "contr" as module)):
                return getattr(FUNCTIONS[module], node.attr)
        return self._value(node)

    def _call(self, node: ast.Call) -> Any:
        name = ast.unparse(node.func)
        function = self._function(node.func)
        arguments = [self._value(argument) for argument in node.args]
        options = {str(option.arg): self._value(option.value) for option in node.keywords}
        check_size(name, arguments, options)
        if isinstance(function, np.ufunc):
            # NumPy would write its answer into a further argument.
            if len(arguments) != function.nin or "out" in options:
                raise FormulaError(f"{name}() takes {function.nin} argument(s) in {self.expression.name}.")
            if not function.__name__.startswith(_LOGICAL_UFUNCS):
                arguments = [_counted(argument) for argument in arguments]
        if getattr(function, "__is_stateful_transform__", False):
            return self._stateful_call(node, function, arguments, options)
        return function(*arguments, **options)

    def _stateful_call(self, node: ast.Call, function: Any, arguments: list[Any], options: dict[str, Any]) -> Any:
        """Of a function such as ``scale`` or a spline, whose centre or knots are kept in the memory."""
        name = ast.unparse(node.func)
        settings = [*arguments[1:], *(value for option, value in options.items() if option not in ("x", "data"))]
        if name in _SCALINGS and any(np.size(value) > 1 for value in settings):
            # It would be kept as the fitted centre, and meet other rows in new data.
            raise FormulaError(f"The options of {name}() are single numbers. With a column, write I((x - a) / b).")
        state = self.memory.states.setdefault(ast.unparse(node), {})
        if name == "bs" and not self.learning:
            self._extend(arguments[0], state, options)
        value = function(*arguments, **options, _state=state)
        if name in SPLINES[1:] and state["constraints"] is None:
            # These columns sum to one, so beside an intercept the first must go, as for dummies.
            return FactorValues(value, spans_intercept=True, drop_field=1)
        return value

    def _extend(self, values: Any, state: dict[str, Any], options: dict[str, Any]) -> None:
        """Let a B-spline's outer pieces go on, unless the formula says what to do beyond its ends."""
        if "extrapolation" in options and not (self.probing and options["extrapolation"] == "raise"):
            return
        options["extrapolation"] = "extend"
        lower = state["lower_bound"]
        upper = state["upper_bound"]
        beyond = max(lower - np.min(values), np.max(values) - upper)
        if not self.probing and beyond > _NOTICEABLE_EXTRAPOLATION * (upper - lower):
            warn(
                f"{self.expression.name} was fitted from {lower:.6g} to {upper:.6g}, and the new values go beyond "
                "that. The spline is extended, which may be far off.",
                DataWarning,
            )
