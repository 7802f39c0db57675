"""`fit`: estimate parameters, and write the configuration with them."""

import logging
import sys
from argparse import Namespace
from dataclasses import replace

from ..config import Stream, parse_config
from ..config.loading import read_text
from ..display.progress import progress_bar
from ..errors import ConfigError, InputError, choices, quote
from ..fitting.parameters import NOISE, Free, free_parameters
from ..fitting.rewriting import describe, rewrite
from ..fitting.whole import fit_model
from ..ingest.recordings import Recording
from ..ingest.sequencer import Sequencer
from ..model.definition import Model
from ..units import Unit
from .common import pick_model, within_span

log = logging.getLogger(__name__)


def _chosen(stream: Stream, arguments: Namespace) -> list[tuple[Model, list[Free]]]:
    """Each model to fit, with its free parameters. Those that share no channel are no rivals, and are all fitted."""
    rivals = len(stream.sensors) < sum(len(model.observe) for model in stream.models)
    if arguments.model is None and rivals:
        raise ConfigError(
            f"the stream has several models; pick one with --model: {', '.join(m.name for m in stream.models)}"
        )
    models = stream.models if arguments.model is None else (pick_model(stream, arguments.model),)
    owned = [{*model.parameters, *(NOISE + channel for channel in model.observe), "noise"} for model in models]
    bounds, chosen = dict(arguments.bounds), []
    for name in bounds.keys() - set().union(*owned):
        raise ConfigError(f"--bounds: no parameter {quote(name)}; {choices(name, models[0].parameters)}")
    for model, own in zip(models, owned, strict=True):
        others = set().union(*owned) - own
        names, positive = (
            [name for name in given if name not in others] for given in (arguments.free, arguments.positive)
        )
        if names or not arguments.free:
            chosen.append(free_parameters(replace(model, bounds={**model.bounds, **bounds}), names, positive))
    if not any(free for _, free in chosen):
        raise ConfigError(
            f"models.{models[0].name}.parameters: there is nothing to fit; name the unknown numbers there"
        )
    return [(model, free) for model, free in chosen if free]


def _read(stream: Stream, arguments: Namespace, unknowns: int) -> tuple[list[Unit], int]:
    """The units of the span, and how many observations they hold."""
    sequencer = Sequencer(stream)
    blocks = within_span(Recording(arguments.file, stream, skip_bad=arguments.skip_bad), stream, arguments)
    units = [unit for block in blocks for unit in sequencer.feed(block)] + sequencer.finish()
    counts = sequencer.state.counts
    if counts["used"] <= unknowns:
        raise InputError(f"{arguments.file}: {counts['used']} observations are too few to fit; check --from and --to")
    if dropped := counts["late"] + counts["stray"]:
        log.warning("%d observations were late or had stray times, and are left out", dropped)
    if counts["impossible"]:
        log.warning("%d observations %s", counts["impossible"], sequencer.reasons["impossible"])
    return units, counts["used"]


def main(arguments: Namespace) -> None:
    text = read_text(arguments.config)
    config = parse_config(text, source=arguments.config)
    stream = config.stream(arguments.stream)
    chosen = _chosen(stream, arguments)
    units, used = _read(stream, arguments, max(len(free) for _, free in chosen))
    for model, free in chosen:
        with progress_bar("fit", logged=True) as update:
            fit = fit_model(stream, model, free, units, config.threads, update)
        print(f"fitted {model.name!r} to {used} observations:", *describe(fit), sep="\n  ", file=sys.stderr)
        for warning in fit.warnings:
            log.warning("%s", warning)
        text = rewrite(text, model.name, fit)
    sys.stdout.buffer.write(text.encode())
