"""A stored posterior outlives new numbers, and not a new structure."""

import numpy as np
import pytest

from zakai_stream import parse_config
from zakai_stream.pipeline import Pipeline
from zakai_stream.stored import migrations, snapshot
from zakai_stream.stored.identity import identity_of, structure

from .processes import Client
from .zoo import ou

RICH = """
[models.m]
parameters = { k = 2, low = -1 }
inputs.u = { between = "linear", initial = 0.5 }
regimes = { a = { to = { b = 1 } }, b = { initial = 3, parameters = { k = "2 * low" } } }
state.x = { drift = "u - k * x", diffusion = 0.3, initial = 0, range = ["low", inf], jumps = { rate = 1, sd = 2 } }
state.y = { drift = -1, diffusion = 1, initial = { mean = 0, sd = 2 }, wrap = 360 }
observe.y = { law = "student", mean = "y", noise = 0.05, dof = 4, wrap = 360 }
observe.n = { law = "poisson", mean = "exp(x)" }
[streams.s]
models = ["m"]
kind = "samples"
"""
# What the release with snapshot format 5 stored for it.
RICH_IN_FORMAT_5 = (
    "([('k', 2.0), ('low', -1.0)], [('x', Component(drift=Call(operation='-', arguments=('u', Call(operation='*', "
    "arguments=('k', 'x')))), diffusion=(0.3, 0.0), initial_mean=0.0, initial_sd=0.0)), ('y', Component(drift=-1.0, "
    "diffusion=(0.0, 1.0), initial_mean=0.0, initial_sd=2.0))], [('n', Channel(mean=Call(operation='exp', "
    "arguments=('x',)), noise=1.0)), ('y', Channel(mean='y', noise=0.05))])[('u', Input(between='linear', "
    "initial=0.5)), ('a', Regime(initial=0.0, to={'b': 1.0}, parameters={})), ('b', Regime(initial=3.0, to={}, "
    "parameters={'k': Call(operation='*', arguments=(2.0, 'low'))})), ('x', 'jumps', Jumps(rate=1.0, mean=0.0, "
    "sd=2.0)), ('x', 'range', ('low', inf)), ('y', 'wrap', 360.0), ('n', 'law_name', 'poisson'), ('y', 'law_name', "
    "'student'), ('y', 'shape', 4.0), ('y', 'wrap', 360.0)]"
)


def identity(text):
    return identity_of(parse_config(text).stream().models[0])


def test_an_identity_of_format_5_becomes_the_written_one():
    assert migrations._identity_from_5(RICH_IN_FORMAT_5) == identity(RICH)
    assert snapshot.load(snapshot.dump({"it": identity(RICH)}))["it"] == identity(RICH)


@pytest.mark.parametrize(
    ("old", "new", "equal", "same_structure"),
    [
        ("[streams.s]", 'prior = 3\nreport.up = "x > 0"\n[streams.s]', True, True),
        ("k = 2,", "k = 3,", False, True),
        ("noise = 0.05", "noise = 0.5", False, True),
        ("diffusion = 0.3", "diffusion = 0.4", False, True),
        ("rate = 1", "rate = 2", False, True),
        ("u - k * x", "u - k * x**3", False, False),
        ('"exp(x)"', '"exp(2 * x)"', False, False),
        (", jumps = { rate = 1, sd = 2 }", "", False, False),
        ('law = "poisson"', "noise = 1", False, False),
        ("to = { b = 1 }", "to = {}", False, False),
    ],
)
def test_what_a_change_leaves_the_same(old, new, equal, same_structure):
    before, after = identity(RICH), identity(RICH.replace(old, new))
    assert old in RICH and (before == after, structure(before) == structure(after)) == (equal, same_structure)


@pytest.mark.parametrize("estimator", ["budget = 1e5", "exact = true"])
def test_a_refit_keeps_the_posterior_and_what_incidents_have_learnt(estimator):
    """So slow and noisy that a filter that started again would be far less sure."""
    case = ou(0.001, 0.01, 1, 4, sd=5)
    (times, values), text = case.data(101, 1), case.text(estimator)
    rows = np.column_stack([times, 0 * times, values])
    before, after = (Pipeline(parse_config(one).stream()) for one in (text, text.replace("s = 0.01", "s = 0.011")))
    last = list(before.feed(rows[:401]))[-1]["models"]["m"]
    assert after.restore(before.save()) == []
    assert np.array_equal(after.models.state.incidents.watches["m"], before.models.state.incidents.watches["m"], True)
    (found,) = (item["models"]["m"] for item in [*after.feed(rows[401:]), *after.finish()])
    assert found["filter"]["x"]["sd"] == pytest.approx(last["filter"]["x"]["sd"], rel=0.1)
    assert found["total_log_likelihood"] == pytest.approx(last["total_log_likelihood"] + found["log_likelihood"])


def test_a_daemon_restarted_with_a_new_value_keeps_its_state(broker, daemons):
    case = ou(0.001, 0.01, 1, 4, sd=5)
    (times, values), text = case.data(52, 1), case.text("exact = true")
    daemon = daemons(text)
    with Client(broker, "zakai/s/estimate") as client:
        for part, count in ((slice(0, 201), 50), (slice(201, None), 51)):
            daemon.start()
            client.send("in", {"t": times[part].tolist(), "y": values[part, 0].tolist()})
            sds = [item["models"]["m"]["filter"]["x"]["sd"] for item in client.estimates("zakai/s/estimate", count)]
            daemon.stop()
            daemon.configure(text.replace("s = 0.01", "s = 0.011"))
    assert sds[-1] == pytest.approx(sds[-2], rel=0.05) and sds[-1] < sds[0] / 4
    assert "has changed" not in daemon.log and not list(daemon.state.glob("set-aside/*"))
