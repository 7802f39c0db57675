"""Which lanes a message is for, and which devices have a place.

A wildcard also matches lamps, buttons and the like. So a device gets one of its stream's places only with its first
reading, and keeps it across a restart only while the stream still takes the topic that it read from.
"""

import functools
import logging
import math
from collections import Counter

from ...config import Config, Stream
from ...errors import InputError
from ...ingest.payloads.messages import Message, MessageReader, NoReading
from ...pipeline import Pipeline
from ...topics import LONGEST_NAME, has_wildcard, match, output_topic
from ..complaints import Complaints
from ..storage.journal import Journal, LaneKey, is_shared, shared_key
from .batches import Errand, Turns
from .device import Fleet, Lane
from .tasks import Runners

log = logging.getLogger(__name__)
_TOPICS = 2**12  # Whose routes are remembered, beyond two for each place.
_LOOK_SECONDS = 0.05
Parts = list[tuple[LaneKey, Message]]


def _own_topics(stream: Stream) -> list[str]:
    return [topic for topic in stream.subscriptions if topic not in stream.shared_topics]


def _has_plain_lane(stream: Stream) -> bool:
    return stream.reading.device is None and not all(map(has_wildcard, _own_topics(stream)))


def _prefix(stream: Stream, matched: str) -> str:
    """What comes before the value of the field `device`, in a device's name."""
    return f"{matched}/" if any(map(has_wildcard, _own_topics(stream))) else ""


class Devices:
    def __init__(self, config: Config, journal: Journal, home: Runners, turns: Turns) -> None:
        self._config, self._journal, self._home, self._turns = config, journal, home, turns
        self.lanes: dict[LaneKey, Lane] = {}
        self.refused: Counter[str] = Counter()  # Messages from devices past the limit, by stream.
        self.ignored: Counter[str] = Counter()  # And from those that have never sent a reading.
        self.fleets = {name: Fleet(stream) for name, stream in config.streams.items()}
        self._complain = Complaints(log)
        self._readers = {name: MessageReader(stream, self._complain) for name, stream in config.streams.items()}
        self._shared: dict[str, list[str]] = {}  # By topic: the streams whose devices all take an input from it.
        for name, stream in config.streams.items():
            for topic in stream.shared_topics:
                self._shared.setdefault(topic, []).append(name)
        places = sum(stream.max_devices for stream in config.streams.values())
        self._matches = functools.lru_cache(maxsize=_TOPICS + 2 * places)(self._match)

    def _match(self, topic: str) -> list[LaneKey]:
        """Each stream that has the topic as a device's, with what its wildcards take."""
        keys = []
        for stream in self._config.streams.values():
            for pattern in () if topic in stream.shared_topics else _own_topics(stream):
                device = match(pattern, topic)
                if device is not None and not (has_wildcard(pattern) and self._is_ours(topic)):
                    keys.append((stream.name, device))
        return list(dict.fromkeys(keys))

    def _is_ours(self, topic: str) -> bool:
        """A wide wildcard must not feed the daemon its own output."""
        mqtt = self._config.mqtt
        own = (output_topic(mqtt.prefix, name, "", "") for name in (*self._config.streams, "status"))
        return topic.startswith(tuple(own)) and topic.endswith(("/estimate", "/event", mqtt.client_id))

    def route(self, message: Message) -> Parts:
        """What to journal, and under which keys."""
        parts = [(shared_key(name, message.topic), message) for name in self._shared.get(message.topic, ())]
        for key in self._matches(message.topic):
            plain = self._config.streams[key[0]].reading.device is None
            parts += [(key, message)] if plain else self._split(*key, message)
        return [(key, part) for key, part in parts if is_shared(key) or self._takes(key, part)]

    def _split(self, name: str, matched: str, message: Message) -> Parts:
        stream = self._config.streams[name]
        try:
            found = self._readers[name].split(message)
            if None in found and message.topic not in stream.common_topics:
                raise InputError("an input on a topic with wildcards must name its device")
        except InputError as error:
            self._ignore(name, message, str(error), news=not isinstance(error, NoReading))
            return []
        prefix = _prefix(stream, matched)
        return [
            (shared_key(name, message.topic) if device is None else (name, prefix + device), part)
            for device, part in found.items()
        ]

    def _ignore(self, name: str, message: Message, fault: str, *, news: bool = False) -> None:
        self.ignored[name] += 1
        if not self.fleets[name].size:  # Once a device has been read, the settings are right.
            self._complain(name, f"stream {name!r}: no device has sent a reading; on {message.topic!r}, {fault}")
        elif news:
            self._complain(name, f"stream {name!r}: skipped a message on {message.topic!r}: {fault}")

    def _takes(self, key: LaneKey, message: Message) -> bool:
        """The broker gives a retained message again at each subscription, so that does not undo a retirement."""
        if (lane := self.lanes.get(key)) is not None:
            return lane.until is None or not message.retained
        if message.retained and key in self._journal.retired:
            return False
        if (fault := self._readers[key[0]].fault(message)) is not None:
            self._ignore(key[0], message, fault)
            return False
        lane = self._new_lane(key)
        lane.needed_after = 0 if self._journal.has(key) else self._journal.position
        return self._give_place(lane)

    def _new_lane(self, key: LaneKey) -> Lane:
        return Lane(self._config, self.fleets[key[0]], key[1], self._journal, self._home)

    def _give_place(self, lane: Lane) -> bool:
        name, device = lane.key
        if len(device) > LONGEST_NAME or self.fleets[name].size >= lane.stream.max_devices:
            self.refused[name] += 1
            full = "the stream is at max_devices; raise it, or free a place with `zakai-stream retire`"
            why = "its name is too long" if len(device) > LONGEST_NAME else full
            self._complain(f"{name} is full", f"stream {name!r}: ignored device {device[:100]!r}: {why}")
            return False
        self.fleets[name].size += 1
        self.lanes[lane.key] = lane
        return True

    def release(self, key: LaneKey) -> None:
        if (lane := self.lanes.pop(key, None)) is not None:
            lane.fleet.size -= 1
            lane.abandon()

    def begin_again(self, retired: Lane) -> Lane:
        """For a device that has sent more since."""
        lane = self._new_lane(retired.key)
        lane.needed_after = retired.needed_after
        self._give_place(lane)
        return lane

    def readers_of(self, key: LaneKey) -> list[Lane]:
        return (
            [lane for lane in self.lanes.values() if key in lane.fleet.shared] if is_shared(key) else [self.lanes[key]]
        )

    def spent_inputs(self) -> dict[LaneKey, int]:
        """For each key of shared inputs, the position up to which no device needs them."""
        spent = {key: self._journal.position for fleet in self.fleets.values() for key in fleet.shared}
        for lane in self.lanes.values() if spent else ():
            for key in lane.fleet.shared:
                spent[key] = min(spent[key], lane.needed_after)
        return spent

    def recover(self) -> None:
        """Take up the streams that have no wildcard, and the stored devices that still belong."""
        streams = self._config.streams
        plain = {(name, ""): None for name, item in streams.items() if _has_plain_lane(item)}
        for key in plain | dict.fromkeys(self._journal.lanes()):
            if key[0] not in streams:
                log.warning("stream %r is no longer configured; its state stays in the state directory", key[0])
                continue
            lane = self._new_lane(key)
            pipeline = lane.recover().pipeline
            if not ((key in plain or self._belongs(lane, pipeline)) and self._give_place(lane)):
                lane.abandon()

    @staticmethod
    def _is_of(lane: Lane, matched: LaneKey) -> bool:
        if lane.stream.reading.device is None:
            return lane.key == matched
        prefix = _prefix(lane.stream, matched[1])
        return lane.key[0] == matched[0] and lane.key[1].startswith(prefix) and lane.key[1] != prefix

    def _belongs(self, lane: Lane, pipeline: Pipeline) -> bool:
        """Read its backlog until that shows. One that does not belong has then had all its data filtered."""

        def shown() -> bool:
            state = pipeline.reader.state
            topics = (*state.heard, *state.stamped) if pipeline.sequencer.has_readings else ()
            return any(self._is_of(lane, key) for topic in topics for key in self._matches(topic))

        while not shown() and lane.behind:
            if self._turns.take(self._home, [Errand(lane, leave=False)], _LOOK_SECONDS):
                lane.abandon()
                return True  # It keeps its place, where its failure is reported and retried.
        if not shown():
            self._turns.take(self._home, [Errand(lane, leave=True)], math.inf)
            log.info("%s has sent no reading on the stream's topics, so it takes no place until it does", lane.title)
        return shown()
