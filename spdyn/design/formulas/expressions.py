"""Reading the arithmetic inside a term, such as ``log(yield)`` or ``I(x^2)``, without running any of it."""

from __future__ import annotations

import ast
import functools
import keyword
import re
from dataclasses import dataclass

import pandas as pd

from ..._errors import FormulaError
from .functions import CATEGORIES, FUNCTIONS, LISTED_FUNCTIONS, is_plain_call

_STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*\'"""
_PIECES = re.compile(_STRING + r"|`[^`]*`|(?<![\w.])(?:as\.factor\b|[^\W\d]\w*)|&&?|\|\|?|!(?!=)|\^")
_STAND_IN = re.compile(r"\b_column\d+_\b")
_STRING_OR_STAND_IN = re.compile(f"{_STRING}|{_STAND_IN.pattern}")
# Python's own &, | and ~ bind tighter than a comparison, which nobody means in a > 0 & b > 0.
_SPELLINGS = {"as.factor": "factor", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}
_ALWAYS_SYNTAX = frozenset({"and", "or", "not", "True", "False", "None"})
_OFTEN_SYNTAX = _ALWAYS_SYNTAX | {"in", "is", "if", "else", "for", "lambda"}
_PLAIN_SYNTAX = (
    *(ast.Name, ast.Load, ast.BinOp, ast.UnaryOp, ast.Compare, ast.unaryop, ast.cmpop),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr, ast.BitXor),
)


@dataclass(frozen=True)
class Expression:
    """``aliases`` has the real names behind the stand-ins for those that Python cannot spell."""

    tree: ast.expr
    aliases: dict[str, str]

    @property
    def name(self) -> str:
        """One spelling for all ways to write it, which reads back as the same expression."""

        def real(found: re.Match[str]) -> str:
            if found[0] not in self.aliases:
                return found[0]
            name = self.aliases[found[0]]
            return name if name.isidentifier() and name not in _OFTEN_SYNTAX else f"`{name}`"

        return _STRING_OR_STAND_IN.sub(real, ast.unparse(self.tree))

    @property
    def calls(self) -> list[ast.Call]:
        return [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]

    @property
    def makes_dummies(self) -> bool:
        return isinstance(self.tree, ast.Call) and ast.unparse(self.tree.func) in CATEGORIES

    @property
    def category(self) -> str | None:
        """The column x of ``C(x)``."""
        arguments = getattr(self.tree, "args", None) if self.makes_dummies else None
        return self.column(arguments[0]) if arguments else None

    def column(self, node: ast.AST) -> str | None:
        """The name that ``node`` is, bare or as ``Q("name")``."""
        match node:
            case ast.Name(id=name):
                return self.aliases.get(name, name)
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
                return str(name)
        return None

    def columns(self, known: pd.Index) -> list[str]:
        called = {id(call.func) for call in self.calls}
        names = (self.column(node) for node in ast.walk(self.tree) if id(node) not in called)
        return [name for name in names if name is not None and (name in known or name not in FUNCTIONS)]


class _Elementwise(ast.NodeTransformer):
    """``and``, ``or``, ``not`` and ``a < x < b`` as operations on whole columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return functools.reduce(lambda left, right: ast.BinOp(left, operator, right), node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return ast.UnaryOp(ast.Invert(), node.operand) if isinstance(node.op, ast.Not) else node


def _read(text: str, syntax: frozenset[str], caret: str) -> Expression:
    stand_ins: dict[str, str] = {}

    def respelt(found: re.Match[str]) -> str:
        piece, name = found[0], found[0].strip("`")
        if piece[0] in "\"'" or piece in syntax:
            return piece
        if piece == "^" or piece in _SPELLINGS:
            return _SPELLINGS.get(piece, caret)
        # Python would change some letters outside ASCII, such as µ, into their look-alikes.
        if name.isidentifier() and name.isascii() and not keyword.iskeyword(name) and not _STAND_IN.fullmatch(name):
            return name
        return stand_ins.setdefault(name, f"_column{len(stand_ins)}_")

    tree = ast.parse(_PIECES.sub(respelt, text).strip(), mode="eval").body
    return Expression(ast.fix_missing_locations(_Elementwise().visit(tree)), {v: k for k, v in stand_ins.items()})


@functools.lru_cache(1024)
def expression(text: str) -> Expression:
    """``^`` is a power unless it stands between two comparisons, and a keyword of Python may name a column."""
    syntax = _OFTEN_SYNTAX
    try:
        literal = _read(text, syntax, "^")
    except SyntaxError:
        syntax = _ALWAYS_SYNTAX
        literal = _read(text, syntax, "^")
    carets = [node for node in ast.walk(literal.tree) if isinstance(node, ast.BinOp) and type(node.op) is ast.BitXor]
    if all(isinstance(side, ast.Compare) for node in carets for side in (node.left, node.right)):
        return literal
    return _read(text, syntax, "**")


def check_plain_expression(text: str) -> None:
    tree = expression(text).tree
    if any(isinstance(node, ast.Constant) and '"' in str(node.value) for node in ast.walk(tree)):
        raise FormulaError(f"{text!r} is not allowed here: text in a formula cannot hold a double quote.")
    if not is_plain(tree):
        raise FormulaError(
            f"{text!r} is not allowed here. On the command line a formula holds column names, "
            f"arithmetic and the functions {', '.join(LISTED_FUNCTIONS)}."
        )


def is_plain(node: ast.AST) -> bool:
    """Whether it holds only names, constants, arithmetic and the listed functions."""
    if isinstance(node, ast.Call):
        known = is_plain_call(ast.unparse(node.func), len(node.args), [option.arg for option in node.keywords])
        arguments = [*node.args, *(option.value for option in node.keywords)]
        return known and all(map(_is_plain_argument, arguments))
    if isinstance(node, ast.Constant):
        return isinstance(node.value, int | float | str | None)
    return isinstance(node, _PLAIN_SYNTAX) and all(map(is_plain, ast.iter_child_nodes(node)))


def _is_plain_argument(node: ast.AST) -> bool:
    """Knots and levels come as a flat list of constants."""
    if isinstance(node, ast.List | ast.Tuple):
        entries = (each.operand if isinstance(each, ast.UnaryOp) else each for each in node.elts)
        return all(isinstance(each, ast.Constant) and is_plain(each) for each in entries)
    return is_plain(node)
