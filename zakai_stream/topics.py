"""MQTT topic filters, and the names that go into topics."""

import re
from urllib.parse import quote

_UNSAFE = re.compile(r"[+#/%\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef\ufffe\uffff]")


def filter_fault(pattern: str) -> str | None:
    """Why `pattern` cannot be subscribed to, if it cannot."""
    levels = pattern.split("/")
    if not pattern or len(pattern.encode(errors="replace")) > 4096 or not pattern.isprintable():
        return "must be 1 to 4096 bytes of printable text"
    if levels[0] in ("$share", "$queue"):
        return "a shared subscription splits the messages between consumers, and a filter needs them all"
    if any(len(level) > 1 and ("+" in level or "#" in level) for level in levels) or "#" in levels[:-1]:
        return "+ and # must each fill a whole level, and # must come last"
    return None


def has_wildcard(pattern: str) -> bool:
    return "+" in pattern or "#" in pattern


def match(pattern: str, topic: str) -> str | None:
    """The levels of `topic` that the wildcards took, which name the device; None if it does not match."""
    wanted, levels = pattern.split("/"), topic.split("/")
    taken: list[str] = []
    if topic.startswith("$") and wanted[0] in ("+", "#"):
        return None
    for index, level in enumerate(wanted):
        if level == "#":
            return "/".join(taken + levels[index:])
        if index >= len(levels) or level not in ("+", levels[index]):
            return None
        if level == "+":
            taken.append(levels[index])
    return "/".join(taken) if len(wanted) == len(levels) else None


def as_level(name: str) -> str:
    """`name` as exactly one level of a topic: what MQTT gives a meaning to is percent-encoded."""
    return _UNSAFE.sub(lambda found: quote(found[0], safe="", errors="replace"), name)


def output_topic(prefix: str, stream: str, device: str, kind: str) -> str:
    return "/".join([prefix, as_level(stream), *([as_level(device)] if device else []), kind])
