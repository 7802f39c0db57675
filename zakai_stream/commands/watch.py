"""`watch`: a live table of a running daemon's estimates."""

import asyncio
import contextlib
import logging
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from ..config import Config, load_config
from ..display.table import live_view, source_of
from ..errors import InputError
from ..ingest.payloads.formats import parse_payload
from ..ingest.payloads.messages import Message
from ..monitor.trouble import matches
from ..service.broker.link import BrokerError
from ..service.broker.mqtt import connect
from ..topics import output_topic
from .common import run_until_signal, sleep_unless

log = logging.getLogger(__name__)


async def follow(config: Config, show: Callable[[Any], None], stop: asyncio.Event, listening: asyncio.Event) -> None:
    """Hand each estimate to `show` until `stop`. Only a failure to connect at all is an error."""

    def receive(message: Message) -> None:
        with contextlib.suppress(InputError, LookupError, TypeError, ValueError, AttributeError):  # Anyone may publish.
            show(parse_payload(message.payload))

    topics = [
        output_topic(config.mqtt.prefix, name, "", kind)
        for name in config.streams
        for kind in ("estimate", "+/estimate")
    ]
    while not stop.is_set():
        try:
            async with connect(config.mqtt, receive) as link:
                refused = {topic: why for topic, why in (await link.subscribe(topics)).items() if isinstance(why, str)}
                for topic, why in refused.items():
                    log.warning("the broker refused the subscription to %r (%s); check its access list", topic, why)
                if len(refused) == len(topics):
                    raise BrokerError("the broker refused every subscription")
                listening.set()
                await link.wait_for(stop)
        except BrokerError as error:
            if not listening.is_set():
                raise
            log.warning("%s; trying again", error)
            await sleep_unless(stop, 2.0)


def main(arguments: Namespace) -> None:
    config, words = load_config(arguments.config), arguments.search.casefold().split()
    stale_after = {
        name: None if "stale_after" in item.following else item.stale_after + item.unit + item.lateness
        for name, item in config.streams.items()
    }

    async def watch(stop: asyncio.Event) -> None:
        if arguments.duration is not None:
            asyncio.get_running_loop().call_later(arguments.duration, stop.set)
        with live_view(f"Estimates from {config.mqtt.address}. Ctrl-C stops.", stale_after) as show:

            def show_found(estimate: Any) -> None:
                if matches(words, source_of(estimate)):
                    show(estimate, {}, "")

            await follow(config, show_found, stop, asyncio.Event())

    run_until_signal(watch)
