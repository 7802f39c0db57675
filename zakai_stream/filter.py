"""The Python API."""

import logging
from collections.abc import Iterator, Mapping
from types import TracebackType
from typing import Any, Self

from .config import Config
from .errors import InputError
from .ingest.formats import parse_payload
from .ingest.payloads import stack
from .message import Estimate
from .pipeline import Compute, Pipeline

log = logging.getLogger(__name__)


class Filter:
    """One stream of a configuration. Given the same observations, it gives the daemon's estimates bit for bit."""

    def __init__(self, config: Config, *, stream: str | None = None) -> None:
        chosen = config.stream(stream)
        self._compute = Compute(config)
        self._pipeline = Pipeline(chosen, self._compute.bank, lambda kind, text: log.warning("%s", text))
        self._warned = False

    def feed(self, observations: Mapping[str, Any] | list[Any] | bytes) -> list[dict[str, Any]]:
        """Take a message, raw or decoded, and return an estimate for each unit that it closes.

        Lists in it may be NumPy arrays. It must carry its times. On `InputError` nothing has been taken.
        """
        reader = self._pipeline.reader.payloads
        value = parse_payload(observations) if isinstance(observations, bytes) else observations
        value = dict(value) if isinstance(value, Mapping) else value
        decoded = reader.read_message(value, None)
        if not decoded.found and not self._pipeline.models.state.tick:
            raise InputError(reader.complaint(value, 0))
        return self._collect(self._pipeline.feed_batch(stack(decoded.rows, reader.width)))

    def finish(self) -> list[dict[str, Any]]:
        """Close the units that are still open, as `replay` does at the end of a file."""
        return self._collect(self._pipeline.finish())

    def _collect(self, estimates: Iterator[Estimate]) -> list[Estimate]:
        found, sequencer = list(estimates), self._pipeline.sequencer
        if sequencer.state.counts["impossible"] and not self._warned:
            log.warning("some observations %s", sequencer.reasons["impossible"])
            self._warned = True
        return found

    def close(self) -> None:
        """Free the particles, and leave the cluster if there is one."""
        self._pipeline.close()
        self._compute.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()
