"""`fit`: estimate parameters, and write the configuration with them."""

import logging
import sys
from argparse import Namespace

from ..config import parse_config
from ..config.loading import read_text
from ..display.progress import progress_bar
from ..fitting.choosing import choose_free
from ..fitting.rewriting import describe, rewrite
from ..fitting.whole import fit_model, units_of
from ..ingest.files.recordings import Recording
from .common import within_span

log = logging.getLogger(__name__)


def main(arguments: Namespace) -> None:
    text = read_text(arguments.config)
    config = parse_config(text, source=arguments.config)
    stream = config.stream(arguments.stream)
    chosen = choose_free(stream, arguments.model, arguments.free, arguments.positive, dict(arguments.bounds))
    recording = Recording(arguments.file, stream, skip_bad=arguments.skip_bad)
    blocks = recording.by_device(within_span(recording, stream, arguments))
    units, used = units_of(stream, blocks, arguments.file, max(len(free) for _, free in chosen))
    for model, free in chosen:
        with progress_bar("fit", logged=True) as update:
            fit = fit_model(stream, model, free, units, config.threads, update)
        print(f"fitted {model.name!r} to {used} observations:", *describe(fit), sep="\n  ", file=sys.stderr)
        for warning in fit.warnings:
            log.warning("%s", warning)
        text = rewrite(text, model.name, fit)
    sys.stdout.buffer.write(text.encode())
