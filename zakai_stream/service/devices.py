"""Which lanes a message is for, and which devices have a place.

A wildcard also matches lamps, buttons and the like. So a device gets one of its stream's places only with its first
reading, and keeps it across a restart only while the stream still takes the topic that it read from.
"""

import functools
import logging
import math
from collections import Counter

from ..config import Config, Stream
from ..ingest.messages import Message, MessageReader
from ..pipeline import Pipeline
from ..topics import has_wildcard, match, output_topic
from .complaints import Complaints
from .journal import Journal, LaneKey
from .lane import Fleet, Lane
from .runner import Runners
from .turns import Errand, Turns

log = logging.getLogger(__name__)
_TOPICS = 2**12  # Whose routes are remembered, beyond two for each place.
_LOOK_SECONDS = 0.05
_LONGEST_NAME = 256  # Characters. The name goes into labels and topics.


def _own_topics(stream: Stream) -> list[str]:
    return [topic for topic in stream.subscriptions if topic not in stream.shared_topics]


class Devices:
    def __init__(self, config: Config, journal: Journal, home: Runners, turns: Turns) -> None:
        self._config, self._journal, self._home, self._turns = config, journal, home, turns
        self.lanes: dict[LaneKey, Lane] = {}
        self.leaving: set[LaneKey] = set()  # They get no more messages.
        self.refused: Counter[str] = Counter()  # Messages from devices past the limit, by stream.
        self.ignored: Counter[str] = Counter()  # And from those that have never sent a reading.
        self.fleets = {name: Fleet(stream) for name, stream in config.streams.items()}
        self._complain = Complaints(log)
        self._readers = {name: MessageReader(stream, self._complain) for name, stream in config.streams.items()}
        self._shared: dict[str, set[str]] = {}  # By topic: the streams whose devices all take an input from it.
        for name, stream in config.streams.items():
            for topic in stream.shared_topics:
                self._shared.setdefault(topic, set()).add(name)
        places = sum(stream.max_devices for stream in config.streams.values())
        self._matches = functools.lru_cache(maxsize=_TOPICS + 2 * places)(self._match)

    def _match(self, topic: str) -> list[LaneKey]:
        keys = []
        for stream in self._config.streams.values():
            for pattern in _own_topics(stream):
                device = match(pattern, topic)
                if device is not None and not (has_wildcard(pattern) and self._is_ours(topic)):
                    keys.append((stream.name, device))
        return list(dict.fromkeys(keys))

    def _is_ours(self, topic: str) -> bool:
        """A wide wildcard must not feed the daemon its own output."""
        mqtt = self._config.mqtt
        own = (output_topic(mqtt.prefix, name, "", "") for name in (*self._config.streams, "status"))
        return topic.startswith(tuple(own)) and topic.endswith(("/estimate", "/event", mqtt.client_id))

    def route(self, message: Message) -> list[LaneKey]:
        keys = self._matches(message.topic)
        if sharing := self._shared.get(message.topic):
            keys = list(dict.fromkeys([*keys, *(key for key in self.lanes if key[0] in sharing)]))
        return [key for key in keys if key not in self.leaving and (key in self.lanes or self._admit(key, message))]

    def _admit(self, key: LaneKey, message: Message) -> bool:
        name = key[0]
        if (fault := self._readers[name].fault(message)) is not None:
            self.ignored[name] += 1
            if not self.fleets[name].size:  # Once a device has been read, the settings are right and this is no news.
                self._complain(name, f"stream {name!r}: no device has sent a reading; on {message.topic!r}, {fault}")
            return False
        return self._give_place(self._new_lane(key))

    def _new_lane(self, key: LaneKey) -> Lane:
        return Lane(self._config, self.fleets[key[0]], key[1], self._journal, self._home)

    def _give_place(self, lane: Lane) -> bool:
        name, device = lane.key
        if len(device) > _LONGEST_NAME or self.fleets[name].size >= lane.stream.max_devices:
            self.refused[name] += 1
            full = "the stream is at max_devices; raise it, or free a place with `zakai-stream retire`"
            why = "its name is too long" if len(device) > _LONGEST_NAME else full
            self._complain(f"{name} is full", f"stream {name!r}: ignored device {device[:100]!r}: {why}")
            return False
        self.fleets[name].size += 1
        self.lanes[lane.key] = lane
        return True

    def release(self, key: LaneKey) -> None:
        if (lane := self.lanes.pop(key, None)) is not None:
            lane.fleet.size -= 1
            lane.abandon()

    def recover(self) -> None:
        """Take up the streams that have no wildcard, and the stored devices that still belong."""
        streams = self._config.streams
        plain = {(name, ""): None for name, item in streams.items() if not all(map(has_wildcard, _own_topics(item)))}
        for key in plain | dict.fromkeys(self._journal.lanes()):
            if key[0] not in streams:
                log.warning("stream %r is no longer configured; its state stays in the state directory", key[0])
                continue
            lane = self._new_lane(key)
            pipeline = lane.recover().pipeline
            if not ((key in plain or self._belongs(lane, pipeline)) and self._give_place(lane)):
                lane.abandon()

    def _belongs(self, lane: Lane, pipeline: Pipeline) -> bool:
        """Read its backlog until that shows. One that does not belong has then had all its data filtered."""

        def shown() -> bool:
            state = pipeline.reader.state
            topics = (*state.heard, *state.stamped) if pipeline.sequencer.has_readings else ()
            return any(lane.key in self._matches(topic) for topic in topics)

        while not shown() and lane.behind:
            if self._turns.take(self._home, [Errand(lane, leave=False)], _LOOK_SECONDS):
                lane.abandon()
                return True  # It keeps its place, where its failure is reported and retried.
        if not shown():
            self._turns.take(self._home, [Errand(lane, leave=True)], math.inf)
            log.info("%s has sent no reading on the stream's topics, so it takes no place until it does", lane.title)
        return shown()
