"""The key `device` in recordings and in Python: each device gets what it would get alone."""

import csv
import json

import numpy as np
import pytest

import zakai_stream as zs

from .faults import plant
from .processes import in_process, lines

TEXT = plant(stream='device = "id"')
NAMES = ["41", "a,b", "=x/+"]
VALUES = np.random.default_rng(0).normal(0, 0.4, (3, 30)).round(3).tolist()
ROWS = [{"t": 100 * n + at / 2, "id": NAMES[n], "y": VALUES[n][at]} for at in range(30) for n in range(3)]
DRIVEN = TEXT.replace("* x0", "* x0 + u").replace("[streams.s]", "[models.m.inputs.u]\n[streams.s]")


def alone(name, rows=ROWS, text=TEXT):
    running = zs.Filter(zs.parse_config(text.replace('device = "id"', "")))
    own = [row for row in rows if row.get("id", name) == name]
    return [item | {"device": name} for item in [item for row in own for item in running.feed(row)] + running.finish()]


def by_device(estimates):
    return {name: [item for item in estimates if item["device"] == name] for name in {e["device"] for e in estimates}}


@pytest.fixture
def run(tmp_path):
    def run(rows, *options, text=TEXT, kind="csv", command="replay", status=0):
        (tmp_path / "c.toml").write_text(text)
        with open(path := tmp_path / f"r.{kind}", "w", newline="") as file:
            if kind == "csv":
                writer = csv.DictWriter(file, dict.fromkeys(key for row in rows for key in row))
                writer.writeheader()
                writer.writerows(rows)
            else:
                file.writelines(json.dumps(row) + "\n" for row in rows)
        return in_process(command, tmp_path / "c.toml", path, *options, status=status)

    return run


@pytest.mark.parametrize("kind", ["csv", "jsonl"])
@pytest.mark.parametrize(
    "rows", [ROWS, sorted(ROWS, key=lambda row: row["id"]), ROWS[::-1]], ids=["mixed", "apart", "back"]
)
def test_a_recording_in_any_order(run, kind, rows):
    done = run(rows, kind=kind)
    assert by_device(lines(done.stdout)) == {name: alone(name) for name in NAMES} and not done.stderr


def test_python_gives_the_same_and_a_number_is_its_text():
    running = zs.Filter(zs.parse_config(TEXT))
    rows = [row | {"id": 41.0} if row["id"] == "41" else row for row in ROWS]
    found = [item for at in range(0, 90, 6) for item in running.feed(rows[at : at + 6])] + running.finish()
    assert by_device(found) == {name: alone(name) for name in NAMES}
    table = zs.replay(zs.parse_config(TEXT), {key: [row[key] for row in ROWS] for key in ROWS[0]}, hindsight=True)
    for name in NAMES:
        own = table["device"] == name
        assert table["hindsight.x0.mean"][own][-1] == pytest.approx(
            alone(name)[-1]["models"]["m"]["filter"]["x0"]["mean"]
        )


@pytest.mark.parametrize("kind", ["csv", "jsonl"])
def test_each_device_has_a_clock_of_its_own(run, kind):
    rows = [
        {"t": (first + 20 * at) % 100, "id": name, "y": 0} for at in range(8) for name, first in (("a", 0), ("b", 45))
    ]
    text = TEXT.replace("device", 'unit = 20\ntime_unit = "s"\ntime_wrap = 100\ndevice')
    found = by_device(lines(run(rows, text=text, kind=kind).stdout))
    assert [[item["start"] for item in found[name]] for name in "ab"] == [[*range(0, 160, 20)], [*range(40, 200, 20)]]
    untimed = [{"id": row["id"], "y": 0} for row in rows]
    found = by_device(lines(run(untimed, text=TEXT.replace("device", "period = 1\ndevice"), kind=kind).stdout))
    assert [[item["start"] for item in found[name]] for name in "ab"] == [[*range(8)]] * 2


@pytest.mark.parametrize("kind", ["csv", "jsonl"])
@pytest.mark.parametrize("inputs_last", [False, True])
def test_an_input_that_names_no_device_is_for_them_all(run, kind, inputs_last):
    rows = [{"t": 0, "u": 1}, {"t": 50, "id": "a", "y": 0}, {"t": 51.5, "u": 2}, {"t": 53, "id": "b", "y": 0}]
    rows += [{"t": 54, "id": name, "y": 0} for name in "ab"]
    done = run(sorted(rows, key=lambda row: inputs_last and "u" in row), text=DRIVEN, kind=kind)
    found = {name: [item["inputs"]["u"] for item in own] for name, own in by_device(lines(done.stdout)).items()}
    assert found == {"a": [1, 2, 2, 2, 2], "b": [2, 2]}


@pytest.mark.parametrize("kind", ["csv", "jsonl"])
def test_a_reading_with_no_device_is_refused_and_devices_past_the_limit_are_named(run, kind):
    assert "line 9" in run([*ROWS, {"t": 999, "id": "", "y": 1}, *ROWS], kind=kind, status=2).stderr
    assert "'name' for `device`" in run(ROWS, text=TEXT.replace('"id"', '"name"'), kind=kind, status=2).stderr
    done = run(ROWS, text=TEXT.replace("device", "max_devices = 2\ndevice"), kind=kind)
    assert len(by_device(lines(done.stdout))) == 2 and "'=x/+', and any more like it, are left out" in done.stderr


def test_the_flat_table_keeps_a_name_as_text_and_plot_picks_a_device(run, tmp_path):
    run(ROWS, "-o", tmp_path / "flat.csv")
    with open(tmp_path / "flat.csv") as file:
        assert {row["device"] for row in csv.DictReader(file)} == {"41", "a,b", "'=x/+"}
    (path := tmp_path / "e.jsonl").write_text(run(ROWS).stdout)
    assert "only the first" not in in_process("plot", path, "--device", "a,b", "-o", tmp_path / "a.svg").stderr


def test_fit_takes_the_devices_as_runs_of_one_model():
    model = {
        "state": {"x": {"drift": 0, "diffusion": 0, "initial": {"mean": 0, "sd": 30}}},
        "observe": {"y": {"mean": "x", "noise": 1}},
    }
    values = np.array(VALUES) + np.array([[0], [20], [-20]])
    data = {"t": np.tile(np.arange(30.0), 3), "id": np.repeat([1, 2, 3], 30), "y": values.ravel()}
    assert zs.fit(model, data, device="id").values["noise.y"] == pytest.approx(
        np.sqrt(values.var(axis=1, ddof=1).mean()), rel=2e-3
    )


@pytest.mark.parametrize("name", ["out.csv", "out.jsonl"])
def test_what_simulate_writes_is_read_back(tmp_path, name):
    (config := tmp_path / "c.toml").write_text(TEXT.replace("device", 'records = "a.b"\ndevice'))
    in_process("simulate", config, "-o", tmp_path / name, "--duration", 3, "--device", "pump")
    found = lines(in_process("replay", config, tmp_path / name).stdout)
    assert [(item["device"], item["observations"]) for item in found] == [("pump", 20)] * 3
