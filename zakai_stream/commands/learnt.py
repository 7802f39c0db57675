"""`learnt`: write the configuration with what one device has learnt, as ordinary models."""

import sys
import tomllib
from argparse import Namespace
from collections import deque
from typing import Any

import tomlkit

from ..auto.candidates import EQUATIONS, candidate
from ..config import Config, Stream, parse_config
from ..config.loading import read_text
from ..errors import InputError, quote
from ..estimator.driver import ModelFilter
from ..fitting.drafting import identifier
from ..ingest.files.recordings import Recording
from ..pipeline import Pipeline
from ..service.storage.checkpoints import Checkpoints


def _pipeline(config: Config, stream: Stream, arguments: Namespace) -> Pipeline:
    pipeline, device = Pipeline(stream), arguments.device
    if arguments.recording is None:
        checkpoints = Checkpoints(config.state_directory, (stream.name, device))
        for _, _, snapshot in checkpoints.candidates(checkpoints.files()):
            pipeline.restore(snapshot)
            break
        where = f"it has no checkpoint yet in {config.state_directory}; STATE_DIRECTORY names the daemon's"
    else:
        for name, rows in Recording(arguments.recording, stream).by_device():
            deque(pipeline.feed(rows) if name in (None, device) or not stream.reading.device else (), 0)
        deque(pipeline.finish(), 0)
        where = f"it has no readings in {arguments.recording}"
    if not pipeline.models.state.tick:
        raise InputError(f"{f'device {quote(device)}' if device else 'the stream'} has learnt nothing: {where}")
    return pipeline


def _values(item: ModelFilter) -> dict[str, float]:
    assert item.learner is not None
    belief = item.learner.state.belief
    return {
        name: float(f"{value:.12g}" if name in belief.given else f"{value:.6g}")
        for name, value in belief.values(belief.centre).items()
    }


def _written_out(item: ModelFilter, channel: str, kind: str, value: float) -> dict[str, Any]:
    """Each wave starts from what has been learnt of it."""
    table: dict[str, Any] = {"parameters": _values(item) | {"first": value}} | tomllib.loads(EQUATIONS[kind])
    law = item.engine.law
    for at, (name, part) in enumerate(table["state"].items()):
        if name.endswith(("_cos", "_sin")):
            part["initial"] = {
                "mean": float(f"{law.mean[at]:.6g}"),
                "sd": float(f"{abs(law.covariance[at, at]) ** 0.5:.3g}"),
            }
    return table | {"observe": {channel: table["observe"]["y"]}}


def main(arguments: Namespace) -> None:
    text = read_text(arguments.config)
    config = parse_config(text, source=arguments.config)
    stream = config.stream(arguments.stream)
    if not any(model.learn for model in stream.models):
        raise InputError(
            f"no model of stream {quote(stream.name)} learns anything; give one `learn`, or make it `auto`"
        )
    pipeline, document = _pipeline(config, stream, arguments), tomlkit.parse(text)
    tables: Any = document["models"]
    own: Any = document["streams"][stream.name]
    filters, names = pipeline.models.filters, list[str]()
    for model in stream.models:
        if not model.template:
            names.append(model.name)
            for name, value in _values(filters[model.name]).items() if model.learn else ():
                tables[model.name]["parameters"][name] = value
            continue
        for channel, contest in pipeline.models.state.auto[model.name].contests.items():
            item = filters[candidate(model.name, channel, contest.chosen).name]
            if contest.guessing.readings and item.definition.name not in pipeline.models.unstarted:
                names.append(identifier(f"{channel}_{contest.chosen}", [*tables, *names]))
                tables[names[-1]] = _written_out(item, channel, contest.chosen, item.engine.law.mean.item(0))
        if not any(model in other.models for other in config.streams.values() if other is not stream):
            del tables[model.name]
    if any(model.template for model in stream.models):
        own.update(models=names, kind=stream.kind, unit=pipeline.stream.unit)
        read = {channel for name in names for channel in tables[name]["observe"]} | set(stream.inputs)
        for key in ("fields", "topics", "scale", "offset"):
            for channel in set(own[key]) - read if isinstance(own.get(key), dict) else ():
                del own[key][channel]
        if all(model.template for model in stream.models):
            own.setdefault("estimator", tomlkit.inline_table())["engine"] = "gaussian"
    parse_config(text := tomlkit.dumps(document), source=arguments.config)
    sys.stdout.buffer.write(text.encode())
