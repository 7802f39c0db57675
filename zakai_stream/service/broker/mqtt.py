"""Connect to the broker on terms that it will take, and name the cause when it will not."""

import asyncio
import contextlib
import logging
import os
import re
import socket
from collections.abc import AsyncIterator, Callable
from typing import Any

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from ...config import MqttSettings
from ...ingest.payloads.messages import Message
from .credentials import read_password, tls_context
from .link import BrokerError, Link

SESSION_SECONDS = 2**32 - 1  # For ever, as under MQTT 3.1.1.
_TIMEOUT, _GOODBYE_SECONDS = 30, 2
_WILLS = ((1, True), (1, False), (0, True), (0, False))  # The QoS and the retain flag, best first.
_NOT_AUTHORISED = (4, 5, 134, 135)
_BAD_CLIENT_ID = (2, 133)
_ONLY_IF_STRICT = re.compile("key usage|key identifier|not marked critical", re.IGNORECASE)  # In OpenSSL's words.
_quiet = logging.getLogger(__name__ + ".client")
_quiet.disabled = True  # It would repeat, with tracebacks, what `BrokerError` says in a line.
Receive = Callable[[Message], None]


class _Refused(BrokerError):
    """The broker was reached, and would not have this CONNECT."""


def _hang_up(settings: MqttSettings) -> str:
    hint = "mqtt.cert_file, the client certificate, and mqtt.alpn" if settings.tls else None
    return f"it hung up before accepting the connection; check {hint or 'whether the port needs mqtts:// or ws://'}"


def _cause(settings: MqttSettings, error: BaseException) -> str:
    text, code = str(error), getattr(error, "rc", None)
    code = getattr(code, "value", code)
    if isinstance(error, aiomqtt.exceptions.MqttConnectError) and code in _NOT_AUTHORISED:
        return "it refused the login (not authorised); check mqtt.username and the password"
    if isinstance(error, aiomqtt.exceptions.MqttConnectError) and code in _BAD_CLIENT_ID:
        return "it refused the client id; check mqtt.client_id, and that mqtt.keepalive is within the broker's limit"
    if "CERTIFICATE_VERIFY_FAILED" in text and _ONLY_IF_STRICT.search(text):
        return (
            "from Python 3.13 on, X.509 checks are strict, and a certificate lacks an extension that they want. An "
            "authority made by Mosquitto's recipe has no keyUsage: sign it again, with its own key, with "
            "keyUsage=critical,keyCertSign,cRLSign, and give that as mqtt.ca_file; docs/operations.md has the "
            f"command ({text})"
        )
    if "CERTIFICATE_VERIFY_FAILED" in text:
        return f"its TLS certificate is not trusted; check mqtt.ca_file and the host in mqtt.url ({text})"
    if "NO_APPLICATION_PROTOCOL" in text.upper().replace(" ", "_"):
        return f"it does not know the protocol {settings.alpn!r}; check mqtt.alpn"
    if "ALERT" in text:
        return f"it refused the TLS client certificate; check mqtt.cert_file and mqtt.key_file ({text})"
    if "SSL" in text:
        return f"the TLS handshake failed; check that this port speaks TLS ({text})"
    if "WebSocket" in text:
        return f"it did not open a WebSocket; check the scheme, the port and the path in mqtt.url ({text})"
    if isinstance(error, aiomqtt.MqttCodeError):
        return f"it refused the connection ({text})"
    return f"it is unreachable ({text}); check that it is running, and mqtt.url"


def _client(settings: MqttSettings, durable: bool, will: aiomqtt.Will | None) -> aiomqtt.Client:
    options: dict[str, Any] = {"protocol": aiomqtt.ProtocolVersion.V311, "clean_session": not durable}
    if settings.protocol == "5":
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.SessionExpiryInterval = SESSION_SECONDS if durable else 0
        options = {"protocol": aiomqtt.ProtocolVersion.V5, "clean_start": not durable, "properties": properties}
    return aiomqtt.Client(
        settings.host,
        settings.port,
        identifier=settings.client_id if durable else f"zakai-tool-{os.urandom(5).hex()}",
        username=settings.username,
        password=read_password(settings),
        tls_context=tls_context(settings),
        transport="tcp" if settings.websocket_path is None else "websockets",
        websocket_path=settings.websocket_path,
        keepalive=settings.keepalive,
        timeout=_TIMEOUT,
        will=will,
        max_inflight_messages=0,  # `Link` keeps the limit.
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        logger=_quiet,
        **options,
    )


@contextlib.asynccontextmanager
async def connect(
    settings: MqttSettings, receive: Receive | None = None, *, durable: bool = False, will: aiomqtt.Will | None = None
) -> AsyncIterator[Link]:
    """A `durable` connection uses the configured client id, keeps its session, and acknowledges only when told."""
    client = _client(settings, durable, will)

    def take(message: Message) -> None:
        if receive is not None:
            receive(message)
        if message.packet and not durable:
            link.acknowledge([message.packet])

    with contextlib.closing(link := Link(client, take)):
        connection = contextlib.AsyncExitStack()
        try:
            await connection.enter_async_context(client)
        except aiomqtt.MqttError as error:
            kind = _Refused if isinstance(error, aiomqtt.MqttCodeError) else BrokerError
            cause = _hang_up(settings) if link.hung_up else _cause(settings, error)
            raise kind(f"cannot connect to the broker at {settings.address}: {cause}") from None
        link.pause(False)
        try:
            yield link
        finally:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(connection.aclose(), _GOODBYE_SECONDS)


@contextlib.asynccontextmanager
async def resume(settings: MqttSettings, receive: Receive, last_words: bytes) -> AsyncIterator[Link]:
    """The daemon's durable connection, with the best will that the broker takes.

    A broker with no retain or no QoS 1 refuses a will that asks for it, and under MQTT 3.1.1 does not say why. If it
    then takes a connection with no will at all, the will was at fault, and each is tried from the best down.
    """
    async with contextlib.AsyncExitStack() as stack:

        async def attempt(qos: int, retain: bool) -> Link | None:
            will = aiomqtt.Will(settings.status_topic, last_words, qos, retain)
            try:
                link = await stack.enter_async_context(connect(settings, receive, durable=True, will=will))
            except _Refused:
                return None
            link.terms.qos, link.terms.retain = min(link.terms.qos, qos), link.terms.retain and retain
            return link

        if (link := await attempt(*_WILLS[0])) is None:
            async with connect(settings, durable=True) as trial:  # What it brings is not acknowledged, so comes again.
                resumed = trial.resumed
            for will in _WILLS:
                link = link or await attempt(*will)
            link = link or await stack.enter_async_context(connect(settings, receive, durable=True))
            link.resumed = resumed
        yield link
