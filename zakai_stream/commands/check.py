"""`check`: validate a configuration, and say what the filter will do and cost."""

import itertools
import math
import time
from argparse import Namespace
from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np

from ..arrays import Floats
from ..config import Config, Stream, load_config
from ..errors import ConfigError, InputError
from ..estimator.rolling.filter import RollingFilter
from ..ingest.formats import MAX_PAYLOAD, parse_payload
from ..ingest.payloads import PayloadReader, stack
from ..ingest.recordings import Recording
from ..message import Estimate
from ..pipeline import Pipeline, warm_up
from ..simulation import Simulator
from ..topics import has_wildcard, output_topic, without_overlap
from ..units import DT, TIME, VALUES

_TRIAL_UNITS = 4
_SAMPLE_ROWS = 100_000
_HEAVIEST_TRIAL = 2e9  # Particle-steps a unit. Past this the cost is stated, not tried.


def _as_payload(path: str, stream: Stream) -> Floats | None:
    """The file's rows, if the whole of it is one MQTT payload."""
    try:
        with open(path, "rb") as file:
            value = parse_payload(file.read(MAX_PAYLOAD + 1))
    except (OSError, InputError):
        return None
    reader = PayloadReader(stream)
    try:
        decoded = reader.read_message(
            value, time.time(), (0,) if stream.topics and not isinstance(value, dict | list) else None
        )
        if not decoded.found:
            raise InputError(reader.complaint(value, 0))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    print(
        f"  {path} reads as one payload" + ("" if decoded.stamped else "; it has no time, so its arrival time is used")
    )
    for index in reader.everything:
        if not decoded.found >> index & 1:
            print(f"  warning: {reader.complaint(value, index)}")
    return stack(decoded.rows, reader.width)


def _as_recording(path: str, stream: Stream) -> Floats:
    recording, blocks = Recording(path, stream), []
    for block in recording:
        blocks.append(block)
        if sum(map(len, blocks)) >= _SAMPLE_ROWS:
            break
    if (layout := recording.layout) is None:
        print(f"  {path} reads as one payload a line")
    else:
        header = f"header on line {layout.table.first_line}" if layout.table.header else "no header"
        print(
            f"  {path} reads as a table: {header}, delimiter {layout.table.delimiter!r}"
            + ", decimal commas" * ("," in layout.decimals.values())
        )
        timing = " and ".join(repr(layout.header[column].strip()) for column in layout.timing.columns)
        step = (
            "`period`"
            if stream.period or not layout.timing.step
            else f"the file's increment of {layout.timing.step:g} s"
        )
        zone = (
            layout.timing.zone
            if layout.timing.zone_column is None
            else f"column {layout.header[layout.timing.zone_column]!r}"
        )
        print(
            f"    time <- {'column ' + timing if timing else 'the row number and ' + step}"
            + f", zone from {zone}" * bool(zone)
        )
        for channel, column, tagged in zip(stream.channels, layout.channels, layout.tagged, strict=True):
            source = "nothing" if column is None else f"column {layout.header[column].strip()!r}"
            print(
                f"    {channel} <- {source}"
                + f", in rows tagged {stream.reading.fields.get(channel, channel)!r}" * tagged
            )
    if recording.order.fault:
        print(f"    its rows are {recording.order.fault}, and are sorted")
    return np.concatenate(blocks)


def _show_sample(path: str, stream: Stream) -> Floats:
    rows = None if path.endswith((".jsonl", ".ndjson")) else _as_payload(path, stream)
    rows = _as_recording(path, stream) if rows is None else rows
    reading = stream.reading
    for row in rows[:5].tolist():
        when = f" ({datetime.fromtimestamp(row[TIME], UTC).isoformat()})" if 1e8 < row[TIME] < 1e11 else ""
        parts = [f"t = {row[TIME]!r}{when}", *[f"dt = {row[DT]:g}"] * (row[DT] > 0)]
        for channel, value in zip(stream.channels, row[VALUES:], strict=True):
            scaled = value * reading.scale.get(channel, 1.0) + reading.offset.get(channel, 0.0) * (row[DT] or 1.0)
            parts.append(
                f"{channel} = {'missing' if math.isnan(value) or value in reading.missing else f'{scaled:.12g}'}"
            )
        print("    " + ", ".join(parts))
    print(f"    {len(rows)} observations read, {int(np.isnan(rows[:, VALUES:]).sum())} values missing")
    return rows


def _trial_data(stream: Stream, sample: Floats | None) -> tuple[Floats, str]:
    if sample is not None and np.ptp(sample[:, TIME]) > _TRIAL_UNITS * stream.unit:
        return sample, "the sample"
    period = max(stream.period or stream.unit / 10, stream.unit / 1e6)
    count = math.ceil((_TRIAL_UNITS + 1) * stream.unit / period) + 1
    rows = Simulator(stream, stream.models[0], period, 0.0, 0).draw(count)[0]
    return rows, f"simulated data, {stream.unit / period:g} observations a unit"


def _describe_particles(about: str, item: RollingFilter) -> None:
    tuner, tuning, model, settings = item.tuner, item.state.tuning, item.model.model, item.stream.estimator
    sizes, level = tuner.sizes(tuner.level_law()), tuning.grid.rule.level
    window = f"windows of up to {tuning.window} units" if tuning.window else "one window, never renewed"
    print(f"{about}; {settings.method}, {settings.scheme}; {window}")
    top = f", corrected up to level {level + tuner.level_law().max_depth}" if sizes.replicates else ""
    print(f"    base level {level} ({tuning.grid.steps:.0f} steps a unit){top}")
    corrections = f"; {sizes.replicates} replicates of {sizes.particles} in each window" if sizes.replicates else ""
    print(f"    {sizes.carriers} carriers of {sizes.carrier_particles} particles{corrections}")
    print(f"    about {tuner.expected_steps(sizes):,.0f} particle-steps a unit, of {tuner.price:,} operations each")
    for component in model.unstirred:
        print(f"    warning: no noise reaches {component}, so its error will grow; give it a small diffusion")
    if tuner.expected_steps(sizes) > 1.25 * tuner.budget and settings.budget:
        print("    warning: that is over the budget, which is too small for these levels and sizes")
    if model.linear:
        print("    it is linear: with `estimator.exact = true` it would have no Monte Carlo error, and cost far less")
    elif settings.exact:
        print("    it is not linear, so it has no exact filter")


def _try_stream(config: Config, stream: Stream, sample: Floats | None) -> None:
    settings = stream.estimator
    warm_up(stream)
    fixed = (settings.particles or 16) * (settings.replicates or 16) * 2.0 ** (settings.base_level or 0)
    particles = not (settings.exact and all(model.linear for model in stream.models))
    if particles and max(settings.budget or 0, fixed) > _HEAVIEST_TRIAL:
        print(
            f"  {settings.method}, {settings.scheme}: over {_HEAVIEST_TRIAL:.0e} particle-steps a unit, too many to try"
        )
        return
    try:
        rows, source = _trial_data(stream, sample)
    except ConfigError as error:
        print(f"  warning: {error}")
        return
    pipeline = Pipeline(stream)

    def estimates() -> Iterator[Estimate]:
        yield from pipeline.feed(rows)
        yield from pipeline.finish()

    times = [time.perf_counter() for _ in itertools.islice(estimates(), _TRIAL_UNITS)]
    print(f"  tried on {source}:")
    for name, item in pipeline.models.filters.items():
        about = f"  model {name!r}: state {', '.join(item.model.model.components)}"
        if not isinstance(item, RollingFilter):
            print(f"{about}; exact (a Kalman filter)")
        elif name not in pipeline.models.unstarted:
            _describe_particles(about, item)
    if len(times) > 1:
        seconds = (times[-1] - times[0]) / (len(times) - 1)
        print(f"  a unit takes about {1000 * seconds:.1f} ms on one core: {seconds / stream.unit:.2%} of real time")
        if seconds > stream.unit * config.threads:
            print("  warning: that cannot keep up with a live feed; lower `budget`, or lengthen `unit`")


def main(arguments: Namespace) -> None:
    config = load_config(arguments.config)
    named = arguments.stream is not None or arguments.sample is not None
    print(f"{config.source} is valid. Broker {config.mqtt.address}; state in {config.state_directory}")
    for wide, members in without_overlap(config.subscriptions).items():
        if len(members) > 1:
            print(f"{', '.join(members)} overlap, so the daemon subscribes to {wide} alone")
    for stream in [config.stream(arguments.stream)] if named else config.streams.values():
        channels, topics = ", ".join(stream.channels), ", ".join(stream.subscriptions) or "(no topic)"
        device = "DEVICE" if any(map(has_wildcard, stream.subscriptions)) else ""
        print(f"stream {stream.name!r}: {stream.kind} of {channels}; one estimate every {stream.unit:g} s")
        print(f"  {topics} -> {output_topic(config.mqtt.prefix, stream.name, device, 'estimate')}")
        if len(stream.subscriptions) > 1 and not stream.lateness:
            print("  warning: with several topics, set `lateness`, or one can close a unit on another")
        _try_stream(config, stream, None if arguments.sample is None else _show_sample(arguments.sample, stream))
