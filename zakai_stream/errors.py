"""The exceptions that the package raises on purpose. Each message is one line, fit to show a user."""

import json
from collections.abc import Iterable
from difflib import get_close_matches


class ZakaiError(Exception):
    """Base of every error that has a cause the user can mend."""


class ConfigError(ZakaiError):
    """The configuration cannot be used."""


class InputError(ZakaiError):
    """A payload, a recording or a saved state cannot be read."""


class Misread(InputError):
    """To pass over this line would give wrong readings, so `--skip-bad` does not."""


def quote(value: object, limit: int = 60) -> str:
    """Show outside text on one line, at a bounded length."""
    text = repr(value[: limit + 1] if isinstance(value, str | bytes | list) else value)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def as_toml(text: str) -> str:
    """Outside text as a setting would spell it, at a bounded length."""
    return json.dumps(text[:200], ensure_ascii=not text.isprintable())


def choices(name: str, known: Iterable[str]) -> str:
    """Say what exists in place of `name`, and which of it is nearest."""
    names = [str(item)[:200] for item in known][:2000]
    folded = {item.casefold(): item for item in names}
    wanted = name.casefold()[:200]
    near = get_close_matches(wanted, folded, n=1) or [item for item in folded if wanted in item]
    listed = ", ".join(quote(item) for item in names[:30]) + (", ..." if len(names) > 30 else "")
    hint = f"did you mean {quote(folded[near[0]])}? " if near else ""
    return f"{hint}There is: {listed or 'nothing'}"
