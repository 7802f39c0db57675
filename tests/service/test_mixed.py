"""A model with one of everything gives the same estimates by every route."""

import numpy as np
import pytest

from tests.estimator.test_cluster import local_cluster
from tests.processes import Client, cli, lines
from tests.zoo import toml
from zakai_stream import Filter, parse_config
from zakai_stream.pipeline import Pipeline

TEXT = """
[models.m]
parameters = { pull = 1, s = 0.1 }
inputs.u = { between = "linear", initial = 1 }
regimes.calm = { initial = 0.9, to = { wild = 0.1 } }
regimes.wild = { initial = 0.1, to = { calm = 0.3 }, parameters = { pull = 2, s = 0.2 } }
state.x = { drift = "pull * (u - x)", diffusion = 0.4, initial = 1, range = [0, inf], jumps = { rate = 0.1, sd = 1 } }
state.total = { drift = "x", diffusion = 0, initial = 0, reset = true }
state.phase = { drift = "20 * x", diffusion = 5, initial = { mean = 350, sd = 5 }, wrap = 360 }
observe.level = { law = "student", mean = "x + 0.1 * u", noise = "s", dof = 4 }
observe.count = { law = "poisson", mean = "1 + 20 * total" }
observe.angle = { mean = "phase", noise = 10, wrap = 360 }

[streams.s]
topic = "in"
topics = { u = "set" }
models = ["m"]
kind = "samples"
period = 0.25
lateness = 1
quantiles = [0.5]
forecast = [1]
estimator.budget = 4e5
"""


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """Its file, its columns, and the estimates of `replay`."""
    folder = tmp_path_factory.mktemp("mixed")
    config, inputs, path = folder / "c.toml", folder / "u.csv", folder / "r.csv"
    config.write_text(TEXT)
    inputs.write_text("t,u\n0,1\n5,3\n12,0.2\n")
    cli("simulate", config, "--inputs", inputs, "--duration", 16, "-o", path)
    assert "x, total, phase, calm, wild" in cli("check", config, "--sample", path).stdout
    table = np.genfromtxt(path, delimiter=",", names=True)
    return path, {name: table[name] for name in table.dtype.names}, lines(cli("replay", config, path).stdout)


def test_it_follows_its_own_simulation(recording):
    _, columns, estimates = recording
    reports = [estimate["models"]["m"] for estimate in estimates[:-1]]
    for name in ("x", "total", "phase"):
        means, sds = (np.array([report["filter"][name][key] for report in reports]) for key in ("mean", "sd"))
        errors = (means - columns[f"true_{name}"][4::4] + 180) % 360 - 180
        assert 0.3 < np.sqrt(np.mean((errors / sds) ** 2)) < 2
    assert "lost" not in {report["status"] for report in reports}


def test_restoring_at_any_row(recording):
    _, columns, expected = recording
    stream, found = parse_config(TEXT).stream(), []
    pipeline = Pipeline(stream)
    for row in np.column_stack([columns["t"], 0 * columns["t"], *(columns[name] for name in stream.channels)]):
        saved, pipeline = pipeline.save(), Pipeline(stream)
        assert pipeline.restore(saved) == []
        found += pipeline.feed(row[None])
    assert found + list(pipeline.finish()) == expected


@pytest.mark.long
def test_threads_and_dask(recording):
    _, columns, expected = recording
    with local_cluster() as workers:
        for compute in ("threads = 1", "threads = 3", f'scheduler = "{workers.scheduler_address}"'):
            with Filter(parse_config(f"[compute]\n{compute}\n{TEXT}")) as running:
                assert running.feed(columns) + running.finish() == expected


def test_the_daemon_with_the_input_on_its_own_topic(recording, broker, daemons):
    path, _, expected = recording
    daemon = daemons(TEXT).start()
    with Client(broker, "zakai/s/estimate") as client:
        cli("publish", daemon.config, path, "--speed", "max")
        assert client.estimates("zakai/s/estimate", 14) == expected[:14]
    assert daemon.metric("filter_mean", function="wild") == expected[13]["models"]["m"]["filter"]["wild"]["mean"]


def test_every_device_gets_an_input_whose_topic_has_no_wildcard(broker, daemons):
    text = toml({"x": ("u", 0, 0)}, {"y": ("0", 1)}, "samples", 'topics.u = "u"', "exact = true", "[models.m.inputs.u]")
    daemon = daemons(text.replace('"in"', '"in/+"')).start()
    with Client(broker, "zakai/s/#") as client:
        for topic, message in [
            ("in/a", {"y": 0}),
            ("in/b", {"y": 0}),
            ("u", {"t": 0.5, "u": 4}),
            ("u", {"t": 1, "u": 0}),
        ]:
            client.send(topic, {"t": 0} | message)
        for device in "ab":
            assert client.estimates(f"zakai/s/{device}/estimate", 1)[0]["models"]["m"]["filter"]["x"]["mean"] == 2
    assert daemon.metric("units_total") == 2
