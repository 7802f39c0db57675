"""`simulate`: draw a signal and its observations, to a file or to the broker."""

import asyncio
import contextlib
import csv
import math
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from typing import TextIO

from ..arrays import Floats
from ..config import Stream, load_config
from ..errors import InputError
from ..fitting.choosing import pick_model
from ..simulation import Simulator, read_inputs
from ..wire import labels_of, nested, to_json
from .sending import send

_CHUNK = 4096


def _draws(simulator: Simulator, count: float, brownian: bool) -> Iterator[tuple[Floats, Floats]]:
    while count > 0:
        yield simulator.draw(int(min(count, _CHUNK)), brownian=brownian)
        count -= _CHUNK


def _write(
    out: TextIO, stream: Stream, simulator: Simulator, draws: Iterator[tuple[Floats, Floats]], lines: bool,
    device: str | None,
) -> None:  # fmt: skip
    labels, writer = labels_of(stream, device), csv.writer(out, lineterminator="\n")
    for count, draw in enumerate(draws):
        names, table = simulator.table(*draw)
        if not (lines or count):
            writer.writerow([*names, *labels])
        if lines:
            for row in table.tolist():
                record = {name: value for name, value in zip(names, row, strict=True) if not math.isnan(value)}
                out.write(to_json(nested(stream, record | labels)).decode() + "\n")
        else:
            writer.writerows([*row, *labels.values()] for row in table.tolist())


def main(arguments: Namespace) -> None:
    config = load_config(arguments.config)
    stream = config.stream(arguments.stream)
    period = arguments.period or stream.period or stream.unit / 20
    now = math.floor(time.time() / stream.unit) * stream.unit
    start = arguments.start if arguments.start is not None else now if arguments.broker else 0.0
    inputs = None if arguments.inputs is None else read_inputs(arguments.inputs, stream, start)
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
        _write(file, stream, simulator, draws, path.endswith((".jsonl", ".ndjson", ".json")), arguments.device)
