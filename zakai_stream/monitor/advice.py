"""Tell the user what a filter has to say about its settings, once."""

import logging

log = logging.getLogger(__name__)


class Advisor:
    """Devices of one stream share their settings, and so should share an advisor."""

    def __init__(self) -> None:
        self._told: set[tuple[str, str, str]] = set()

    def __call__(self, stream: str, model: str, kind: str, text: str) -> None:
        if (stream, model, kind) not in self._told:
            self._told.add((stream, model, kind))
            log.warning("stream %r, model %r: %s", stream, model, text)
