"""`fit`: estimate parameters, and write the configuration with them."""

import contextlib
import csv
import logging
import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import TextIO

import numpy as np

from ..arrays import Floats
from ..config import Stream, parse_config
from ..config.loading import read_text
from ..display.progress import progress_bar
from ..errors import InputError
from ..fitting.choosing import choose_free
from ..fitting.gathering import gather
from ..fitting.result import Fit, Interrupted, joined
from ..fitting.rewriting import describe, rewrite
from ..fitting.whole import fitter
from ..ingest.files.recordings import Recording
from .common import within_span

log = logging.getLogger(__name__)


def _recordings(stream: Stream, arguments: Namespace) -> Iterator[tuple[str, Iterator[tuple[str | None, Floats]]]]:
    for path in arguments.files:
        recording = Recording(path, stream, skip_bad=arguments.skip_bad)
        yield path, recording.by_device(within_span(recording, stream, arguments))


def _write_draws(draws: dict[str, Floats], file: TextIO) -> None:
    file.truncate(0)
    places = np.indices(next(iter(draws.values())).shape)
    columns = [part.ravel().tolist() for part in (*places, *draws.values())]
    csv.writer(file).writerows([("chain", "draw", *draws), *zip(*columns, strict=True)])


def main(arguments: Namespace) -> None:
    if not arguments.bayes and (arguments.draws is not None or arguments.seed is not None):
        raise InputError("--draws and --seed are for --bayes")
    text = read_text(arguments.config)
    config = parse_config(text, source=arguments.config)
    stream, bounds, bayes = config.stream(arguments.stream), dict(arguments.bounds), arguments.bayes
    chosen = choose_free(stream, arguments.model, arguments.free, arguments.positive, bounds, bayes=bayes)
    unknowns = 0 if bayes else max(len(free) for _, free in chosen)
    devices, used = gather(stream, _recordings(stream, arguments), unknowns)
    fits: dict[str, Fit] = {}
    stopped = None
    with contextlib.ExitStack() as stack:
        # It is opened now, so that a bad path is found before the work is done; and emptied only after.
        file = arguments.draws and stack.enter_context(open(arguments.draws, "a", newline="", encoding="utf-8"))
        run = stack.enter_context(fitter(config, stream, devices, (arguments.seed or 0) if bayes else None))
        for model, free in chosen:
            try:
                with progress_bar("fit", logged=True) as update:
                    fit = fits[model.name] = run(model, free, update)
            except Interrupted as stop:
                fit, stopped = stop.fit, stop
            runs = f" of {len(devices)} runs" * (len(devices) > 1)
            print(f"fitted {model.name!r} to {used} observations{runs}:", *describe(fit), sep="\n  ", file=sys.stderr)
            for warning in fit.warnings:
                log.warning("%s", warning)
            text = rewrite(text, model.name, fit)
            if stopped:
                break
        sys.stdout.buffer.write(text.encode())
        sys.stdout.flush()
        if stopped:
            raise stopped
        if file:
            _write_draws(joined(fits).draws, file)
