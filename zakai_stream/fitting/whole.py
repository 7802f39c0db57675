"""Fit a whole model: each independent part in turn, and then the checks of the result."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from ..agreement import measure_agreement
from ..arrays import Floats
from ..config import Stream
from ..errors import InputError
from ..ingest.sequencing.gaps import FILLED_A_READING, TOO_SPARSE, Allowance
from ..ingest.sequencing.inputs import latest_inputs
from ..ingest.sequencing.sequencer import Sequencer
from ..model.definition import Model
from ..units import VALUES, Unit
from .checks import check_alarms, check_channel
from .fit import Fit, maximise
from .likelihood import Likelihood
from .parameters import Free
from .parts import independent_parts

log = logging.getLogger(__name__)
_MOST_EMPTY = 2_000_000  # Units. All are held in memory.


def units_of(
    stream: Stream, blocks: Iterable[tuple[str | None, Floats]], name: str, unknowns: int
) -> tuple[list[Unit], int]:
    """A recording's units, and how many observations they hold. Its devices follow one another, with a gap between."""
    allowance, shared = Allowance(_MOST_EMPTY, FILLED_A_READING), np.empty((0, VALUES + len(stream.channels)))
    runs: dict[str, tuple[Sequencer, list[Unit]]] = {}
    for device, rows in blocks:
        if device is None:
            shared = latest_inputs(np.concatenate([shared, rows]))
        elif device not in runs:
            runs[device] = (sequencer := Sequencer(stream)), []
            sequencer.allowance = allowance
            sequencer.recall(shared)
        for sequencer, own in runs.values() if device is None else [runs[device]]:
            own += sequencer.feed(rows)
    units: list[Unit] = []
    counts: Counter[str] = Counter()
    for sequencer, own in runs.values():
        own += sequencer.finish()
        shift = units[-1].index + 2 - own[0].index if units and own else 0
        units += [replace(unit, index=unit.index + shift) for unit in own] if shift else own
        counts.update(sequencer.state.counts)
    if allowance.refused:  # To leave them out would start the model again at every reading.
        raise InputError(f"{name}: it has over {_MOST_EMPTY:,} empty units; {TOO_SPARSE}")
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
    fitted = replace(model, parameters={**model.parameters, **whole.values})
    if found := measure_agreement(stream, fitted, units, threads):
        (whole.warnings if found.far else whole.remarks).append(found.text)
    return whole
