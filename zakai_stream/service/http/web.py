"""The HTTP routes: metrics, health, and the live page."""

import heapq
import json
import threading
import time
from collections.abc import Callable
from importlib.resources import files
from typing import Any
from urllib.parse import parse_qs

from ...config import Config
from ...errors import ConfigError, ZakaiError
from ...monitor.trouble import TROUBLES, matches, trouble_of
from ..fleet.device import Device
from ..fleet.registry import Registry
from .listener import Coalesced, Listener, Response
from .metrics import Health, Metrics

_PAGE = {
    "/": ("page.html", "text/html"),
    "/page.js": ("page.js", "text/javascript"),
    "/page.css": ("page.css", "text/css"),
}
_LISTED = 100
_STALLED_SECONDS = 30.0


def _text(status: int, line: str) -> Response:
    return status, "text/plain", [f"{line}\n".encode()]


def _json(value: Any) -> Response:
    return 200, "application/json", [json.dumps(value).encode()]


def _field(query: str, name: str) -> str:
    return parse_qs(query).get(name, [""])[0]


class Web:
    def __init__(self, config: Config, registry: Registry, health: Callable[[], Health]) -> None:
        self._devices, self._health = registry.devices, health
        self._metrics = Metrics(config, registry, health)
        self._beat: float | None = None
        self._routes: dict[str, Callable[[str], Response]] = {
            "/healthz": self._liveness,
            "/readyz": self._readiness,
            "/metrics": Coalesced(lambda _: (200, "text/plain; version=0.0.4", self._metrics.page())),
            "/api/streams": Coalesced(lambda _: _json(list(map(_describe, list(self._devices.values()))))),
            "/api/devices": Coalesced(self._search),
            "/api/estimates": Coalesced(self._estimates),
        }
        host, port = config.listen
        try:
            self._server = Listener(host, port, self._respond)
        except (OSError, TypeError, UnicodeError) as error:
            reason = getattr(error, "strerror", None) or error
            # A port may come free, and an address come up: that must not end in the status that stops restarts.
            lasting = isinstance(error, PermissionError) or not isinstance(error, OSError)
            fault = ConfigError if lasting else ZakaiError
            raise fault(f"{config.source}: http.listen: cannot listen on {host}:{port}: {reason}") from None
        self.address = f"{f'[{host}]' if ':' in host else host}:{self._server.server_address[1]}"
        threading.Thread(target=self._server.serve_forever, args=(0.1,), name="zakai-web", daemon=True).start()

    def beat(self) -> None:
        """The event loop is alive."""
        self._beat = time.monotonic()

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()

    def _respond(self, path: str, query: str) -> Response:
        if path in _PAGE:
            name, kind = _PAGE[path]
            return 200, kind, [(files(__package__) / "page" / name).read_bytes()]
        if path not in self._routes:
            return _text(404, "not found")
        return self._routes[path](query if path in ("/api/devices", "/api/estimates") else "")

    def _liveness(self, query: str) -> Response:
        stalled = self._beat is not None and time.monotonic() - self._beat > _STALLED_SECONDS
        return _text(503, "the event loop has stalled") if stalled else _text(200, "ok")

    def _readiness(self, query: str) -> Response:
        health = self._health()
        if health.journal_failing:
            return _text(503, "the journal cannot be written")
        return _text(200, "ready") if health.connected else _text(503, "not subscribed")

    def _chosen(self, query: str) -> Device | None:
        return self._devices.get((_field(query, "stream"), _field(query, "device")))

    def _search(self, query: str) -> Response:
        found, device = _find(list(self._devices.values()), _field(query, "search")), self._chosen(query)
        return _json(found | {"chosen": device and _describe(device)})

    def _estimates(self, query: str) -> Response:
        if (device := self._chosen(query)) is None:
            return _text(404, "not found")
        device.watched = time.monotonic()
        return 200, "application/json", [b"[" + b",".join(device.recent.copy()) + b"]"]


def _trouble(device: Device) -> str | None:
    incident, stale = device.progress and device.progress.incident, device.is_stale()
    return trouble_of(device.latest, failing=device.failing, incident=bool(incident), stale=stale)


def _find(devices: list[Device], search: str) -> dict[str, Any]:
    """The first of those whose name has every word of the search, the most troubled first."""
    words, troubles = search.casefold().split(), {device: _trouble(device) for device in devices}
    found = [device for device in devices if matches(words, "/".join(device.key))]
    first = heapq.nsmallest(_LISTED, found, lambda device: (TROUBLES.index(troubles[device]), device.key))
    counts = {"total": len(devices), "troubled": sum(map(bool, troubles.values())), "found": len(found)}
    return counts | {"devices": list(map(_describe, first))}


def _describe(device: Device) -> dict[str, Any]:
    return {
        "stream": device.key[0],
        "device": device.key[1],
        "stale": device.is_stale(),
        "trouble": _trouble(device),
        "alarm_rate": device.stream.alarm_rate,
    }
