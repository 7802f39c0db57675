"""`run`: the daemon."""

import asyncio
import logging
import os
import sys
from argparse import Namespace

from ..config import Config, load_config
from ..kernels.runtime.ahead import stop_helpers
from ..service.daemon import Daemon
from ..service.logs import logging_aside
from .common import run_until_signal


async def _serve(config: Config, stop: asyncio.Event) -> None:
    with logging_aside(logging.getLogger("zakai_stream")) as writer:
        daemon = Daemon(config)
        await daemon.run(stop)
    if daemon.left_running or writer.is_alive():
        # Python would wait for those threads, and cannot interrupt them. All that matters is on disk.
        stop_helpers()
        os._exit(0)


def main(arguments: Namespace) -> None:
    config = load_config(arguments.config)
    sys.setswitchinterval(0.001)  # The event loop gives up the GIL at every read, and needs it back soon.
    run_until_signal(lambda stop: _serve(config, stop))
