"""Fit a whole model: each independent part in turn, and then the checks of the result."""

import logging
from collections.abc import Callable, Iterable

from ..arrays import Floats
from ..config import Stream
from ..errors import InputError
from ..ingest.gaps import FILLED_A_READING, TOO_SPARSE, Allowance
from ..ingest.sequencer import Sequencer
from ..model.definition import Model
from ..units import Unit
from .checks import check_alarms, check_channel
from .fit import Fit, maximise
from .likelihood import Likelihood
from .parameters import Free
from .parts import independent_parts

log = logging.getLogger(__name__)
_MOST_EMPTY = 2_000_000  # Units. All are held in memory.


def units_of(stream: Stream, blocks: Iterable[Floats], name: str, unknowns: int) -> tuple[list[Unit], int]:
    """A recording's units, and how many observations they hold."""
    sequencer = Sequencer(stream)
    sequencer.allowance = Allowance(_MOST_EMPTY, FILLED_A_READING)
    units = [unit for block in blocks for unit in sequencer.feed(block)] + list(sequencer.finish())
    if sequencer.allowance.refused:  # To leave them out would start the model again at every reading.
        raise InputError(f"{name}: it has over {_MOST_EMPTY:,} empty units; {TOO_SPARSE}")
    counts = sequencer.state.counts
    if counts["used"] <= unknowns:
        raise InputError(f"{name}: {counts['used']} observations are too few to fit; check --from and --to")
    if dropped := counts["late"] + counts["stray"]:
        log.warning("%d observations were late or had stray times, and are left out", dropped)
    if counts["impossible"]:
        log.warning("%d observations %s", counts["impossible"], sequencer.reasons["impossible"])
    return units, counts["used"]


def fit_model(
    stream: Stream, model: Model, free: list[Free], units: list[Unit], threads: int,
    progress: Callable[[str, float], None],
) -> Fit:  # fmt: skip
    parts, whole, every = independent_parts(model, free), Fit({}, {}, 0.0), []
    for place, (part, own) in enumerate(parts):

        def report(stage: str, done: float, place: int = place, part: Model = part) -> None:
            progress(f"{', '.join(part.observe)}, {stage}", (place + done) / len(parts))

        likelihood = Likelihood(stream, part, units, threads)
        fit = maximise(likelihood, own, report)
        scores = likelihood.scores(fit.values)
        for (name, channel), *series in zip(part.observe.items(), scores, likelihood.readings(), strict=True):
            fit.warnings += check_channel(name, channel, stream, *series)
        whole.values |= fit.values
        whole.errors |= fit.errors
        whole.log_likelihood += fit.log_likelihood
        whole.warnings += fit.warnings
        every += scores
    whole.warnings += check_alarms(stream, every)
    return whole
