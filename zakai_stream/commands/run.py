"""`run`: the daemon."""

import sys
from argparse import Namespace

from ..config import load_config
from ..service.daemon import Daemon
from .common import run_until_signal


def main(arguments: Namespace) -> None:
    config = load_config(arguments.config)
    sys.setswitchinterval(0.001)  # The event loop gives up the GIL at every read, and needs it back soon.
    run_until_signal(lambda stop: Daemon(config).run(stop))
