"""`replay`: the daemon's filter over a recording."""

import contextlib
import logging
import sys
from argparse import Namespace
from collections.abc import Iterable

from ..config import load_config
from ..display.progress import progress_bar
from ..errors import InputError
from ..ingest.recordings import Recording
from ..message import Estimate
from ..pipeline import Compute, Pipeline
from ..wire import to_json

log = logging.getLogger(__name__)


def main(arguments: Namespace) -> None:
    config = load_config(arguments.config)
    stream = config.stream(arguments.stream)
    recording = Recording(arguments.file, stream, skip_bad=arguments.skip_bad)
    out, lines = sys.stdout.buffer, recording.lines
    with contextlib.closing(Compute(config)) as compute, progress_bar("replay", wanted=not out.isatty()) as update:
        pipeline = Pipeline(stream, compute.bank)

        def write(estimates: Iterable[Estimate]) -> None:
            for estimate in estimates:
                out.write(to_json(estimate) + b"\n")
                update(f"{pipeline.models.state.tick} units", lines.position / lines.size if lines.size else None)
            out.flush()

        for block in recording:
            write(pipeline.feed(block))
        write(pipeline.finish())
        pipeline.close()
    state = pipeline.sequencer.state
    if not pipeline.models.state.tick:
        raise InputError(f"{lines.name}: every value in it is missing")
    for outcome, reason in {"duplicate": "were exact repeats, and counted once", **pipeline.sequencer.reasons}.items():
        if state.counts[outcome]:
            log.warning("%d observations %s", state.counts[outcome], reason)
    if state.clock_steps:
        log.warning("the clock stepped or left a long gap %d times, and was followed", state.clock_steps)
