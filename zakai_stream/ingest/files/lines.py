"""Read a file or standard input as lines of text, in bounded memory, whatever its compression and encoding."""

import codecs
import gzip
import io
import os
import stat
import sys
import tempfile
import zlib
from collections.abc import Iterator
from typing import Any

from ...errors import InputError
from ...text import FALLBACK, detect_encoding
from ..payloads.formats import LONG_LINE, MAX_PAYLOAD
from .workbooks import PARQUET, WORKBOOKS, converted_lines

_CHUNK = 2**18
_MOST_COPIED = 2**31  # Bytes.


class Lines:
    def __init__(self, path: str, encoding: str | None = None, sheet: str | None = None) -> None:
        self.name = "standard input" if path == "-" else path
        self._encoding, self._sheet = encoding, sheet
        try:
            self._file: Any = sys.stdin.buffer if path == "-" else open(path, "rb")  # noqa: SIM115
            details = os.fstat(self._file.fileno())
        except OSError as error:
            raise InputError(f"{self.name}: {error.strerror}") from None
        self.size = details.st_size if stat.S_ISREG(details.st_mode) else None

    @property
    def position(self) -> int:
        """Bytes of the file read so far, if it has a size."""
        return 0 if self.size is None else self.size if self._file.closed else int(self._file.tell())

    def __iter__(self) -> Iterator[list[str]]:
        """Lists of whole lines, as they become available."""
        try:
            yield from self._chunks()
        except (OSError, EOFError, zlib.error, UnicodeError) as error:
            raise InputError(f"cannot read it: {error}") from None
        finally:
            if self._file is not sys.stdin.buffer:
                self._file.close()

    def _converted(self, source: Any, raw: bytes) -> Iterator[list[str]]:
        """These formats are read from their ends, so one that is piped or gzipped is copied first."""
        kind = "parquet" if raw[:4] == PARQUET else "workbook"
        with tempfile.TemporaryFile(prefix="zakai-stream-") as copy:
            if self.size is None or source is not self._file:
                while raw:
                    if copy.tell() > _MOST_COPIED:
                        raise InputError(f"piped or gzipped, it may be at most {_MOST_COPIED >> 30} GiB; give the file")
                    copy.write(raw)
                    raw = source.read(_CHUNK)
                copy.flush()
                source = copy
            yield from converted_lines(source, self.size or copy.tell(), kind, self._sheet)

    def _chunks(self) -> Iterator[list[str]]:
        source = gzip.GzipFile(fileobj=self._file) if self._file.peek(2)[:2] == b"\x1f\x8b" else self._file
        raw = source.read(4) + source.read1(_CHUNK)
        if self._sheet is not None and raw[:4] not in WORKBOOKS:
            raise InputError("`sheet` is set, but this is no spreadsheet")
        if raw[:4] in (PARQUET, *WORKBOOKS):
            yield from self._converted(source, raw)
            return
        encoding = self._encoding or detect_encoding(raw)
        errors = FALLBACK if self._encoding is None and encoding.startswith("utf-8") else "replace"
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), translate=True)
        rest = ""
        while raw:
            *lines, rest = (rest + decoder.decode(raw).replace("\ufeff", "")).split("\n")
            if len(rest) > MAX_PAYLOAD:
                raise InputError(LONG_LINE)
            if lines:
                yield lines
            raw = source.read1(_CHUNK)
        yield (rest + decoder.decode(b"", final=True)).rstrip("\x1a\0").split("\n")
