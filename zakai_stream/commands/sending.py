"""Send observations to the broker at a chosen speed, for `publish` and `simulate`."""

import asyncio
import math
import time
from collections.abc import Iterable, Iterator

import numpy as np

from ..arrays import Floats
from ..config import Config, Stream
from ..ingest.files.roster import Roster
from ..service.broker.link import BrokerError, Link
from ..service.broker.mqtt import connect
from ..units import DT, TIME
from ..wire import as_messages, device_topics, labels_of

_IN_FLIGHT = 200
_LONGEST_PAUSE = 10.0  # Seconds. A gap, or a stray stamp, must not stop the sending.


def _batches(blocks: Iterable[Floats], size: int, span: float) -> Iterator[Floats]:
    """At most `size` rows, from one interval of length `span`."""
    for block in blocks:
        cuts = np.flatnonzero(np.diff(np.floor(block[:, TIME] / span))) + 1 if span else np.arange(1, len(block))
        for part in np.split(block, cuts):
            yield from (part[first : first + size] for first in range(0, len(part), size))


def _messages(
    config: Config, stream: Stream, rows: Floats, topics: dict[str, list[int]], device: str | None, name: str | None
) -> Iterator[tuple[str, bytes]]:
    """`name` is the rows' own device, as `Roster.split` gives it."""
    labels, key = labels_of(stream, device), stream.reading.device
    if key is not None and name is None:
        del labels[key]
        inputs = {topic: [at for at in own if at >= len(stream.sensors)] for topic, own in topics.items()}
        topics = {topic: own for topic, own in inputs.items() if own}
    elif key is not None and name:
        labels[key] = name
    return as_messages(stream, rows, topics, labels, config.mqtt.format)


async def _publish(link: Link, messages: list[tuple[str, bytes]]) -> None:
    for index, reason in (await link.publish(messages)).items():
        raise BrokerError(f"the broker refused a message on {messages[index][0]!r} ({reason})")


async def send(
    config: Config, stream: Stream, blocks: Iterable[Floats], speed: float, size: int, device: str | None,
    roster: Roster | None = None,
) -> int:  # fmt: skip
    """`speed` is stream seconds a second; 0 is as fast as the broker takes them. Returns the rows sent.

    The blocks of a recording come with its `roster`.
    """
    topics, paced = device_topics(stream, device), 0 < speed < math.inf
    span = min(stream.unit, 0.05 * speed) if paced else stream.unit
    span = min(span, stream.lateness) if len(topics) > 1 else span  # One topic must not close units on another.
    waiting: list[tuple[str, bytes]] = []
    sent, due, reached = 0, time.monotonic(), None
    async with connect(config.mqtt) as link:
        for rows in _batches(blocks, size, span):
            end = float(rows[-1, TIME] + rows[-1, DT])
            if paced:
                due += min(
                    max(end - (rows[0, TIME] if reached is None else reached), 0.0) / speed,
                    max(_LONGEST_PAUSE, 10 * stream.unit / speed),
                )
                reached = end
            if due > time.monotonic() or len(waiting) >= _IN_FLIGHT:
                await _publish(link, waiting)
                waiting = []
                await asyncio.sleep(max(due - time.monotonic(), 0.0))
            for name, own in (roster or Roster(None)).split(rows):
                waiting += _messages(config, stream, own, topics, device, name)
            sent += len(rows)
        await _publish(link, waiting)
    return sent
