"""Typed access to a TOML table. Every complaint names the key in full."""

import json
import math
import re
from collections.abc import Collection
from typing import Any, NoReturn, TypeVar

from ..errors import ConfigError, choices, quote

Default = TypeVar("Default")


class Table:
    def __init__(self, values: dict[str, Any], path: str = "") -> None:
        self.values = values
        self.path = path

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def name(self, key: str) -> str:
        shown = key if re.fullmatch(r"[\w-]+", key) else json.dumps(key[:80])
        return f"{self.path}.{shown}" if self.path else shown

    def fail(self, key: str, problem: str) -> NoReturn:
        raise ConfigError(f"{self.name(key)}: {problem}")

    def wrong(self, key: str, wanted: str) -> NoReturn:
        self.fail(key, f"must be {wanted}, not {quote(self.values[key])}")

    def only(self, known: Collection[str], what: str = "key") -> "Table":
        for key in self.values:
            if key not in known:
                self.fail(key, f"unknown {what}; {choices(key, known)}")
        return self

    def require(self, key: str, example: str) -> Any:
        if key not in self.values:
            self.fail(key, f"is missing; add, for example, {example}")
        return self.values[key]

    def table(self, key: str) -> "Table":
        if not isinstance(self.values.get(key, {}), dict):
            self.wrong(key, "a table")
        return Table(self.values.get(key, {}), self.name(key))

    def tables(self, key: str, example: str, limit: int) -> dict[str, "Table"]:
        """The named tables under `key`: one at least."""
        parent = self.table(key)
        if not parent.values:
            self.fail(key, f"is missing; add a table such as [{parent.path}.{example}]")
        if len(parent.values) > limit:
            self.fail(key, f"has {len(parent.values)} entries; the limit is {limit}")
        for name in parent.values:
            if not 0 < len(name) <= 200 or not name.isprintable():
                parent.fail(name, "a name must be 1 to 200 printable characters")
        return {name: parent.table(name) for name in parent.values}

    def text(self, key: str, default: Default, allowed: Collection[str] = ()) -> str | Default:
        if key not in self.values:
            return default
        value = self.values[key]
        if allowed and (not isinstance(value, str) or value not in allowed):
            self.wrong(key, "one of " + ", ".join(map(json.dumps, allowed)))
        if not isinstance(value, str) or not value or "\0" in value:
            self.wrong(key, "text in quotes")
        return value

    def flag(self, key: str, default: Default) -> bool | Default:
        if key in self.values and not isinstance(self.values[key], bool):
            self.wrong(key, "true or false")
        return bool(self.values[key]) if key in self.values else default

    def number(self, key: str, default: Default, low: float = -1e300, high: float = 1e300) -> float | Default:
        if key not in self.values:
            return default
        if not _within(self.values[key], low, high):
            self.wrong(key, f"a {_describe('number', low, high)}")
        return float(self.values[key])

    def whole(self, key: str, default: Default, low: int, high: int) -> int | Default:
        if key not in self.values:
            return default
        if not _within(self.values[key], low, high) or self.values[key] != int(self.values[key]):
            self.wrong(key, f"a whole number from {low} to {high}")
        return int(self.values[key])

    def numbers(self, key: str, low: float = -1e300, high: float = 1e300) -> tuple[float, ...]:
        values = self.values.get(key, [])
        if not isinstance(values, list) or len(values) > 100 or not all(_within(item, low, high) for item in values):
            self.wrong(key, f"a list of up to 100 {_describe('numbers', low, high)}")
        return tuple(map(float, values))

    def texts(self, key: str) -> tuple[str, ...]:
        values = self.values.get(key, [])
        if not isinstance(values, list) or not all(isinstance(item, str) for item in values):
            self.wrong(key, 'a list of names, such as ["a", "b"]')
        return tuple(values)


def _within(value: object, low: float, high: float) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and low <= value <= high


def _describe(noun: str, low: float, high: float) -> str:
    return f"finite {noun}" if math.isclose(low, -1e300) else f"{noun} from {low:g} to {high:g}"
