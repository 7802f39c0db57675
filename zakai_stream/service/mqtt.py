"""The only module that knows aiomqtt and paho.

aiomqtt 2 acknowledges a message as it arrives, which loses it in a crash, and its queue either drops messages or grows
without limit. So this takes messages from its paho client directly, and acknowledges by hand.
"""

import asyncio
import contextlib
import logging
import math
import os
import select
import socket
import ssl
import time
from collections.abc import AsyncIterator, Callable, Iterable
from pathlib import Path
from typing import Any

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from ..config import MqttSettings
from ..errors import ConfigError, ZakaiError
from ..ingest.messages import Message

_SESSION_SECONDS = 2**32 - 1  # For ever, as under MQTT 3.1.1.
_TIMEOUT = 30
_BURST = 64  # Packets read at a time, which spares a trip through the event loop for each.
_quiet = logging.getLogger(__name__ + ".client")
_quiet.disabled = True  # It would repeat, with tracebacks, what `BrokerError` says in a line.


class BrokerError(ZakaiError):
    """The broker cannot be reached, or has refused or dropped the connection."""


def _password(settings: MqttSettings) -> str | None:
    if settings.password_file is not None:
        try:
            return settings.password_file.read_text(encoding="utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeError) as error:
            reason = getattr(error, "strerror", "it is not UTF-8")
            raise ConfigError(f"mqtt.password_file: cannot read {settings.password_file}: {reason}") from None
    if settings.password_env is not None:
        if settings.password_env not in os.environ:
            raise ConfigError(f"mqtt.password_env: the environment has no variable {settings.password_env}")
        return os.environ[settings.password_env]
    return settings.password


def _tls(settings: MqttSettings) -> ssl.SSLContext | None:
    if not settings.tls:
        return None
    key: str = "ca_file"
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        if settings.cert_file is not None:
            key = "cert_file" if settings.key_file is None or Path(settings.key_file).exists() else "key_file"
            context.load_cert_chain(settings.cert_file, settings.key_file, password=lambda: b"")
    except OSError as error:
        reason = "not a PEM certificate with its unencrypted key" if isinstance(error, ssl.SSLError) else error.strerror
        raise ConfigError(f"mqtt.{key}: cannot use {getattr(settings, key)}: {reason}") from None
    return context


def check_credentials(settings: MqttSettings) -> None:
    _password(settings)
    _tls(settings)


def _cause(settings: MqttSettings, error: BaseException) -> str:
    text, code = str(error), getattr(error, "rc", None)
    code = getattr(code, "value", code)
    if isinstance(error, aiomqtt.exceptions.MqttConnectError) and code in (4, 5, 134, 135):
        return "it refused the login (not authorised); check mqtt.username and the password"
    if "CERTIFICATE_VERIFY_FAILED" in text:
        return f"its TLS certificate is not trusted; check mqtt.ca_file and the host in mqtt.url ({text})"
    if "ALERT" in text:
        return f"it refused the TLS client certificate; check mqtt.cert_file and mqtt.key_file ({text})"
    if "SSL" in text:
        return f"the TLS handshake failed; check that this port speaks TLS ({text})"
    if isinstance(error, aiomqtt.MqttCodeError):
        return f"it refused the connection ({text})"
    return f"it is unreachable ({text}); check that it is running, and mqtt.url"


class Link:
    """One connection. Packet identifiers mean nothing on any other."""

    def __init__(self, client: aiomqtt.Client) -> None:
        self._client, self._paho = client, client._client
        self._loop = asyncio.get_running_loop()
        self._paused = False
        self._acknowledged: dict[int, asyncio.Future[None]] = {}
        self._paho.on_publish = self._on_publish
        self._paho.on_socket_register_write = self._on_output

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

    def _fail(self, error: Exception) -> None:
        if not self._client._disconnected.done():
            self._client._disconnected.set_exception(error)

    def _on_publish(self, client: Any, userdata: Any, packet: int, reason: Any, properties: Any) -> None:
        if (waiter := self._acknowledged.pop(packet, None)) is not None and not waiter.done():
            if reason.is_failure:
                waiter.set_exception(BrokerError(f"the broker refused a message ({reason}); check its access list"))
            else:
                waiter.set_result(None)

    def _read(self) -> None:
        stream = self._paho.socket()
        try:
            poll = select.poll()
            poll.register(stream, select.POLLIN)  # type: ignore[arg-type]
            burst = 0
            while self._paho.loop_read() == 0 and self._paho.socket() is stream:
                burst += 1
                # TLS may hold decrypted bytes that the socket no longer shows.
                if not (isinstance(stream, ssl.SSLSocket) and stream.pending()) and (
                    self._paused or burst >= _BURST or not poll.poll(0)
                ):
                    break
        except Exception as error:
            self._fail(error)

    def pause(self, paused: bool) -> None:
        """Stop reading the socket, so that the backlog waits at the broker; or start again."""
        self._paused = paused
        if (stream := self._paho.socket()) is not None:
            if paused:
                self._loop.remove_reader(stream)
            else:
                self._loop.add_reader(stream, self._read)

    def acknowledge(self, packets: Iterable[int]) -> None:
        for packet in packets:
            self._paho.ack(packet, 1)

    async def subscribe(self, topics: list[str]) -> None:
        for first in range(0, len(topics), 100):
            some = topics[first : first + 100]
            # The answer comes behind the session's whole backlog, so only the keep-alive may time it out.
            request = self._client.subscribe([(topic, 1) for topic in some], timeout=math.inf)
            granted = await self._until_closed(asyncio.ensure_future(request))
            for topic, code in zip(some, granted, strict=True):
                if getattr(code, "value", code) >= 0x80:
                    raise BrokerError(f"the broker refused the subscription to {topic!r}; check its access list")

    async def publish(self, messages: Iterable[tuple[str, bytes]], *, retain: bool = False) -> None:
        """Send at QoS 1, in order, and wait until the broker has acknowledged them all."""
        waiters = []
        for topic, payload in messages:
            waiters.append(self._loop.create_future())
            self._acknowledged[self._paho.publish(topic, payload, 1, retain).mid] = waiters[-1]
        await self._until_closed(asyncio.gather(*waiters))

    async def wait_for(self, event: asyncio.Event) -> None:
        """Wait for `event`, or raise `BrokerError` if the connection ends first."""
        await self._until_closed(asyncio.ensure_future(event.wait()))

    async def _until_closed(self, work: asyncio.Future[Any]) -> Any:
        ended = self._client._disconnected
        try:
            await asyncio.wait([work, ended], return_when=asyncio.FIRST_COMPLETED)
            if work.done():
                return work.result()
        finally:
            work.cancel()
            work.add_done_callback(lambda done: done.cancelled() or done.exception())
        ended.exception()
        raise BrokerError("the connection was lost")


@contextlib.asynccontextmanager
async def connect(
    settings: MqttSettings,
    receive: Callable[[Message], None] | None = None,
    *,
    durable: bool = False,
    will: bytes | None = None,
) -> AsyncIterator[Link]:
    """A `durable` connection uses the configured client id, keeps its session, and acknowledges only when told."""
    options: dict[str, Any] = {"protocol": aiomqtt.ProtocolVersion.V311, "clean_session": not durable}
    if settings.protocol == "5":
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.SessionExpiryInterval = _SESSION_SECONDS if durable else 0
        options = {"protocol": aiomqtt.ProtocolVersion.V5, "clean_start": not durable, "properties": properties}
    client = aiomqtt.Client(
        settings.host,
        settings.port,
        identifier=settings.client_id if durable else f"zakai-tool-{os.urandom(5).hex()}",
        username=settings.username,
        password=_password(settings),
        tls_context=_tls(settings),
        keepalive=settings.keepalive,
        timeout=_TIMEOUT,
        will=None if will is None else aiomqtt.Will(settings.status_topic, will, qos=1, retain=True),
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        logger=_quiet,
        **options,
    )
    paho, link = client._client, Link(client)
    paho.manual_ack_set(durable)

    def on_message(_: Any, __: Any, message: Any) -> None:
        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = ""
        if receive is not None:
            receive(Message(topic, message.payload, time.time(), message.mid, bool(message.dup), bool(message.retain)))

    def on_disconnect(*arguments: Any) -> None:
        # aiomqtt would wait out its timeout when the broker hangs up before CONNACK.
        if not client._connected.done():
            hint = "mqtt.cert_file, the client certificate" if settings.tls else "whether the port needs mqtts://"
            client._connected.set_exception(BrokerError(f"it hung up before accepting the connection; check {hint}"))
        client._on_disconnect(*arguments)

    paho.on_message, paho.on_disconnect = on_message, on_disconnect
    try:
        try:
            await client.__aenter__()
        except (aiomqtt.MqttError, BrokerError) as error:
            cause = error if isinstance(error, BrokerError) else _cause(settings, error)
            raise BrokerError(f"cannot connect to the broker at {settings.address}: {cause}") from None
        link.pause(False)
        try:
            yield link
        except aiomqtt.MqttError as error:
            raise BrokerError(f"the connection failed ({error})") from None
        finally:
            if not client._disconnected.done():
                paho.disconnect()
                await asyncio.wait([client._disconnected], timeout=2)
    finally:
        paho.on_disconnect = paho.on_message = None
        paho._sock_close()
        for future in (client._connected, client._disconnected):
            if future.done() and not future.cancelled():
                future.exception()
