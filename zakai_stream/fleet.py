"""A pipeline for each device of a stream, outside the daemon: for `replay` and `Filter`."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from .arrays import Floats
from .config import Stream
from .errors import quote
from .ingest.canonical import absent
from .ingest.sequencing.inputs import latest_inputs
from .message import Estimate
from .pipeline import Pipeline
from .topics import LONGEST_NAME
from .units import VALUES

log = logging.getLogger(__name__)
Feed = Callable[[Pipeline, Floats], Iterator[Estimate]]


def _named(device: str, estimates: Iterator[Estimate]) -> Iterator[Estimate]:
    return (estimate | {"device": device} for estimate in estimates) if device else estimates


class Pipelines:
    """As in the daemon, a device takes one of `max_devices` places with its first reading. A lone one is called ""."""

    def __init__(self, stream: Stream, make: Callable[[], Pipeline]) -> None:
        self._stream, self._make = stream, make
        self.held = {} if stream.reading.device else {"": make()}
        self._shared = np.empty((0, VALUES + len(stream.channels)))  # The last of the inputs that all devices get.
        self._refusing = False

    def feed(self, device: str | None, rows: Floats, how: Feed) -> Iterator[Estimate]:
        """Rows for None go to every device."""
        if device is None:
            self._shared = latest_inputs(np.concatenate([self._shared, rows]))
        elif device not in self.held and not self._admit(device, rows):
            return
        for name in list(self.held) if device is None else [device]:
            yield from _named(name, how(self.held[name], rows))

    def _admit(self, device: str, rows: Floats) -> bool:
        if absent(rows[:, VALUES:], self._stream.reading.missing).all():
            return False
        if len(self.held) >= self._stream.max_devices or len(device) > LONGEST_NAME:
            if not self._refusing:
                why = "its name is too long" if len(device) > LONGEST_NAME else "raise `max_devices` to filter them"
                log.warning("the device %s, and any more like it, are left out; %s", quote(device), why)
            self._refusing = True
            return False
        self.held[device] = self._make()
        self.held[device].sequencer.recall(self._shared)
        return True

    def finish(self) -> Iterator[Estimate]:
        for name, pipeline in self.held.items():
            yield from _named(name, pipeline.finish())

    def counts(self) -> Counter[str]:
        """Of observations, by outcome."""
        return sum((Counter(pipeline.sequencer.state.counts) for pipeline in self.held.values()), Counter())

    def close(self) -> None:
        for pipeline in self.held.values():
            pipeline.close()
