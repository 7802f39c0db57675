"""Files that any number of processes may share, and that a power cut may damage.

Each is written whole under its final name, and starts with a checksum. One that fails it counts as absent.
"""

import contextlib
import hashlib
import logging
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

log = logging.getLogger(__name__)
_PATIENCE = 120.0  # Seconds. A process that holds a claim for longer has been stopped.


def _seal(path: Path, content: bytes) -> bytes:
    """A comment, so that generated source is still Python."""
    return f"# {hashlib.sha256(path.name.encode() + content).hexdigest()}\n".encode()


def read(path: Path) -> bytes | None:
    try:
        first, newline, content = path.read_bytes().partition(b"\n")
    except OSError:
        return None
    if first + newline != _seal(path, content):
        log.warning("%s in the kernel cache is damaged, and is being made again", path)
        return None
    return content


def write(path: Path, content: bytes) -> None:
    """A failure costs only the time to make the content again."""
    draft = None
    try:
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
            draft.write(_seal(path, content) + content)
        os.replace(draft.name, path)
    except OSError as error:
        log.warning("cannot write %s to the kernel cache: %s", path, error.strerror)
        if draft is not None:
            with contextlib.suppress(OSError):
                os.unlink(draft.name)


def _lock(descriptor: int) -> bool:
    """False if another holds it. Where files cannot be locked, each process works for itself."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True


def is_claimed(path: Path) -> bool:
    with contextlib.suppress(OSError), path.with_suffix(".claim").open("rb") as claim:
        return not _lock(claim.fileno())
    return False


@contextlib.contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Wait for any process that is making this file, and make others wait. A claim dies with its process."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            if not path.exists():
                claim, deadline = (
                    stack.enter_context(path.with_suffix(".claim").open("ab")),
                    time.monotonic() + _PATIENCE,
                )
                stack.callback(_withdraw, claim.name)
                while not _lock(claim.fileno()) and time.monotonic() < deadline:
                    time.sleep(0.02)
        yield


def _withdraw(name: str) -> None:
    with contextlib.suppress(OSError):
        os.unlink(name)
