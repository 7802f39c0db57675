"""What several commands share."""

import asyncio
import contextlib
import signal
from argparse import Namespace
from collections.abc import Awaitable, Callable, Iterable, Iterator

from ..arrays import Floats
from ..config import Stream
from ..errors import ConfigError, InputError, choices, quote
from ..ingest.times import TimeReader
from ..model.definition import Model
from ..units import TIME


def run_until_signal(serve: Callable[[asyncio.Event], Awaitable[None]]) -> None:
    """Run `serve`, setting its event on SIGINT or SIGTERM."""

    async def main() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        await serve(stop)

    asyncio.run(main())


async def sleep_unless(stop: asyncio.Event, seconds: float | None) -> None:
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(stop.wait(), seconds)


def pick_model(stream: Stream, name: str | None) -> Model:
    """The first, unless one is named."""
    models = {model.name: model for model in stream.models}
    if name is not None and name not in models:
        raise ConfigError(f"stream {quote(stream.name)} has no model {quote(name)}; {choices(name, models)}")
    return stream.models[0] if name is None else models[name]


def within_span(blocks: Iterable[Floats], stream: Stream, arguments: Namespace) -> Iterator[Floats]:
    """The rows from --from up to --to. Each is a time as the stream spells them, or +SECONDS from the first row."""
    limits: list[float] = []
    for block in blocks:
        for flag, text, default in (
            () if limits else (("--from", arguments.start, "-inf"), ("--to", arguments.end, "inf"))
        ):
            try:
                if text is not None and text.startswith("+"):
                    limits.append(block[0, TIME] + float(text))
                else:
                    limits.append(float(default) if text is None else TimeReader(stream.reading).read(text))
            except (ValueError, InputError):
                raise InputError(
                    f'{flag} {quote(text)}: write a time, such as "2025-04-28 12:00", or +SECONDS'
                ) from None
        yield block[(block[:, TIME] >= limits[0]) & (block[:, TIME] < limits[1])]
