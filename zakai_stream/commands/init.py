"""`init`: write a working configuration from a recording."""

import logging
import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats
from ..config import Reading, parse_config
from ..errors import InputError, choices, quote
from ..fitting.drafting import identifier, toml_key, toml_value, write_models
from ..fitting.inspection import find_sentinels, inspect, reports_on_change
from ..fitting.series import Series
from ..fitting.templates import suggest_unit
from ..ingest.fields import USUAL_TIME_NAMES, find_column, look_up, paths_in
from ..ingest.formats import parse_text, records_of
from ..ingest.layout import find_table, is_blank
from ..ingest.lines import Lines
from ..ingest.numbers import is_number
from ..ingest.recordings import HEAD, Recording, holds_payloads, take_head
from ..ingest.repeats import repeated
from ..units import TIME, VALUES
from .common import within_span

log = logging.getLogger(__name__)
_MOST_ROWS = 2**20
_FEWEST_ROWS = 12
_PARTICLES = 8000  # Enough to monitor by. The default budget aims at a hundredth of an sd, whatever that costs.
_PLACEHOLDER = "[models.m]\nstate.x = { drift = 0, diffusion = 0, initial = 0 }\n"
_REMARKS = {
    "unit": "seconds: one estimate this often",
    "time": "the column or field with the time",
    "fields.y": "and the one with the reading",
    "missing": 'far from every reading, and what devices write for "no reading"',
    "repeat_after": "it seems to report only changes, so this much silence counts as the same reading again",
    "close_after": "and the daemon gives its estimates without waiting for the next change",
    "estimator.budget": "particle-steps a unit; without it the error is smaller, and the cost several times higher",
    "estimator.exact": "a Kalman filter while the model is linear, and particles once it is not",
}


def _fields(path: str, expected: list[str]) -> tuple[list[str], list[str]]:
    """All the names in the file, and those that hold numbers."""
    head = take_head(iter(Lines(path)))[:HEAD]
    if holds_payloads(head):
        record = records_of(parse_text(next(line for line in head if not is_blank(line))))[0]
        names = list(paths_in(record))
        return names, [name for name in names if is_number(str(look_up(record, name)))]
    table = find_table(head, Reading(), [*expected, *USUAL_TIME_NAMES])
    names = [cell.strip() for cell in table.header]
    return names, [
        name
        for at, name in enumerate(names)
        if name and any(is_number("".join(row[at : at + 1])) for row in table.rows)
    ]


def _reading_keys(arguments: Namespace) -> tuple[dict[str, Any], list[str]]:
    """How to read the time and the numbers; and the columns to filter."""
    if arguments.file == "-":
        raise InputError("init reads its recording twice, so give it a file")
    columns = list(dict.fromkeys(name.strip() for name in arguments.column))
    names, numeric = _fields(arguments.file, [name for name in (*columns, arguments.time) if name])
    taken = {names[at] for name in (*columns, *arguments.input) for at in find_column(name, names)}
    others = [name for name in names if name not in taken]  # A temperature may well be called T.
    usual = (others[found[0]] for name in USUAL_TIME_NAMES if (found := find_column(name, others)))
    time = arguments.time or next(usual, None)
    if not arguments.time and find_column("date", names) and find_column("time", names):
        time = "date + time"
    if names and time is None and arguments.period is None:
        raise InputError(
            f"{arguments.file}: name the time's column with --time, or give --period; {choices('time', names)}"
        )
    if not columns and names:
        columns = [name for name in numeric if name not in (time, "dt", *taken) and not name.startswith("true_")]
        if len(columns) != 1:
            raise InputError(f"{arguments.file}: name the column to filter with --column. {choices('?', columns)}")
    for name in set(columns) & {name.strip() for name in arguments.input}:
        raise InputError(f"{quote(name)} is given as both --column and --input; it can be only one")
    keys = {"time": time, "period": arguments.period, "timezone": arguments.timezone}
    keys |= {"day_first": arguments.day_first, "decimal": arguments.decimal}
    return {key: value for key, value in keys.items() if value is not None}, columns


def _stream_table(name: str, models: list[str], kind: str, keys: dict[str, Any]) -> str:
    lines = [f"[streams.{name}]", f'topic = "sensors/{name}"  # where `run` listens']
    for key, value in ({"models": models, "kind": kind} | keys).items():
        lines.append(f"{key} = {toml_value(value)}" + (f"  # {_REMARKS[key]}" if key in _REMARKS else ""))
    return "\n".join(lines) + "\n"


def _read(arguments: Namespace, channels: list[str], keys: dict[str, Any]) -> Floats:
    """The first rows of the span, in order, with a column for each channel."""
    sensors = "".join(f"observe.{toml_key(name)} = {{ mean = 0, noise = 1 }}\n" for name in channels)
    stream = parse_config(_PLACEHOLDER + sensors + _stream_table("s", ["m"], "samples", keys), source="init").stream()
    parts, count = [], 0
    for block in within_span(Recording(arguments.file, stream, skip_bad=arguments.skip_bad), stream, arguments):
        parts.append(block)
        if (count := count + len(block)) >= _MOST_ROWS:
            break
    rows = np.concatenate(parts)
    return rows[np.argsort(rows[:, TIME], kind="stable")]


def _series(rows: Floats, column: int, missing: list[float], about: str, fewest: int) -> Series:
    rows = rows[~np.isnan(rows[:, column]) & ~np.isin(rows[:, column], missing)]
    if len(np.unique(rows[:, TIME])) < fewest:
        raise InputError(f"{about}: starting values need readings at {fewest} or more times")
    return Series(rows[:, TIME], rows[:, column])


def _turn(arguments: Namespace, column: str, columns: list[str]) -> float | None:
    turns = dict(arguments.wrap)
    for name in turns.keys() - {"", *columns}:
        raise InputError(f"--wrap: {quote(name)} is not a --column; {choices(name, columns)}")
    if any(turns.values()) and arguments.kind == "increments":
        raise InputError("--wrap: an angle has no increments; use --kind samples")
    return turns.get(column, turns.get(""))


def _filled(series: Series, every: float) -> Series:
    times, values = repeated(series.times, series.values, every, series.times[0], series.times[-1])
    order = np.argsort(np.append(series.times, times), kind="stable")
    return Series(np.append(series.times, times)[order], np.append(series.values, values)[order])


def main(arguments: Namespace) -> None:
    keys, columns = _reading_keys(arguments)
    channels = {column: column for column in columns} if len(columns) > 1 else {"y": "".join(columns) or "y"}
    inputs: dict[str, str] = {}
    for column in dict.fromkeys(name.strip() for name in arguments.input):
        inputs[identifier(column, [*channels, *inputs])] = column
    sources = channels | inputs
    keys |= {f"fields.{name}": column for name, column in sources.items() if name != column or columns == ["y"]}
    rows = _read(arguments, list(sources), keys)
    if missing := find_sentinels(
        [values[~np.isnan(values)] for values in rows.T[VALUES:] if not np.isnan(values).all()]
    ):
        keys["missing"] = missing
    series = {
        name: _series(rows, at, missing, f"{arguments.file}: {quote(column)}", 1 if name in inputs else _FEWEST_ROWS)
        for at, (name, column) in enumerate(sources.items(), VALUES)
    }
    densest, span = min((series[name] for name in channels), key=lambda item: item.period), 1.0
    unit = arguments.unit or suggest_unit(densest)
    if increments := arguments.kind == "increments":
        span = keys["period"] = arguments.period or float(f"{densest.period:.12g}")
    elif all(reports_on_change(series[name]) for name in channels):
        every = float(f"{max(2 * densest.period, np.ptp(densest.times) / _MOST_ROWS):.2g}")
        keys |= {"repeat_after": every, "close_after": max(every, unit / 10, 2.0)}
        series |= {name: _filled(series[name], every) for name in channels}
    sensors = {
        name: inspect(series[name], _turn(arguments, column, columns), increments=increments)
        for name, column in channels.items()
    }
    for name in (name for name in sources if not np.ptp(series[name].values)):
        problem = "its effect cannot be fitted" if name in inputs else "no model can be learnt from it; is it stuck?"
        log.warning("%s is constant at %g, so %s", quote(sources[name]), series[name].values[0], problem)
    if any(item.law != "normal" or item.turn for item in sensors.values()):
        keys["estimator.budget"] = int(_PARTICLES * min(max(round(unit / densest.period), 4), 100))
    models, tables = write_models(arguments.template, sensors, {name: series[name] for name in inputs}, span)
    name = re.sub(r"[^a-z0-9]+", "_", Path(arguments.file).name.split(".")[0].lower()).strip("_")[:40] or "sensor"
    text = "\n".join([
        "# Starting values are rough guesses from the recording. To estimate them properly:",
        "#   zakai-stream fit THIS_FILE RECORDING > fitted.toml",
        "",
        '[mqtt]\nurl = "mqtt://127.0.0.1:1883"\n',
        tables,
        _stream_table(name, models, arguments.kind, {"unit": unit, **keys, "estimator.exact": True}),
    ])  # fmt: skip
    parse_config(text, source="init")
    sys.stdout.buffer.write(text.encode())
