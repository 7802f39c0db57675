"""Wild readings, lasting steps and impossible readings, under laws other than the normal."""

import numpy as np
import pytest

from tests import menagerie
from tests.processes import cli, lines
from tests.zoo import toml
from zakai_stream import Filter, parse_config
from zakai_stream.pipeline import Pipeline


def run(case, times, values):
    reports = [estimate["models"]["m"] for estimate in case.run(times, values, "budget = 2e5")]
    return np.array([report["filter"]["x"]["mean"] for report in reports]), [report["status"] for report in reports]


def wandering(noise, rate):
    case, random, times = menagerie.student(noise, rate), np.random.default_rng(0), np.arange(16 * rate) / rate
    case.model = case.model.replace('"-x"', "0").replace("diffusion = 1", "diffusion = 0.2")
    path = np.cumsum(random.standard_normal(len(times))) * 0.2 / rate**0.5
    return case, times, (path + noise * random.standard_t(3, len(times)))[:, None]


@pytest.mark.parametrize(("noise", "rate"), [(0.3, 1), (0.02, 10), (1, 200)])
@pytest.mark.parametrize("wild", [-9999, 1e90])
def test_one_wild_reading_counts_as_a_missing_one(noise, rate, wild):
    case, times, values = wandering(noise, rate)
    values[9 * rate - 1] = np.nan
    without, _ = run(case, times, values)
    values[9 * rate - 1] = wild
    means, statuses = run(case, times, values)
    assert set(statuses) == {"ok"} and abs(means - without).max() < 0.02


@pytest.mark.parametrize(("noise", "rate"), [(0.3, 1), (0.02, 10), (1, 200)])
@pytest.mark.parametrize("step", [20, -1e4])
def test_a_lasting_step_is_followed_within_five_readings(noise, rate, step):
    case, times, values = wandering(noise, rate)
    means, statuses = run(case, times, values + step * (times >= 8)[:, None])
    found = 8 + 4 // rate
    assert statuses.count("lost") == 1 and abs(means - step - run(case, times, values)[0])[found:].max() < 0.5


@pytest.mark.parametrize(
    ("name", "change", "sign"),
    [("poisson", lambda y: 400 * y + 400, 1), ("gamma", lambda y: y / 1e4, -1), ("volatility", lambda y: 100 * y, 1)],
)
def test_data_that_the_model_denies_is_flagged_followed_and_recovered_from(name, change, sign):
    case = menagerie.CASES[name]()
    times, values = case.data(20, 1)
    values[80:120] = change(values[80:120])
    means, statuses = run(case, times, values)
    assert statuses[7] == "ok" != statuses[8] and (sign * means[8:12] > 3).all()
    assert "lost" not in statuses[13:] and set(statuses[16:]) == {"ok"}  # From then on, no window has the false data.


@pytest.mark.parametrize(
    ("keys", "readings", "skipped"),
    [
        ('law = "poisson"', [0, 3, -1, 2.5, 3.0000000001], 2),
        ('law = "binomial", trials = 4', [0, 4, 5, -1, 1], 2),
        ('law = "gamma", shape = 2', [0, 0.1, -1, 1, 1], 2),
    ],
)
def test_an_impossible_reading_is_counted_and_skipped(keys, readings, skipped):
    stream = menagerie.Written(
        f'observe.y = {{ mean = "1", {keys} }}\nstate.x = {{ {menagerie.OU} }}', None, 1
    ).config()
    sequencer = Pipeline(stream.stream()).sequencer
    (unit,) = *sequencer.feed(np.column_stack([np.arange(5) / 5, np.zeros(5), readings])), *sequencer.finish()
    assert len(unit.rows) == sequencer.state.counts["used"] == 5 - skipped == 5 - sequencer.state.counts["impossible"]
    assert keys.split('"')[1] in sequencer.reasons["impossible"]


def test_replay_names_the_law_of_what_it_skipped(tmp_path):
    (tmp_path / "c.toml").write_text(menagerie.CASES["poisson"]().text("budget = 2e4"))
    done = cli("replay", tmp_path / "c.toml", "-", input="t,y\n0,1\n0.5,-3\n1,2\n")
    assert [estimate["observations"] for estimate in lines(done.stdout)] == [1, 1]
    assert "1 observations were impossible" in done.stderr and "'y' is poisson" in done.stderr


def test_a_running_count_that_stays_put_has_not_been_reset():
    text = toml(
        {"x": ("0", 1, 0)}, {}, "increments", "cumulative = true", "", '[models.m.observe.y]\nlaw = "poisson"\nmean = 1'
    )
    sequencer = Pipeline(parse_config(text).stream()).sequencer
    units = [*sequencer.feed(np.column_stack([np.arange(7), np.zeros(7), [0, 1, 1, 9, 2, 3, 3]])), *sequencer.finish()]
    assert [unit.rows[:, 2].tolist() for unit in units] == [[1], [0], [8], [], [1], [0]]
    assert sequencer.state.totals.resets == 1


def test_python_warns_of_impossible_readings_once(caplog):
    running = Filter(menagerie.poisson(3, 1).config("budget = 1e4"))
    estimates = [item for t, y in enumerate([2, -1, 4, -3, 1]) for item in running.feed({"t": t, "y": y})]
    assert [item["observations"] for item in estimates] == [1, 0, 1, 0]
    assert ["'y' is poisson" in record.message for record in caplog.records] == [True]
