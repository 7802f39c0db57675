"""Just enough of an MQTT 5 broker to enforce limits that Mosquitto does not."""

import contextlib
import socket
import struct
import threading

CONNECT, PUBLISH, SUBSCRIBE, PING = 1, 3, 8, 12


class StrictBroker:
    """Announces Receive Maximum 10 and Server Keep Alive 2, and hangs up on over 8 filters in a request.

    It answers messages only once the client pauses, and the first `throttled` of them with "quota exceeded".
    """

    def __init__(self, throttled=0):
        self.server = socket.create_server(("127.0.0.1", 0))
        self.port, self.throttled = self.server.getsockname()[1], throttled
        self.payloads, self.filters, self.pings = [], [], 0
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        with contextlib.suppress(OSError, IndexError), self.server, self.server.accept()[0] as peer:
            unanswered = []
            while len(unanswered) <= 10:
                peer.settimeout(0.05)
                try:
                    kind = peer.recv(1)[0] >> 4
                except TimeoutError:
                    peer.sendall(b"".join(unanswered))
                    unanswered = []
                    continue
                peer.settimeout(None)
                body = self._body(peer)
                if kind == CONNECT:
                    peer.sendall(b"\x20\x09\x00\x00\x06" + struct.pack(">BHBH", 0x21, 10, 0x13, 2))
                elif kind == PING:
                    self.pings += 1
                    peer.sendall(b"\xd0\x00")
                elif kind == PUBLISH:
                    after, self.throttled = 2 + body[1], self.throttled - 1
                    self.payloads += [body[after + 3 :]] * (self.throttled < 0)
                    unanswered.append(b"\x40\x03" + body[after : after + 2] + bytes([0x97 * (self.throttled >= 0)]))
                elif kind == SUBSCRIBE:
                    asked, rest = [], body[3:]
                    while rest:
                        asked, rest = [*asked, rest[2 : 2 + rest[1]].decode()], rest[3 + rest[1] :]
                    if len(asked) > 8:
                        return
                    self.filters += asked
                    peer.sendall(bytes([0x90, 3 + len(asked), *body[:2], 0, *[1] * len(asked)]))

    @staticmethod
    def _body(peer):
        size = shift = 0
        while (byte := peer.recv(1)[0]) & 0x80:
            size, shift = size | (byte & 0x7F) << shift, shift + 7
        size |= byte << shift
        return peer.recv(size, socket.MSG_WAITALL) if size else b""
