"""What several commands share."""

import asyncio
import contextlib
import signal
from argparse import Namespace
from collections.abc import Awaitable, Callable, Iterable, Iterator

from ..arrays import Floats
from ..config import Reading, Stream
from ..errors import InputError, quote
from ..ingest.times.parsing import TimeReader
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


def span_of(arguments: Namespace, reading: Reading, origin: float) -> list[float]:
    """--from and --to. Each is a time as the stream spells them, or +SECONDS from `origin`."""
    limits = []
    for flag, text, default in (("--from", arguments.start, "-inf"), ("--to", arguments.end, "inf")):
        try:
            if text is not None and text.startswith("+"):
                limits.append(origin + float(text))
            else:
                limits.append(float(default) if text is None else TimeReader(reading).read(text))
        except (ValueError, InputError):
            raise InputError(f'{flag} {quote(text)}: write a time, such as "2025-04-28 12:00", or +SECONDS') from None
    return limits


def within_span(blocks: Iterable[Floats], stream: Stream, arguments: Namespace) -> Iterator[Floats]:
    """The rows from --from up to --to."""
    limits: list[float] = []
    for block in blocks:
        limits = limits or span_of(arguments, stream.reading, block[0, TIME])
        yield block[(block[:, TIME] >= limits[0]) & (block[:, TIME] < limits[1])]
