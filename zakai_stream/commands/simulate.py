"""`simulate`: draw a signal and its observations, to a file or to the broker."""

import asyncio
import contextlib
import csv
import math
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from typing import TextIO

import numpy as np

from ..arrays import Floats
from ..config import Stream, load_config
from ..config.records import TIME_UNITS
from ..errors import InputError, quote
from ..ingest.recordings import Recording
from ..simulation import Simulator
from ..units import DT, TIME, VALUES
from ..wire import to_json
from .common import pick_model
from .sending import send

_CHUNK = 4096


def _draws(simulator: Simulator, count: float, brownian: bool) -> Iterator[tuple[Floats, Floats]]:
    while count > 0:
        yield simulator.draw(int(min(count, _CHUNK)), brownian=brownian)
        count -= _CHUNK


def _write(
    out: TextIO, stream: Stream, simulator: Simulator, draws: Iterator[tuple[Floats, Floats]], lines: bool
) -> None:
    """The true state goes in further columns, which a reader passes over."""
    reading = stream.reading
    spanned = stream.kind == "increments" and not stream.cumulative and simulator.period != stream.period
    names = [
        reading.time or "t",
        *["dt"] * spanned,
        *(reading.fields.get(channel, channel) for channel in stream.channels),
    ]
    names += [f"true_{name}" for name in simulator.model.model.components]
    writer = csv.writer(out, lineterminator="\n")
    if not lines:
        writer.writerow([*names, *reading.where])
    for rows, states in draws:
        size, epoch = TIME_UNITS.get(reading.time_unit, (1, 0))
        table = np.column_stack([(rows[:, TIME] - epoch) * size, rows[:, DT if spanned else VALUES :], states])
        if lines:
            for row in table.tolist():
                record = {name: value for name, value in zip(names, row, strict=True) if not math.isnan(value)}
                out.write(to_json({**record, **reading.where}).decode() + "\n")
        else:
            writer.writerows([*row, *reading.where.values()] for row in table.tolist())


def _read_inputs(path: str, stream: Stream, start: float) -> Floats:
    """A recording of the stream's inputs as a block of its rows, moved in time to begin at `start`."""
    if not stream.inputs:
        raise InputError(f"--inputs: no model of stream {quote(stream.name)} has inputs")
    alone = replace(stream, models=tuple(replace(model, observe={}) for model in stream.models), kind="samples")
    alone = replace(alone, reading=replace(stream.reading, where={}))  # That selects among the sensors' rows.
    rows = np.concatenate(list(Recording(path, alone)))
    rows[:, TIME] += start - rows[:, TIME].min()
    return np.insert(rows, [VALUES] * len(stream.sensors), np.nan, axis=1)


def main(arguments: Namespace) -> None:
    config = load_config(arguments.config)
    stream = config.stream(arguments.stream)
    period = arguments.period or stream.period or stream.unit / 20
    now = math.floor(time.time() / stream.unit) * stream.unit
    start = arguments.start if arguments.start is not None else now if arguments.broker else 0.0
    inputs = None if arguments.inputs is None else _read_inputs(arguments.inputs, stream, start)
    simulator = Simulator(stream, pick_model(stream, arguments.model), period, start, arguments.seed, inputs)
    duration = arguments.duration or (math.inf if arguments.broker else 100 * stream.unit)
    count = math.ceil(duration / period - 1e-9) + stream.cumulative if math.isfinite(duration) else duration
    draws = _draws(simulator, count, arguments.brownian)
    if arguments.broker:
        asyncio.run(
            send(config, stream, (rows for rows, _ in draws), arguments.speed, arguments.batch, arguments.device)
        )
        return
    path = arguments.output
    try:
        out = contextlib.nullcontext(sys.stdout) if path == "-" else open(path, "w", encoding="utf-8", newline="")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    with out as file:
        _write(file, stream, simulator, draws, path.endswith((".jsonl", ".ndjson", ".json")))
