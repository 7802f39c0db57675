"""Run a stream's filter over a whole recording, for `replay` and for Python."""

import contextlib
import logging
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator

from .arrays import Floats
from .compute import Compute
from .config import Config, Stream
from .errors import InputError
from .fleet import Pipelines
from .ingest.files.roster import Roster
from .ingest.sequencing.gaps import TOO_SPARSE, Allowance
from .message import Estimate
from .monitor.advice import Advisor
from .pipeline import Pipeline

log = logging.getLogger(__name__)


def _filtered(
    pipelines: Pipelines, blocks: Iterable[Floats], roster: Roster, taken: Callable[[int], None]
) -> Iterator[Estimate]:
    units = 0
    for block in blocks:
        for device, rows in roster.split(block):
            for estimate in pipelines.feed(device, rows, Pipeline.feed):
                units += 1
                yield estimate
        taken(units)
    yield from pipelines.finish()


def _with_hindsight(pipelines: Pipelines, estimates: Iterator[Estimate]) -> Iterator[Estimate]:
    """The estimates wait on disk until the last is made."""
    with tempfile.TemporaryFile(prefix="zakai-stream-") as file:
        count = sum(1 for estimate in estimates if file.write(pickle.dumps(estimate)))
        file.seek(0)
        found = {
            (device, name): iter(states)
            for device, pipeline in pipelines.held.items()
            for name, states in pipeline.models.hindsight().items()
        }
        for _ in range(count):
            estimate = pickle.load(file)
            for name, report in estimate["models"].items():
                report["hindsight"] = next(found[estimate.get("device", ""), name])
            yield estimate


def _report(pipelines: Pipelines, name: str) -> None:
    if not any(pipeline.models.state.tick for pipeline in pipelines.held.values()):
        raise InputError(f"{name}: every value in it is missing")
    sequencers, counts = [pipeline.sequencer for pipeline in pipelines.held.values()], pipelines.counts()
    for outcome, reason in {"duplicate": "were exact repeats, and counted once", **sequencers[0].reasons}.items():
        if counts[outcome]:
            log.warning("%d observations %s", counts[outcome], reason)
    if refused := sum(sequencer.allowance.refused for sequencer in sequencers):
        log.warning("%d empty units got no estimates: %s", refused, TOO_SPARSE)
    if steps := sum(sequencer.state.clock_steps for sequencer in sequencers):
        log.warning("the clock stepped or left a long gap %d times, and was followed", steps)


def replayed(
    config: Config, stream: Stream, blocks: Iterable[Floats], name: str, *, hindsight: bool = False,
    roster: Roster | None = None, taken: Callable[[int], None] = lambda units: None,
) -> Iterator[Estimate]:  # fmt: skip
    """`name` and `roster` are the recording's. `taken` is told after each block how many units there have been."""
    advise = Advisor()

    def make_pipeline() -> Pipeline:
        pipeline = Pipeline(stream, compute, advise=advise, hindsight=hindsight)
        pipeline.sequencer.allowance = Allowance.for_a_recording()
        return pipeline

    with (
        contextlib.closing(Compute.of(config)) as compute,
        contextlib.closing(Pipelines(stream, make_pipeline)) as pipelines,
    ):
        estimates = _filtered(pipelines, blocks, roster or Roster(None), taken)
        yield from _with_hindsight(pipelines, estimates) if hindsight else estimates
    _report(pipelines, name)
