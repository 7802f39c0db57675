"""`fit`: estimate parameters, and write the configuration with them."""

import logging
import sys
from argparse import Namespace
from dataclasses import replace

from ..config import parse_config
from ..config.loading import read_text
from ..display.progress import progress_bar
from ..errors import ConfigError, InputError, choices, quote
from ..fitting.fit import maximise
from ..fitting.likelihood import Likelihood
from ..fitting.parameters import free_parameters
from ..fitting.rewriting import describe, rewrite
from ..ingest.recordings import Recording
from ..ingest.sequencer import Sequencer
from .common import pick_model, within_span

log = logging.getLogger(__name__)


def main(arguments: Namespace) -> None:
    text = read_text(arguments.config)
    config = parse_config(text, source=arguments.config)
    stream = config.stream(arguments.stream)
    if arguments.model is None and len(stream.models) > 1:
        raise ConfigError(
            f"the stream has several models; pick one with --model: {', '.join(m.name for m in stream.models)}"
        )
    model = pick_model(stream, arguments.model)
    for name in (
        dict(arguments.bounds).keys() - model.parameters.keys() - {f"noise.{channel}" for channel in model.observe}
    ):
        raise ConfigError(f"--bounds: no parameter {quote(name)}; {choices(name, model.parameters)}")
    model = replace(model, bounds={**model.bounds, **dict(arguments.bounds)})
    model, free = free_parameters(model, arguments.free, arguments.positive)
    if not free:
        raise ConfigError(f"models.{model.name}.parameters: there is nothing to fit; name the unknown numbers there")
    sequencer = Sequencer(stream)
    blocks = within_span(Recording(arguments.file, stream, skip_bad=arguments.skip_bad), stream, arguments)
    units = [unit for block in blocks for unit in sequencer.feed(block)] + sequencer.finish()
    counts = sequencer.state.counts
    if counts["used"] <= len(free):
        raise InputError(f"{arguments.file}: {counts['used']} observations are too few to fit; check --from and --to")
    if dropped := counts["late"] + counts["stray"]:
        log.warning("%d observations were late or had stray times, and are left out", dropped)
    if counts["impossible"]:
        log.warning("%d observations %s", counts["impossible"], sequencer.reasons["impossible"])
    with progress_bar("fit") as update:
        fit = maximise(Likelihood(stream, model, units, config.threads), free, update)
    print(f"fitted {model.name!r} to {counts['used']} observations:", *describe(fit), sep="\n  ", file=sys.stderr)
    for warning in fit.warnings:
        log.warning("%s", warning)
    sys.stdout.buffer.write(rewrite(text, model.name, fit).encode())
