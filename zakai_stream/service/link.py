"""One connection to the broker. This module and `mqtt` are the only ones that know aiomqtt and paho.

aiomqtt 2 acknowledges a message as it arrives, which loses it in a crash, and its queue either drops messages or grows
without limit. So this takes messages from its paho client directly, and acknowledges by hand.
"""

import asyncio
import select
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import aiomqtt

from ..errors import ZakaiError
from ..topics import has_wildcard
from .batching import ReadAhead, join_packets

_BURST = 64  # Packets read at a time, which spares a trip through the event loop for each.
_TRICKLE, _HURRIED = 4, 64  # Packets at a time; and reads without a rest, after one that gathered no more than that.
_FILTERS_A_REQUEST = 8  # The most that AWS IoT takes.
_IN_FLIGHT = 20  # Unacknowledged messages, unless the broker asks for fewer.
_QUOTA_EXCEEDED = 0x97
_QUOTA_PAUSES = (0.1, 0.3, 1.0, 2.0)  # Seconds. A quota may pass, so a message that met one is sent again after each.


class BrokerError(ZakaiError):
    """The broker cannot be reached, or has refused or dropped the connection."""


@dataclass
class Terms:
    """What the broker allows. MQTT 5 announces it; under 3.1.1 some of it shows in the will that was accepted."""

    qos: int = 1
    retain: bool = True
    wildcards: bool = True
    packet_size: int = 2**28
    session_seconds: int | None = None  # If it will forget the session sooner than it was asked to.


def _packet_size(topic: str, payload: bytes, qos: int) -> int:
    """Of an MQTT 5 PUBLISH with no properties."""
    body = 2 + len(topic.encode()) + 2 * qos + 1 + len(payload)
    return 1 + -(-body.bit_length() // 7) + body


class Link:
    """Packet identifiers mean nothing on any other connection."""

    def __init__(self, client: aiomqtt.Client) -> None:
        self._client, self._paho = client, client._client
        self._loop = asyncio.get_running_loop()
        self._paused = False
        self._answers: dict[int, asyncio.Future[Any]] = {}  # By packet.
        self.terms = Terms()
        self.resumed = False  # The broker still had our session.
        self.farewell: str | None = None  # The reason that it gave for ending the connection.
        self.rest = 0.0  # Seconds to leave a trickle of messages to gather, so that they share a sync and a turn.
        self._resting: asyncio.TimerHandle | None = None
        self._rested, self._hurry = False, 0
        self._ahead = self._paho._sock_recv = ReadAhead(self._paho._sock_recv)  # type: ignore[method-assign,assignment]
        self._paho.on_connect = self._on_connect
        self._paho.on_publish = self._paho.on_subscribe = self._paho.on_unsubscribe = self._on_answer
        self._paho.on_socket_register_write = self._on_output

    def _on_connect(self, client: Any, userdata: Any, flags: Any, reason: Any, announced: Any) -> None:
        self.resumed = flags.session_present
        self.terms = Terms(
            qos=min(getattr(announced, "MaximumQoS", 1), 1),
            retain=bool(getattr(announced, "RetainAvailable", True)),
            wildcards=bool(getattr(announced, "WildcardSubscriptionAvailable", True)),
            packet_size=getattr(announced, "MaximumPacketSize", Terms.packet_size),
            session_seconds=getattr(announced, "SessionExpiryInterval", None),
        )
        # paho does not heed Receive Maximum, and its own setter refuses once connected.
        self._paho._max_inflight_messages = min(getattr(announced, "ReceiveMaximum", _IN_FLIGHT), _IN_FLIGHT)
        self._client._on_connect(client, userdata, flags, reason, announced)

    def _on_output(self, client: Any, userdata: Any, stream: Any) -> None:
        """This may come from the thread that connects. By the loop's turn the socket may have closed."""

        def watch() -> None:
            if self._paho.socket() == stream:
                self._loop.add_writer(stream.fileno(), self._write)

        self._loop.call_soon_threadsafe(watch)

    def _write(self) -> None:
        try:
            join_packets(self._paho._out_packet)
            self._paho.loop_write()
        except Exception as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        if not self._client._disconnected.done():
            self._client._disconnected.set_exception(error)

    def _answer_to(self, packet: int | None) -> asyncio.Future[Any]:
        if packet is None:
            raise self._lost()
        if self._resting is not None:
            self._rested = False
            self._wake()
        self._answers[packet] = self._loop.create_future()
        return self._answers[packet]

    def _on_answer(self, client: Any, userdata: Any, packet: int, reasons: Any, properties: Any) -> None:
        if (waiter := self._answers.pop(packet, None)) is not None and not waiter.done():
            waiter.set_result(reasons)

    def _read(self) -> None:
        stream: Any = self._paho.socket()
        if stream is None:
            return
        try:
            poll = select.poll()
            poll.register(stream, select.POLLIN)
            pending = getattr(stream, "pending", int)  # TLS may hold decrypted bytes that the socket no longer shows.
            burst = 0
            while self._paho.loop_read() == 0 and self._paho.socket() is stream:
                burst += 1
                if not (self._ahead.pending or pending()) and (self._paused or burst >= _BURST or not poll.poll(0)):
                    self._take_rest(burst)
                    break
        except Exception as error:
            self._fail(error)

    @property
    def gathering(self) -> bool:
        return bool(self.rest) and not self._hurry

    def _take_rest(self, burst: int) -> None:
        """A broker that allows few messages in flight sends no more until it is answered. Then resting is given up."""
        self._hurry = _HURRIED if self._rested and burst <= _TRICKLE else max(self._hurry - 1, 0)
        self._rested = self.gathering and burst <= _TRICKLE and not (self._answers or self._paused)
        if self._rested:
            self._watch(False)
            self._resting = self._loop.call_later(self.rest, self._wake)

    def _wake(self) -> None:
        if self._resting is not None:
            self._resting.cancel()
            self._resting = None
            self._watch(not self._paused)

    def pause(self, paused: bool) -> None:
        """Stop reading the socket, so that the backlog waits at the broker; or start again."""
        self._paused = paused
        self._watch(not paused)
        if not paused and self._ahead.pending:  # It came with the answer to CONNECT.
            self._loop.call_soon(self._read)

    def _watch(self, reading: bool) -> None:
        if (stream := self._paho.socket()) is not None:
            if reading:
                self._loop.add_reader(stream.fileno(), self._read)
            else:
                self._loop.remove_reader(stream.fileno())

    def acknowledge(self, packets: Iterable[int]) -> None:
        for packet in packets:
            self._paho.ack(packet, 1)

    async def subscribe(self, filters: Sequence[str], leaving: Sequence[str] = ()) -> dict[str, int | str]:
        """Return the QoS that each filter was granted, or why it was refused.

        The request to leave others follows without a wait, so that old and new overlap only for an instant. The answers
        come behind the session's whole backlog, so only the keep-alive may time them out.
        """
        asked, leaving = (
            [item for item in some if self.terms.wildcards or not has_wildcard(item)] for some in (filters, leaving)
        )
        joins = [self._answer_to(self._paho.subscribe([(item, 1) for item in some])[1]) for some in _requests(asked)]
        leaves = [self._answer_to(self._paho.unsubscribe(some)[1]) for some in _requests(leaving)]
        answers = await self._until_closed(asyncio.gather(*joins, *leaves))
        found: dict[str, int | str] = dict.fromkeys(filters, "it takes no wildcards")
        for item, code in zip(asked, (code for codes in answers[: len(joins)] for code in codes), strict=False):
            found[item] = str(code).lower() if code.is_failure else code.value
        return found

    async def publish(self, messages: Sequence[tuple[str, bytes]], *, retain: bool = False) -> dict[int, str]:
        """Send in order, and wait until the broker has answered them all. Return why it refused any, by index."""
        terms, refused, waiting = self.terms, {}, []
        for index, (topic, payload) in enumerate(messages):
            if (size := _packet_size(topic, payload, terms.qos)) > terms.packet_size:
                refused[index] = f"it is {size} bytes, and the broker takes at most {terms.packet_size}"
            else:
                waiting.append(index)
        for pause in (*_QUOTA_PAUSES, None):
            sent = (self._paho.publish(*messages[index], terms.qos, retain and terms.retain) for index in waiting)
            answers = await self._until_closed(asyncio.gather(*(self._answer_to(item.mid) for item in sent)))
            failed = {index: reason for index, reason in zip(waiting, answers, strict=True) if reason.is_failure}
            waiting = [index for index, reason in failed.items() if pause and reason.value == _QUOTA_EXCEEDED]
            refused |= {index: str(reason).lower() for index, reason in failed.items() if index not in waiting}
            if not waiting:
                break
            await self.wait_for(asyncio.Event(), pause)
        return refused

    async def wait_for(self, event: asyncio.Event, seconds: float | None = None) -> None:
        """Wait for `event`, or that long. Raise `BrokerError` if the connection ends first."""
        await self._until_closed(asyncio.ensure_future(event.wait()), seconds)

    def _lost(self) -> BrokerError:
        return BrokerError("the connection was lost" + (f" ({self.farewell})" if self.farewell else ""))

    async def _until_closed(self, work: asyncio.Future[Any], seconds: float | None = None) -> Any:
        ended = self._client._disconnected
        try:
            await asyncio.wait([work, ended], timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
            if work.done():
                return work.result()
        finally:
            work.cancel()
            work.add_done_callback(lambda done: done.cancelled() or done.exception())
        if ended.done():
            ended.exception()
            raise self._lost()


def _requests(filters: Sequence[str]) -> list[list[str]]:
    return [list(filters[first : first + _FILTERS_A_REQUEST]) for first in range(0, len(filters), _FILTERS_A_REQUEST)]
