import numpy as np
import pytest

from tests.zoo import toml
from zakai_stream import parse_config
from zakai_stream.model.compiled import CompiledModel
from zakai_stream.model.derivatives import milstein_terms
from zakai_stream.model.expressions import parse, value_of, values_of
from zakai_stream.model.shape import shape_of
from zakai_stream.model.source import write_source

FORMULAS = [
    *(f"{name}(x)" for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "sinh", "cosh", "atan", "abs")),
    "x**3", "x**-2", "x**1.5", "x**0.3", "x**p", "p**x", "min(x, 1) + max(x, p)", "-x / (2 + t) * pi", "sin(t + x)",
    "atan2(x, p)", "atan2(p, x)", "atan2(x + 0, -p)", "atan2(x, 0 * p)", "mod(x, 4)", "floor(x)", "sign(x)",
]  # fmt: skip


def model(state, extra="", **options):
    return CompiledModel(parse_config(toml(state, {"y": ("x", 1)}, extra=extra)).stream().models[0], **options)


def test_every_function_agrees_with_numpy_inside_and_outside_its_domain():
    reports = "".join(f'f{index} = "{text}"\n' for index, text in enumerate(FORMULAS))
    compiled = model({"x": ("0", 1, 0)}, f"[models.m.parameters]\np = 3.0\n[models.m.report]\n{reports}")
    sizes = np.concatenate([np.geomspace(1e-12, 600, 4000), np.linspace(0, 8, 4001)])
    x = np.concatenate([sizes, -sizes, [np.nan]])
    scope = {**vars(np), "atan": np.arctan, "min": np.minimum, "max": np.maximum, "x": x, "p": 3.0, "t": 1.7e9}
    for text, found in zip(FORMULAS, compiled.functions(x[None], 1.7e9)[1:], strict=True):
        with np.errstate(all="ignore"):
            exact = eval(text, scope)
        floor = 1e-12 if text.startswith(("sin(", "cos", "tan(")) else 0
        np.testing.assert_allclose(found, exact, rtol=1e-12, atol=floor, err_msg=text)
        np.testing.assert_allclose(values_of(parse(text, "xpt"), scope), exact, rtol=1e-12, err_msg=text)


def test_comparisons_are_zero_or_one_and_keep_nan():
    tests = ["x < 1", "x <= 1", "x > 1", "x >= 1", "x == 1", "x != 1", "0 < x <= 1"]
    compiled = model(
        {"x": ("0", 1, 0)}, "[models.m.report]\n" + "".join(f'f{at} = "{text}"\n' for at, text in enumerate(tests))
    )
    found = compiled.functions(np.array([[0.0, 1.0, 2.0, np.nan]]), 0.0)[1:]
    assert found[:, :3].tolist() == [[eval(text, {"x": x}) for x in (0, 1, 2)] for text in tests]
    assert np.isnan(found[:, 3]).all()


@pytest.mark.parametrize(("euler", "rate"), [(False, 1.0), (True, 0.5)])
def test_milsteins_step_has_strong_order_one(euler, rate):
    """w is the Brownian motion itself, so the exact solution is known on every path."""
    compiled = model({"x": ("0.1 * x", ["0.8 * x"], 1), "w": ("0", [1], 0)}, euler=euler)
    errors = []
    for steps in (8, 32, 128):
        x, w = compiled.propagate(np.tile([[1.0], [0.0]], 20_000), 0.0, 1.0, 1 / steps, key=steps)
        errors.append(np.mean(abs(x - np.exp(0.1 - 0.32 + 0.8 * w))))
    assert -np.polyfit(np.log([8, 32, 128]), np.log(errors), 1)[0] == pytest.approx(rate, abs=0.08)


def test_milsteins_terms_see_through_steps_and_angles():
    ((term,),) = milstein_terms([[parse("mod(x, 2) + floor(x) + sign(x) + atan2(x, 1)", "x")]], "x")
    assert value_of(term[2], {"x": 3.5}) == pytest.approx((5.5 + np.arctan(3.5)) * (1 + 1 / 13.25) / 2)


def test_no_name_and_no_parameter_value_reaches_the_source():
    def source(value):
        extra = f"[models.m.parameters]\nsecret = {value}\nlambda = 2\n"
        extra += '[models.m.report]\n"import os\\u0027" = "secret * lambda"'
        text = toml({"x": ("-secret * x", "abs(x)**secret", 0)}, {"y": ("x", 1)}, extra=extra)
        return write_source(shape_of(parse_config(text).stream().models[0], euler=False))

    assert source(0.123) == source(0.456)
    assert "secret" not in source(0.123) and "import os" not in source(0.123)
