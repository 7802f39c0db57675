"""`run`: the daemon."""

import gc
import sys
from argparse import Namespace

from ..config import load_config
from ..service.daemon import Daemon
from .common import run_until_signal


def main(arguments: Namespace) -> None:
    config = load_config(arguments.config)
    sys.setswitchinterval(0.001)  # The event loop gives up the GIL at every read, and needs it back soon.
    gc.set_threshold(50_000)  # Little of what a unit makes is ever a cycle, and a fleet's state is a long walk.
    run_until_signal(lambda stop: Daemon(config).run(stop))
