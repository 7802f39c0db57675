"""Scenarios that the tests run briefly and `benchmarks/` runs at length."""

import json
import random
import threading
import time

import msgpack

from tests.processes import Client
from tests.zoo import ou, toml

CASE = ou(1, 0.5, 0.3, 64, "increments")
ESTIMATOR = "budget = 1e5\nwindow = 4"
TEXT = CASE.text(ESTIMATOR)
TOPIC = "zakai/s/estimate"
RUBBISH = [
    b"",
    b"\xff\xfe\x00",
    b"{",
    b"42",
    b'{"t": "soon", "y": 1}',
    b'{"t": 4070908800, "y": 1}',
    b'{"t": -1e6, "y": 1}',
    b"\x81\xa1",
]


def streams_on(**topics):
    """A configuration with a stream of plain samples on each topic. A unit is far longer than any test."""
    text = toml({"x": ("0", 1e-4, 20)}, {"y": ("x", 1)}, stream="unit = 1e9\nmax_devices = 2", estimator="budget = 1e4")
    model, stream = text.split("[streams.s]")
    return model + "".join(
        f"[streams.{name}]" + stream.replace('"in"', f'"{topic}"').replace("streams.s.", f"streams.{name}.")
        for name, topic in topics.items()
    )


def feed_of(units, seed=1, size=16):
    """Messages, alternately JSON and msgpack; and the estimates that they must give."""
    times, values = CASE.data(units, seed)
    batches = [
        {"t": times[at : at + size].tolist(), "y": values[at : at + size, 0].tolist()}
        for at in range(0, len(times), size)
    ]
    messages = [msgpack.packb(batch) if index % 2 else json.dumps(batch) for index, batch in enumerate(batches)]
    return messages, CASE.run(times, values, ESTIMATOR)


def survive_kills(broker, daemon, kills, units, seed=0):
    """Kill the daemon at random moments, amid broker restarts, repeats and rubbish. Returns the repeats received."""
    chance, (messages, expected) = random.Random(seed), feed_of(units)
    daemon.start()
    with Client(broker, TOPIC) as listener, Client(broker) as sensor:
        allowed = threading.Semaphore(0)

        def publish():
            mischief = random.Random(seed + 1)
            for index, message in enumerate(messages):
                allowed.acquire()
                extra = mischief.choices(
                    [[], [mischief.choice(RUBBISH)], messages[max(index - 30, 0) : index]], [90, 8, 2]
                )[0]
                for payload in (message, *extra):  # One at a time: on reconnecting, paho lets new ones overtake.
                    sensor.send("in", payload)
                time.sleep(0.001)

        publisher = threading.Thread(target=publish, daemon=True)
        publisher.start()
        for kill in range(kills):
            allowed.release(len(messages) // kills)
            time.sleep(chance.uniform(0, 0.002 * len(messages) / kills))
            if kill % 4 == 1:
                broker.stop()
                broker.start()
                time.sleep(chance.uniform(0, 0.6))
            daemon.kill()
            if chance.random() < 0.2:  # Also while it recovers.
                daemon.start(ready=False)
                time.sleep(chance.uniform(0.3, 1.2))
                daemon.kill()
            daemon.start()
        allowed.release(len(messages))
        publisher.join()
        assert listener.estimates(TOPIC, units) == expected
        daemon.stop()
        return len(listener.heard) - units
