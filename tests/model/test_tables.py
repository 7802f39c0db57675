"""`tables`: curves that expressions can call."""

import numpy as np
import pytest

import zakai_stream as zs
from tests.exact.grid import Grid
from tests.learners import run
from tests.references import stream
from zakai_stream.model.expressions import values_of

X, Y = [-2, -0.5, 0, 0.3, 1, 2], [-1.5, -1, 0, 0.5, 0.9, 1.2]
INLINE = f"x = {X}, y = {Y}"


def model(keys=INLINE, estimator="", mean="curve(x)"):
    return f"""[models.m]
    parameters.s = 0.6
    tables.curve = {{ {keys} }}
    state.x = {{ drift = "-x", diffusion = "s", initial = {{ mean = 0, sd = 0.4 }} }}
    observe.y = {{ mean = "{mean}", noise = 0.2 }}""" + stream(1, estimator)


@pytest.mark.parametrize(
    "text",
    [
        None,
        "soc,volts\r\n" + "".join(f"{x}, {y}\r\n" for x, y in zip(X, Y, strict=True)),
        "Cell 3 curve,\n,\nsoc,volts\n-,V\n" + "".join(f"{x},{y}\n" for x, y in zip(X, Y, strict=True)) + ",\n",
        "\ufeff# falling\n" + "".join(f"{x};{y}\n".replace(".", ",") for x, y in zip(X[::-1], Y[::-1], strict=True)),
    ],
)
def test_it_interpolates_and_is_flat_beyond_the_ends(tmp_path, text):
    (tmp_path / "c.csv").write_text(text or "", "utf-8")
    (tmp_path / "m.toml").write_text(model('file = "c.csv"' if text else INLINE))
    places, mean = np.linspace(-3, 3, 61), zs.load_config(tmp_path / "m.toml").models["m"].observe["y"].mean
    assert values_of(mean, {"x": places}) == pytest.approx(np.interp(places, X, Y))


@pytest.mark.parametrize("row", ["#DIV/0!,3", "n/a,3", ",3", "0,", "0,3,4"])
def test_a_spoilt_first_row_is_no_heading(tmp_path, row):
    (tmp_path / "c.csv").write_text(f"{row}\n1,4\n2,5\n")
    with pytest.raises(zs.ConfigError, match=r"line 1 of .* is not two numbers"):
        zs.parse_config(model(f'file = "{tmp_path}/c.csv"'))


@pytest.mark.parametrize(("estimator", "most"), [("", 0.03), ('engine = "gaussian"', 0.05)])
def test_against_a_grid_filter(estimator, most):
    data = zs.simulate(zs.parse_config(model()), 40, every=0.25)
    grid = Grid(lambda x: -x, lambda x: 0.6 + 0 * x, lambda x: np.interp(x, X, Y), 0.2, 0, 0.4, (-3, 3))
    exact = grid.filter(data["t"], data["y"], 1.0)

    def error(text):
        means = [item["models"]["m"]["filter"]["x"]["mean"] for item in run(text, data["t"], data["y"])]
        return np.sqrt(np.mean((means - np.ravel(exact.means)) ** 2 / np.ravel(exact.covariances)))

    assert error(model(estimator=estimator)) < most < 0.1 < error(model(estimator="exact = true", mean="x"))


@pytest.mark.parametrize(
    ("keys", "mean", "complaint"),
    [
        ("x = [0, 1], y = [1]", "x", "as many x as y"),
        ("x = [0, 1, 1], y = [1, 2, 3]", "x", "rise or fall"),
        ("x = [0, nan], y = [1, 2]", "x", "finite numbers"),
        ('file = "absent.csv"', "x", "cannot read"),
        (INLINE, "curve(x, 1)", "one argument"),
        (INLINE, "curv(x)", "did you mean 'curve'"),
        (INLINE, "curve(curve(curve(curve(x))))", "may be at most"),
    ],
)
def test_bad_tables(keys, mean, complaint):
    with pytest.raises(zs.ConfigError, match=complaint):
        zs.parse_config(model(keys, mean=mean))
