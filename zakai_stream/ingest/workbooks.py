"""Spreadsheets and Parquet, as the lines of a table. Each needs a library from the `tables` extra."""

import csv
import datetime
import io
import logging
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import IO, Any

from ..errors import InputError, choices, quote

log = logging.getLogger(__name__)
WORKBOOKS, PARQUET = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"), b"PAR1"
_ROWS = 2**13
_MOST_UNPACKED = 2**31  # Bytes. A sheet is held in memory.
_NEEDS = "this is {}; install the `tables` extra, or run pip install {}, or save it as CSV"


def _cell(value: Any) -> Any:
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return int(value)  # A sheet has no other whole numbers, and a tag or a year may be one.
    return " ".join(value.splitlines()) if isinstance(value, str) else value


def _lines(rows: Iterator[list[Any]]) -> Iterator[list[str]]:
    yield ["sep=,"]
    while chunk := list(islice(rows, _ROWS)):
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in chunk)
        yield text.getvalue()[:-1].split("\n")


def workbook_lines(file: IO[bytes], sheet: str | None) -> Iterator[list[str]]:
    """Of the sheet that is named; or else of the first that has numbers in several rows."""
    try:
        from python_calamine import CalamineError, CalamineWorkbook
    except ModuleNotFoundError:
        raise InputError(_NEEDS.format("a spreadsheet", "python-calamine")) from None
    try:
        if (
            zipfile.is_zipfile(file)
            and sum(item.file_size for item in zipfile.ZipFile(file).infolist()) > _MOST_UNPACKED
        ):
            raise InputError(f"unpacked, it is over the limit of {_MOST_UNPACKED >> 30} GiB; save it as CSV")
        file.seek(0)
        book = CalamineWorkbook.from_filelike(file)
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f"no sheet {quote(sheet)}; {choices(sheet, book.sheet_names)}")
        sheets = [book.get_sheet_by_name(name) for name in ([sheet] if sheet else book.sheet_names)]
        sheets = [item for item in sheets if item.height]
        tables = [item for item in sheets if sum(float in map(type, row) for row in islice(item.iter_rows(), 500)) > 5]
        if len(tables) > 1:
            log.warning(
                "the sheet %s is read; `sheet` picks another, such as %s", *(quote(item.name) for item in tables[:2])
            )
        yield from _lines(iter((tables or sheets)[0].iter_rows() if sheets else []))
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot read it as a spreadsheet ({error}); unzip it, or save it as CSV") from None


def parquet_lines(file: IO[bytes]) -> Iterator[list[str]]:
    """A row group at a time. Nested and binary columns are left out."""
    try:
        import pyarrow
        import pyarrow.compute as compute
        from pyarrow import parquet, types
    except ModuleNotFoundError:
        raise InputError(_NEEDS.format("a Parquet file", "pyarrow")) from None

    def as_text(column: Any) -> Any:
        if types.is_duration(column.type):
            column = compute.divide(column.cast("duration[ns]").cast("int64").cast("float64", safe=False), 1e9)
        elif types.is_timestamp(column.type) and column.type.tz:
            column = column.cast(pyarrow.timestamp(column.type.unit, "UTC"))
        text = compute.replace_substring_regex(column.cast("string"), r"[\r\n]", " ")
        escaped = compute.binary_join_element_wise('"', compute.replace_substring(text, '"', '""'), '"', "")
        return compute.if_else(compute.match_substring_regex(text, '[",]'), escaped, text).fill_null("")

    try:
        source = parquet.ParquetFile(file)
        flat = [item for item in source.schema_arrow if not (types.is_nested(item.type) or "binary" in str(item.type))]
        yield from _lines(iter([[item.name for item in flat]]))
        for batch in source.iter_batches(_ROWS, columns=[item.name for item in flat]):
            yield compute.binary_join_element_wise(*map(as_text, batch.columns), ",").to_pylist()
    except pyarrow.ArrowException as error:
        raise InputError(f"cannot read it as Parquet: {error}") from None
