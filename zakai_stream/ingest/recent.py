"""The last few thousand of some small records, packed end to end. In a dict they would take a megabyte a device."""

REMEMBERED = 8192


def remember(records: bytearray, record: bytes) -> None:
    records += record
    del records[: -REMEMBERED * len(record)]


def latest(records: bytearray, start: bytes, size: int) -> bytes | None:
    """The last record that begins with `start`."""
    at = len(records) + 1
    while (at := records.rfind(start, 0, at + len(start) - 1)) > 0 and at % size:
        pass
    return bytes(records[at : at + size]) if at >= 0 else None
