"""A lane is one stream's filter for one device. It reads the journal and writes the outbox, on a worker thread."""

import json
import logging
import time
import zlib
from collections import Counter, deque
from collections.abc import Callable, Iterator
from typing import Any

import msgpack

from ..config import Config, Stream
from ..errors import InputError
from ..estimator.bank.ensembles import Bank
from ..message import Estimate
from ..monitor.advice import Advisor
from ..pipeline import Pipeline
from ..stored.snapshot import NewerFormat
from ..topics import output_topic
from ..wire import to_json
from .checkpoints import Checkpoints
from .complaints import Complaints
from .journal import Journal, StorageError
from .timing import Histogram

log = logging.getLogger(__name__)
RECENT = 300  # Estimates kept for the live page.
_TURN_SECONDS = 0.05  # Then another lane gets the thread.
_MANY_DOUBTED = 10  # Observations whose times are neither believed nor yet given up on.
_CHECKPOINT_UNITS = 256
_CHECKPOINT_BYTES = 2**23
_CHECKPOINT_SECONDS = 60.0


class Lane:
    def __init__(
        self,
        config: Config,
        stream: Stream,
        device: str,
        journal: Journal,
        make_bank: Callable[[], Bank],
        advise: Advisor,
    ) -> None:
        self.config, self.stream, self.key = config, stream, (stream.name, device)
        self.title = f"stream {stream.name!r}" + (f", device {device!r}" if device else "")
        self.complain = Complaints(log, self.title)
        self.checkpoints = Checkpoints(config.state_directory, self.key)
        self._journal, self._make_bank, self._advise = journal, make_bank, advise
        self.pipeline: Pipeline | None = None
        self.recent: deque[bytes] = deque(maxlen=RECENT)
        self.latest: Estimate | None = None
        self.tallies: Counter[tuple[str, ...]] = Counter()
        self.latency = Histogram()
        self.seconds = 0.0
        self.heard = time.time()  # When an observation last came in; at first, when the lane began to listen.
        self.reached = self.heard  # The arrival time of the last message that has been read.
        self.waiting_since = 0.0  # When the backlog last stopped being empty.
        self.journalled = self.taken = 0  # Messages. The first is the event loop's to write, the second the worker's.
        self.failing = False
        self._position = self._saved_position = 0
        self._closing: Iterator[Estimate] | None = None
        self._in_hand = 0
        self._unposted: list[tuple[str, bytes]] = []
        # Since the last checkpoint. Lanes start out of step, so that they do not all write theirs at once.
        self._units = self._bytes = 0
        self._saved_at = time.monotonic() - _CHECKPOINT_SECONDS * (zlib.crc32(repr(self.key).encode()) % 100) / 125

    def recover(self) -> None:
        """Go back to the newest sound checkpoint. What the journal holds past it is then read as usual."""
        self._closing, self._in_hand, self._position = None, 0, 0
        existed = self.checkpoints.exist()
        pipeline = Pipeline(self.stream, self._make_bank, self.complain, self._advise)
        for path, position, snapshot in self.checkpoints.candidates():
            try:
                restarted = pipeline.restore(snapshot)
            except NewerFormat as error:
                raise StorageError(f"{path}: {error}") from None
            except InputError as error:
                self.checkpoints.discard(path, str(error))
                continue
            if restarted:
                names, copy = ", ".join(map(repr, restarted)), self.checkpoints.set_aside(path)
                log.warning(
                    "%s: model %s has changed or gone; its old state is set aside in %s", self.title, names, copy
                )
            self._position = position
            break
        if existed and not self._position:
            log.error("%s: no sound checkpoint is left, so its filters start again from the journal", self.title)
        self._saved_position = self._position
        self.pipeline = pipeline
        self.taken = self._journal.count_through(self.key, self._position)

    def silence(self) -> float:
        """Seconds since an observation arrived. With a backlog, there are newer ones still to read."""
        return 0.0 if self.taken < self.journalled else max(time.time() - self.heard, 0.0)

    def work(self, posted: Callable[[], None]) -> bool:
        """Take a short turn. True if there may be more to do."""
        if self.pipeline is None:
            self.recover()
        deadline = time.monotonic() + _TURN_SECONDS
        self._post(posted)
        if self._closing is None and not self._read():
            return False
        assert self._closing is not None
        began = time.perf_counter()
        for estimate in self._closing:
            self._note(estimate)
            if time.monotonic() > deadline:
                break
        else:
            self._closing, self.taken = None, self.taken + self._in_hand
        self.seconds += time.perf_counter() - began
        self._post(posted)
        overdue = time.monotonic() - self._saved_at > _CHECKPOINT_SECONDS
        if overdue or self._units >= _CHECKPOINT_UNITS or self._bytes >= _CHECKPOINT_BYTES:
            self.checkpoint()
        return self.taken < self.journalled

    def _read(self) -> bool:
        assert self.pipeline is not None
        messages, position, damaged = self._journal.read(self.key, self._position)
        if position == self._position:
            return False
        if damaged:
            self.tallies["damaged",] += damaged
            self.complain("damaged", f"{damaged} messages in the journal are damaged, and were skipped", logging.ERROR)
        sequencer = self.pipeline.sequencer.state
        before, steps, read = dict(sequencer.counts), sequencer.clock_steps, self.pipeline.reader.state.counts["read"]
        self._closing = self.pipeline.feed_messages(messages)
        self._position, self._in_hand = position, len(messages) + damaged
        self._bytes += sum(len(message.payload) + 64 for message in messages)
        if messages:
            self.reached = messages[-1].arrival
            if self.pipeline.reader.state.counts["read"] > read:
                self.heard = self.reached
        for outcome, reason in self.pipeline.sequencer.reasons.items():
            if dropped := sequencer.counts[outcome] - before[outcome]:
                self.complain(outcome, f"{dropped} observations {reason}")
        if (doubted := sequencer.suspects.count) > _MANY_DOUBTED:
            self.complain(
                "doubted", f"{doubted} observations in a row are late or far ahead; is the sensor's clock stuck?"
            )
        if sequencer.clock_steps > steps:
            self.complain("step", "the sensor's clock has stepped, and is being followed")
        return True

    def _note(self, estimate: Estimate) -> None:
        (stream, device), mqtt = self.key, self.config.mqtt
        if device:
            estimate["device"] = device
        text = to_json(estimate)
        packed = mqtt.format == "msgpack"
        topic = output_topic(mqtt.prefix, stream, device, "estimate")
        self._unposted.append((topic, msgpack.packb(estimate) if packed else text))
        for event in estimate.get("events", ()):
            about: dict[str, Any] = {
                key: estimate[key] for key in ("schema", "stream", "device", "end") if key in estimate
            }
            payload = msgpack.packb(about | event) if packed else json.dumps(about | event).encode()
            self._unposted.append((output_topic(mqtt.prefix, stream, device, "event"), payload))
        self.latest = estimate
        self.recent.append(text)
        self.latency.add(time.time() - self.reached)
        self._units += 1
        for event in estimate.get("events", ()):
            if event["event"] == "incident":
                self.tallies["incidents", event["kind"]] += 1
        for name, report in estimate["models"].items():
            self.tallies["units", name, report["status"]] += 1
            self.tallies["judged", name] += report["surprise"] is not None
            self.tallies["alarms", name] += report["alarm"]
            self.tallies["particle_steps", name] += report["diagnostics"]["particle_steps"]
            self.tallies["left_domain", name] += report["diagnostics"]["left_domain"]

    def _post(self, posted: Callable[[], None]) -> None:
        if self._unposted:
            self._journal.post(self._unposted)
            self._unposted = []
            posted()

    def checkpoint(self) -> None:
        """Save the state, if it stands between two journal rows and has moved on."""
        if (
            self.pipeline is None
            or self._closing is not None
            or self._unposted
            or self._position == self._saved_position
        ):
            return
        self._units, self._bytes, self._saved_at = 0, 0, time.monotonic()
        try:
            self._journal.sync()  # The checkpoint must not outlive the estimates that led up to it.
            needless = self.checkpoints.write(self._position, self.pipeline.save())
            self._saved_position = self._position
            self._journal.prune(self.key, needless)
        except StorageError as error:
            self.tallies["checkpoint_failures",] += 1
            self.complain("checkpoint", f"{error}; the journal is kept instead", logging.ERROR)

    def abandon(self) -> None:
        """Drop the state in memory, which after a failure cannot be trusted. The next turn recovers it."""
        if self.pipeline is not None:
            self.pipeline.close()
        self.pipeline = None
