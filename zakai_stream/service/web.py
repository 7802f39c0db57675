"""The HTTP listener: metrics, health, and the live page."""

import heapq
import json
import logging
import socket
import socketserver
import sys
import threading
import time
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from typing import Any
from urllib.parse import parse_qs

from ..config import Config
from ..errors import ConfigError, ZakaiError
from ..monitor.trouble import TROUBLES, matches, trouble_of
from .devices import Devices
from .lane import Lane
from .metrics import Health, Metrics

log = logging.getLogger(__name__)
_PAGE = {
    "/": ("page.html", "text/html"),
    "/page.js": ("page.js", "text/javascript"),
    "/page.css": ("page.css", "text/css"),
}
_LISTED = 100
_STALLED_SECONDS = 30.0
Response = tuple[int, str, bytes | list[bytes]]


class _Server(socketserver.ThreadingTCPServer):
    """Not http.server's own, which looks its address up in the DNS."""

    allow_reuse_address = daemon_threads = True
    respond: Callable[[str, dict[str, list[str]]], Response]

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):
            log.exception("an HTTP request failed")


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10
    wbufsize = 2**16

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        status, kind, body = self.server.respond(path, parse_qs(query))
        pieces = body if isinstance(body, list) else [body]
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(sum(map(len, pieces))))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Content-Security-Policy", "default-src 'self'; img-src data:")
        self.end_headers()
        if self.command == "GET":
            self.wfile.writelines(pieces)

    do_HEAD = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes are not news."""


class Web:
    def __init__(self, config: Config, devices: Devices, health: Callable[[], Health]) -> None:
        self._lanes, self._health = devices.lanes, health
        self._metrics = Metrics(config, devices, health)
        self._beat: float | None = None
        host, port = config.listen
        kind = type("Server", (_Server,), {"address_family": socket.AF_INET6 if ":" in host else socket.AF_INET})
        try:
            self._server: _Server = kind((host, port), _Handler)
        except (OSError, TypeError, UnicodeError) as error:
            reason = getattr(error, "strerror", None) or error
            # A port may come free, and an address come up: that must not end in the status that stops restarts.
            lasting = isinstance(error, PermissionError) or not isinstance(error, OSError)
            fault = ConfigError if lasting else ZakaiError
            raise fault(f"{config.source}: http.listen: cannot listen on {host}:{port}: {reason}") from None
        self._server.respond = self._respond
        self.address = f"{f'[{host}]' if ':' in host else host}:{self._server.server_address[1]}"
        threading.Thread(target=self._server.serve_forever, args=(0.1,), name="zakai-web", daemon=True).start()

    def beat(self) -> None:
        """The event loop is alive."""
        self._beat = time.monotonic()

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()

    def _respond(self, path: str, query: dict[str, list[str]]) -> Response:
        if path == "/metrics":
            return 200, "text/plain; version=0.0.4", self._metrics.page()
        if path == "/healthz":
            stalled = self._beat is not None and time.monotonic() - self._beat > _STALLED_SECONDS
            return (503, "text/plain", b"the event loop has stalled\n") if stalled else (200, "text/plain", b"ok\n")
        if path == "/readyz":
            health = self._health()
            if health.connected and not health.journal_failing:
                return 200, "text/plain", b"ready\n"
            return (
                503,
                "text/plain",
                b"the journal cannot be written\n" if health.journal_failing else b"not subscribed\n",
            )
        if path == "/api/streams":
            return 200, "application/json", json.dumps(list(map(_describe, list(self._lanes.values())))).encode()
        lane = self._lanes.get((query.get("stream", [""])[0], query.get("device", [""])[0]))
        if path == "/api/devices":
            found = _find(list(self._lanes.values()), query.get("search", [""])[0])
            return 200, "application/json", json.dumps(found | {"chosen": lane and _describe(lane)}).encode()
        if path == "/api/estimates" and lane is not None:
            lane.watched = time.monotonic()
            return 200, "application/json", b"[" + b",".join(lane.recent.copy()) + b"]"
        if path in _PAGE:
            name, kind = _PAGE[path]
            return 200, kind, (files(__package__) / "page" / name).read_bytes()
        return 404, "text/plain", b"not found\n"


def _trouble(lane: Lane) -> str | None:
    incident, stale = lane.progress and lane.progress.incident, lane.silence() > lane.stream.stale_after
    return trouble_of(lane.latest, failing=lane.failing, incident=bool(incident), stale=stale)


def _find(lanes: list[Lane], search: str) -> dict[str, Any]:
    """The first of those whose name has every word of the search, the most troubled first."""
    words, troubles = search.casefold().split(), {lane: _trouble(lane) for lane in lanes}
    found = [lane for lane in lanes if matches(words, "/".join(lane.key))]
    first = heapq.nsmallest(_LISTED, found, lambda lane: (TROUBLES.index(troubles[lane]), lane.key))
    counts = {"total": len(lanes), "troubled": sum(map(bool, troubles.values())), "found": len(found)}
    return counts | {"devices": list(map(_describe, first))}


def _describe(lane: Lane) -> dict[str, Any]:
    return {
        "stream": lane.key[0],
        "device": lane.key[1],
        "stale": lane.silence() > lane.stream.stale_after,
        "trouble": _trouble(lane),
        "alarm_rate": lane.stream.alarm_rate,
    }
