"""Read a `models.M.tables` table."""

import keyword
import re
from itertools import pairwise
from pathlib import Path

from ..errors import InputError, quote
from ..model.expressions import FUNCTIONS
from ..text import decode
from .table import Table

MAX_TABLES, MAX_POINTS = 32, 256
_MOST_BYTES = 2**20
Curve = tuple[list[float], list[float]]


def _cells(line: str) -> list[str]:
    """Where semicolons or tabs part them, a comma is a decimal mark."""
    cells = re.split(r"[;\t]", line.replace(",", ".")) if re.search(r"[;\t]", line) else re.split(r"\s*,\s*|\s+", line)
    return [cell.strip().strip('"') for cell in cells if cell.strip()]


def _number(cell: str) -> float | None:
    try:
        return float(cell)
    except ValueError:
        return None


def _from_file(table: Table, base: Path) -> Curve:
    path = base / table.text("file", "")
    try:
        with path.open("rb") as file:
            text = decode(file.read(_MOST_BYTES))
    except (OSError, InputError) as error:
        table.fail("file", f"cannot read {path}: {getattr(error, 'strerror', error)}")
    xs: list[float] = []
    ys: list[float] = []
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        cells = [] if re.match(r"#(\s|$)", line) else [_number(cell) for cell in _cells(line)]  # Not `#N/A`.
        match cells:
            case [float(x), float(y)]:
                xs.append(x)
                ys.append(y)
            case [_, *_] if xs or cells[0] is not None or cells[-1] is not None:  # So no heading.
                table.fail("file", f"line {number} of {path} is not two numbers: {quote(line)}")
    return xs, ys


def _curve(table: Table, base: Path) -> Curve:
    if "file" in table:
        key, (xs, ys) = "file", _from_file(table.only(("file",)), base)
    else:
        key, xs, ys = "x", table.only(("x", "y", "file")).require("x", "x = [0, 1]"), table.require("y", "y = [3, 4.2]")
    if not (isinstance(xs, list) and isinstance(ys, list) and 2 <= len(xs) == len(ys) <= MAX_POINTS):
        table.fail(key, f"needs as many x as y, from 2 to {MAX_POINTS} of each")
    if not all(type(value) in (int, float) and abs(value) < 1e100 for value in xs + ys):
        table.fail(key, "x and y must all be finite numbers")
    order = slice(None, None, -1 if xs[0] > xs[-1] else 1)
    for before, after in pairwise(xs[order]):
        if not after - before > 1e-100:
            table.fail(key, f"x must rise or fall throughout, and has {before:g} next to {after:g}")
    return list(map(float, xs[order])), list(map(float, ys[order]))


def read_curves(model: Table, base: Path) -> dict[str, Curve]:
    tables = model.tables("tables", "ocv", MAX_TABLES) if model.table("tables").values else {}
    for name in tables:
        if not (name.isidentifier() and name.isascii()) or name in FUNCTIONS or keyword.iskeyword(name):
            model.table("tables").fail(name, "rename it: it needs letters, digits and _, and no function's name")
    return {name: _curve(table, base) for name, table in tables.items()}
