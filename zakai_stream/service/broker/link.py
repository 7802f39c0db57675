"""One connection to the broker. This module and `mqtt` are the only ones that know aiomqtt and paho.

aiomqtt 2 acknowledges a message as it arrives, which loses it in a crash, and its queue either drops messages or grows
without limit. So this takes messages before they reach it, and acknowledges by hand.
"""

import asyncio
import select
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from ...errors import ZakaiError
from ...ingest.payloads.messages import Message
from ...topics import has_wildcard
from .in_flight import MOST_IN_FLIGHT, InFlight
from .packets import PUBACK, PUBLISH, Sieve, acknowledgements, publish_size

_BURST = 64  # Packets read at a time, which spares a trip through the event loop for each.
_TRICKLE, _HURRIED = 4, 64  # Packets at a time; and reads without a rest, after one that gathered no more than that.
_FILTERS_A_REQUEST = 8  # The most that AWS IoT takes.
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


def _reason(code: int) -> str:
    try:
        return str(ReasonCode(PacketTypes.PUBACK, identifier=code)).lower()
    except (KeyError, ValueError):
        return f"reason code {code}"


class Link:
    """Packet identifiers mean nothing on any other connection."""

    def __init__(self, client: aiomqtt.Client, receive: Callable[[Message], None], *, version5: bool) -> None:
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
        self._in_flight = InFlight(self._paho._mid_generate, version5=version5)
        self._recv, self._sieve = (
            self._paho._sock_recv,
            Sieve(self._hear, receive, self._in_flight.answer, version5=version5),
        )
        self._paho._sock_recv = self._sieve  # type: ignore[method-assign,assignment]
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
        self._in_flight.most = min(getattr(announced, "ReceiveMaximum", MOST_IN_FLIGHT), MOST_IN_FLIGHT)
        self._client._on_connect(client, userdata, flags, reason, announced)

    def _on_output(self, client: Any, userdata: Any, stream: Any) -> None:
        """This may come from the thread that connects. By the loop's turn the socket may have closed."""

        def watch() -> None:
            if self._paho.socket() == stream:
                self._loop.add_writer(stream.fileno(), self._write)

        self._loop.call_soon_threadsafe(watch)

    def _write(self) -> None:
        try:
            self._paho.loop_write()
        except Exception as error:
            self._fail(error)

    def _send(self, kind: int, packets: bytes) -> None:
        if packets and self._paho.socket() is not None:
            self._paho._packet_queue(kind, packets, 0, 1)

    def _hear(self, size: int) -> bytes:
        """paho must know that the broker is alive, even while it gets no packet itself."""
        chunk = self._recv(size)
        self._paho._last_bytes_received = time.monotonic()
        return chunk

    def _fail(self, error: Exception) -> None:
        if not self._client._disconnected.done():
            self._client._disconnected.set_exception(error)

    def _expect_answer(self) -> None:
        if self._resting is not None:
            self._rested = False
            self._wake()

    def _answer_to(self, packet: int | None) -> asyncio.Future[Any]:
        if packet is None:
            raise self._lost()
        self._expect_answer()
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
            reads, before = 0, self._sieve.packets
            while self._paho.loop_read() == 0 and self._paho.socket() is stream:
                reads, burst = reads + 1, self._sieve.packets - before
                enough = self._paused or max(reads, burst) >= _BURST
                if not (self._sieve.pending or pending()) and (enough or not poll.poll(0)):
                    self._send(PUBLISH, self._in_flight.next_packets())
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
        expecting = bool(self._answers) or not self._in_flight.idle
        self._rested = self.gathering and burst <= _TRICKLE and not (expecting or self._paused)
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
        if not paused and self._sieve.pending:  # It came with the answer to CONNECT.
            self._loop.call_soon(self._read)

    def _watch(self, reading: bool) -> None:
        if (stream := self._paho.socket()) is not None:
            if reading:
                self._loop.add_reader(stream.fileno(), self._read)
            else:
                self._loop.remove_reader(stream.fileno())

    def acknowledge(self, packets: Sequence[int]) -> None:
        self._send(PUBACK, acknowledgements(packets))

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
            if (size := publish_size(topic, payload, terms.qos)) > terms.packet_size:
                refused[index] = f"it is {size} bytes, and the broker takes at most {terms.packet_size}"
            else:
                waiting.append(index)
        for pause in (*_QUOTA_PAUSES, None):
            codes = await self._deliver([messages[index] for index in waiting], retain and terms.retain)
            failed = {waiting[at]: code for at, code in sorted(codes.items())}
            waiting = [index for index, code in failed.items() if pause and code == _QUOTA_EXCEEDED]
            refused |= {index: _reason(code) for index, code in failed.items() if index not in waiting}
            if not waiting:
                break
            await self.wait_for(asyncio.Event(), pause)
        return refused

    async def _deliver(self, messages: Sequence[tuple[str, bytes]], retain: bool) -> dict[int, int]:
        """The reason code of each that failed, by index. At QoS 0 a message is done with once it is written."""
        if not (self.terms.qos and messages):
            written = (self._answer_to(self._paho.publish(*message, 0, retain).mid) for message in messages)
            await self._until_closed(asyncio.gather(*written))
            return {}
        answered = self._in_flight.add(messages, retain)
        self._expect_answer()
        self._send(PUBLISH, self._in_flight.next_packets())
        return dict(await self._until_closed(answered))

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
