"""The Python within a formula, such as ``np.log(a)``, as data that is applied without ``eval``.

An expression is parsed into a tree of columns, constants, and functions from a fixed list.
Whatever else Python allows is not in the tree's grammar, so no formula can run code through it.
"""

import ast
import functools
import math
import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

TRANSFORMS = ("C", "I", "bs", "cc", "cr", "cs", "center", "lag", "poly", "scale", "standardize")
SHORT_NAMES = ("log", "log2", "log10", "exp", "exp2", "exp10")
CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly", "SAS", "custom")
PATSY_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
NUMBERS = {"np.pi": math.pi, "np.e": math.e, "np.inf": math.inf}
OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "FloorDiv": operator.floordiv,
    "Mod": operator.mod,
    "Pow": np.float_power,
    "BitAnd": operator.and_,
    "BitOr": operator.or_,
    "USub": operator.neg,
    "UAdd": operator.pos,
    "Invert": operator.invert,
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
}
_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")


class Column(NamedTuple):
    name: str


class Constant(NamedTuple):
    value: Any


class Call(NamedTuple):
    """``text`` is the name under which a transform keeps what it learnt in training."""

    function: str
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]
    text: str = ""


Expression = Column | Constant | Call


class NotListed(ValueError):
    """An expression uses something that is not in the fixed list."""


@functools.cache
def functions() -> dict[str, Callable[..., Any]]:
    """Return all that an expression may call: formulaic's transforms, and elementwise NumPy."""
    from formulaic.transforms import TRANSFORMS as formulaic

    names = (*TRANSFORMS, *SHORT_NAMES, *PATSY_CONTRASTS)
    listed = {name: formulaic[name] for name in names if name in formulaic}
    listed |= {f"contr.{name}": getattr(formulaic["contr"], name) for name in CONTRASTS}
    listed |= {
        f"np.{name}": value for name, value in vars(np).items() if isinstance(value, np.ufunc)
    }
    listed |= {"np.where": np.where, "np.clip": np.clip, "np.round": np.round, "abs": np.abs}
    return listed | OPERATORS


def parse(text: str) -> Expression:
    """Return an expression's tree, or raise `NotListed`."""
    try:
        return _converted(*_syntax_of(text))
    except (SyntaxError, RecursionError, TypeError, ValueError):
        raise NotListed(text) from None


def columns_named(text: str) -> list[str]:
    """Return the names that an expression may use as columns, whether it is listed or not."""
    root, aliases = _syntax_of(text)
    calls = [node for node in ast.walk(root) if isinstance(node, ast.Call)]
    callees = [call.func for call in calls]
    names = [
        node.id for node in ast.walk(root) if isinstance(node, ast.Name) and node not in callees
    ]
    quoted = [ast.literal_eval(call.args[0]) for call in calls if ast.unparse(call.func) == "Q"]
    return [
        aliases.get(name, name) for name in names if name not in ("np", "contr", *PATSY_CONTRASTS)
    ] + quoted


def evaluate(expression: Expression, frame: Any, states: dict[str, Any]) -> Any:
    """Apply a tree to a pandas frame. ``states`` has what the transforms learnt, or gets it."""
    if isinstance(expression, Column):
        return frame[expression.name]
    if isinstance(expression, Constant):
        return expression.value
    function = functions()[expression.function]
    arguments = [evaluate(argument, frame, states) for argument in expression.arguments]
    keywords = {name: evaluate(value, frame, states) for name, value in expression.keywords.items()}
    if not getattr(function, "__is_stateful_transform__", False):
        return _missing_where(function(*arguments, **keywords), arguments, expression.function)
    state = states.setdefault(expression.text, {})
    values, *rest = arguments
    if not state and expression.function != "lag":  # A missing value must not spoil a mean.
        function(values[~np.isnan(np.asarray(values, float))], *rest, **keywords, _state=state)
    return function(values, *rest, **keywords, _state=state)


def _missing_where(result: Any, arguments: list[Any], function: str) -> Any:
    """A comparison with a missing value is missing, where pandas would call it false."""
    if function in ("Eq", "NotEq", "Lt", "LtE", "Gt", "GtE") and hasattr(result, "mask"):
        for argument in arguments:
            if hasattr(argument, "isna") and (is_missing := argument.isna()).any():
                result = result.astype("boolean").mask(is_missing)
    return result


def _syntax_of(text: str) -> tuple[ast.expr, dict[str, str]]:
    """Names between backticks get the aliases that formulaic gives them."""
    aliases: dict[str, str] = {}

    def aliased(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        alias = re.sub(r"\W|^(?=\d)", "_", match[2])
        while alias != match[2] and (
            aliases.get(alias, match[2]) != match[2] or re.search(rf"\b{alias}\b", text)
        ):
            alias += "_"
        aliases[alias] = match[2]
        return f" {alias} "

    return ast.parse(_QUOTED.sub(aliased, text).strip(), mode="eval").body, aliases


def _converted(node: ast.expr, aliases: dict[str, str]) -> Expression:
    """Convert Python's syntax tree, and raise ValueError for anything outside the grammar."""

    def operation(symbol: ast.AST, *operands: ast.expr) -> Call:
        name = type(symbol).__name__
        parts = tuple(_converted(operand, aliases) for operand in operands)
        is_repetition = name in ("Mult", "Mod") and any(
            isinstance(part, Constant) and not isinstance(part.value, int | float) for part in parts
        )
        if name not in OPERATORS or is_repetition:
            raise ValueError
        return Call(name, parts, {})

    text = ast.unparse(node)
    if text in NUMBERS:
        return Constant(NUMBERS[text])
    if text in functions() and (text.startswith("contr.") or text in PATSY_CONTRASTS):
        return Call(text, (), {})  # A contrast without its parentheses.
    match node:
        case ast.Name(name):
            return Column(aliases.get(name, name))
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return Column(name)
        case ast.Call(callee, arguments, keywords) if ast.unparse(callee) in functions():
            named = {str(keyword.arg): _converted(keyword.value, aliases) for keyword in keywords}
            if any(name in ("None", "out") or name.startswith("_") for name in named):
                raise ValueError
            parts = tuple(_converted(argument, aliases) for argument in arguments)
            return Call(ast.unparse(callee), parts, named, text)
        case ast.BinOp(left, symbol, right):
            return operation(symbol, left, right)
        case ast.UnaryOp(symbol, operand):
            return operation(symbol, operand)
        case ast.Compare(left, [comparison], [right]):
            return operation(comparison, left, right)
    return Constant(ast.literal_eval(node))
