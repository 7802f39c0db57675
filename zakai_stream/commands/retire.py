"""`retire`: free a device's place, and set its state aside."""

import logging
import time
from argparse import Namespace

from ..config import load_config
from ..errors import InputError, quote
from ..service.storage import retirement
from ..service.storage.journal import StorageError, is_in_use

log = logging.getLogger(__name__)


def main(arguments: Namespace) -> None:
    config = load_config(arguments.config)
    stream, directory = config.stream(arguments.stream), config.state_directory
    if not (arguments.device or stream.has_devices):
        raise InputError(f"stream {quote(stream.name)} has no devices: no wildcard in its topic, and no `device`")
    if not (directory / "journal.sqlite").exists():
        raise StorageError(f"there is no state in {directory}; set STATE_DIRECTORY to the daemon's")
    path = retirement.request(directory, (stream.name, arguments.device))
    while path.exists():
        if not is_in_use(directory):
            log.info("the daemon is not running; it will retire %s when it starts", quote(arguments.device))
            return
        time.sleep(0.1)
    unknown = path.with_suffix(retirement.UNKNOWN).exists()
    path.with_suffix(retirement.UNKNOWN if unknown else retirement.RETIRED).unlink(missing_ok=True)
    if unknown:
        raise InputError(
            f"stream {quote(stream.name)} has no device {quote(arguments.device)}; /api/streams lists them"
        )
    log.info("retired %s; its state is in %s", quote(arguments.device), directory / "set-aside")
