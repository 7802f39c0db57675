"""Limits on a configuration's text. They come before parsing, which takes memory for the square of a key's length."""

import re

from ..errors import ConfigError

MAX_BYTES = 16 * 2**20
_MOST_PARTS, _MOST_TABLES = 16, 300_000
_PART = r"""[\w-]++|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?"""
_TOKEN = re.compile(
    r"#[^\n]*+"
    r'|"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    rf"|(?P<words>(?:{_PART})(?P<dotted>[ \t]*+\.[ \t]*+(?:{_PART}))*+)"
    r"|(?P<opening>[{\[])"
)
_NUMBER = re.compile(r"-?[\d_]++\.[\d_]++(?:[eE]-?[\d_]*+)?")


def check_size(text: str) -> None:
    tables = 0
    for token in _TOKEN.finditer(text):
        if token["dotted"] and not _NUMBER.fullmatch(token[0]):
            parts = sum(1 for _ in re.finditer(_PART, token[0]))
            if parts > _MOST_PARTS:
                line = text.count("\n", 0, token.start()) + 1
                raise ConfigError(f"line {line}: a key has {parts:,} parts, and the limit is {_MOST_PARTS}")
            tables += parts - 1
        if (tables := tables + bool(token["opening"])) > _MOST_TABLES:
            raise ConfigError(f"it has more than the limit of {_MOST_TABLES:,} tables and lists")
