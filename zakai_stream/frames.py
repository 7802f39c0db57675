"""Tables in memory: pandas and Polars frames, or maps of arrays. Neither library is ever imported here."""

import contextlib
import csv
import io
import os
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .errors import InputError
from .flat import kind_of

Data = Any  # A path; a frame; or a map from names to arrays.
_ROWS = 2**14


def _library(data: Data) -> str:
    return type(data).__module__.partition(".")[0]


def _columns(data: Data) -> dict[str, Any]:
    if _library(data) == "pandas":
        counted = data.index.name is None and data.index.dtype.kind in "iu"
        index = {} if counted or data.index.name in data else {data.index.name or "time": data.index.to_series()}
        columns = index | dict(data.items())
        return {name: item.dt.tz_convert(None) if hasattr(item.dtype, "tz") else item for name, item in columns.items()}
    return {name: data[name] for name in data.columns} if _library(data) == "polars" else dict(data)


def _zoned(data: Data, name: str) -> bool:
    """Such a column has been turned into UTC."""
    if _library(data) == "pandas":
        return hasattr(data.get(name, data.index).dtype, "tz")
    return bool(getattr(getattr(data[name], "dtype", None), "time_zone", None))


def _cells(values: Any, zoned: bool) -> list[Any]:
    if values.dtype.kind == "M":
        texts = np.datetime_as_string(values.astype("datetime64[ns]"), timezone="UTC" if zoned else "naive")
        return list(np.where(np.isnat(values), "", texts).tolist())
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
    if values.dtype.kind == "O":
        return ["" if str(item) in ("None", "<NA>") else " ".join(str(item).splitlines()) for item in values]
    return list(values.tolist())


@contextlib.contextmanager
def as_file(data: Data) -> Iterator[str]:
    """The path of a recording. A table is written out, so that it is read by the very rules that a file is."""
    if isinstance(data, str | os.PathLike):
        yield os.fspath(data)
        return
    if not (isinstance(data, Mapping) or (_library(data) in ("pandas", "polars") and hasattr(data, "columns"))):
        raise InputError(f"the data is a {type(data).__name__}; give a path, a data frame, or a dict of arrays")
    columns = {name: np.asarray(values) for name, values in _columns(data).items()}
    if len({item.shape for item in columns.values()}) != 1 or any(item.ndim != 1 for item in columns.values()):
        raise InputError("the data must have one or more columns, all flat and of one length")
    with tempfile.NamedTemporaryFile(prefix="zakai-stream-") as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        text.write("sep=,\n")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(columns)
        for first in range(0, len(next(iter(columns.values()))), _ROWS):
            parts = (_cells(item[first : first + _ROWS], _zoned(data, name)) for name, item in columns.items())
            writer.writerows(zip(*parts, strict=True))
        text.flush()
        try:
            yield file.name
        except InputError as error:
            raise InputError(str(error).replace(file.name, "the data")) from None


def as_table(columns: Mapping[str, Sequence[Any] | np.ndarray], like: Data) -> Any:
    """A frame of the library that `like` is from; or else a dict of arrays. Given dates, it has dates, in UTC."""
    arrays: dict[str, np.ndarray] = {
        name: np.array(values, dtype=kind_of(name) if kind_of(name) is not str else object)
        for name, values in columns.items()
    }
    library = _library(like)
    given = {} if isinstance(like, str | os.PathLike) else _columns(like)
    if any(np.asarray(item)[:1].dtype.kind == "M" for item in given.values()):
        for name in ("start", "end", "incident.since"):
            micros = np.rint(np.nan_to_num(arrays[name]) * 1e6).astype(np.int64).astype("datetime64[us]")
            arrays[name] = np.where(np.isnan(arrays[name]), np.datetime64("NaT"), micros)
    if library == "polars":
        return sys.modules[library].DataFrame(
            {name: item.tolist() if item.dtype == object else item for name, item in arrays.items()}
        )
    return sys.modules[library].DataFrame(arrays) if library == "pandas" else arrays
