"""Parse the expressions of a model against an allow-list. Nothing is ever evaluated as Python."""

import ast
import math
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from keyword import iskeyword
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import ConfigError, choices, quote

MAX_LENGTH = 10_000
MAX_DEPTH = 100
MAX_TABLED = 4_000
MAX_COMPARED = 1_000  # `==` and chains repeat their sides, so nesting them would grow a tree exponentially.

FUNCTIONS: dict[str, Callable[..., float]] = {
    **{
        name: getattr(math, name)
        for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "sinh", "cosh", "atan")
    },
    "abs": abs,
    "min": min,
    "max": max,
    "atan2": math.atan2,
    "mod": operator.mod,
    "floor": math.floor,
    "sign": np.sign,
}
_PAIRED = ("atan2", "mod")
_STEPPED = ("<", "mod", "floor", "sign")
RESERVED = frozenset({"t", "pi"})
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_ARITHMETIC: dict[str, Callable[..., float]] = {
    **FUNCTIONS,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": math.pow,
    "<": operator.lt,
}
_UFUNCS = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "**": "power", "<": "less"}
_UFUNCS |= {"min": "minimum", "max": "maximum"}


@dataclass(frozen=True)
class Call:
    """An operator or a function. Every comparison is written with `<`, which gives 0 or 1."""

    operation: str
    arguments: tuple["Expression", ...]


Expression = float | str | Call


def call(operation: str, *arguments: Expression) -> Expression:
    """Build a call, working it out at once if its arguments are numbers."""
    if not all(isinstance(argument, float) for argument in arguments):
        return Call(operation, arguments)
    try:
        value = float(_ARITHMETIC[operation](*arguments))
    except (ArithmeticError, ValueError):
        value = math.nan
    if not math.isfinite(value):
        raise ConfigError(f"{operation!r} of {', '.join(map(str, arguments))} is not a finite number")
    return value


def _compare(test: ast.cmpop, left: Expression, right: Expression) -> Expression:
    less, more = call("<", left, right), call("<", right, left)
    match test:
        case ast.Lt():
            return less
        case ast.Gt():
            return more
        case ast.LtE():
            return call("-", 1.0, more)
        case ast.GtE():
            return call("-", 1.0, less)
        case ast.NotEq():
            return call("+", less, more)
        case ast.Eq():
            return call("-", 1.0, call("+", less, more))
    raise ConfigError("the comparisons are < <= > >= == !=")


class Scope(list[str]):
    """The names that an expression may use; and the tables that it may call, each as its x and its y."""

    def __init__(self, known: Collection[str], tables: Mapping[str, tuple[list[float], list[float]]]) -> None:
        super().__init__(known)
        self.tables = tables


def _sum(terms: list[Expression]) -> Expression:
    return terms[0] if len(terms) == 1 else call("+", _sum(terms[: len(terms) // 2]), _sum(terms[len(terms) // 2 :]))


def interpolation(xs: list[float], ys: list[float], argument: Expression) -> Expression:
    """Linear, and flat beyond the ends: a sum of ramps, so that every engine and SymPy can take it."""
    if size(argument) * len(xs) > MAX_TABLED:
        raise ConfigError(f"a table's points times the terms of its argument may be at most {MAX_TABLED}")
    ramps = [
        call("*", (top - bottom) / (high - low), call("-", call("min", call("max", argument, low), high), low))
        for (low, bottom), (high, top) in pairwise(zip(xs, ys, strict=True))
        if top != bottom
    ]
    return _sum([ys[0], *ramps])


def _convert(node: ast.expr, known: Mapping[str, str], tables: Mapping[str, Any], depth: int) -> Expression:
    if depth > MAX_DEPTH:
        raise ConfigError(f"the expression is more than {MAX_DEPTH} operations deep; group its terms in brackets")

    def inner(child: ast.expr) -> Expression:
        return _convert(child, known, tables, depth + 1)

    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            if abs(value) > 1e300:
                raise ConfigError("a number is too large")
            return float(value)
        case ast.Name(id="pi"):
            return math.pi
        case ast.Name(id=name):
            if name not in known:
                raise ConfigError(f"unknown name {quote(name)}; {choices(name, known.values())}")
            return known[name]
        case ast.UnaryOp(op=ast.UAdd()):
            return inner(node.operand)
        case ast.UnaryOp(op=ast.USub()):
            return call("*", -1.0, inner(node.operand))
        case ast.BinOp(op=ast.BitXor()):
            raise ConfigError("write a power with **, not ^")
        case ast.BinOp() if type(node.op) in _OPERATORS:
            return call(_OPERATORS[type(node.op)], inner(node.left), inner(node.right))
        case ast.Compare() if len(node.ops) <= 4:
            sides = [inner(side) for side in (node.left, *node.comparators)]
            if any(size(side) > MAX_COMPARED for side in sides):
                raise ConfigError(f"each side of a comparison may hold at most {MAX_COMPARED} terms")
            return reduce(lambda a, b: call("*", a, b), map(_compare, node.ops, sides, sides[1:]))
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            if name not in FUNCTIONS and name not in tables:
                raise ConfigError(f"unknown function {quote(name)}; {choices(name, [*FUNCTIONS, *tables])}")
            arguments = [_convert(argument, known, tables, depth + len(node.args)) for argument in node.args]
            if name in ("min", "max"):
                if len(arguments) < 2:
                    raise ConfigError(f"{name} takes two or more arguments")
                return reduce(lambda a, b: call(name, a, b), arguments)
            if len(arguments) != 1 + (name in _PAIRED):
                raise ConfigError(f"{name} takes {'two arguments' if name in _PAIRED else 'one argument'}")
            return (
                interpolation(tables[name][0], tables[name][1], arguments[0])
                if name in tables
                else call(name, *arguments)
            )
    raise ConfigError(f"only numbers, names, + - * / **, comparisons and {' '.join(FUNCTIONS)} are allowed")


def parse(text: str, known: Collection[str]) -> Expression:
    """Parse `text`, which may use the names in `known`."""
    if len(text) > MAX_LENGTH:
        raise ConfigError(f"the expression is longer than {MAX_LENGTH} characters")
    if "#" in text:
        raise ConfigError("an expression cannot hold a comment; put it after the closing quote")
    # Python folds some letters together, and reserves words such as `lambda` that make good parameter names.
    spelled = {unicodedata.normalize("NFKC", name) + "___" * iskeyword(name): name for name in known}
    source = re.sub(r"\w+", lambda word: word[0] + "___" * (iskeyword(word[0]) and word[0] in known), text)
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(source.split()), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = getattr(error, "msg", "too deeply nested")
        raise ConfigError(f'cannot read {quote(text)} ({reason}); write it like "-theta * (x - 1)"') from None
    return _convert(tree.body, spelled, known.tables if isinstance(known, Scope) else {}, 0)


def size(expression: Expression) -> int:
    return 1 + sum(map(size, expression.arguments)) if isinstance(expression, Call) else 1


def names(expression: Expression) -> set[str]:
    if isinstance(expression, Call):
        return set().union(*map(names, expression.arguments))
    return {expression} if isinstance(expression, str) else set()


def substitute(expression: Expression, values: Mapping[str, Expression]) -> Expression:
    if isinstance(expression, Call):
        return call(expression.operation, *(substitute(argument, values) for argument in expression.arguments))
    return values.get(expression, expression) if isinstance(expression, str) else expression


def value_of(expression: Expression, values: Mapping[str, float]) -> float:
    if not isinstance(expression, Call):
        return float(values[expression]) if isinstance(expression, str) else expression
    result = call(expression.operation, *[value_of(argument, values) for argument in expression.arguments])
    assert isinstance(result, float)
    return result


def values_of(expression: Expression, values: Mapping[str, float | Floats]) -> Floats:
    """On arrays. The result is NaN or infinite where it is undefined."""
    if not isinstance(expression, Call):
        return np.asarray(values[expression] if isinstance(expression, str) else expression, dtype=float)
    function = getattr(np, _UFUNCS.get(expression.operation, expression.operation))
    with np.errstate(all="ignore"):
        return np.asarray(function(*(values_of(argument, values) for argument in expression.arguments)), dtype=float)


def is_probability(expression: Expression) -> bool:
    """Whether the expression is a comparison, or a product or complement of comparisons."""
    match expression:
        case Call("<", _):
            return True
        case Call("*" | "min" | "max", arguments):
            return all(map(is_probability, arguments))
        case Call("-", (1.0, argument)):
            return is_probability(argument)
    return False


def has_jump(expression: Expression) -> bool:
    if not isinstance(expression, Call):
        return False
    return expression.operation in _STEPPED or any(map(has_jump, expression.arguments))


def is_affine(expression: Expression, variables: set[str]) -> bool:
    match expression:
        case Call("+" | "-" | "bounded", arguments):  # The last only stands in for an infinite value.
            return all(is_affine(argument, variables) for argument in arguments)
        case Call("*" | "/", (left, right)) if not names(right) & variables:
            return is_affine(left, variables)
        case Call("*", (left, right)) if not names(left) & variables:
            return is_affine(right, variables)
        case Call():
            return not names(expression) & variables
    return True


def has_fixed_slope(expression: Expression, variable: str, others: set[str]) -> bool:
    """Whether it is affine in one variable, with a slope that none of the others changes."""
    match expression:
        case Call("+" | "-", arguments):
            return all(has_fixed_slope(argument, variable, others) for argument in arguments)
        case Call("*" | "/", (left, right)) if not names(right) & {variable, *others}:
            return has_fixed_slope(left, variable, others)
        case Call("*", (left, right)) if not names(left) & {variable, *others}:
            return has_fixed_slope(right, variable, others)
    return expression == variable or variable not in names(expression)


def is_root(expression: Call) -> bool:
    """A square root, or a power that may not be whole."""
    exponent = expression.arguments[-1]
    whole = isinstance(exponent, float) and exponent.is_integer()
    return expression.operation == "sqrt" or (expression.operation == "**" and not whole)


def radicands(expression: Expression) -> Iterator[Expression]:
    if isinstance(expression, Call):
        if is_root(expression):
            yield expression.arguments[0]
        for argument in expression.arguments:
            yield from radicands(argument)
