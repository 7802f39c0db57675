"""Prometheus metrics, gathered at each scrape so that the hot path keeps only plain numbers.

Labels come from the configuration, or are devices, of which each stream has at most `max_devices`.
"""

import contextlib
import os
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from ..config import Config
from ..monitor.incidents import KINDS
from .journal import Journal, LaneKey, StorageError
from .lane import Lane
from .timing import Histogram

STATUSES = ("ok", "uncertain", "lost")
_LANE = ("stream", "device")
_MODEL = (*_LANE, "model")
# Those whose names end in _total are counters.
METRICS: dict[str, tuple[tuple[str, ...], str]] = {
    "mqtt_connected": ((), "1 while connected to the broker and subscribed."),
    "mqtt_connections_total": ((), "Connections made to the broker."),
    "mqtt_received_total": ((), "Messages received."),
    "mqtt_published_total": ((), "Estimates and events that the broker has acknowledged."),
    "mqtt_refused_total": ((), "Estimates and events that the broker would not take, and that were set aside."),
    "mqtt_sessions_lost_total": ((), "Times that the broker had forgotten the session, and its backlog with it."),
    "subscription_refused": (("stream",), "1 while the broker refuses one of the stream's topics."),
    "outbox_messages": ((), "Estimates and events waiting for the broker."),
    "state_bytes": ((), "Size of the state directory."),
    "journal_failing": ((), "1 while the journal cannot be written."),
    "refused_messages_total": (("stream",), "Messages from devices past max_devices."),
    "ignored_messages_total": (("stream",), "Messages that match a wildcard, from devices that have sent no reading."),
    "messages_total": ((*_LANE, "outcome"), "Messages, by what became of them."),
    "observations_total": ((*_LANE, "outcome"), "Observations, by what became of them."),
    "doubted_observations": (_LANE, "Observations with odd times, which wait to see if the clock has stepped."),
    "channel_seen": ((*_LANE, "channel"), "1 once some message has held the channel."),
    "clock_steps_total": (_LANE, "Steps of the sensor's clock, and long gaps, that were followed."),
    "cumulative_resets_total": (_LANE, "Resets of a running total."),
    "backlog_messages": (_LANE, "Messages in the journal that are not yet filtered."),
    "lag_seconds": (_LANE, "How long ago the message now being filtered arrived; 0 with no backlog."),
    "silence_seconds": (_LANE, "Time since an observation last arrived."),
    "stale": (_LANE, "1 if the sensor has been silent for stale_after."),
    "failing": (_LANE, "1 while the filter cannot go on; its data is kept."),
    "failures_total": (_LANE, "Times that the filter has failed."),
    "checkpoint_failures_total": (_LANE, "Checkpoints that could not be written."),
    "filter_seconds_total": (_LANE, "Time spent filtering."),
    "estimate_end_timestamp_seconds": (_LANE, "The end of the last unit, on the sensor's clock."),
    "observed_mean": ((*_LANE, "channel"), "The mean reading in the last unit."),
    "incident": ((*_MODEL, "channel", "kind"), "1 while an incident is open; otherwise 0, with no model or kind."),
    "incidents_total": ((*_LANE, "kind"), "Incidents opened."),
    "units_total": ((*_MODEL, "status"), "Units filtered, by status."),
    "status": ((*_MODEL, "status"), "1 for the last unit's status."),
    "alarms_total": (_MODEL, "Units whose surprise passed the threshold that alarm_rate sets, or that were lost."),
    "expected_alarms_total": (_MODEL, "The alarms that chance alone would give: alarm_rate for each unit with data."),
    "particle_steps_total": (_MODEL, "Particle-steps taken."),
    "left_domain_total": (_MODEL, "Particles that left the model's domain or blew up."),
    "surprise": (_MODEL, "-log10 of the probability of data as odd as the last unit's."),
    "model_probability": (_MODEL, "The model's posterior probability over the window."),
    "log_likelihood": (_MODEL, "The log density of the window's observations."),
    "gamma_relative_error": (_MODEL, "The Monte Carlo standard error of gamma(1), relative to it."),
    "filter_mean": ((*_MODEL, "function"), "The posterior mean."),
    "filter_sd": ((*_MODEL, "function"), "The posterior standard deviation."),
    "filter_se": ((*_MODEL, "function"), "The Monte Carlo standard error of the posterior mean."),
}
_REPORTED = {
    "surprise": "surprise", "model_probability": "probability", "log_likelihood": "log_likelihood",
    "gamma_relative_error": "gamma_rel_se",
}  # fmt: skip
Sample = tuple[str, tuple[str, ...], float | None]


@dataclass(frozen=True)
class Health:
    connected: bool
    connections: int
    received: int
    published: int
    unpublished: int
    sessions_lost: int
    refused_topics: set[str]
    journal_failing: bool
    refused: Mapping[str, int]
    ignored: Mapping[str, int]
    journal: Journal


def _folder_size(folder: Path) -> int:
    size = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(OSError):
                size += os.stat(os.path.join(parent, name)).st_size
    return size


def _lane_samples(lane: Lane) -> Iterator[Sample]:
    key, tallies, now = lane.key, lane.tallies, time.time()
    backlog = max(lane.journalled - lane.taken, 0)
    yield "backlog_messages", key, backlog
    yield "lag_seconds", key, max(now - max(lane.reached, lane.waiting_since), 0.0) if backlog else 0.0
    yield "silence_seconds", key, lane.silence()
    yield "stale", key, lane.silence() > lane.stream.stale_after
    yield "failing", key, lane.failing
    yield "failures_total", key, tallies["failures",]
    yield "checkpoint_failures_total", key, tallies["checkpoint_failures",]
    yield "filter_seconds_total", key, lane.seconds
    yield "messages_total", (*key, "damaged"), tallies["damaged",]
    if (pipeline := lane.pipeline) is not None:
        reader, sequencer = pipeline.reader.state, pipeline.sequencer.state
        yield from (("messages_total", (*key, outcome), count) for outcome, count in reader.counts.items())
        yield from (("observations_total", (*key, outcome), count) for outcome, count in sequencer.counts.items())
        yield from (("channel_seen", (*key, channel), channel in reader.seen) for channel in lane.stream.channels)
        yield "doubted_observations", key, sequencer.suspects.count
        incident = pipeline.models.state.incidents.open or {}  # Not the last estimate's, which a restart forgets.
        yield "incident", (*key, *(incident.get(name, "") for name in ("model", "channel", "kind"))), bool(incident)
        yield "clock_steps_total", key, sequencer.clock_steps
        yield "cumulative_resets_total", key, sequencer.totals.resets
    yield from (("incidents_total", (*key, kind), tallies["incidents", kind]) for kind in KINDS)
    for model in lane.stream.models:
        labels = (*key, model.name)
        yield from (("units_total", (*labels, status), tallies["units", model.name, status]) for status in STATUSES)
        for name in ("alarms", "particle_steps", "left_domain"):
            yield f"{name}_total", labels, tallies[name, model.name]
        yield "expected_alarms_total", labels, tallies["judged", model.name] * lane.stream.alarm_rate
    if (estimate := lane.latest) is not None:
        yield "estimate_end_timestamp_seconds", key, estimate["end"]
        yield from (("observed_mean", (*key, channel), seen["mean"]) for channel, seen in estimate["observed"].items())
        for name, report in estimate["models"].items():
            yield from (("status", (*key, name, status), report["status"] == status) for status in STATUSES)
            yield from ((metric, (*key, name), report.get(field)) for metric, field in _REPORTED.items())
            for function, entry in report["filter"].items():
                yield from ((f"filter_{part}", (*key, name, function), entry[part]) for part in ("mean", "sd", "se"))


class _Daemon(Collector):
    def __init__(self, config: Config, lanes: Mapping[LaneKey, Lane], health: Callable[[], Health]) -> None:
        self._config, self._lanes, self._health = config, lanes, health

    def _samples(self, lanes: list[Lane]) -> Iterator[Sample]:
        health = self._health()
        yield "mqtt_connected", (), health.connected
        yield "mqtt_connections_total", (), health.connections
        yield "mqtt_received_total", (), health.received
        yield "mqtt_published_total", (), health.published
        yield "mqtt_refused_total", (), health.unpublished
        yield "mqtt_sessions_lost_total", (), health.sessions_lost
        for name, stream in self._config.streams.items():
            yield "refused_messages_total", (name,), health.refused.get(name, 0)
            yield "ignored_messages_total", (name,), health.ignored.get(name, 0)
            yield "subscription_refused", (name,), not health.refused_topics.isdisjoint(stream.subscriptions)
        yield "journal_failing", (), health.journal_failing
        yield "state_bytes", (), _folder_size(self._config.state_directory)
        with contextlib.suppress(StorageError):
            yield "outbox_messages", (), health.journal.outbox_size()
        for lane in lanes:
            yield from _lane_samples(lane)

    def collect(self) -> Iterator[Metric]:
        lanes = list(self._lanes.values())
        families = {
            name: (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(
                f"zakai_{name}", text, labels=labels
            )
            for name, (labels, text) in METRICS.items()
        }
        for name, labels, value in self._samples(lanes):
            if value is not None:
                families[name].add_metric(labels, float(value))
        yield from families.values()
        text = "From the arrival of the message that closed a unit to its estimate."
        latency = HistogramMetricFamily("zakai_estimate_latency_seconds", text, labels=["stream"])
        for name in self._config.streams:
            merged = Histogram.merge(lane.latency for lane in lanes if lane.key[0] == name)
            latency.add_metric([name], merged.buckets(), merged.total)
        yield latency


def make_registry(config: Config, lanes: Mapping[LaneKey, Lane], health: Callable[[], Health]) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_Daemon(config, lanes, health))
    ProcessCollector(namespace="zakai", registry=registry)
    return registry
