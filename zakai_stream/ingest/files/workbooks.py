"""Spreadsheets and Parquet, as the lines of a table. Each needs a library from the `tables` extra."""

import json
import logging
import os
import subprocess
import sys
from collections.abc import Iterator
from typing import IO, Any

from ...errors import InputError, choices, quote
from ..payloads.formats import LONG_LINE, MAX_PAYLOAD
from . import converter

log = logging.getLogger(__name__)
WORKBOOKS, PARQUET = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"), b"PAR1"
_LEAST_MEMORY, _MEMORY_A_BYTE = 2**28, 100  # A sheet of numbers needs up to 30 times the size of its file.
_KINDS = {"parquet": ("a Parquet file", "pyarrow"), "workbook": ("a spreadsheet", "python-calamine")}


def _heed(notice: dict[str, Any], kind: str, sheet: str) -> None:
    what, library = _KINDS[kind]
    match notice["notice"]:
        case "several sheets":
            log.warning("the sheet %s is read; `sheet` picks another, such as %s", *map(quote, notice["names"]))
        case "no sheet":
            raise InputError(f"no sheet {quote(sheet)}; {choices(sheet, notice['names'])}")
        case "no library":
            raise InputError(
                f"this is {what}; install the `tables` extra, or run pip install {library}, or save it as CSV"
            )
        case "long line":
            raise InputError(LONG_LINE)
        case _:
            unzip = "unzip it, or " * (kind == "workbook")
            raise InputError(f"cannot read it as {what} ({notice['reason']}); {unzip}save it as CSV")


def converted_lines(file: IO[bytes], size: int, kind: str, sheet: str | None) -> Iterator[list[str]]:
    """`size` is that of the file as it was given, before any unpacking."""
    allowed = _LEAST_MEMORY + _MEMORY_A_BYTE * size
    command = [sys.executable, "-P", converter.__file__, json.dumps([kind, allowed, MAX_PAYLOAD, sheet or ""])]
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    with subprocess.Popen(command, env=env, stdin=file, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        try:
            for line in child.stdout or ():
                content = json.loads(line) if line.endswith(b"\n") else []
                if isinstance(content, dict):
                    _heed(content, kind, sheet or "")
                elif content:
                    yield content
            if child.wait():
                raise InputError(
                    f"reading it takes more than the limit of {allowed >> 20} MiB of memory for a file of its size; "
                    "remove any cell that is far from the rest, and any long text, or save the table alone as CSV"
                )
        finally:
            child.kill()
