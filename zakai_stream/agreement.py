"""How far an engine that approximates is from the one that it is checked against, on a user's own data."""

import itertools
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .compute import Compute
from .config import Stream
from .estimator.engines import engine_named
from .model.definition import Model
from .stream import StreamFilter
from .units import DT, TIME, VALUES, Unit

_MOST_UNITS, _FEWEST_UNITS, _MOST_SECONDS = 200, 10, 20.0
_FAR = 0.1  # In sd, beyond the reference's own error.
_LEAST_SD = 0.1  # Of an event. Under a near certainty, a difference that matters to nobody would be many sd.


class Agreement(NamedTuple):
    text: str
    far: bool


def _pairs(streams: list[Stream], units: Iterable[Unit], threads: int) -> Iterator[list[dict[str, Any]]]:
    """Each stream's one report on each unit, for as long as that is quick."""
    filters, spent = [StreamFilter(stream, Compute(threads), lambda *advice: None) for stream in streams], 0.0
    for count, unit in enumerate(itertools.islice(units, _MOST_UNITS)):
        began = time.monotonic()
        yield [report for item in filters for report in item.advance(unit)["models"].values()]
        spent += (time.monotonic() - began) * bool(count)  # The first may have had to compile.
        if spent > _MOST_SECONDS and count >= _FEWEST_UNITS:
            return


def measure_agreement(stream: Stream, model: Model, units: Iterable[Unit], threads: int) -> Agreement | None:
    """On the first of the units. None if the model's engine does not approximate."""
    engine = stream.engine_of(model)
    if (reference := engine_named(engine).reference) is None or model.template:
        return None
    own = replace(stream, models=(replace(model, learn={}, limits={}),), quantiles=(), forecast=(), smooth=())
    columns = [TIME, DT, *(VALUES + stream.channels.index(channel) for channel in own.channels)]
    narrowed = (replace(unit, rows=unit.rows.take(columns, axis=1)) for unit in units)
    pairs = list(_pairs([own, replace(own, estimator=replace(own.estimator, engine=reference))], narrowed, threads))
    usable = [pair for pair in pairs if pair[0]["status"] != "lost" and pair[1]["status"] == "ok"]
    if not usable:
        text = f"`{engine}` cannot be checked on this data: in none of {len(pairs)} units is `{reference}` ok"
        return Agreement(text, far=True)

    def table(side: int, key: str) -> np.ndarray:
        return np.array([[entry[key] for entry in pair[side]["filter"].values()] for pair in usable], dtype=float)

    means, sds = table(1, "mean"), table(1, "sd")
    gaps = table(0, "mean") - means
    for at, name in enumerate(model.functions):
        if period := model.periods.get(name):
            gaps[:, at] -= period * np.rint(gaps[:, at] / period)
        sds[:, at] = np.fmax(sds[:, at], _LEAST_SD * (name in model.probabilities) + 1e-9 * abs(means[:, at]))
    with np.errstate(all="ignore"):
        distances, errors = (np.nan_to_num(abs(part) / sds) for part in (gaps, table(1, "se")))
    worst = int(np.square(distances).mean(axis=0).argmax())
    distance, error = (float(np.sqrt(np.square(part[:, worst]).mean())) for part in (distances, errors))
    apart = pairs[-1][0]["total_log_likelihood"] - pairs[-1][1]["total_log_likelihood"]
    text = (
        f"on {len(usable)} units of this data, `{engine}` is {distance:.3f} sd from `{reference}` in "
        f"{model.functions[worst]}, where they differ most ({distances.max():.2f} in the worst unit; "
        f"the error of `{reference}` is {error:.3f}); its log-likelihood differs by {apart:+.2f}"
    )
    if left := len(pairs) - len(usable):
        text += f"; {left} more were `lost` or `uncertain`"
    far = distance**2 > _FAR**2 + 4 * error**2
    return Agreement(text + f'; for more accuracy, set `estimator.engine = "{reference}"`' * far, far)
