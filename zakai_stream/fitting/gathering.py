"""Read a recording into memory, as each device's units."""

import logging
from collections import Counter
from collections.abc import Iterable

import numpy as np

from ..arrays import Floats
from ..config import Stream
from ..errors import InputError
from ..ingest.sequencing.gaps import FILLED_A_READING, TOO_SPARSE, Allowance
from ..ingest.sequencing.inputs import latest_inputs
from ..ingest.sequencing.sequencer import Sequencer
from ..units import VALUES, Unit

log = logging.getLogger(__name__)
_MOST_EMPTY = 2_000_000  # Units. All are held in memory.


def units_of(stream: Stream, blocks: Iterable[tuple[str | None, Floats]], name: str) -> tuple[list[list[Unit]], int]:
    """Each device's units, and how many observations they hold."""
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
    counts: Counter[str] = Counter()
    for sequencer, own in runs.values():
        own += sequencer.finish()
        counts.update(sequencer.state.counts)
    if allowance.refused:
        raise InputError(f"{name}: it has over {_MOST_EMPTY:,} empty units; {TOO_SPARSE}")
    if dropped := counts["late"] + counts["stray"]:
        log.warning("%d observations were late or had stray times, and are left out", dropped)
    if counts["impossible"]:
        log.warning("%d observations %s", counts["impossible"], sequencer.reasons["impossible"])
    return [own for _, own in runs.values() if own], counts["used"]


def gather(
    stream: Stream, recordings: Iterable[tuple[str, Iterable[tuple[str | None, Floats]]]], unknowns: int
) -> tuple[list[list[Unit]], int]:
    """As `units_of`, for several named recordings. A device of one has nothing to do with its namesake in another."""
    found = [(name, *units_of(stream, blocks, name)) for name, blocks in recordings]
    names, used = [name for name, _, _ in found], sum(count for _, _, count in found)
    if used <= unknowns:
        raise InputError(
            f"{', '.join(names) or 'the data'}: {used} observations are too few to fit; check --from and --to"
        )
    return [units for _, own, _ in found for units in own], used
