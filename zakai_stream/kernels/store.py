"""Files that any number of processes may share, and that a power cut may damage.

Each is written whole under its final name, and starts with a checksum. One that fails it counts as absent.
"""

import contextlib
import hashlib
import logging
import os
import tempfile
from pathlib import Path

log = logging.getLogger(__name__)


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
