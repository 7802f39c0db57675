"""A device's checkpoints: the two newest are kept, and the journal reaches back to the older."""

import hashlib
import json
import logging
import os
import re
import shutil
import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from ...ingest.payloads.messages import Message
from .journal import DeviceKey, StorageError

log = logging.getLogger(__name__)
_HEADER = struct.Struct("<8sI")  # The mark, then a CRC-32 of the rest: the journal position (8 bytes) and a snapshot.
_MARK = b"ZAKAI-CP"
_NAME = re.compile(r"[0-9]{20}\.checkpoint")


def _names_in(folder: str | Path) -> list[str]:
    try:
        return list(filter(_NAME.fullmatch, os.listdir(folder)))
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise StorageError(f"cannot read the checkpoints in {folder}: {error.strerror}") from None


def _head(position: int, snapshot: bytes) -> bytes:
    place = position.to_bytes(8, "little")
    return _HEADER.pack(_MARK, zlib.crc32(snapshot, zlib.crc32(place))) + place


def newest_position(directory: Path) -> int:
    """The furthest journal position that any device's checkpoint has reached."""
    return max((int(name[:20]) for folder in directory.glob("checkpoints/*") for name in _names_in(folder)), default=0)


class Checkpoints:
    def __init__(self, directory: Path, key: DeviceKey) -> None:
        readable = re.sub(r"[^A-Za-z0-9_]+", "-", " ".join(key)).strip("-")[:60]
        self.folder = directory / "checkpoints" / f"{readable}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}"
        self._aside = directory / "set-aside"

    def files(self) -> list[Path]:
        """Newest first."""
        return [self.folder / name for name in sorted(_names_in(self.folder), reverse=True)]

    def candidates(self, files: list[Path]) -> Iterator[tuple[Path, int, bytes]]:
        """The path, journal position and snapshot of each of the `files` that is sound. The others are set aside."""
        for path in files:
            try:
                raw = path.read_bytes()
            except OSError as error:
                raise StorageError(f"cannot read the checkpoint {path}: {error.strerror}") from None
            body = raw[_HEADER.size :]
            if len(body) > 8 and _HEADER.unpack_from(raw) == (_MARK, zlib.crc32(body)):
                yield path, int.from_bytes(body[:8], "little"), body[8:]
            else:
                self.discard(path, "its checksum is wrong")

    def discard(self, path: Path, reason: str) -> None:
        log.error("the checkpoint %s is corrupt (%s); it is kept as %s", path, reason, self.set_aside(path))
        path.unlink()

    def set_aside(self, path: Path) -> Path:
        copy = self._aside / f"{self.folder.name}.{path.name}"
        try:
            self._aside.mkdir(exist_ok=True)
            shutil.copyfile(path, copy)
        except OSError as error:
            raise StorageError(f"cannot set {path} aside in {self._aside}: {error.strerror}") from None
        return copy

    def retire(self, last: tuple[int, bytes] | None) -> None:
        """Set aside the `last` position and snapshot, or else the newest checkpoint; and remove them all."""
        try:
            self._aside.mkdir(exist_ok=True)
            if last is not None:
                (self._aside / f"{self.folder.name}.{last[0]:020}.checkpoint").write_bytes(_head(*last) + last[1])
            for path in self.files()[: last is None]:
                path.replace(self._aside / f"{self.folder.name}.{path.name}")
        except OSError as error:
            raise StorageError(f"cannot set a checkpoint aside in {self._aside}: {error.strerror}") from None
        shutil.rmtree(self.folder, ignore_errors=True)

    def keep_unfiltered(self, messages: Iterable[Message]) -> Path:
        """Set messages aside, as lines of JSON."""
        path = self._aside / f"{self.folder.name}.unfiltered.jsonl"
        try:
            self._aside.mkdir(exist_ok=True)
            with path.open("a", encoding="utf-8") as file:
                for message in messages:
                    payload = message.payload.decode(errors="surrogateescape")
                    print(
                        json.dumps({"topic": message.topic, "arrival": message.arrival, "payload": payload}), file=file
                    )
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise StorageError(f"cannot write {path}: {error.strerror}") from None
        return path

    def write(self, position: int, snapshot: bytes) -> int:
        """Write atomically. Return the position through which the journal is no longer needed."""
        draft = self.folder / "draft"
        try:
            fresh = not self.folder.exists()
            self.folder.mkdir(parents=True, exist_ok=True)
            try:
                with open(draft, "wb") as file:
                    file.write(_head(position, snapshot))
                    file.write(snapshot)
                    file.flush()
                    os.fsync(file.fileno())
                os.replace(draft, self.folder / f"{position:020}.checkpoint")
            finally:
                draft.unlink(missing_ok=True)
            for folder in (self.folder, *(self.folder.parents[:2] if fresh else ())):
                descriptor = os.open(folder, os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)
            files = self.files()
            for path in files[2:]:
                path.unlink()
        except OSError as error:
            raise StorageError(f"cannot write a checkpoint in {self.folder}: {error.strerror}") from None
        return int(files[1].stem) if len(files) > 1 else 0
