"""The HTTP listener: metrics, health, and the live page."""

import json
import logging
import socket
import socketserver
import sys
import threading
import time
from collections.abc import Callable, Mapping
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from typing import Any
from urllib.parse import parse_qs

from prometheus_client import generate_latest

from ..config import Config
from ..errors import ConfigError, ZakaiError
from .journal import LaneKey
from .lane import Lane
from .metrics import Health, make_registry

log = logging.getLogger(__name__)
_PAGE = {
    "/": ("page.html", "text/html"),
    "/page.js": ("page.js", "text/javascript"),
    "/page.css": ("page.css", "text/css"),
}
_STALLED_SECONDS = 30.0
Response = tuple[int, str, bytes]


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

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        status, kind, body = self.server.respond(path, parse_qs(query))
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Content-Security-Policy", "default-src 'self'; img-src data:")
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes are not news."""


class Web:
    def __init__(self, config: Config, lanes: Mapping[LaneKey, Lane], health: Callable[[], Health]) -> None:
        self._lanes, self._health = lanes, health
        self._registry = make_registry(config, lanes, health)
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
            return 200, "text/plain; version=0.0.4", generate_latest(self._registry)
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
        if path == "/api/estimates":
            lane = self._lanes.get((query.get("stream", [""])[0], query.get("device", [""])[0]))
            if lane is not None:
                return 200, "application/json", b"[" + b",".join(lane.recent.copy()) + b"]"
        if path in _PAGE:
            name, kind = _PAGE[path]
            return 200, kind, (files(__package__) / "page" / name).read_bytes()
        return 404, "text/plain", b"not found\n"


def _describe(lane: Lane) -> dict[str, Any]:
    return {
        "stream": lane.key[0],
        "device": lane.key[1],
        "stale": lane.silence() > lane.stream.stale_after,
        "alarm_rate": lane.stream.alarm_rate,
    }
