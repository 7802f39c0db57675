"""Milstein's coefficients, by SymPy. Its objects are built from parsed trees: `sympify` would evaluate text."""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

import sympy

from .expressions import Call, Expression, call


class _Below(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Any:
        return sympy.Integer(0)


class _Floor(_Below):
    """Flat, wherever it has a slope."""


class _Sign(_Below):
    """Flat, wherever it has a slope."""


class _Mod(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Any:
        return sympy.Integer(1) if argindex == 1 else -_Floor(self.args[0] / self.args[1])


class _Abs(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Any:
        return _Below(0, self.args[0]) - _Below(self.args[0], 0)


class _Min(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Any:
        return _Below(self.args[argindex - 1], self.args[2 - argindex])


class _Max(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Any:
        return _Below(self.args[2 - argindex], self.args[argindex - 1])


_FUNCTIONS = {
    **{name: getattr(sympy, name) for name in ("exp", "log", "sin", "cos", "tan", "tanh", "sinh", "cosh", "atan")},
    "abs": _Abs,
    "min": _Min,
    "max": _Max,
    "<": _Below,
    "atan2": sympy.atan2,
    "mod": _Mod,
    "floor": _Floor,
    "sign": _Sign,
}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "sqrt": sympy.sqrt}
_NAMES = {function: name for name, function in _FUNCTIONS.items()}


def _to_sympy(expression: Expression, numbers: dict[str, float]) -> Any:
    """Numbers other than small exponents go in as symbols, so that SymPy never computes with them."""
    match expression:
        case float() if expression != 0:
            numbers[f"#{expression!r}"] = expression
            return sympy.Symbol(f"#{expression!r}")
        case str():
            return sympy.Symbol(expression)
        case Call("**", (base, float() as exponent)) if abs(exponent) <= 16:
            return _to_sympy(base, numbers) ** sympy.Rational(repr(exponent))
        case Call("**", (base, exponent)):
            return _to_sympy(base, numbers) ** _to_sympy(exponent, numbers)
        case Call(operation, arguments):
            return (_FUNCTIONS | _OPERATORS)[operation](*(_to_sympy(argument, numbers) for argument in arguments))
    return sympy.Integer(0)


def _from_sympy(value: Any, numbers: dict[str, float]) -> Expression:
    if value.is_Symbol:
        return numbers.get(value.name, str(value.name))
    if value.is_Atom:
        return float(value) if value.is_real else 0.0
    arguments = [_from_sympy(argument, numbers) for argument in value.args]
    if value.is_Add or value.is_Mul:
        return reduce(lambda a, b: call("+" if value.is_Add else "*", a, b), arguments)
    return Call("**" if value.is_Pow else _NAMES[value.func], tuple(arguments))


def milstein_terms(
    diffusion: Sequence[Sequence[Expression]], state: Sequence[str]
) -> list[list[tuple[int, int, Expression]]]:
    """For each component, the non-zero (a, b, c) with a <= b in the sum of c (dW_a dW_b - dt [a = b]).

    Levy areas are left out, so only the symmetric part of L_a sigma_b appears.
    """
    numbers: dict[str, float] = {}
    sigma = [[_to_sympy(entry, numbers) for entry in row] for row in diffusion]
    symbols = [sympy.Symbol(name) for name in state]
    terms = []
    for row in sigma:
        found: dict[tuple[int, int], Any] = {}
        for b, entry in enumerate(row):
            for symbol, other in zip(symbols, sigma, strict=True):
                if entry.has(symbol):
                    slope = entry.diff(symbol)
                    for a, factor in enumerate(other):
                        pair = (min(a, b), max(a, b))
                        found[pair] = found.get(pair, 0) + factor * slope / 2
        terms.append([(a, b, _from_sympy(term, numbers)) for (a, b), term in sorted(found.items()) if term != 0])
    return terms
