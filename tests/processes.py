"""Real brokers, daemons and clients on free loopback ports. Each ends only the process that it started."""

import contextlib
import io
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import urllib.error
import urllib.request
from pathlib import Path

import msgpack
import paho.mqtt.client as paho
from prometheus_client.parser import text_string_to_metric_families

from zakai_stream.cli import main
from zakai_stream.service.broker.embedded import free_port

from .forking import Forked

FORKING = False  # The tests turn it on. A benchmark measures processes as users start them.
COMMAND = [sys.executable, "-m", "zakai_stream"]
SETTINGS = Path(__file__).parent.parent / "config" / "mosquitto.conf"


def _forked(arguments, cwd=None):
    with tempfile.TemporaryDirectory() as folder:
        out, log = Path(folder, "out"), Path(folder, "log")
        process = Forked(arguments, out, log, cwd)
        try:
            return subprocess.CompletedProcess(arguments, process.wait(900), out.read_text(), log.read_text())
        finally:
            process.kill()


def cli(*arguments, status=0, **options):
    if FORKING and set(options) <= {"cwd"}:
        done = _forked(arguments, **options)
    else:
        done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=900, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def in_process(*arguments, status=0):
    """As `cli`, in this process, with the models that it has compiled."""
    out, log = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(log):
        assert main(list(map(str, arguments))) == status, log.getvalue()
    return subprocess.CompletedProcess(arguments, status, out.buffer.getvalue().decode(), log.getvalue())


def lines(text):
    return [json.loads(line) for line in text.splitlines()]


def wait_for(condition, seconds=400.0, about=lambda: ""):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"timed out. {about()}"
        time.sleep(0.03)
    return found


def listening(port):
    with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), timeout=1):
        return True
    return False


def get(url):
    """The status and the body; 0 if nothing answers."""
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return 0, ""


class Broker:
    """Mosquitto, with the settings that the project ships."""

    program = shutil.which("mosquitto") or shutil.which(
        "mosquitto", path="/usr/sbin:/usr/local/sbin:/opt/homebrew/sbin"
    )

    def __init__(self, folder, extra="allow_anonymous true"):
        folder.mkdir(parents=True)
        self.port, self.file, self.process = free_port(), folder / "mosquitto.conf", None
        self.url = f"mqtt://127.0.0.1:{self.port}"
        user = "user root\n" if os.geteuid() == 0 else ""
        own = f"{user}persistence_location {folder}/\nlistener {self.port} 127.0.0.1\n{extra}\n"
        self.file.write_text(SETTINGS.read_text() + own)

    def start(self):
        self.process = subprocess.Popen([self.program, "-c", self.file], stderr=subprocess.DEVNULL)
        wait_for(lambda: listening(self.port), 20)

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()


class Client:
    """A persistent session that publishes, and keeps what it hears."""

    def __init__(self, broker, *topics, keep=None):
        self.heard, subscribed = [], threading.Event()
        self.paho = paho.Client(paho.CallbackAPIVersion.VERSION2, f"test-{os.urandom(4).hex()}", clean_session=False)
        self.paho.max_inflight_messages_set(200)
        self.paho.reconnect_delay_set(0.1, 0.5)
        self.paho.on_message = lambda _, __, message: (keep or self.heard.append)((message.topic, message.payload))
        self._acknowledged, self._progress, self.paho.on_publish = set(), threading.Condition(), self._on_publish
        self.paho.on_subscribe = lambda *_: subscribed.set()
        self.paho.on_socket_open = lambda _, __, stream: stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.paho.connect("127.0.0.1", broker.port)
        self.paho.loop_start()
        self.paho.subscribe([(topic, 1) for topic in topics or ["unused"]])
        assert subscribed.wait(20)

    def send(self, topic, *payloads, retain=False):
        """Returns when the broker has acknowledged the last."""
        self._acknowledged.clear()
        for payload in payloads:
            sent = self.paho.publish(
                topic, payload if isinstance(payload, bytes | str) else json.dumps(payload), 1, retain
            )
        with self._progress:
            assert self._progress.wait_for(lambda: sent.mid in self._acknowledged, 120)

    def _on_publish(self, _, __, packet, *___):
        with self._progress:
            self._acknowledged.add(packet)
            self._progress.notify_all()

    def messages(self, topic):
        decoded = (payload for heard, payload in list(self.heard) if heard == topic)
        return [json.loads(payload) if payload[:1] == b"{" else msgpack.unpackb(payload) for payload in decoded]

    def estimates(self, topic, count, seconds=400.0):
        """Wait for so many distinct units. Repeats must be identical."""

        def distinct():
            found = {}
            for estimate in self.messages(topic):
                assert found.setdefault(estimate["start"], estimate) == estimate
            return list(found.values())

        wait_for(
            lambda: len(self.heard) >= count and len(distinct()) >= count,
            seconds,
            lambda: f"{len(distinct())} of {count}",
        )
        return distinct()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.paho.disconnect()
        self.paho.loop_stop()


class Daemon:
    def __init__(self, folder, url, text, mqtt="", env=None):
        folder.mkdir(parents=True, exist_ok=True)
        self.port, self.process, self.env = free_port(), None, {**os.environ, **(env or {})}
        self._forked = FORKING and not env
        self.config, self.state, self._log = folder / "config.toml", folder / "state", folder / "log"
        self.url = f"http://127.0.0.1:{self.port}"
        self._head = (
            f'[mqtt]\nurl = "{url}"\n{mqtt}\n[http]\nlisten = "127.0.0.1:{self.port}"\n[state]\ndirectory = "state"\n'
        )
        self.configure(text)

    def configure(self, text):
        self.config.write_text(self._head + text)

    @property
    def log(self):
        return self._log.read_text()

    def start(self, ready=True):
        with self._log.open("a") as log:
            if self._forked:
                self.process = Forked(["run", self.config], stderr=self._log)
            else:
                self.process = subprocess.Popen([*COMMAND, "run", self.config], stderr=log, env=self.env)
        if ready:
            wait_for(
                lambda: self.process.poll() is not None or get(self.url + "/readyz")[0] == 200, about=lambda: self.log
            )
            assert self.process.poll() is None, self.log
        return self

    def says(self, text):
        wait_for(lambda: text in self.log, about=lambda: self.log)

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(60) == 0, self.log
        assert "Traceback" not in self.log, self.log

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def peak_memory(self):
        """In MiB."""
        return int(Path(f"/proc/{self.process.pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024

    def metric(self, name, **labels):
        """The sum over the series that have these labels."""
        families = text_string_to_metric_families(get(self.url + "/metrics")[1])
        samples = (sample for family in families for sample in family.samples if sample.name == f"zakai_{name}")
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())
