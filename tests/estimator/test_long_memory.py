"""Slow and rare things, with no settings given. `benchmarks.search` runs more, for longer."""

import functools
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tests import long_memory, menagerie
from tests.drawn import drawn
from tests.exact import long_run
from tests.exact.hybrid import Hybrid
from tests.exact.kalman import Linear
from tests.exact.smoothers import by_conditioning
from tests.long_memory import PROBLEMS, bursts, component, judge, sensor
from tests.marks import quick
from tests.smoothing import replay, table
from tests.zoo import ou, rms
from zakai_stream import Filter, parse_config
from zakai_stream.estimator import driver
from zakai_stream.estimator.engines.particles import anchoring, engine, gaps, memory
from zakai_stream.estimator.engines.particles.guidance import proposals
from zakai_stream.estimator.observations import Observations
from zakai_stream.model.definition import Model
from zakai_stream.pipeline import Pipeline

SHORT = {
    "rare fault": lambda: long_memory.rare_fault(1, times=bursts(70, 2), at=20.0),
    "rare jump": lambda: long_memory.rare_jump(1, times=bursts(50, 2), at=20.0),
    "slow cycle": lambda: long_memory.slow_cycle(1, times=bursts(150, 1)),
    "long gap": lambda: long_memory.long_gap(1, times=bursts(20, 5, 28_780, 3)),
    "constant gain": lambda: long_memory.constant_gain(1, level=0.0, times=bursts(50, 5)),
    "broad angle": lambda: long_memory.broad_angle(1, units=30),
}


def verdict(problem, estimator=""):
    return problem.judge(problem.run(estimator))


def is_right(found):
    """Errors in a long memory are far from independent, so a true coverage of 95% can give 80."""
    return found.error < 0.05 and found.covered > 0.8 and found.ok.mean() > 0.9


@pytest.mark.parametrize("name", SHORT)
def test_it_is_right_and_says_ok(name):
    found = verdict(SHORT[name]())
    assert is_right(found) and rms(found.likelihood_errors) < 0.1, str(found)
    assert rms((found.widths / found.sds - 1)[:, 0]) < 0.05
    assert name != "rare fault" or abs(found.gaps[:, -1]).max() < 0.05


@pytest.mark.long
@pytest.mark.parametrize("name", PROBLEMS)
def test_over_a_longer_run(name):
    found = verdict(PROBLEMS[name](2))
    assert found.error < 0.1 and found.covered > 0.8 and (found.ok.mean() > 0.9 or name == "tracker"), str(found)


@pytest.mark.parametrize("seed", quick([47, 52, 55, 66], 66))
def test_what_the_search_has_found(seed):
    """A fault between gaps, a quick cycle, a count far in the tail, and a gap begun where a double well is flat."""
    found = verdict(drawn(seed)[1])
    assert found.error < 0.06 and found.ok.mean() > 0.7, str(found)


@pytest.mark.long
def test_an_angle_is_found_opposite_its_mean_and_a_guide_would_miss_half_of_it(monkeypatch):
    problem = PROBLEMS["opposite angle"](1)
    problem.times, problem.values = problem.times[:4], problem.values[:4]
    found = verdict(problem)
    assert found.error < 0.02 and found.ok.all() and abs(found.likelihood_errors).max() < 0.05
    monkeypatch.setattr(proposals, "may_wind", lambda *given: False)
    assert abs(verdict(problem).likelihood_errors).max() > 0.3


@pytest.mark.long
def test_without_an_anchor_the_steps_bias_is_measured_and_refined_away_and_without_that_it_is_wrong(monkeypatch):
    monkeypatch.setattr(anchoring, "_may_have_one", lambda *given: False)
    problem, coarse = long_memory.slow_cycle(1, times=bursts(150, 1), law="normal"), "base_level = 2\nbudget = 3e5"
    found, fixed = verdict(problem, "budget = 2e6"), verdict(problem, coarse)
    assert found.error < 0.05 and found.covered > 0.9 and found.ok.all(), str(found)
    assert fixed.error < 0.1 and fixed.covered > 0.9 and not fixed.ok[-50:].any(), str(fixed)
    monkeypatch.setattr(memory, "_SHORT", np.inf)
    assert verdict(problem, coarse).covered < 0.5


def test_a_constant_that_is_left_to_resampling_is_uncertain(monkeypatch):
    monkeypatch.setattr(anchoring, "_may_have_one", lambda *given: False)
    found = verdict(long_memory.constant_gain(1, times=bursts(150, 5)), "budget = 1e5")
    assert found.error < 0.15 and found.ok[0] and not found.ok[-50:].any(), str(found)
    assert rms((found.gaps / found.sds)[-50:, 1]) > 0.05


@pytest.mark.long
def test_a_constant_that_moves_past_the_banks_reach_is_uncertain():
    problem = long_memory.constant_gain(1, times=bursts(120, 5))
    problem.values[200:] *= 1.5
    found = verdict(problem)
    assert found.error < 0.05 and found.ok[:60].mean() > 0.9 and abs(found.gaps / found.sds)[~found.ok].max() > 0.3, (
        str(found)
    )


def test_the_likelihood_stays_unbiased_when_the_carriers_are_renewed():
    """The last window spans a renewal. The base is so coarse that without corrections it is far out."""
    problem = long_memory.slow_cycle(1, 0.7, 0.02, times=bursts(31, 1), law="normal")

    def ratios(method, seeds):
        settings = f'method = "{method}"\nbase_level = 0\nmax_level = 7\nparticles = 128\nreplicates = 256\nseed ='
        return np.exp([verdict(problem, f"{settings} {seed}").likelihood_errors[-1] for seed in range(seeds)])

    corrected, plain = ratios("single-term", 12), ratios("particle", 4)
    assert problem.run("budget = 1e4")[-1]["models"]["m"]["window_start"] == 24
    assert abs(corrected.mean() - 1) < 3.5 * stats.sem(corrected) < abs(plain.mean() - 1) / 2


@pytest.mark.parametrize("name", ["slow cycle", "constant gain", "rare fault"])
def test_a_restart_changes_nothing(name):
    problem = SHORT[name]()
    rows = np.column_stack([problem.times, 0 * problem.times, problem.values])[problem.times < 26]
    rows[rows[:, 0] >= 20, 0] += 5000
    stream = problem.config("budget = 1e5").stream()
    expected, found, pipeline = list(Pipeline(stream).feed(rows)), [], Pipeline(stream)
    for block in np.array_split(rows, 13):
        found += pipeline.feed(block)
        saved, pipeline = pipeline.save(), Pipeline(stream)
        assert pipeline.restore(saved) == []
    assert found == expected and found[-1]["start"] > 5000


def test_a_gap_costs_no_more_once_the_model_has_forgotten(monkeypatch):
    """A double well, and beside it a bias that never forgets."""
    model = component("x", "x - x**3", 1, 1, 0.1) + component("b", 0, 0.001, 0, 0.1) + sensor("x + b", "noise = 1000")
    well = Hybrid(None, lambda x, r: x - x**3)
    settled, steps, advance = well._move(100) @ well.start, [], gaps.LocalBank.advance

    def counted(bank, job):
        steps[-1] += len(job.nodes) * (not job.data.readings)
        return advance(bank, job)

    monkeypatch.setattr(gaps.LocalBank, "advance", counted)
    for gap in (1e4, 1e9):
        steps.append(0)
        after = long_memory.Problem(model, bursts(5, 1, gap, 2), np.zeros(10), None).run()[5]["models"]["m"]
        x, b = after["filter"].values()
        assert after["status"] == "ok" and abs(x["mean"]) < 4 * x["se"] and abs(b["mean"]) < 4 * b["se"]
        assert [x["sd"], b["sd"]] == pytest.approx(
            [(settled @ well.x**2) ** 0.5, np.hypot(0.1, 0.001 * gap**0.5)], 0.02
        )
    assert 0 < steps[1] < 2 * steps[0]


@pytest.mark.parametrize(
    "name", quick(["walls", "jumps", "angle", "regime in the drift"], "walls", "regime in the drift")
)
def test_after_a_long_gap_the_law_is_the_settled_one(name):
    case = menagerie.CASES[name]()
    times, values = bursts(4, 1, 1e5, 2) + 0.5, np.tile(case.data(4, 1)[1][: 4 * case.rate : case.rate, 0], 2)
    problem = long_memory.grid_problem(case.model, case.exact, times, values, 360 * (name == "angle"))
    found = verdict(problem)
    assert found.ok.all() and abs(found.gaps / found.sds)[4].max() < 0.05 and abs(found.likelihood_errors[4]) < 0.1


def test_a_gap_that_cannot_be_followed_is_uncertain():
    """It sums a curved function of a quick component, so there is no closed form, and it never forgets."""
    model = component("x", "-x", 1, 0, 0.7) + component("wear", "x * x", 0, 0, 0.1) + sensor("x", "noise = 1")
    estimates = long_memory.Problem(model, bursts(5, 1, 1e6, 2), np.zeros(10), None).run("budget = 1e5")
    assert [item["models"]["m"]["status"] for item in estimates] == ["ok"] * 5 + ["uncertain"] * 5


def test_a_fault_that_came_in_a_gap_is_found_at_once():
    found = verdict(long_memory.rare_fault(1, 1e-9, 1.5, bursts(12, 2, 1e4, 2), at=5000.0))
    assert is_right(found) and abs(found.gaps[:, -1]).max() < 0.05, str(found)


def test_a_fault_that_was_there_from_the_start_is_found_however_unlikely():
    problem = long_memory.rare_fault(1, 0.0, 1.2, bursts(30, 2), at=0.0)
    problem.model = problem.model.replace("regimes.fault.", "regimes.fault.initial = 1e-7\nregimes.fault.")
    (hybrid,) = problem.exact.args
    problem.exact = functools.partial(long_run.grid, replace(hybrid, weights=(1, 1e-7)))
    found = verdict(problem)
    assert is_right(found) and abs(found.gaps[:, -1]).max() < 0.05 < found.sds[:, -1].max(), str(found)


def test_an_outbreak_that_ends_stays_at_zero():
    problem = PROBLEMS["extinction"](1)
    problem.times, problem.values = problem.times[:28], problem.values[:28]
    estimates = problem.run()
    found, last = problem.judge(estimates), estimates[-1]["models"]["m"]["filter"]["i"]
    assert is_right(found) and abs(last["mean"]) < 1e-4 and last["se"] > 0, str(found)


def test_so_does_one_with_a_stage_between():
    """Neither the exposed nor the infective stop at 0 while the other is above it."""
    model = (
        'state.e = { drift = "0.9 * i - 0.5 * e", diffusion = ["sqrt(0.9 * i)", "-sqrt(0.5 * e)", 0], initial = 1 }\n'
    )
    model += (
        'state.i = { drift = "0.5 * e - 0.3 * i", diffusion = [0, "sqrt(0.5 * e)", "-sqrt(0.3 * i)"], initial = 3 }\n'
    )
    problem = long_memory.Problem(model + sensor("i", 'law = "poisson"'), bursts(50, 1), np.eye(50)[0], None)
    last = problem.run("budget = 1e5")[-1]["models"]["m"]
    assert max(abs(entry[key]) for entry in last["filter"].values() for key in ("mean", "se")) < 0.02
    assert last["status"] == "ok"


@pytest.mark.parametrize("lasting", [False, True], ids=["a burst", "a lasting pull"])
def test_ok_waits_for_an_error_to_fade(lasting, monkeypatch):
    """The readings leap by too little to be `lost`, and by more than particles that move so slowly can follow."""
    monkeypatch.setattr(anchoring, "_may_have_one", lambda *given: False)
    model = long_memory.parameters(theta=0.01, s=0.02, e=0.3, start=1) + sensor("x", 'noise = "e"')
    model += component("x", "-theta * x", "s", 0, "start")
    problem = long_memory.linear_problem(model, Linear(-0.01, 0.02, 1, 0.3, 0, 1.0), bursts(120, 1), 1)
    problem.values[10 : None if lasting else 14] += 1.8
    found = verdict(problem, "budget = 1e5")
    assert found.ok[:10].all() and found.error < 0.1 and (lasting or found.ok[-1]), str(found)
    monkeypatch.setattr(engine, "TOLERATED", np.inf)
    assert verdict(problem, "budget = 1e5").error > max(0.1, 3 * found.error)


def test_a_reactor_is_followed_through_ignition_which_its_first_step_could_not_do():
    problem = long_memory.reactor(1, rate=1, units=28)
    path = problem.exact(0, 0, np.arange(1, 29)).means[:, 1]
    own, fixed = (
        [item["models"]["m"]["filter"]["heat"]["mean"] for item in problem.run(f"budget = 2e5\n{more}")]
        for more in ("", "base_level = 2")
    )
    assert abs(own - path).max() < 10 and abs(fixed - path).max() > 100


def test_what_has_blown_up_is_not_published(monkeypatch):
    """The step is fifteen times the state's time constant."""
    problem = long_memory.Problem(
        component("x", "-30 * x", 1, 0, 0.1) + sensor("x", "noise = 1"), bursts(4, 1), np.zeros(4), None
    )

    def largest():
        reports = [item["models"]["m"] for item in problem.run("budget = 1e4\nbase_level = 1")]
        assert {report["status"] for report in reports} == {"uncertain"}
        return max(abs(value or 0) for report in reports for value in report["filter"]["x"].values())

    assert largest() < 0.14
    monkeypatch.setattr(driver, "_BLOWN_UP", 1e150)
    assert largest() > 1000


def test_a_sharp_lognormal_sensor_is_smoothed_exactly():
    problem = long_memory.sharp_smoothing(1)
    times, values = problem.times[:20], problem.values[:20]
    means, sds = table(
        [item["models"]["m"]["hindsight"] for item in replay(problem.config("budget = 1e4"), times, values)]
    )
    exact = by_conditioning(Linear(-1, 1, 1, 0.005, 0, 0.7), times, np.log(values) + 0.005**2 / 2, times + 1)
    assert [means, sds] == [pytest.approx(part, abs=1e-8) for part in exact]


@pytest.mark.parametrize("late", [0.0, 0.03])
@pytest.mark.long
def test_under_another_law_the_smoothers_particles_wait_for_the_next_reading(late, monkeypatch):
    problem = long_memory.sharp_smoothing(3, "gamma")
    times, values = problem.times[:40] + late, problem.values[:40]
    linear = Linear(-1, 1, 1, 0.005, 0, 0.7)
    exact, spread = by_conditioning(linear, times, np.log(values) + 0.005**2 / 2, np.arange(1.0, 41))

    def worst():
        means, _ = table([item["models"]["m"]["hindsight"] for item in replay(problem.config(""), times, values)])
        return abs((means - exact) / spread).max()

    assert worst() < 0.06
    monkeypatch.setattr(Observations, "up_to_last_reading", lambda data, nodes: nodes)
    assert worst() > 0.1


def test_one_that_was_stored_by_ancestry_carries_on_so(monkeypatch):
    """As releases with no exact smoother for `lognormal` readings stored it."""
    problem = long_memory.slow_cycle(1, s=0.3, times=bursts(12, 1))
    stream, rows = (
        problem.config("budget = 1e4", "smooth = [4]").stream(),
        np.column_stack([problem.times, 0 * problem.times, problem.values]),
    )
    with monkeypatch.context() as patched:
        patched.setattr(Model, "conjugate", property(lambda model: False))
        list((earlier := Pipeline(stream)).feed(rows[:8]))
    assert (later := Pipeline(stream)).restore(earlier.save()) == [] and later.models.state.smoothing["m"].own
    assert all(item["models"]["m"]["smoothed"][0]["filter"]["a"]["sd"] > 0 for item in later.feed(rows[8:]))


def test_a_comparison_is_little_noisier_than_under_a_plain_filter():
    case, extra = ou(1, 0.5, 0.2, 4), '[models.m.report]\nhigh = "x > 0.5"'
    answer = case.answer(*(data := case.data(200, 3)))
    exact = stats.norm.sf(0.5, np.ravel(answer.means), np.sqrt(np.ravel(answer.covariances)))
    ours, plain = (
        [item["models"]["m"]["filter"]["high"] for item in case.run(*data, f"budget = 2e5\n{more}", extra=extra)]
        for more in ("", 'method = "particle"')
    )
    errors, unbiased = ([entry.get(key, entry["mean"]) for entry in ours] - exact for key in ("mean", "gamma_ratio"))
    assert rms(errors) < 1.5 * rms([entry["mean"] for entry in plain] - exact) < rms(unbiased)
    assert np.mean(abs(errors) < [2 * entry["se"] for entry in ours]) > 0.88


@pytest.mark.long
def test_a_conductance_that_drifts(shared):
    text = (shared / "inputs/open/drifting-conductance/config.toml").read_text()
    columns = np.genfromtxt(shared / "data/reference/armadillo.csv", delimiter=",", names=True)
    recording = {"t": columns["Time"], **{name: columns[name] for name in ("T_ext", "P_hea", "T_int")}}
    truth = long_run.building(tomllib.loads(text)["models"]["house"]["parameters"], recording)
    found = judge(Filter(parse_config(text)).feed(recording), truth)
    assert found.error < 0.1 and found.covered > 0.9 and found.ok.mean() > 0.9, str(found)


def test_the_grid_is_far_closer_to_the_truth_than_any_standard_error_that_it_judges():
    """Its cells are a third of the posterior's sd, as in the sharpest drawn models."""
    times, linear = np.arange(200) / 20, Linear(-0.02, 0.2, 1, 0.1, 0, 1)
    hybrid = Hybrid(lambda x, r, dt: stats.norm(x, 0.1), lambda x, r: -0.02 * x, lambda x, r: 0.2, (0, 1), (-5, 5), 500)
    given = times, linear.simulate(times, np.random.default_rng(0))[1][:, 0], np.arange(1.0, 11)
    truth = long_run.kalman(linear, *given)
    own, plain = (rms((way(hybrid, *given).means - truth.means) / truth.sds) for way in (long_run.grid, long_run._grid))
    assert own < 3e-4 and plain > 1e-3
