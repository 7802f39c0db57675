"""The examples in `config` are run as their first lines say, and follow their own simulated state."""

import re
import shlex

import numpy as np
import pytest

from zakai_stream import load_config

from .conftest import ROOT
from .marks import quick
from .processes import cli, lines


@pytest.mark.parametrize(
    "name",
    quick(["heated-room", "particle-counter", "bearings-tracker", "wearing-bearing"], "heated-room", "wearing-bearing"),
)
def test_an_example(name, tmp_path):
    path = ROOT / "config" / f"{name}.toml"
    for command in re.findall(r"#   zakai-stream (.*)", path.read_text()):
        words = (
            ROOT / word if "/" in word else tmp_path / word if "." in word else word for word in shlex.split(command)
        )
        done = cli(*words)
    truth, model = (
        np.genfromtxt(next(tmp_path.glob("*.csv")), delimiter=",", names=True),
        load_config(path).stream().models[0],
    )
    reports = [estimate["models"][model.name] for estimate in lines(done.stdout)[:-1]]
    rows = truth[np.isin(truth["t"], [estimate["end"] for estimate in lines(done.stdout)])]
    for component in model.state:
        means, sds = (np.array([report["filter"][component][key] for report in reports]) for key in ("mean", "sd"))
        errors = (means - rows[f"true_{component}"] + 180) % 360 - 180
        assert 0.4 < np.sqrt(np.mean((errors / sds) ** 2)) < 2
    if name == "wearing-bearing":
        by_end = {estimate["end"]: estimate for estimate in lines(done.stdout)}
        shown = re.findall(r"^\| (\d+) \| (\S+) \| (\S+) \| (\S+) \|", (ROOT / "README.md").read_text(), re.M)
        for end, *figures in np.array(shown, float).reshape(3, 4):
            means = [by_end[end]["models"]["bearing"]["filter"][key]["mean"] for key in ("wear", "wearing")]
            assert [by_end[end]["observed"]["vibration"]["max"], *means] == pytest.approx(figures, abs=0.02)
    assert np.mean([report["status"] == "ok" for report in reports]) > 0.9 and not done.stderr
