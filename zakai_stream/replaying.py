"""Run a stream's filter over a whole recording, for `replay` and for Python."""

import contextlib
import logging
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator

from .arrays import Floats
from .config import Config, Stream
from .errors import InputError
from .ingest.gaps import TOO_SPARSE, Allowance
from .message import Estimate
from .pipeline import Compute, Pipeline

log = logging.getLogger(__name__)


def _filtered(pipeline: Pipeline, blocks: Iterable[Floats], taken: Callable[[int], None]) -> Iterator[Estimate]:
    for block in blocks:
        yield from pipeline.feed(block)
        taken(pipeline.models.state.tick)
    yield from pipeline.finish()


def _with_hindsight(pipeline: Pipeline, estimates: Iterator[Estimate]) -> Iterator[Estimate]:
    """The estimates wait on disk until the last is made."""
    with tempfile.TemporaryFile(prefix="zakai-stream-") as file:
        count = sum(1 for estimate in estimates if file.write(pickle.dumps(estimate)))
        file.seek(0)
        found = pipeline.models.hindsight()
        for at in range(count):
            estimate = pickle.load(file)
            for name, report in estimate["models"].items():
                report["hindsight"] = found[name][at]
            yield estimate


def replayed(
    config: Config, stream: Stream, blocks: Iterable[Floats], name: str, *, hindsight: bool = False,
    taken: Callable[[int], None] = lambda units: None,
) -> Iterator[Estimate]:  # fmt: skip
    """`name` is the recording's, for messages. `taken` is told after each block how many units there have been."""
    with contextlib.closing(Compute(config)) as compute:
        pipeline = Pipeline(stream, compute.bank, hindsight=hindsight)
        pipeline.sequencer.allowance = allowance = Allowance.for_a_recording()
        with contextlib.closing(pipeline):
            estimates = _filtered(pipeline, blocks, taken)
            yield from _with_hindsight(pipeline, estimates) if hindsight else estimates
    state = pipeline.sequencer.state
    if not pipeline.models.state.tick:
        raise InputError(f"{name}: every value in it is missing")
    for outcome, reason in {"duplicate": "were exact repeats, and counted once", **pipeline.sequencer.reasons}.items():
        if state.counts[outcome]:
            log.warning("%d observations %s", state.counts[outcome], reason)
    if allowance.refused:
        log.warning("%d empty units got no estimates: %s", allowance.refused, TOO_SPARSE)
    if state.clock_steps:
        log.warning("the clock stepped or left a long gap %d times, and was followed", state.clock_steps)
