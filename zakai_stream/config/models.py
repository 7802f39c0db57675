"""Read a `models.M` table."""

import math
from collections.abc import Collection

from ..errors import ConfigError
from ..model.definition import Channel, Component, Input, Model
from ..model.expressions import RESERVED, Expression, parse, size, value_of
from .table import Table

MAX_STATES = 64
MAX_CHANNELS = 64
MAX_REPORTS = 64
MAX_TERMS = 20_000


def _expression(table: Table, key: str, known: Collection[str], value: object) -> Expression:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        table.wrong(key, "a number, or an expression in quotes")
    if not isinstance(value, str) and not abs(value) <= 1e300:
        table.wrong(key, "finite")
    try:
        return parse(value, known) if isinstance(value, str) else float(value)
    except ConfigError as error:
        table.fail(key, str(error))


def _constant(table: Table, key: str, example: str, parameters: dict[str, float], least: float) -> Expression:
    """An expression in the parameters alone."""
    expression = _expression(table, key, parameters, table.require(key, f"{key} = {example}"))
    try:
        value = value_of(expression, parameters)
    except ConfigError as error:
        table.fail(key, str(error))
    if not least <= value < 1e100:
        table.fail(key, f"is {value:g}; it must be {'above 0' if least > 0 else f'at least {least:g}'} and below 1e100")
    return expression


def _check_name(table: Table, name: str) -> None:
    if not name.isidentifier() or name in RESERVED:
        table.fail(name, "rename it: expressions need letters, digits and _, and t and pi are taken")


def _initial(table: Table, parameters: dict[str, float]) -> tuple[Expression, Expression]:
    if not isinstance(table.values.get("initial"), dict):
        return _constant(table, "initial", "{ mean = 0.0, sd = 1.0 }", parameters, -1e100), 0.0
    law = table.table("initial").only(("mean", "sd"))
    return _constant(law, "mean", "0.0", parameters, -1e100), _constant(law, "sd", "1.0", parameters, 0.0)


def _sigma(tables: dict[str, Table], known: Collection[str]) -> list[tuple[Expression, ...]]:
    """Lists share the first Brownian motions; a lone expression gets one of its own. Unused ones are dropped."""
    given = [table.require("diffusion", "diffusion = 0.1 (0 for none)") for table in tables.values()]
    shared = max((len(entry) for entry in given if isinstance(entry, list)), default=0)
    rows = []
    for index, (table, entry) in enumerate(zip(tables.values(), given, strict=True)):
        row: list[Expression] = [0.0] * (shared + len(tables))
        if not isinstance(entry, list):
            row[shared + index] = _expression(table, "diffusion", known, entry)
        elif len(entry) != shared or not 0 < shared <= MAX_STATES:
            table.fail("diffusion", f"has {len(entry)} entries; rows of sigma need one length, from 1 to {MAX_STATES}")
        else:
            row[:shared] = [_expression(table, "diffusion", known, item) for item in entry]
        rows.append(row)
    used = [column for column in range(len(rows[0])) if any(row[column] != 0.0 for row in rows)] or [0]
    return [tuple(row[column] for column in used) for row in rows]


def _bounds(table: Table, parameters: dict[str, float]) -> dict[str, tuple[float, float]]:
    bounds = {}
    for name in table.only(parameters, "parameter").values:
        pair = table.numbers(name, -math.inf, math.inf)
        if len(pair) != 2 or not pair[0] < pair[1]:
            table.wrong(name, "[lowest, highest], such as [0, inf]")
        bounds[name] = (pair[0], pair[1])
    return bounds


def _inputs(model: Table, taken: Collection[str]) -> dict[str, Input]:
    inputs = {}
    for name, table in (model.tables("inputs", "u", MAX_CHANNELS) if model.table("inputs").values else {}).items():
        _check_name(model.table("inputs"), name)
        if name in taken:
            model.table("inputs").fail(name, "is also a parameter or a state component; rename one of them")
        between = table.only(("between", "initial")).text("between", "hold", ("hold", "linear"))
        inputs[name] = Input(between, table.number("initial", 0.0, -1e100, 1e100))
    return inputs


def read_model(name: str, table: Table) -> Model:
    table.only(("parameters", "state", "observe", "report", "prior", "bounds", "inputs"))
    given = table.table("parameters")
    parameters = {key: given.number(key, 0.0) for key in given.values}
    components = table.tables("state", "x", MAX_STATES)
    for key in parameters:
        _check_name(given, key)
    for key, component in components.items():
        _check_name(table.table("state"), key)
        component.only(("drift", "diffusion", "initial"))
        if key in parameters:
            given.fail(key, "is also a state component; rename one of them")
    inputs = _inputs(table, [*components, *parameters])
    known = [*components, *parameters, *inputs, "t"]

    state = {}
    for (key, component), row in zip(components.items(), _sigma(components, known), strict=True):
        drift = _expression(component, "drift", known, component.require("drift", f'drift = "-{key}"'))
        state[key] = Component(drift, row, *_initial(component, parameters))
    observe = {}
    for key, channel in table.tables("observe", "y", MAX_CHANNELS).items():
        text = channel.only(("mean", "noise")).require("mean", f'mean = "{known[0]}"')
        observe[key] = Channel(
            _expression(channel, "mean", known, text), _constant(channel, "noise", "0.1", parameters, 1e-100)
        )
    functions = table.table("report")
    if len(functions.values) > MAX_REPORTS:
        table.fail("report", f"has {len(functions.values)} entries; the limit is {MAX_REPORTS}")
    for key in functions.values.keys() & state.keys():
        functions.fail(key, "is a state component, which is always reported; rename or remove it")
    report = {key: _expression(functions, key, known, text) for key, text in functions.values.items()}

    parts = [entry for part in state.values() for entry in (part.drift, *part.diffusion) if entry != 0.0]
    if sum(map(size, [*parts, *(channel.mean for channel in observe.values()), *report.values()])) > MAX_TERMS:
        raise ConfigError(f"{table.path}: its expressions hold more than {MAX_TERMS} terms in all; simplify them")
    prior = table.number("prior", 1.0, 1e-300)
    return Model(name, parameters, state, observe, report, prior, _bounds(table.table("bounds"), parameters), inputs)
