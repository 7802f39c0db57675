"""Read a `models.M.learn` table."""

from ..model.bounds import bounds_of
from ..model.definition import Learning, Model
from ..model.expressions import names
from .table import Table


def read_learning(table: Table, model: Model) -> dict[str, Learning]:
    settled = [item.shape for item in model.observe.values() if item.law_name == "binomial"]
    settled += [item.wrap for item in model.observe.values()] + [part.wrap for part in model.state.values()]
    found, bounds = {}, bounds_of(model)
    for name in table.only(model.parameters, "parameter").values:
        own, value, (low, high) = table.table(name).only(Learning._fields), model.parameters[name], bounds[name]
        own.require("sd", "sd = 0.5")
        found[name] = Learning(
            own.number("sd", 0.0, 1e-100, 1e100), own.flag("log", False), own.number("diffusion", 0.0, 0.0, 1e100)
        )
        if any(name in names(item) for item in settled):
            table.fail(name, "sets `wrap` or `trials`, which cannot be learnt")
        if found[name].log and not (value > 0 and found[name].sd <= 10):
            own.fail(
                "log", f"needs a value above 0, and an `sd` of at most 10, which is that of the log; {name} = {value:g}"
            )
        if not low <= value <= high:
            table.fail(name, f"starts at {value:g}, outside its bounds of [{low:g}, {high:g}]")
    return found
