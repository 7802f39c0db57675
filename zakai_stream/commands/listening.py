"""`init --topic`: listen to a broker for a while, and write a configuration for what was heard."""

import asyncio
import logging
import re
import sys
from argparse import Namespace
from collections.abc import Collection
from typing import Any

from ..config import Config, parse_config
from ..config.models import MAX_CHANNELS
from ..errors import InputError, quote
from ..fitting.drafting import toml_key, toml_value
from ..fitting.overhearing import Heard, group
from ..ingest.payloads.messages import Message
from ..service.broker.link import BrokerError
from ..service.broker.mqtt import connect
from ..topics import filter_fault
from .common import run_until_signal, sleep_unless

log = logging.getLogger(__name__)
_SECONDS, _BROKER = 30.0, "mqtt://127.0.0.1:1883"
_MOST_TOPICS, _MOST_EACH, _MOST_BYTES = 20_000, 200, 2**27  # That are kept.
_PASSED_ON = ("time", "timezone", "time_unit", "time_format", "day_first", "device", "records", "unit", "period")
_USUAL_DEVICES = 100


def _listen(config: Config, topic: str, seconds: float) -> dict[str, list[bytes]]:
    heard: dict[str, list[bytes]] = {}
    size = 0

    def receive(message: Message) -> None:
        nonlocal size
        known = message.topic in heard or len(heard) < _MOST_TOPICS
        wanted = known and size < _MOST_BYTES and not message.topic.startswith(f"{config.mqtt.prefix}/")
        if wanted and len(own := heard.setdefault(message.topic, [])) < _MOST_EACH:
            own.append(message.payload)
            size += len(message.payload)

    async def listen(stop: asyncio.Event) -> None:
        async with connect(config.mqtt, receive) as link:
            if isinstance(why := (await link.subscribe([topic]))[topic], str):
                raise BrokerError(f"the broker refused the subscription to {quote(topic)} ({why})")
            log.info("listening to %s for %g s; Ctrl-C stops sooner", quote(topic), seconds)
            await sleep_unless(stop, seconds)

    run_until_signal(listen)
    return heard


def _name(text: str, taken: Collection[str]) -> str:
    stem = re.sub(r"[^a-z0-9]+", "_", text.lower()).strip("_")[:40] or "sensor"
    return next(name for count in range(1, len(taken) + 2) if (name := stem + f"_{count}" * (count > 1)) not in taken)


def _tables(heard: Heard, asked: str, given: dict[str, Any], taken: list[str]) -> str:
    pattern = heard.pattern(asked)
    named = [level for level in pattern.split("/") if level != "+"]
    taken.append(name := _name("_".join(named[-2:]), taken))
    channels: dict[str, str] = {}
    for path in heard.fields[:MAX_CHANNELS]:
        channels[_name(path.rpartition(".")[2], channels)] = path
    keys = {"topic": pattern, "models": [name], **(given | heard.keys if channels else given)}
    keys |= {f"fields.{channel}": path for channel, path in channels.items() if channel != path}
    if len(heard.topics) > _USUAL_DEVICES // 2:
        keys["max_devices"] = min(2 * len(heard.topics), 100_000)
    if pattern.startswith("zigbee2mqtt/"):  # It sends every field again whenever one changes.
        keys["skip_unchanged"] = True
    lone = _name(pattern.rpartition("/")[2].strip("+") or "value", ())
    return "\n".join([
        f"# Heard on {len(heard.topics)} topic{'s' * (len(heard.topics) > 1)}, such as {toml_value(heard.topics[0])}.",
        f"[models.{name}]",
        'template = "auto"  # each device learns its own model',
        *(f"observe.{toml_key(channel)} = {{}}" for channel in channels or [lone]),
        "",
        f"[streams.{name}]",
        *(f"{key} = {toml_value(value)}" for key, value in keys.items()),
        "",
    ])  # fmt: skip


def main(arguments: Namespace) -> None:
    topic, seconds = arguments.topic, arguments.listen or _SECONDS
    if fault := filter_fault(topic):
        raise InputError(f"--topic {quote(topic)}: {fault}")
    given = {key: value for key in _PASSED_ON if (value := getattr(arguments, key)) is not None}
    given |= {f"where.{toml_key(key)}": value for key, value in arguments.where}
    head = f"[mqtt]\nurl = {toml_value(arguments.broker or _BROKER)}\n"
    keys = "".join(f"{key} = {toml_value(value)}\n" for key, value in given.items())
    bare = '[models.m]\ntemplate = "auto"\nobserve."any value" = {}\n[streams.s]\nmodels = ["m"]\n'
    config = parse_config(head + bare + keys, source="init")
    if not (heard := _listen(config, topic, seconds)):
        raise InputError(f"nothing came on {quote(topic)} in {seconds:g} s; check the topic, or give a longer --listen")
    if not (groups := group(topic, heard, config.stream().reading, arguments.column)):
        example = next(iter(heard))
        raise InputError(f"no reading was found in what came; on {quote(example)} that was {quote(heard[example][0])}")
    taken: list[str] = []
    text = "\n".join([head, *(_tables(own, topic, given, taken) for own in groups)])
    parse_config(text, source="init")
    log.info("found %d streams, on %d of %d topics", len(groups), sum(len(own.topics) for own in groups), len(heard))
    sys.stdout.buffer.write(text.encode())
