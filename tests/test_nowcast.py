"""`Filter.now` and `nowcast`."""

import numpy as np
import pytest

from zakai_stream import Filter, parse_config

from .learners import AUTO
from .processes import Client, wait_for
from .zoo import CASES, ou


def nowcasts(text, times, values):
    """After each reading; and the estimates."""
    found, estimates = [], []
    with Filter(parse_config(text)) as running:
        assert running.now() is None
        for time, value in zip(times, values, strict=True):
            estimates += running.feed({"t": time, "y": value})
            found.append(running.now())
    return found, estimates


def exactly(case, times, values):
    """At each reading's time, as the end of a unit that is just long enough."""
    answers = [case.exact.filter(times[: at + 1], values[: at + 1], times[at] + 1e-7) for at in range(len(times))]
    return np.array([[np.ravel(item.means[0])[0], np.ravel(item.covariances[0])[0] ** 0.5] for item in answers]).T


@pytest.mark.parametrize(
    ("case", "estimator", "most"),
    [
        (ou(1, 1, 0.3, 3, jitter=True), "exact = true", 1e-4),
        (ou(1, 1, 0.3, 3, jitter=True), "", 0.03),
        (CASES["sparse double well"](), "", 0.1),
        (CASES["sparse double well"](), 'engine = "gaussian"', 0.1),
    ],
)
def test_it_is_the_filter_at_the_latest_reading_and_changes_no_estimate(case, estimator, most):
    times, values = case.data(4, 1)
    found, estimates = nowcasts(case.text(estimator), times, values[:, 0])
    means, sds = exactly(case, times, values if hasattr(case.exact, "H") else values[:, 0])
    ours = np.array([list(item["models"]["m"]["filter"]["x"].values()) for item in found]).T
    assert [item["time"] for item in found] == list(times)
    assert np.sqrt(np.mean(((ours - [means, sds]) / sds) ** 2, axis=1)).max() < most
    assert estimates == case.run(times, values, estimator)[:-1]


def test_an_increment_counts_up_to_its_end():
    with Filter(ou(1, 1, 0.3, 10, kind="increments").config("exact = true")) as running:
        running.feed({"t": [0.1, 0.2], "dt": [0.1, 0.1], "y": [0.1, 0.1]})
        assert running.now()["time"] == pytest.approx(0.3)


def test_under_auto():
    times, values = 600.0 * np.arange(60), np.append(np.random.default_rng(1).normal(20, 1, 60).cumsum()[:-1], 0)
    found, _ = nowcasts(AUTO, times[:-1], values[:-1])
    assert found[2] is None and found[-1]["models"]["m"]["filter"]["y"]["mean"] == pytest.approx(values[-2], abs=10)


def test_the_daemon_publishes_it_before_the_unit_closes(broker, daemons):
    text = ou(1, 1, 0.3, 3).text("exact = true", "unit = 600\nnowcast = true")
    daemon = daemons(text).start()
    with Client(broker, "zakai/s/now") as client:
        for count, expected in enumerate(nowcasts(text, [5.0, 9.0], [0.4, 0.7])[0], 1):
            client.send("in", {"t": expected["time"], "y": [0.4, 0.7][count - 1]})
            wait_for(lambda count=count: len(client.messages("zakai/s/now")) == count)
            assert client.messages("zakai/s/now")[-1] == expected
    daemon.stop()
