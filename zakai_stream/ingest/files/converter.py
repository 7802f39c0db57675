"""A program that writes a spreadsheet or a Parquet file as the lines of a table, within a limit on its memory.

A few kilobytes of either can stand for terabytes, and the libraries abort when memory runs out. So `workbooks` runs
this in a process of its own. It imports nothing of the package, to start quickly.

The file is its standard input. Each line of its output is JSON: a list of lines, or a map with a `notice`.
"""

import contextlib
import csv
import datetime
import io
import json
import os
import sys
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import IO, Any

_ROWS, _CHUNK = 2**11, 2**18  # Read from Parquet at once; and characters, written at once.


def _say(content: Any) -> None:
    print(json.dumps(content), flush=True)


def _limit_memory(allowed: int) -> None:
    """On top of what the process has now, with its library loaded. Only Linux can be told to."""
    with contextlib.suppress(ImportError, OSError, ValueError), open("/proc/self/statm") as sizes:
        import resource

        limit = int(sizes.read().split()[0]) * resource.getpagesize() + allowed
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))


def _cell(value: Any) -> Any:
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return int(value)  # A sheet has no other whole numbers, and a tag or a year may be one.
    return " ".join(value.splitlines()) if isinstance(value, str) else value


def _lines(rows: Iterable[list[Any]]) -> Iterator[str]:
    yield "sep=,"
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    for row in rows:
        text.truncate(text.seek(0))
        writer.writerow(map(_cell, row))
        yield text.getvalue()[:-1]


def _workbook_lines(file: IO[bytes], allowed: int, sheet: str) -> Iterator[str]:
    """Of the sheet that is named; or else of the first that has numbers in several rows."""
    from python_calamine import CalamineWorkbook

    _limit_memory(allowed)
    book = CalamineWorkbook.from_filelike(file)
    if sheet and sheet not in book.sheet_names:
        _say({"notice": "no sheet", "names": book.sheet_names})
        return
    sheets = [item for item in map(book.get_sheet_by_name, [sheet] if sheet else book.sheet_names) if item.height]
    tables = [item for item in sheets if sum(float in map(type, row) for row in islice(item.iter_rows(), 500)) > 5]
    if len(tables) > 1:
        _say({"notice": "several sheets", "names": [item.name for item in tables[:2]]})
    yield from _lines((tables or sheets)[0].iter_rows() if sheets else [])


def _parquet_lines(file: IO[bytes], allowed: int, sheet: str) -> Iterator[str]:
    """A row group at a time. Nested and binary columns are left out."""
    os.environ["ARROW_DEFAULT_MEMORY_POOL"] = "system"  # The others reserve far more than they use.
    import pyarrow
    import pyarrow.compute as compute
    from pyarrow import parquet, types

    def as_text(column: Any) -> Any:
        if types.is_duration(column.type):
            column = compute.divide(column.cast("duration[ns]").cast("int64").cast("float64", safe=False), 1e9)
        elif types.is_timestamp(column.type) and column.type.tz:
            column = column.cast(pyarrow.timestamp(column.type.unit, "UTC"))
        text = compute.replace_substring_regex(column.cast("string"), r"[\r\n]", " ")
        escaped = compute.binary_join_element_wise('"', compute.replace_substring(text, '"', '""'), '"', "")
        return compute.if_else(compute.match_substring_regex(text, '[",]'), escaped, text).fill_null("")

    as_text(pyarrow.array([0]))  # This loads whatever else it will.
    _limit_memory(allowed)
    source = parquet.ParquetFile(file, pre_buffer=False)
    flat = [item for item in source.schema_arrow if not (types.is_nested(item.type) or "binary" in str(item.type))]
    yield from _lines([[item.name for item in flat]])
    for batch in source.iter_batches(_ROWS, columns=[item.name for item in flat], use_threads=False):
        yield from compute.binary_join_element_wise(*map(as_text, batch.columns), ",").to_pylist()


def _convert(kind: str, allowed: int, longest: int, sheet: str) -> None:
    sys.stdin.buffer.seek(0)
    chunk, size = [], 0
    for line in (_parquet_lines if kind == "parquet" else _workbook_lines)(sys.stdin.buffer, allowed, sheet):
        if len(line) > longest:
            return _say({"notice": "long line"})
        chunk.append(line)
        if (size := size + len(line) + 1) >= _CHUNK:
            _say(chunk)
            chunk, size = [], 0
    _say(chunk)


if __name__ == "__main__":
    try:
        _convert(*json.loads(sys.argv[1]))
    except ModuleNotFoundError:
        _say({"notice": "no library"})
    except MemoryError:
        sys.exit(1)
    except BaseException as error:  # A panic in Rust is no `Exception`.
        _say({"notice": "damaged", "reason": str(error)[:200]})
