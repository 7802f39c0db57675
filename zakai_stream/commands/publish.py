"""`publish`: send a recording to the broker."""

import asyncio
import logging
from argparse import Namespace
from collections.abc import Iterator

from ..arrays import Floats
from ..config import load_config
from ..display.progress import progress_bar
from ..ingest.files.recordings import Recording
from .sending import send

log = logging.getLogger(__name__)


def main(arguments: Namespace) -> None:
    config = load_config(arguments.config)
    stream = config.stream(arguments.stream)
    recording = Recording(arguments.file, stream, skip_bad=arguments.skip_bad)
    lines = recording.lines
    with progress_bar("publish") as update:

        def blocks() -> Iterator[Floats]:
            for block in recording:
                update(lines.name, lines.position / lines.size if lines.size else None)
                yield block

        count = asyncio.run(
            send(config, stream, blocks(), arguments.speed, arguments.batch, arguments.device, recording.roster)
        )
    log.info("sent %d observations to %s", count, config.mqtt.address)
