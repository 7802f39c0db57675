"""Keep the estimates and events that the broker has refused, in bounded space."""

import json
import os
from collections.abc import Iterable
from pathlib import Path

import msgpack

from .journal import StorageError

_MOST_BYTES = 2**25  # Then the file becomes the older of two.


def keep_refused(directory: Path, refused: Iterable[tuple[str, bytes, str]]) -> Path:
    """Append each topic, payload and reason as a line of JSON. Return the file."""
    path = directory / "set-aside" / "refused.jsonl"
    try:
        path.parent.mkdir(exist_ok=True)
        if path.exists() and path.stat().st_size > _MOST_BYTES:
            path.replace(path.with_suffix(".older.jsonl"))
        with path.open("a", encoding="utf-8") as file:
            for topic, payload, reason in refused:
                message = json.loads(payload) if payload.startswith(b"{") else msgpack.unpackb(payload)
                file.write(json.dumps({"topic": topic, "reason": reason, "message": message}) + "\n")
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror}") from None
    return path
