"""Read a `models.M.observe.Y` table."""

from collections.abc import Collection

from ..model.definition import Channel
from ..model.expressions import Expression, names, value_of
from ..model.laws import LAWS, Law
from .expressions import POSITIVE, read_constant, read_expression
from .table import Table

_KEYS = ("mean", "law", "noise", "wrap", *(law.key for law in LAWS.values() if law.key))


def _noise(table: Table, known: Collection[str], parameters: dict[str, float]) -> Expression:
    noise = read_expression(table, "noise", known, table.require("noise", "noise = 0.1"))
    return read_constant(table, "noise", "0.1", parameters, POSITIVE) if names(noise) <= set(parameters) else noise


def _shape(table: Table, law: Law, parameters: dict[str, float]) -> Expression:
    if law.key is None:
        return 0.0
    shape = read_constant(table, law.key, "4", parameters, POSITIVE)
    if law.key == "trials" and not value_of(shape, parameters).is_integer():
        table.wrong("trials", "a whole number")
    return shape


def read_channel(table: Table, known: list[str], parameters: dict[str, float]) -> Channel:
    law = LAWS[table.only(_KEYS).text("law", "normal", LAWS)]
    allowed = [key for key in ("noise" * law.noisy, law.key, "wrap" * law.wraps) if key]
    for key in sorted(table.values.keys() - {"mean", "law", *allowed}):
        takes = " and ".join(f"`{item}`" for item in allowed) or "only `mean`"
        table.fail(key, f"has no meaning under the law {law.name!r}, which takes {takes}")
    return Channel(
        read_expression(table, "mean", known, table.require("mean", f'mean = "{known[0]}"')),
        _noise(table, known, parameters) if law.noisy else 1.0,
        law.name,
        _shape(table, law, parameters),
        read_constant(table, "wrap", "360", parameters, POSITIVE) if "wrap" in table else 0.0,
    )
