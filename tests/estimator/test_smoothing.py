import numpy as np
import pytest

from tests import references
from tests.exact.smoothers import by_conditioning
from tests.menagerie import poisson
from tests.smoothing import CASES, errors, replay, table
from tests.zoo import oscillator, ou
from zakai_stream import parse_config
from zakai_stream.model.definition import Model
from zakai_stream.pipeline import Pipeline


@pytest.mark.parametrize("estimator", ["exact = true", "budget = 2e4"])
def test_a_linear_model_is_smoothed_exactly_at_any_lag(estimator):
    case = oscillator(0.2, 4)
    times, values = case.data(12, 1)
    estimates = replay(case.config(estimator, "smooth = [0.25, 2, 2.6]"), times, values)
    reports = [item["models"]["m"] for item in estimates]
    wanted = by_conditioning(case.exact, times, values[:, 0], np.arange(1.0, 13))
    for ours, theirs in zip(table([item["hindsight"] for item in reports]), wanted, strict=True):
        assert ours == pytest.approx(theirs, abs=1e-8)
    for end, report in enumerate(reports, 1):
        for item in report["smoothed"]:
            mean, sd = table([item["filter"]])
            if end < item["lag"]:
                assert item["filter"]["x"] == {"mean": None, "sd": None}
            else:
                wanted = by_conditioning(case.exact, times[times < end], values[times < end, 0], [end - item["lag"]])
                assert np.array([mean, sd]) == pytest.approx(np.array(list(wanted)), abs=1e-8)


@pytest.mark.parametrize(("name", "lag"), [("double well", 2), ("counts", 1.4), ("regimes", 2)])
def test_particles_against_a_forward_backward_pass(name, lag):
    lagged, hindsight, unsmoothed = errors(CASES[name](), 80, lag)
    assert max(*lagged, *hindsight) < 0.05 < 0.5 < unsmoothed[0]


def test_an_angle_is_smoothed_on_the_circle():
    lagged, hindsight, unsmoothed = errors(CASES["angle"](), 40, 2)
    assert max(*lagged, *hindsight) < 0.1 < 0.5 < unsmoothed[0]


@pytest.mark.long
def test_the_nile_and_the_federal_funds_rate(shared):
    text, data = references.nile(shared)
    levels = {
        item["end"]: item["models"]["m"]["hindsight"]["x"]["mean"]
        for item in replay(parse_config(text), *data.values())
    }
    assert (levels[1898], levels[1899]) == pytest.approx((999.585, 950.930), abs=1e-3)
    (text, data), wanted = references.federal_funds(shared), references.table(shared, "fedfunds.csv")
    low = [item["models"]["m"]["hindsight"]["low"]["mean"] for item in replay(parse_config(text), data["t"], data["y"])]
    assert low[:-1] == pytest.approx(wanted["stata_smoothed_low"][1:], abs=0.01)


@pytest.mark.parametrize("case", [ou(1, 1, 0.3, 4), poisson(3, 4)], ids=["linear", "counts"])
def test_it_survives_restarts_gaps_and_a_lost_spell_and_leaves_the_filter_alone(case):
    times, values = case.data(40, 1)
    values[(times > 15) & (times < 16)] += 3000
    rows = np.column_stack([times + 1e5 * (times >= 22) - 1e6 * (times >= 30), 0 * times, values])
    config = case.config("budget = 1e5", "smooth = [2.5, 3]")
    expected, found, pipeline = list(Pipeline(config.stream()).feed(rows)), [], Pipeline(config.stream())
    for block in np.array_split(rows, 13):
        found += pipeline.feed(block)
        saved, pipeline = pipeline.save(), Pipeline(config.stream())
        pipeline.restore(saved)
    assert found == expected and len(pipeline.models.state.smoothing["m"].marks) <= 8
    reports = [item["models"]["m"] for item in found]
    unknown = [at for at, item in enumerate(reports) if item["smoothed"][1]["filter"]["x"]["mean"] is None]
    assert reports[15]["status"] == "lost" and unknown == [0, 1, 22, 23, 30, 31]
    whole = replay(config, rows[:, 0], values)
    assert abs(whole[13]["models"]["m"]["hindsight"]["x"]["mean"]) < 3 and len(whole) == 40
    for item, plain in zip(reports, Pipeline(case.config("budget = 1e5").stream()).feed(rows), strict=True):
        assert item.pop("smoothed") and item == plain["models"]["m"]


def test_a_raised_budget_reaches_a_running_smoother():
    case, sizes, saved = poisson(3, 4), [], None
    times, values = case.data(24, 1)
    for budget, rows in zip(("2e4", "1e6"), np.split(np.column_stack([times, 0 * times, values]), 2), strict=True):
        pipeline = Pipeline(case.config(f"budget = {budget}", "smooth = [2]").stream())
        assert not (saved and pipeline.restore(saved))
        assert list(pipeline.feed(rows))[-1]["models"]["m"]["smoothed"][0]["filter"]["x"]["sd"] > 0.1
        sizes, saved = [*sizes, pipeline.models.state.smoothing["m"].law.states.shape[1]], pipeline.save()
    assert sizes[1] > 2 * sizes[0]


def test_the_smoother_shrinks_with_the_default_budget(monkeypatch):
    monkeypatch.setattr(Model, "ordered_by", None)  # In order, it starts near its least size.
    case = poisson(3, 10)
    (times, values), pipeline, sizes = case.data(80, 1), Pipeline(case.config("", "smooth = [2]").stream()), []
    for _ in pipeline.feed(np.column_stack([times, 0 * times, values])):
        sizes.append(pipeline.models.state.smoothing["m"].law.states.shape[1])
    assert sizes[-1] < sizes[0] / 2 and sizes[-1] < pipeline.models.filters["m"].engine.state.carriers.total / 4


def test_too_few_ancestors_bring_a_warning(caplog):
    case = poisson(1e6, 1)
    replay(case.config("budget = 2e4"), *case.data(6, 1))
    assert "ancestors left" in caplog.text
