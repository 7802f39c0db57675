"""`init`: write a working configuration from a recording."""

import itertools
import math
import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ..config import Config, Reading, parse_config
from ..errors import InputError, choices
from ..fitting.templates import Series, suggest_unit, toml_value, write_model
from ..ingest.fields import USUAL_TIME_NAMES, find_column, look_up, paths_in
from ..ingest.formats import parse_text, records_of
from ..ingest.layout import find_table, is_blank
from ..ingest.lines import Lines
from ..ingest.numbers import is_number
from ..ingest.recordings import HEAD, Recording, holds_payloads, take_head
from ..units import TIME, VALUES
from .common import within_span

_MOST_ROWS = 2**20
_FEWEST_ROWS = 12
_PLACEHOLDER = "[models.m]\nstate.x = { drift = 0, diffusion = 0, initial = 0 }\nobserve.y = { mean = 0, noise = 1 }\n"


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


def _reading_keys(arguments: Namespace) -> dict[str, Any]:
    if arguments.file == "-":
        raise InputError("init reads its recording twice, so give it a file")
    names, numeric = _fields(arguments.file, [name for name in (arguments.column, arguments.time) if name])
    usual = (names[found[0]] for name in USUAL_TIME_NAMES if (found := find_column(name, names)))
    time, column = arguments.time or next(usual, None), arguments.column
    if not arguments.time and find_column("date", names) and find_column("time", names):
        time = "date + time"
    if names and time is None and arguments.period is None:
        raise InputError(
            f"{arguments.file}: name the time's column with --time, or give --period; {choices('time', names)}"
        )
    if column is None and names:
        candidates = [name for name in numeric if name not in (time, "dt") and not name.startswith("true_")]
        if len(candidates) != 1:
            raise InputError(f"{arguments.file}: name the column to filter with --column. {choices('?', candidates)}")
        column = candidates[0]
    keys = {"time": time, "fields.y": column, "period": arguments.period, "timezone": arguments.timezone}
    keys |= {"day_first": arguments.day_first, "decimal": arguments.decimal}
    return {key: value for key, value in keys.items() if value is not None}


def _stream_table(name: str, model: str, kind: str, keys: dict[str, Any]) -> str:
    remarks = {
        "unit": "seconds: one estimate this often",
        "time": "the column or field with the time",
        "fields.y": "and the one with the reading",
        "estimator.exact": "a Kalman filter while the model is linear, and particles once it is not",
    }
    lines = [
        f"[streams.{name}]",
        f'topic = "sensors/{name}"  # where `run` listens',
        f'models = ["{model}"]',
        f'kind = "{kind}"',
    ]
    lines += [
        f"{key} = {toml_value(value)}" + (f"  # {remarks[key]}" if key in remarks else "")
        for key, value in keys.items()
    ]
    return "\n".join(lines) + "\n"


def _series(config: Config, arguments: Namespace) -> Series:
    stream, count = config.stream(), 0
    blocks = within_span(Recording(arguments.file, stream, skip_bad=arguments.skip_bad), stream, arguments)
    kept = itertools.takewhile(lambda _: count < _MOST_ROWS, blocks)
    parts = []
    for block in kept:
        parts.append(block[~np.isnan(block[:, VALUES])])
        count += len(parts[-1])
    rows = np.concatenate(parts)
    rows = rows[np.argsort(rows[:, TIME], kind="stable")]
    if len(np.unique(rows[:, TIME])) < _FEWEST_ROWS:
        raise InputError(f"{arguments.file}: starting values need readings at {_FEWEST_ROWS} or more times")
    return Series(rows[:, TIME], rows[:, VALUES])


def main(arguments: Namespace) -> None:
    keys = _reading_keys(arguments)
    name = re.sub(r"[^a-z0-9]+", "_", Path(arguments.file).name.split(".")[0].lower()).strip("_")[:40] or "sensor"
    series = _series(parse_config(_PLACEHOLDER + _stream_table(name, "m", "samples", keys), source="init"), arguments)
    noise_factor = 1.0
    if arguments.kind == "increments":
        keys["period"] = arguments.period or float(f"{series.period:.12g}")
        series, noise_factor = Series(series.times, series.values / keys["period"]), math.sqrt(keys["period"])
    keys = {"unit": arguments.unit or suggest_unit(series), **keys, "estimator.exact": True}
    text = "\n".join([
        "# Starting values are rough guesses from the recording. To estimate them properly:",
        "#   zakai-stream fit THIS_FILE RECORDING > fitted.toml",
        "",
        '[mqtt]\nurl = "mqtt://127.0.0.1:1883"\n',
        write_model(arguments.template, series, noise_factor),
        _stream_table(name, arguments.template.replace("-", "_"), arguments.kind, keys),
    ])  # fmt: skip
    parse_config(text, source="init")
    sys.stdout.buffer.write(text.encode())
