"""The engines. Each is a folder whose module `engine` has an `ENGINE`, and is listed in `config.records.ENGINES`."""

import functools
import importlib

from ...config import Stream
from ...config.records import ENGINES
from ..engine import Engine

NAMES = ("exact", *ENGINES)


@functools.cache
def engine_named(name: str) -> type[Engine]:
    found: type[Engine] = importlib.import_module(f".{name}.engine", __name__).ENGINE
    return found


def spans_cluster(stream: Stream) -> bool:
    return any(engine_named(stream.engine_of(model)).spans_cluster(stream) for model in stream.models)
