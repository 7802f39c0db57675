"""Read MQTT messages: which channels a topic carries, and what to do about those that have no time of their own."""

import functools
import struct
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from ..config import Stream
from ..errors import InputError
from ..topics import match
from ..units import VALUES
from .canonical import absent
from .formats import parse_payload
from .payloads import PayloadReader, Rows, stack
from .recent import latest, remember

OUTCOMES = ("read", "unreadable", "no_channels", "repeated")
SILENCE = ""  # As a topic, which no broker allows: the daemon's own note that nothing has come. See `silence_note`.
_STAMPLESS_RUN = 10


class Message(NamedTuple):
    topic: str
    payload: bytes
    arrival: float
    packet: int = 0  # MQTT's packet identifier.
    redelivered: bool = False
    retained: bool = False


def silence_note(now: float, close_after: float) -> Message:
    """It says up to when the sensor is taken to have been silent, so that it means the same under any settings."""
    return Message(SILENCE, repr(now - close_after).encode(), now)


@dataclass
class MessageState:
    counts: dict[str, int] = field(default_factory=lambda: dict.fromkeys(OUTCOMES, 0))
    seen: list[str] = field(default_factory=list)  # The channels that some message has held.
    stamped: dict[str, int] = field(default_factory=dict)  # By topic that sends times: messages since one did.
    receipts: bytearray = field(default_factory=bytearray)  # Of recent messages without a time: packet and checksum.
    heard: dict[str, None] = field(default_factory=dict)  # Topics on which a retained message is no news.
    calendar: tuple[bool | None, float | None, float] = (None, None, 0.0)  # What `TimeReader` has learnt.
    reached: float = 0.0  # The time, by the wall clock, that the stream's own latest time stands for.


class MessageReader:
    """`complain(kind, text)` hears of every message that is passed over."""

    def __init__(self, stream: Stream, complain: Callable[[str, str], None]) -> None:
        self.stream, self.complain = stream, complain
        self.payloads = PayloadReader(stream)
        self.state = MessageState()
        self._wanted = functools.lru_cache(maxsize=256)(self._channels_on)

    def _channels_on(self, topic: str) -> tuple[int, ...]:
        patterns = enumerate(self.stream.channel_topics)
        return tuple(at for at, item in patterns if item and match(item, topic) is not None)

    def fault(self, message: Message) -> str | None:
        """Why a message holds no reading, if it holds none. Nothing is learnt from it."""
        wanted, payloads = self._wanted(message.topic), PayloadReader(self.stream)
        try:
            value = parse_payload(message.payload)
            decoded = payloads.read(value, message.arrival, wanted)
        except InputError as error:
            return str(error)
        if not decoded.found:
            return payloads.complaint(value, wanted[0])
        values = stack(decoded.rows, payloads.width)[:, VALUES:]
        return "every value is missing" if absent(values, self.stream.reading.missing).all() else None

    def read(self, messages: Iterable[Message]) -> list[Rows]:
        """For each message that has any, its one row or its block."""
        state, times = self.state, self.payloads.times
        learnt, times.last, times.step = state.calendar
        times.day_first = learnt if self.stream.reading.day_first is None else self.stream.reading.day_first
        rows: list[Rows] = []
        for message in messages:
            try:
                outcome = self._read(message, rows)
            except InputError as error:
                outcome = "unreadable"
                self.complain(outcome, f"skipped a message on {message.topic!r}: {error}")
            state.counts[outcome] += 1
            state.reached = message.arrival if outcome == "read" else state.reached
        state.calendar = (times.day_first, times.last, times.step)
        return rows

    def silence(self, note: Message) -> float:
        """The seconds by which a `silence_note` moves the stream on."""
        before, self.state.reached = self.state.reached, max(self.state.reached, float(note.payload))
        return self.state.reached - before

    def _read(self, message: Message, rows: list[Rows]) -> str:
        state, payloads, topic = self.state, self.payloads, message.topic
        value, wanted = parse_payload(message.payload), self._wanted(topic)
        decoded = payloads.read_message(value, message.arrival, wanted)
        if len(state.seen) < len(payloads.channels):
            for at in wanted:
                if payloads.channels[at] not in state.seen:
                    if decoded.found >> at & 1:
                        state.seen.append(payloads.channels[at])
                    elif not decoded.found or state.counts["read"] > 100:
                        self.complain("no_channels", f"on {topic!r}, {payloads.complaint(value, at)}")
        if decoded.stamped:
            if decoded.found:
                state.stamped[topic] = 0
        elif decoded.found and self._is_repeat(message):
            return "repeated"
        rows += decoded.rows
        return "read" if decoded.found else "no_channels"

    def _is_repeat(self, message: Message) -> bool:
        """Arrival gives a second delivery a new time, so only MQTT's own marks can show it for what it is."""
        state, topic = self.state, message.topic
        if topic in state.stamped:
            state.stamped[topic] += 1
            if state.stamped[topic] < _STAMPLESS_RUN:
                raise InputError("it has no time, though the messages before it had")
            del state.stamped[topic]
        receipt = struct.pack("<HI", message.packet, zlib.crc32(message.payload))
        if message.retained and topic in state.heard:
            return True
        if message.redelivered and latest(state.receipts, receipt[:2], len(receipt)) == receipt:
            return True
        state.heard[topic] = None
        if message.packet:  # At QoS 0 nothing is delivered twice.
            remember(state.receipts, receipt)
        return False
