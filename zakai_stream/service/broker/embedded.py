"""A throwaway broker on a free loopback port, for the demo."""

import contextlib
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

from ...errors import ZakaiError

# The child leaves when its standard input closes, so it cannot outlive a demo that is killed.
_IOTCORE = (
    "import os, sys, iotcore; "
    "iotcore.IotCoreBroker(listen='127.0.0.1', port=int(sys.argv[1]), max_payload_size=2**22).start(); "
    "sys.stdin.read(); os._exit(0)"
)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def _command(port: int, folder: Path) -> list[str]:
    if find_spec("iotcore") is not None:
        return [sys.executable, "-P", "-c", _IOTCORE, str(port)]
    if (mosquitto := shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin:/usr/local/sbin")) is None:
        raise ZakaiError("the demo needs a broker, and iotcore is not available on this platform; install Mosquitto")
    settings = folder / "mosquitto.conf"
    settings.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n")
    return [mosquitto, "-c", str(settings)]


@contextlib.contextmanager
def embedded_broker(folder: Path) -> Iterator[int]:
    """Gives the port."""
    port, quiet = free_port(), subprocess.DEVNULL
    with subprocess.Popen(
        _command(port, folder), stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True
    ) as child:
        try:
            deadline = time.monotonic() + 30
            while True:
                with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), timeout=1):
                    break
                if child.poll() is not None or time.monotonic() > deadline:
                    raise ZakaiError("the embedded broker did not start")
                time.sleep(0.05)
            yield port
        finally:
            child.kill()
