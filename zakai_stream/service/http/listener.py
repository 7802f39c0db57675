"""An HTTP listener whose clients, however many or slow, hold a bounded share of the daemon's sockets and memory.

Past a limit it hangs up on the oldest, rather than refuse the newest, so that a scrape or a health check gets through.
"""

import contextlib
import io
import logging
import resource
import socket
import socketserver
import sys
import threading
import time
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler
from typing import Any

log = logging.getLogger(__name__)
_MOST_CONNECTIONS = 256  # And no more than a quarter of the process's files.
_LONGEST_REQUEST, _MOST_UNSENT = 2**16, 2**26  # Bytes.
_PATIENCE = 10.0  # Seconds: for a whole request, and for each piece of the answer.
Body = list[bytes]
Response = tuple[int, str, Body]  # With the status and the media type.


class Listener(socketserver.ThreadingTCPServer):
    """Not http.server's own, which looks its address up in the DNS. `respond` is given the path and the query."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = 1024

    def __init__(self, host: str, port: int, respond: Callable[[str, str], Response]) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.respond, self._lock = respond, threading.Lock()
        files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._most = min(_MOST_CONNECTIONS, files // 4) if files > 0 else _MOST_CONNECTIONS
        self._places = threading.Semaphore(self._most)
        # Oldest first: those whose request has yet to come; and those being answered, each with its answer.
        self._asking: dict[socket.socket, None] = {}
        self._answered: dict[socket.socket, Body] = {}
        super().__init__((host, port), _Handler)

    def process_request(self, request: Any, client_address: Any) -> None:
        while not self._places.acquire(blocking=False):
            with self._lock:
                self._hang_up(list(self._asking or self._answered)[:1])
            if self._places.acquire(timeout=0.5):
                break
        with self._lock:
            self._asking[request] = None
        super().process_request(request, client_address)

    def shutdown_request(self, request: Any) -> None:
        with self._lock:
            self._hang_up([request])
        request.close()
        self._places.release()

    def _hang_up(self, connections: list[socket.socket]) -> None:
        """This wakes the thread of each, which then closes it."""
        for connection in connections:
            self._asking.pop(connection, None)
            self._answered.pop(connection, None)
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def answer(self, connection: socket.socket, path: str, query: str) -> Response:
        with self._lock:
            self._asking.pop(connection, None)
        response = self.respond(path, query)
        with self._lock:
            self._answered[connection] = response[2]
            bodies = list({id(body): body for body in self._answered.values()}.values())  # Many may share one.
            sizes = [sum(map(len, body)) for body in bodies]
            while sum(sizes) > max(_MOST_UNSENT, 2.5 * max(sizes)):
                oldest, _ = bodies.pop(0), sizes.pop(0)
                self._hang_up([other for other, body in self._answered.items() if body is oldest])
        return response

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):
            log.exception("an HTTP request failed")


class _Handler(BaseHTTPRequestHandler):
    server: Listener
    wbufsize = 2**16

    def handle(self) -> None:
        head, deadline = b"", time.monotonic() + _PATIENCE
        while b"\n\r\n" not in head and b"\n\n" not in head:
            self.connection.settimeout(max(deadline - time.monotonic(), 1e-3))
            if not (more := self.connection.recv(_LONGEST_REQUEST)) or len(head := head + more) > _LONGEST_REQUEST:
                return
        self.connection.settimeout(_PATIENCE)
        self.rfile.close()
        self.rfile = io.BytesIO(head)
        self.handle_one_request()

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        status, kind, body = self.server.answer(self.connection, path, query)
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(sum(map(len, body))))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Content-Security-Policy", "default-src 'self'; img-src data:")
        self.end_headers()
        if self.command == "GET":
            self.wfile.writelines(body)

    do_HEAD = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes are not news."""


class Coalesced:
    """Makes one answer at a time. Those who wait for the same one share it, and it is begun after they all asked."""

    def __init__(self, make: Callable[[str], Response]) -> None:
        self._make, self._making = make, threading.Lock()
        self._wanted: dict[str, list[Response]] = {}

    def __call__(self, query: str) -> Response:
        shared = self._wanted.setdefault(query, [])
        with self._making:
            if not shared:
                self._wanted.pop(query, None)
                shared.append(self._make(query))
        return shared[0]
