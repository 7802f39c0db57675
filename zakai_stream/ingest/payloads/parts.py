"""Under `device`, one message may hold the records of many devices. Each is given a part, with its own alone."""

from typing import Any

import msgpack

from ...errors import InputError
from ..fields import AROUND, Record
from .formats import MAX_PAYLOAD

_MOST_BYTES = 4 * MAX_PAYLOAD  # Of all the parts of a message. Each record has its own copy of what they share.


def pack_parts(parts: dict[str | None, list[Record]]) -> dict[str | None, bytes]:
    """Each as msgpack maps, end to end."""
    packer, size, packed = msgpack.Packer(default=str, datetime=True, unicode_errors="surrogatepass"), 0, {}
    for device, records in parts.items():
        pieces = []
        for record in records:
            try:
                pieces.append(packer.pack({key: value for key, value in record.items() if key != AROUND}))
            except (ValueError, RecursionError):
                raise InputError("a record is nested too deeply") from None
            if (size := size + len(pieces[-1])) > _MOST_BYTES:
                raise InputError(f"split among its devices, it is over the limit of {_MOST_BYTES >> 20} MiB")
        packed[device] = b"".join(pieces)
    return packed


def unpack_part(part: bytes) -> list[Any]:
    unpacker = msgpack.Unpacker(timestamp=3, strict_map_key=False, unicode_errors="surrogatepass")
    unpacker.feed(part)
    return list(unpacker)
