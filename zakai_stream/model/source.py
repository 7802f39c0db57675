"""Write a model's expressions as Numba source. No name or text from the user reaches it, only positions and numbers."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..kernels.moves import SUMS
from .boundaries import truncate_roots
from .definition import Model
from .expressions import Call, Expression, is_affine, names, substitute
from .forcings import lift_forcings

_RENAMED = {"abs": "lanes.magnitude", "sqrt": "lanes.sqrt", "min": "fn.minimum", "max": "fn.maximum", "<": "fn.below"}
_HEADER = """\
from zakai_stream.kernels import elementary as fn, lanes
from zakai_stream.kernels.cache import callback
from zakai_stream.kernels.lanes import inlined, splat
from zakai_stream.kernels.moves import build_evaluate, build_move
from zakai_stream.kernels.pointers import EVALUATE, MOVE
"""
_MOVE = """
_move = build_move(_step, _observe, {states}, {noises}, {channels}, {width}, {known}, {heavy})

@callback(MOVE)
def move(rows, stride, count, noise, noise_stride, sums, constants, t, dt):
    return _move(rows, stride, count, noise, noise_stride, sums, constants, t, dt)
"""
_EVALUATE = """
_{name}_all = build_evaluate(_{name}, {states})

@callback(EVALUATE)
def {name}(rows, stride, count, constants, t, out, out_stride):
    _{name}_all(rows, stride, count, constants, t, out, out_stride)
"""


@dataclass(frozen=True)
class Shape:
    """All that a model's compiled code depends on. Parameter values are not part of it."""

    drift: tuple[Expression, ...]
    diffusion: tuple[tuple[Expression, ...], ...]
    observe: tuple[Expression, ...]
    report: tuple[Expression, ...]
    parameters: int
    inputs: int
    forcings: tuple[Expression, ...]  # Of the inputs, as rows.
    coefficients: tuple[Expression, ...]  # The drift, then the entries of sigma that are not always 0, at an instant.
    euler: bool

    def __hash__(self) -> int:
        """Every unit looks a shape up, so this must not walk all the expressions."""
        return hash((len(self.drift), self.drift[0], self.parameters, self.euler))

    @property
    def width(self) -> int:
        """Of a step's record."""
        return SUMS * len(self.observe) + len(self.forcings)

    @property
    def inputs_at(self) -> int:
        """Among the constants, which start with the parameters and each channel's reference value."""
        return self.parameters + len(self.observe)

    @property
    def curved(self) -> bool:
        state = {f"x[{index}]" for index in range(len(self.drift))}
        return not all(is_affine(mean, state) for mean in self.observe)

    @property
    def commuting(self) -> bool:
        """True if no entry of sigma depends on a component that another Brownian motion moves."""
        rows = self.diffusion
        for row in rows:
            for column, entry in enumerate(row):
                heard = [other for index, other in enumerate(rows) if f"x[{index}]" in names(entry)]
                if any(other[a] != 0.0 for other in heard for a in range(len(row)) if a != column):
                    return False
        return True


def shape_of(model: Model, *, euler: bool) -> Shape:
    places = {name: f"x[{index}]" for index, name in enumerate(model.state)}
    places |= {name: f"splat(p[{index}])" for index, name in enumerate(sorted(model.parameters))}
    inputs_at, parts = len(model.parameters) + len(model.observe), model.state.values()
    instants = {name: f"splat(p[{index}])" for index, name in enumerate(model.inputs, inputs_at)}
    forcings: dict[Expression, str] = {}

    def placed(expression: Expression) -> Expression:
        return substitute(truncate_roots(expression, model), places | instants)

    def stepped(expression: Expression) -> Expression:
        lifted = lift_forcings(truncate_roots(expression, model), model, forcings)
        means = {name: f"splat(k[{at}])" for at, name in enumerate(forcings.values(), SUMS * len(model.observe))}
        return substitute(lifted, places | means)

    drift = tuple(stepped(part.drift) for part in parts)
    diffusion = tuple(tuple(map(stepped, part.diffusion)) for part in parts)
    rows = {name: f"x[{index}]" for index, name in enumerate(model.inputs)}
    sigma = [entry for part in parts for entry in part.diffusion if entry != 0.0]
    return Shape(
        drift=drift,
        diffusion=diffusion,
        inputs=len(model.inputs),
        forcings=tuple(substitute(forcing, places | rows) for forcing in forcings),
        coefficients=tuple(map(placed, [*(part.drift for part in parts), *sigma])),
        observe=tuple(placed(channel.mean) for channel in model.observe.values()),
        report=tuple(map(placed, model.report.values())),
        parameters=len(model.parameters),
        euler=euler,
    )


class _Body:
    """The lines of one function, with each distinct subexpression computed once."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._known: dict[str, str] = {}

    def bind(self, code: str) -> str:
        if code not in self._known:
            self._known[code] = f"v{len(self._known)}"
            self.lines.append(f"{self._known[code]} = {code}")
        return self._known[code]

    def emit(self, expression: Expression) -> str:
        match expression:
            case float():
                return self.bind(f"splat({expression!r})")
            case str():
                return self.bind(expression)
            case Call("**", (base, float() as exponent)) if abs(exponent) < 128 and (2 * exponent).is_integer():
                value = f"fn.whole_power({self.emit(base)}, {int(abs(exponent))})"
                if not exponent.is_integer():
                    value += f" * {self.emit(Call('sqrt', (base,)))}"
                return self.bind(value if exponent >= 0 else f"1.0 / ({value})")
            case Call("+" | "-" | "*" | "/" as operation, (left, right)):
                return self.bind(f"{self.emit(left)} {operation} {self.emit(right)}")
        function = "fn.power" if expression.operation == "**" else _RENAMED.get(expression.operation)
        arguments = ", ".join(map(self.emit, expression.arguments))
        return self.bind(f"{function or 'fn.' + expression.operation}({arguments})")

    def define(self, head: str, results: Sequence[str]) -> str:
        lines = [*self.lines, f"return ({', '.join(results)},)"]
        return f"\n@inlined\ndef {head}:\n" + "".join(f"    {line}\n" for line in lines)


def _function(name: str, expressions: Sequence[Expression]) -> str:
    body = _Body()
    return body.define(f"_{name}(x, p, t)", [body.emit(expression) for expression in expressions])


def _step(shape: Shape) -> str:
    """Euler's step; or Milstein's without Levy areas, with the drift averaged over both ends as in Heun's method."""
    body = _Body()
    state = [f"x[{index}]" for index in range(len(shape.drift))]
    used = set().union(*(names(entry) for row in shape.diffusion for entry in row))
    corrections: list[list[tuple[int, int, Expression]]] = [[] for _ in state]
    if not shape.euler and used & set(state):
        from .derivatives import milstein_terms  # SymPy takes a while to import, and most models do without.

        corrections = milstein_terms(shape.diffusion, state)
    drifts, guesses, reaches = [body.emit(drift) for drift in shape.drift], [], []
    for place, drift, row, terms in zip(state, drifts, shape.diffusion, corrections, strict=True):
        parts, sizes = [place, f"{drift} * dt"], [place, f"{drift} * dt"]
        for a, entry in enumerate(row):
            if entry != 0.0:
                sigma = body.emit(entry)
                if not shape.euler and "t" in names(entry):
                    sigma = body.emit(substitute(entry, {"t": "t + 0.5 * dt"}))
                parts.append(f"{sigma} * root * z[{a}]")
                sizes.append(f"{sigma} * root")
        for a, b, term in terms:
            parts.append(f"fn.finite_or_zero({body.emit(term)}) * dt * (z[{a}] * z[{b}] - {float(a == b)})")
        guesses.append(body.bind(" + ".join(parts)))
        reaches.append(" + ".join(f"lanes.magnitude({size})" for size in sizes))
    results = list(guesses)
    if not shape.euler:
        ahead = {"t": "end", **dict(zip(state, guesses, strict=True))}
        later = [body.emit(substitute(drift, ahead)) for drift in shape.drift]
        results = [f"{guess} + 0.5 * dt * ({b} - {a})" for guess, a, b in zip(guesses, drifts, later, strict=True)]
    for index, (place, formula) in enumerate(zip(state, shape.drift, strict=True)):
        if not is_affine(formula, {place}):
            change = f"({body.emit(substitute(formula, {place: guesses[index]}))} - {drifts[index]}) * dt"
            results[index] = f"fn.unless_exploding({results[index]}, {change}, {reaches[index]})"
    return body.define("_step(x, z, p, k, t, end, dt, root)", results)


def write_source(shape: Shape) -> str:
    states = len(shape.drift)
    centred = [Call("-", (mean, f"splat(p[{shape.parameters + index}])")) for index, mean in enumerate(shape.observe)]
    functions: dict[str, Sequence[Expression]] = {
        "observe": centred,
        "coefficients": shape.coefficients,
        "report": shape.report,
        "forcing": shape.forcings,
    }
    source = _HEADER + _step(shape)
    for name, expressions in functions.items():
        rows = shape.inputs if name == "forcing" else states
        source += _function(name, expressions) + _EVALUATE.format(name=name, states=rows) if expressions else ""
    noises, channels = len(shape.diffusion[0]), len(shape.observe)
    known, heavy = shape.inputs_at + shape.inputs, "fn." in _function("observe", centred)
    return source + _MOVE.format(
        states=states, noises=noises, channels=channels, width=shape.width, known=known, heavy=heavy
    )
