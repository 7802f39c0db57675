import re
import tomllib

import numpy as np
import pytest
from scipy.optimize import minimize

from tests.exact.kalman import Linear
from tests.marks import quick
from tests.processes import cli, in_process, lines
from tests.zoo import normal, oscillator, scalar, toml
from zakai_stream.fitting import fit as maximising

STATIONARY = '{ mean = "level", sd = "s / sqrt(2 * theta)" }'


def configuration(theta, level, s, noise, stream=""):
    head = f"# mine\n[models.m.parameters]\ntheta = {theta}  # pull\nlevel = {level}\ns = {s}\n"
    return head + toml({"x": ("theta * (level - x)", "s", STATIONARY)}, {"y": ("x", noise)}, stream=stream)


def exact(times, values, theta, level, s, noise):
    model = Linear(-theta, s, 1, noise, level, s / np.sqrt(2 * theta), c=theta * level)
    return model.filter(times, values, 1.0).likelihoods[-1]


def save(folder, times, values):
    np.savetxt(folder / "data.csv", np.column_stack([times, values]), delimiter=",", header="t,y", comments="")
    return folder / "data.csv"


def fit(folder, text, data, *options):
    """The fitted parameters (with the noise), their standard errors, and the process."""
    (folder / "start.toml").write_text(text)
    done = in_process("fit", folder / "start.toml", data, *options)
    model = next(iter(tomllib.loads(done.stdout)["models"].values()))
    errors = {name: float(error) for name, error in re.findall(r"(\S+) = \S+ \+- (\S+)", done.stderr)}
    return {"noise": model["observe"]["y"]["noise"], **model["parameters"]}, errors, done


@pytest.fixture(scope="module")
def linear():
    times = np.arange(4000) / 10
    values = Linear(-0.8, 0.6, 1, 0.2, 3, 0.47, c=2.4).simulate(times, np.random.default_rng(5))[1][:, 0]
    loss = lambda u: -exact(times, values, *np.exp(u))  # noqa: E731
    return times, values, -minimize(loss, np.log([0.8, 3, 0.6, 0.2]), method="L-BFGS-B", options={"maxiter": 5}).fun


@pytest.mark.parametrize("start", [(3.2, 12, 0.15, 0.8), (0.2, 1, 2.4, 0.05)])
def test_a_linear_model_from_a_guess_four_times_out(tmp_path, linear, start):
    times, values, top = linear
    found, errors, done = fit(
        tmp_path, configuration(*start), save(tmp_path, times, values), "--free", "theta,level,s,noise"
    )
    assert exact(times, values, **found) > top - 0.1
    assert "# mine" in done.stdout and "  # pull\n" in done.stdout and "warning" not in done.stderr
    assert errors["level"] == pytest.approx(0.6 / 0.8 / np.sqrt(400), rel=0.25)
    assert errors["theta"] == pytest.approx(np.sqrt(2 * 0.8 / 400), rel=0.35)


def test_bounds_and_what_is_not_identified(tmp_path, linear):
    data = save(tmp_path, *(column[:1000] for column in linear[:2]))
    found, _, done = fit(
        tmp_path, configuration(0.2, 3, 0.6, 0.2), data, "--free", "theta", "--bounds", "theta=0.1:0.3"
    )
    assert 0.29 < found["theta"] < 0.3 and "theta runs to its bound of 0.3" in done.stderr
    assert "may be too small" in done.stderr
    text = (
        configuration(0.8, 3, 0.6, 0.2)
        .replace("s = 0.6", "s = 0.6\nk = 1.0\nidle = 7.0")
        .replace("theta * (", "k * theta * (")
    )
    found, errors, done = fit(tmp_path, text.replace(STATIONARY, normal(3, 1)), data, "--free", "theta,k,idle,s")
    assert "theta is not identified apart from k" in done.stderr and "idle is not identified" in done.stderr
    assert found["idle"] == 7 and list(errors) == ["s"]
    assert "did you mean 'theta'" in in_process("fit", tmp_path / "start.toml", data, "--free", "thet", status=2).stderr


def test_a_roughly_measured_ridge_is_not_taken_as_certain(tmp_path, linear, monkeypatch):
    polish = maximising._polish
    monkeypatch.setattr(maximising, "_polish", lambda *given: polish(*given)._replace(warning="the errors are rough"))
    text = configuration(0.8, 3, 0.6, 0.2).replace("s = 0.6", "s = 0.6\nk = 1.0").replace("theta * (", "k * theta * (")
    data = save(tmp_path, *(column[:1000] for column in linear[:2]))
    _, errors, done = fit(tmp_path, text.replace(STATIONARY, normal(3, 1)), data, "--free", "theta,k,s")
    assert list(errors) == ["s"] and "k has no standard error" in done.stderr and "fix one" not in done.stderr


def double_well(folder, units=300):
    """A configuration that is far out, and a recording."""
    times, values = scalar("4 * x * (1 - x**2)", "1.0", "x", 0.3, 0, 0.5, (-2.5, 2.5), 10, cells=11).data(units, 1)
    text = "[models.m.parameters]\ndepth = 1.2\ns = 3.0\n" + toml(
        {"x": ("depth * x * (1 - x**2)", "s", normal(0, 0.5))}, {"y": ("x", 0.1)}
    )
    return text, save(folder, times, values)


@pytest.mark.parametrize("engine", ["particles", "gaussian"])
def test_one_parameter_of_a_double_well(tmp_path, engine):
    text, data = double_well(tmp_path, 40)
    text = text.replace("s = 3.0", "s = 1.0").replace("noise = 0.1", "noise = 0.3")
    text += f'[streams.s.estimator]\nengine = "{engine}"\nbudget = 2e5\n'
    found, errors, done = fit(tmp_path, text, data, "--free", "depth")
    assert abs(found["depth"] - 4) < 2 * errors["depth"] < 2.5
    distance = re.search(r"`gaussian` is (\S+) sd from `particles` in x", done.stderr)
    assert 0 < float(distance[1]) < 0.1 if engine == "gaussian" else not distance


@pytest.mark.long
def test_a_double_well_within_its_standard_errors(tmp_path):
    found, errors, done = fit(tmp_path, *double_well(tmp_path), "--free", "depth,s,noise")
    for name, true, error in (("depth", 4, errors["depth"]), ("s", 1, errors["s"]), ("noise", 0.3, errors["noise.y"])):
        assert abs(found[name] - true) < 2 * error < 0.3 * true, done.stderr


def test_the_inertial_sensor_at_rest(tmp_path, shared):
    rows = (shared / "data" / "imu" / "sensor_data.csv").read_text().splitlines()[:901]
    (tmp_path / "imu.csv").write_text("\n".join(rows))
    text = configuration(2.5, 0.0007, 0.00015, 0.008, 'time = "Time (s)"\nfields.y = "Accelerometer X (g)"')
    found, _, _ = fit(tmp_path, text, tmp_path / "imu.csv")
    table = np.loadtxt(rows[1:], delimiter=",")
    assert exact(table[:, 0], table[:, 4], **found) > 4180.0 - 0.1


def test_the_whole_inertial_recording_replays_as_it_is(tmp_path, shared):
    (tmp_path / "imu.toml").write_text(configuration(0.055, -0.047, 0.087, 0.0066, 'fields.y = "Accelerometer X"'))
    estimates = lines(in_process("replay", tmp_path / "imu.toml", shared / "data" / "imu" / "sensor_data.csv").stdout)
    assert sum(estimate["observations"] for estimate in estimates) == 13514


@pytest.mark.long
def test_from_the_grid_recording_to_a_picture_with_no_editing(tmp_path, shared):
    data = shared / "data" / "grid" / "toledo_data.csv"
    found, _, done = fit(
        tmp_path, in_process("init", data, "--column", "AnalyzerL1Frequency").stdout, data, "--to", "+3600"
    )
    assert "noise runs to its bound of 0" in done.stderr and found["s"] == pytest.approx(0.0015, rel=0.01)
    (tmp_path / "fitted.toml").write_text(done.stdout)
    output = in_process("replay", tmp_path / "fitted.toml", data).stdout
    reports = [(item["start"] - 1745838000, *item["models"].values()) for item in lines(output)]
    assert all(
        report["status"] == ("ok" if start < 3600 else "lost") for start, report in reports if not 3600 <= start < 5600
    )
    cli("plot", "-", "-o", tmp_path / "grid.svg", input=output)
    assert "lost: no model fits" in (tmp_path / "grid.svg").read_text()


@pytest.mark.parametrize(
    "template", quick(["mean-reverting", "random-walk", "trend", "oscillator"], "random-walk", "trend")
)
def test_every_template_works_as_written_and_can_be_fitted(tmp_path, template):
    data = save(tmp_path, *oscillator(0.05, 20).data(60, 1))
    found, _, done = fit(tmp_path, in_process("init", data, "--template", template).stdout, data)
    for text in ((tmp_path / "start.toml").read_text(), done.stdout):
        assert "estimator.exact = true" in text
        (tmp_path / "run.toml").write_text(text)
        reports = [
            next(iter(item["models"].values()))
            for item in lines(in_process("replay", tmp_path / "run.toml", data).stdout)
        ]
        assert np.mean([report["status"] == "ok" for report in reports]) > 0.9
    assert template != "oscillator" or found["omega"] == pytest.approx(3, abs=0.3)
