"""Work out how a file's bytes spell text. Configurations and recordings both come through here."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
FALLBACK = "zakai-stream-windows"


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Bytes that are not UTF-8 are read as Windows-1252. Numbers are ASCII in every code page, so a wrong guess can only
# garble a name, which then fails to match and is reported.
codecs.register_error(FALLBACK, _as_windows)


def detect_encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    sample = head[:1024]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if len(sample) >= 4 and max(even, odd) > len(sample) // 4 and min(even, odd) <= len(sample) // 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def decode(raw: bytes) -> str:
    """Whole text, with Unix line endings."""
    encoding = detect_encoding(raw)
    text = raw.decode(encoding, FALLBACK if encoding.startswith("utf-8") else "replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
