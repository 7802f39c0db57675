"""`init`: write a working configuration from a recording."""

import logging
import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats
from ..config import Stream, parse_config
from ..config.records import TIME_UNITS
from ..errors import InputError, choices, quote
from ..fitting.drafting import identifier, toml_key, toml_value, write_models
from ..fitting.inspection import find_sentinels, inspect, reports_on_change
from ..fitting.series import Series
from ..fitting.templates import suggest_unit
from ..ingest.fields import find_column, time_unit_in
from ..ingest.layout import doubtful_points
from ..ingest.recordings import Recording
from ..ingest.repeats import repeated
from ..ingest.survey import counter_limit, survey
from ..units import TIME, VALUES
from .common import within_span

log = logging.getLogger(__name__)
_MOST_ROWS = 2**20
_FEWEST_ROWS = 12
_PARTICLES = 8000  # Enough to monitor by. The default budget aims at a hundredth of an sd, whatever that costs.
_PLACEHOLDER = "[models.m]\nstate.x = { drift = 0, diffusion = 0, initial = 0 }\n"
_PASSED_ON = ("time", "period", "timezone", "time_unit", "time_format", "day_first", "decimal", "value", "sheet")
_REMARKS = {
    "unit": "seconds: one estimate this often",
    "time": "the column or field with the time",
    "fields.y": "and the one with the reading",
    "missing": 'these are in the recording, and seem to mean "no reading": words, or codes far from every reading',
    "time_unit": "what the time's numbers count",
    "time_format": "how the time is spelt",
    "time_wrap": "the counter starts again from 0 here",
    "columns": "the file has no header",
    "repeat_after": "it seems to report only changes, so this much silence counts as the same reading again",
    "close_after": "and the daemon gives its estimates without waiting for the next change",
    "estimator.budget": "particle-steps a unit; without it the error is smaller, and the cost several times higher",
    "estimator.exact": "a Kalman filter while the model is linear, and particles once it is not",
}


def _reading_keys(arguments: Namespace) -> tuple[dict[str, Any], list[str]]:
    """How to read the file; and the columns to filter."""
    if arguments.file == "-":
        raise InputError("init reads its recording twice, so give it a file")
    columns, inputs = (list(dict.fromkeys(map(str.strip, names))) for names in (arguments.column, arguments.input))
    for name in set(columns) & set(inputs):
        raise InputError(f"{quote(name)} is given as both --column and --input; it can be only one")
    given = {key: value for key in _PASSED_ON if (value := getattr(arguments, key)) is not None}
    given |= {f"where.{toml_key(key)}": value for key, value in arguments.where}
    try:
        found = survey(arguments.file, _bare_stream(["y"], given).reading, columns + inputs, periodic="period" in given)
    except InputError as error:
        raise InputError(f"{arguments.file}: {str(error).removeprefix(arguments.file + ': ')}") from None
    keys = {f"where.{toml_key(key[6:])}" if key[:6] == "where." else key: item for key, item in found.keys.items()}
    if "field" in keys:  # The name is a tag in records that keep their readings under this one.
        columns = [keys.pop("field")]
    if not columns and found.candidates:
        columns = [name for name in found.candidates if not any(find_column(item, [name]) for item in inputs)]
        if len(columns) != 1 and not found.unnamed:
            raise InputError(f"{arguments.file}: name the column to filter with --column. {choices('?', columns)}")
    return given | keys, columns


def _stream_table(name: str, models: list[str], kind: str, keys: dict[str, Any]) -> str:
    lines = [f"[streams.{name}]", f'topic = "sensors/{name}"  # where `run` listens']
    for key, value in ({"models": models, "kind": kind} | keys).items():
        lines.append(f"{key} = {toml_value(value)}" + (f"  # {_REMARKS[key]}" if key in _REMARKS else ""))
    return "\n".join(lines) + "\n"


def _bare_stream(channels: list[str], keys: dict[str, Any]) -> Stream:
    """One that only reads."""
    sensors = "".join(f"observe.{toml_key(name)} = {{ mean = 0, noise = 1 }}\n" for name in channels)
    return parse_config(_PLACEHOLDER + sensors + _stream_table("s", ["m"], "samples", keys), source="init").stream()


def _explore(arguments: Namespace, channels: list[str], keys: dict[str, Any]) -> dict[str, Any]:
    """The settings that only the whole file can show: its words for no reading, and a counter's limit."""
    stream, times = _bare_stream(channels, keys), np.empty(0)
    recording = Recording(arguments.file, stream, skip_bad=arguments.skip_bad, exploring=True)
    for block in recording:
        times = np.append(times, block[:, TIME]) if len(times) < _MOST_ROWS else times
    for doubt in doubtful_points(recording.layout) if recording.layout else ():
        raise InputError(f"{arguments.file}: {doubt}; give --decimal , or --decimal .")
    found: dict[str, Any] = {"missing": list(recording.values.words.values())} if recording.values.words else {}
    unit = keys.get("time_unit") or time_unit_in(keys.get("time", ""))
    if limit := counter_limit(times, TIME_UNITS[unit or "s"][0]):
        if unit is None:
            raise InputError(f"{arguments.file}: its time starts again at {limit}; give its unit, as in --time-unit ms")
        found |= {"time_unit": unit, "time_wrap": limit}
    return found


def _read(arguments: Namespace, channels: list[str], keys: dict[str, Any]) -> Floats:
    """The first rows of the span, in order, with a column for each channel."""
    stream, parts, count = _bare_stream(channels, keys), [], 0
    logging.disable(logging.WARNING)  # Its warnings have been given once.
    try:
        for block in within_span(Recording(arguments.file, stream, skip_bad=arguments.skip_bad), stream, arguments):
            parts.append(block)
            if (count := count + len(block)) >= _MOST_ROWS:
                break
    finally:
        logging.disable(logging.NOTSET)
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
    keys |= _explore(arguments, list(sources), keys)
    rows = _read(arguments, list(sources), keys)
    if missing := find_sentinels(
        [values[~np.isnan(values)] for values in rows.T[VALUES:] if not np.isnan(values).all()]
    ):
        keys["missing"] = [*missing, *keys.get("missing", ())]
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
