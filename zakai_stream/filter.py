"""The Python API."""

import logging
from collections.abc import Iterable, Mapping
from types import TracebackType
from typing import Any, Self

from .compute import Compute
from .config import Config
from .errors import InputError
from .fleet import Pipelines
from .ingest.payloads.doubts import Doubts
from .ingest.payloads.formats import parse_payload
from .ingest.payloads.reader import Decoded, PayloadReader, stack
from .message import Estimate
from .monitor.advice import Advisor
from .pipeline import Pipeline

log = logging.getLogger(__name__)


class Filter:
    """One stream of a configuration. Given the same observations, it gives the daemon's estimates bit for bit."""

    def __init__(self, config: Config, *, stream: str | None = None) -> None:
        chosen = config.stream(stream)
        self._compute = Compute.of(config)
        self._reader, self._doubts = PayloadReader(chosen), Doubts(chosen)
        self._readers: dict[str | None, PayloadReader] = {}  # By device: each reads a time by its own last one.
        self._advise, self._warned, self._begun = Advisor(), set[str](), False
        self._pipelines = Pipelines(chosen, lambda: Pipeline(chosen, self._compute, self._warn, self._advise))

    def _warn(self, kind: str, text: str) -> None:
        if kind not in self._warned:
            log.warning("%s", text)
        self._warned.add(kind)

    def _read(self, value: Any) -> dict[str | None, Decoded]:
        reader = self._reader
        if reader.reading.device is None:
            if mixing := self._doubts.examine(decoded := reader.read(value, None)):
                self._warn("mixing", mixing)
            return {"": decoded}
        parts = reader.by_device(value)
        readers = {name: self._readers.get(name) or PayloadReader(reader.stream) for name in parts}
        found = {name: readers[name].read_records(records, None) for name, records in parts.items()}
        self._readers |= readers if len(self._readers) <= reader.stream.max_devices else {}
        return found

    def feed(self, observations: Mapping[str, Any] | list[Any] | bytes) -> list[dict[str, Any]]:
        """Take a message, raw or decoded, and return an estimate for each unit that it closes.

        Lists in it may be NumPy arrays. It must carry its times. On `InputError` nothing has been taken.
        """
        value = parse_payload(observations) if isinstance(observations, bytes) else observations
        value = dict(value) if isinstance(value, Mapping) else value
        parts, estimates = self._read(value), list[Estimate]()
        if not self._begun and not any(decoded.found for decoded in parts.values()):
            raise InputError(self._reader.selection.complaint(value, 0))
        for device, decoded in parts.items():
            estimates += self._pipelines.feed(device, stack(decoded.rows, self._reader.width), Pipeline.feed_batch)
        return self._collected(estimates, parts)

    def now(self, device: str = "") -> dict[str, Any] | None:
        """A provisional estimate at the latest reading's time, given every reading so far. None before the first."""
        found = self._pipelines.held[device].now() if device in self._pipelines.held else None
        return found | {"device": device} if found and device else found

    def finish(self) -> list[dict[str, Any]]:
        """Close the units that are still open, as `replay` does at the end of a file."""
        return self._collected(list(self._pipelines.finish()), self._pipelines.held)

    def _collected(self, estimates: list[Estimate], devices: Iterable[str | None]) -> list[Estimate]:
        self._begun = self._begun or bool(estimates)
        for pipeline in filter(None, (self._pipelines.held.get(device or "") for device in devices)):
            if pipeline.sequencer.state.counts["impossible"]:
                self._warn("impossible", f"some observations {pipeline.sequencer.reasons['impossible']}")
        return estimates

    def close(self) -> None:
        """Free the filters' memory, and leave the cluster if there is one."""
        self._pipelines.close()
        self._compute.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()
