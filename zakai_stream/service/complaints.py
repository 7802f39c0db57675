"""Log what may happen thousands of times a second, at a limited rate."""

import logging
import time

_QUIET_SECONDS = 10.0


class Complaints:
    """One line for each kind in any ten seconds, which says how many were held back."""

    def __init__(self, log: logging.Logger, subject: str = "") -> None:
        self._log, self._prefix = log, f"{subject}: " if subject else ""
        self._last: dict[str, tuple[float, int]] = {}

    def __call__(self, kind: str, text: str, level: int = logging.WARNING) -> None:
        now = time.monotonic()
        when, held = self._last.get(kind, (-_QUIET_SECONDS, 0))
        if now - when < _QUIET_SECONDS:
            self._last[kind] = (when, held + 1)
            return
        self._last[kind] = (now, 0)
        self._log.log(level, "%s%s%s", self._prefix, text, f" ({held} more like it were not logged)" if held else "")
