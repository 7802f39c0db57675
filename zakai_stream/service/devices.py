"""Which lanes a message is for, and which devices have a place.

A wildcard also matches lamps, buttons and the like. So a device gets one of its stream's places only with its first
reading, and keeps it across a restart only while the stream still takes the topic that it read from.
"""

import functools
import logging
from collections import Counter
from collections.abc import Callable

from ..config import Config, Stream
from ..estimator.bank.ensembles import Bank
from ..ingest.messages import Message, MessageReader
from ..monitor.advice import Advisor
from ..topics import has_wildcard, match, output_topic
from .complaints import Complaints
from .journal import Journal, LaneKey
from .lane import Lane

log = logging.getLogger(__name__)
_LONGEST_NAME = 256  # Characters. The name goes into labels and topics.


def _own_topics(stream: Stream) -> list[str]:
    return [topic for topic in stream.subscriptions if topic not in stream.shared_topics]


class Devices:
    def __init__(self, config: Config, journal: Journal, make_bank: Callable[[], Bank]) -> None:
        self._config, self._journal, self._make_bank = config, journal, make_bank
        self.lanes: dict[LaneKey, Lane] = {}
        self.leaving: set[LaneKey] = set()  # They get no more messages.
        self.refused: Counter[str] = Counter()  # Messages from devices past the limit, by stream.
        self.ignored: Counter[str] = Counter()  # And from those that have never sent a reading.
        self._places: Counter[str] = Counter()
        self._complain, self._advise = Complaints(log), Advisor()
        self._readers = {name: MessageReader(stream, self._complain) for name, stream in config.streams.items()}
        self._shared: dict[str, set[str]] = {}  # By topic: the streams whose devices all take an input from it.
        for name, stream in config.streams.items():
            for topic in stream.shared_topics:
                self._shared.setdefault(topic, set()).add(name)
        self._matches = functools.lru_cache(maxsize=2**12)(self._match)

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
            if not self._places[name]:  # Once a device has been read, the settings are right and this is no news.
                self._complain(name, f"stream {name!r}: no device has sent a reading; on {message.topic!r}, {fault}")
            return False
        return self._give_place(self._new_lane(key))

    def _new_lane(self, key: LaneKey) -> Lane:
        return Lane(self._config, self._config.streams[key[0]], key[1], self._journal, self._make_bank, self._advise)

    def _give_place(self, lane: Lane) -> bool:
        name, device = lane.key
        if len(device) > _LONGEST_NAME or self._places[name] >= lane.stream.max_devices:
            self.refused[name] += 1
            full = "the stream is at max_devices; raise it, or free a place with `zakai-stream retire`"
            why = "its name is too long" if len(device) > _LONGEST_NAME else full
            self._complain(f"{name} is full", f"stream {name!r}: ignored device {device[:100]!r}: {why}")
            return False
        self._places[name] += 1
        self.lanes[lane.key] = lane
        return True

    def release(self, key: LaneKey) -> None:
        if (lane := self.lanes.pop(key, None)) is not None:
            self._places[key[0]] -= 1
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
            lane.recover()
            if not ((key in plain or self._belongs(lane)) and self._give_place(lane)):
                lane.abandon()

    def _belongs(self, lane: Lane) -> bool:
        """Read its backlog until that shows. One that does not belong has then had all its data filtered."""

        def shown() -> bool:
            assert lane.pipeline is not None
            state = lane.pipeline.reader.state
            topics = (*state.heard, *state.stamped) if lane.pipeline.sequencer.has_readings else ()
            return any(lane.key in self._matches(topic) for topic in topics)

        while not shown() and lane.work(lambda: None):
            pass
        if not shown():
            lane.checkpoint()
            log.info("%s has sent no reading on the stream's topics, so it takes no place until it does", lane.title)
        return shown()
