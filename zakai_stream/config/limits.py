"""Read a `models.M.limits` table."""

from collections.abc import Collection

from ..errors import ConfigError
from ..model.definition import Limit
from ..model.margins import margin_of
from .expressions import read_expression
from .table import Table

MAX_LIMITS = 16


def _limit(table: Table, known: Collection[str]) -> Limit:
    table.only(("when", "horizon", "warn_within", "warn_probability")).require("horizon", "horizon = 86400 (seconds)")
    condition = read_expression(table, "when", known, table.require("when", 'when = "x > 10"'))
    try:
        margin = margin_of(condition)
    except ConfigError as error:
        table.fail("when", str(error))
    horizon = table.number("horizon", 0.0, 1e-9, 1e15)
    within, chance = (
        table.number("warn_within", horizon, 0.0, horizon),
        table.number("warn_probability", 0.5, 1e-3, 0.999),
    )
    return Limit(margin, horizon, within, chance)


def read_limits(model: Table, known: Collection[str]) -> dict[str, Limit]:
    tables = model.tables("limits", "worn", MAX_LIMITS) if model.table("limits").values else {}
    return {name: _limit(table, known) for name, table in tables.items()}
