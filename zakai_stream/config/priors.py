"""Read a `models.M.priors` table."""

from ..model.priors import KEYS, Prior
from .table import Table

_SIGNED = ("mean", "low", "high")
_ENDS = {"low": 0.0, "high": 1.0}  # Of a beta law, by default.


def _prior(table: Table) -> Prior:
    table.require("law", 'law = "normal"')
    law = table.text("law", "", KEYS)
    table.only(("law", *KEYS[law]))
    numbers = {}
    for key in KEYS[law]:
        if not (law == "beta" and key in _ENDS):
            table.require(key, f"{key} = 1")
        numbers[key] = table.number(key, _ENDS.get(key, 0.0))
        if key not in _SIGNED and numbers[key] <= 0:
            table.wrong(key, "a number above 0")
    if "low" in numbers and not numbers["low"] < numbers["high"]:
        table.fail("high", f"must be above `low`, which is {numbers['low']:g}")
    return Prior(law, tuple(numbers.values()))


def read_priors(table: Table, parameters: dict[str, float]) -> dict[str, Prior]:
    return {name: _prior(table.table(name)) for name in table.only(parameters, "parameter").values}
