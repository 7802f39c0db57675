"""One connection to the broker. This module and `mqtt` are the only ones that know aiomqtt and paho.

aiomqtt connects, keeps alive, subscribes and disconnects. But version 2 acknowledges a message as it arrives, which
loses it in a crash; its queue either drops messages or grows without limit; and it hides what the broker announces and
why it refuses a message. So `Link` takes the paho client out of it, which is the one private name that is used, and
does those things through paho's public interface.
"""

import asyncio
import math
import socket
import threading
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

_BURST = 64  # Packets read at a time, which spares a trip through the event loop for each.
_TRICKLE, _HURRIED = 4, 64  # Packets at a time; and reads without a rest, after one that gathered no more than that.
_FILTERS_A_REQUEST = 8  # The most that AWS IoT takes.
_CORK = getattr(socket, "TCP_CORK", None)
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


def _publish_size(topic: str, payload: bytes, qos: int) -> int:
    """Under MQTT 5, with no properties. The body's length takes a byte for each seven bits."""
    body = 2 + len(topic.encode()) + 2 * qos + 1 + len(payload)
    return 1 + math.ceil(body.bit_length() / 7) + body


class Link:
    """Packet identifiers mean nothing on any other connection. Make it before its client connects."""

    def __init__(self, client: aiomqtt.Client, receive: Callable[[Message], None]) -> None:
        self._client, self._receive, self._loop = client, receive, asyncio.get_running_loop()
        self._paho = paho = client._client
        self._thread = threading.get_ident()
        self._ended: asyncio.Future[None] = self._loop.create_future()
        self._in_flight = InFlight(
            lambda topic, payload, retain: paho.publish(topic, payload, self.terms.qos, retain).mid
        )
        self._paused, self._packets, self._requests = False, 0, 0
        self.terms = Terms()
        self.answered = False  # The broker has accepted or refused the connection.
        self.resumed = False  # It still had our session.
        self.farewell: str | None = None  # The reason that it gave for ending the connection.
        self.rest = 0.0  # Seconds to leave a trickle of messages to gather, so that they share a sync and a turn.
        self._resting: asyncio.TimerHandle | None = None
        self._rested, self._hurry = False, 0
        self._tell_connected: Any = paho.on_connect
        self._tell_disconnected: Any = paho.on_disconnect
        paho.on_connect, paho.on_disconnect = self._on_connect, self._on_disconnect
        paho.on_message, paho.on_publish = self._on_message, self._on_publish
        paho.on_socket_register_write = self._on_output
        paho.manual_ack_set(True)
        paho.disable_logger()  # It would be asked about every packet.

    def _on_connect(self, client: Any, userdata: Any, flags: Any, reason: Any, announced: Any) -> None:
        self.answered, self.resumed = True, flags.session_present
        self.terms = Terms(
            qos=min(getattr(announced, "MaximumQoS", 1), 1),
            retain=bool(getattr(announced, "RetainAvailable", True)),
            wildcards=bool(getattr(announced, "WildcardSubscriptionAvailable", True)),
            packet_size=getattr(announced, "MaximumPacketSize", Terms.packet_size),
            session_seconds=getattr(announced, "SessionExpiryInterval", None),
        )
        self._in_flight.most = min(getattr(announced, "ReceiveMaximum", MOST_IN_FLIGHT), MOST_IN_FLIGHT)
        self._tell_connected(client, userdata, flags, reason, announced)

    def _on_disconnect(self, client: Any, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        if flags.is_disconnect_packet_from_server and reason.is_failure:
            self.farewell = str(reason).lower()
        if self.answered:  # As a clean end, since nothing waits for aiomqtt's error.
            self._tell_disconnected(client, userdata, flags, ReasonCode(PacketTypes.CONNACK, "Success"), properties)
        else:  # As a refusal, or aiomqtt would wait out its timeout.
            self._tell_connected(client, userdata, flags, ReasonCode(PacketTypes.CONNACK, "Unspecified error"), None)
        self._end()

    def _end(self) -> None:
        if not self._ended.done():
            self._ended.set_result(None)

    @property
    def hung_up(self) -> bool:
        """Before it had answered at all."""
        return self._ended.done() and not self.answered

    def close(self) -> None:
        """Drop the socket, if it is still open, with no goodbye."""
        paho, stream, on_close = self._paho, self._paho.socket(), self._paho.on_socket_close
        paho.on_disconnect = paho.on_message = paho.on_socket_close = None
        paho.on_socket_register_write = paho.on_socket_unregister_write = None
        self._end()
        if stream is not None and on_close is not None:
            self._loop.remove_writer(stream.fileno())
            on_close(paho, None, stream)
            stream.close()

    def _socket(self) -> Any:
        return None if self._ended.done() else self._paho.socket()

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:
        self._packets += 1
        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = ""
        self._receive(
            Message(topic, message.payload, time.time(), message.mid, bool(message.dup), bool(message.retain))
        )

    def _on_publish(self, client: Any, userdata: Any, packet: int, reason: Any, properties: Any) -> None:
        """At QoS 0 a message is done with once it is written."""
        self._packets += 1
        self._in_flight.answer(packet, reason.value)

    def _on_output(self, client: Any, userdata: Any, stream: Any) -> None:
        """This may come from the thread that connects."""
        if threading.get_ident() == self._thread:
            self._loop.call_soon(self._write)
        else:
            self._loop.call_soon_threadsafe(self._write)

    def _cork(self, held: bool) -> None:
        """paho writes each packet by itself, and each would be a segment for the broker to wake for."""
        if _CORK is not None and isinstance(stream := self._socket(), socket.socket):
            stream.setsockopt(socket.IPPROTO_TCP, _CORK, held)

    def _write(self) -> None:
        """The socket nearly always has room, so it is watched only when it has had none. It may have closed."""
        if self._socket() is None:
            return
        try:
            self._cork(True)
            self._paho.loop_write()
            self._cork(False)
            if self._paho.want_write() and (stream := self._socket()) is not None:
                self._loop.add_writer(stream.fileno(), self._write)
            self._send()
        except Exception:
            self.close()

    def _send(self) -> None:
        if self._socket() is not None:
            self._in_flight.send()

    def _read(self) -> None:
        if (stream := self._socket()) is None:
            return
        pending = getattr(stream, "pending", int)  # TLS may hold decrypted bytes that the socket no longer shows.
        first = last = self._packets
        try:
            while self._paho.loop_read() == 0 and self._socket() is stream:
                more, last = self._packets > last, self._packets
                if not pending() and (self._paused or not more or last - first >= _BURST):
                    self._send()
                    self._take_rest(last - first)
                    break
        except Exception:
            self.close()

    @property
    def gathering(self) -> bool:
        return bool(self.rest) and not self._hurry

    def _take_rest(self, burst: int) -> None:
        """A broker that allows few messages in flight sends no more until it is answered. Then resting is given up."""
        self._hurry = _HURRIED if self._rested and burst <= _TRICKLE else max(self._hurry - 1, 0)
        expecting = self._requests > 0 or not self._in_flight.idle
        self._rested = self.gathering and burst <= _TRICKLE and not (expecting or self._paused)
        if self._rested:
            self._watch(False)
            self._resting = self._loop.call_later(self.rest, self._wake)

    def _expect_answer(self) -> None:
        if self._resting is not None:
            self._rested = False
            self._wake()

    def _wake(self) -> None:
        if self._resting is not None:
            self._resting.cancel()
            self._resting = None
            self._watch(not self._paused)

    def pause(self, paused: bool) -> None:
        """Stop reading the socket, so that the backlog waits at the broker; or start again."""
        self._paused = paused
        self._watch(not paused)

    def _watch(self, reading: bool) -> None:
        if (stream := self._socket()) is not None:
            if reading:
                self._loop.add_reader(stream.fileno(), self._read)
            else:
                self._loop.remove_reader(stream.fileno())

    def acknowledge(self, packets: Sequence[int]) -> None:
        for packet in packets if self._socket() is not None else ():
            self._paho.ack(packet, 1)

    async def subscribe(self, filters: Sequence[str], leaving: Sequence[str] = ()) -> dict[str, int | str]:
        """Return the QoS that each filter was granted, or why it was refused.

        The request to leave others follows without a wait, so that old and new overlap only for an instant. The answers
        come behind the session's whole backlog, so only the keep-alive may time them out.
        """
        asked, leaving = (
            [item for item in some if self.terms.wildcards or not has_wildcard(item)] for some in (filters, leaving)
        )
        joins = [self._client.subscribe([(item, 1) for item in some], timeout=math.inf) for some in _requests(asked)]
        leaves = [self._client.unsubscribe(some, timeout=math.inf) for some in _requests(leaving)]
        self._requests += 1
        self._expect_answer()
        try:
            answers = await self._until_closed(asyncio.gather(*joins, *leaves))
        except aiomqtt.MqttError:
            raise self._lost() from None
        finally:
            self._requests -= 1
        found: dict[str, int | str] = dict.fromkeys(filters, "it takes no wildcards")
        for item, code in zip(asked, (code for codes in answers[: len(joins)] for code in codes), strict=False):
            found[item] = str(code).lower() if code.is_failure else code.value
        return found

    async def publish(self, messages: Sequence[tuple[str, bytes]], *, retain: bool = False) -> dict[int, str]:
        """Send in order, and wait until the broker has answered them all. Return why it refused any, by index."""
        terms, refused, waiting = self.terms, {}, []
        for index, (topic, payload) in enumerate(messages):
            if (size := _publish_size(topic, payload, terms.qos)) > terms.packet_size:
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

    def publish_once(self, topic: str, payload: bytes) -> None:
        """At QoS 0, so that it is never delivered late or twice."""
        self._paho.publish(topic, payload, 0)

    async def _deliver(self, messages: Sequence[tuple[str, bytes]], retain: bool) -> dict[int, int]:
        """The reason code of each that failed, by index."""
        if not messages:
            return {}
        answered = self._in_flight.add(messages, retain)
        self._expect_answer()
        self._send()
        return dict(await self._until_closed(answered))

    async def wait_for(self, event: asyncio.Event, seconds: float | None = None) -> None:
        """Wait for `event`, or that long. Raise `BrokerError` if the connection ends first."""
        await self._until_closed(asyncio.ensure_future(event.wait()), seconds)

    def _lost(self) -> BrokerError:
        return BrokerError("the connection was lost" + (f" ({self.farewell})" if self.farewell else ""))

    async def _until_closed(self, work: asyncio.Future[Any], seconds: float | None = None) -> Any:
        try:
            await asyncio.wait([work, self._ended], timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
            if work.done():
                return work.result()
        finally:
            work.cancel()
            work.add_done_callback(lambda done: done.cancelled() or done.exception())
        if self._ended.done():
            raise self._lost()


def _requests(filters: Sequence[str]) -> list[list[str]]:
    return [list(filters[first : first + _FILTERS_A_REQUEST]) for first in range(0, len(filters), _FILTERS_A_REQUEST)]
