import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.ensembles import CONFIGS
from tests.marks import examples
from zakai_stream import ConfigError, load_config, parse_config

GOOD = (CONFIGS / "example.toml").read_text()


@pytest.mark.parametrize("path", sorted(CONFIGS.rglob("*.toml")), ids=lambda path: path.stem)
def test_shipped_configurations_load(path):
    assert load_config(path).streams


def test_outside_examples_load_unchanged(shared):
    assert [load_config(shared / "examples" / f"{name}.toml").stream().unit for name in ("ou", "grid")] == [1, 10]


def test_defaults_are_loopback():
    config = parse_config(GOOD.replace('url = "mqtt://127.0.0.1:1883"', ""))
    assert (config.listen, config.mqtt.address) == (("127.0.0.1", 9464), "127.0.0.1:1883")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("unit = 1.0", "unitt = 1.0", "streams.example.unitt: unknown key; did you mean 'unit'"),
        ("unit = 1.0", "unit = 0", "streams.example.unit: must be a number from"),
        ("unit = 1.0", "unit = nan", "streams.example.unit: must be"),
        ("unit = 1.0", 'estimator.method = "best"', 'method: must be one of "single-term"'),
        ("unit = 1.0", "estimator = { base_level = 5, max_level = 3 }", "max_level: is below base_level"),
        ("unit = 1.0", 'timezone = "Mars/Olympus"', "timezone: must be a zone's name"),
        ("unit = 1.0", 'fields.z = "a"', "fields.z: unknown channel"),
        ("unit = 1.0", "cumulative = true", 'set kind = "increments"'),
        ('["calm"]', '["clam"]', "no model 'clam'; did you mean 'calm'"),
        ('kind = "samples"', "", "streams.example.kind: is missing"),
        ("sensors/example", "a/#/b", "# must come last"),
        ("sensors/example", "$share/g/a", "shared subscription"),
        ("noise = 0.2", "noise = -1", "observe.y.noise: is -1; it must be above 0"),
        ("noise = 0.2", 'noise = "z"', "observe.y.noise: unknown name 'z'"),
        ("-theta * x", "-theta * z", "models.calm.state.x.drift: unknown name 'z'"),
        ("theta = 1.0,", "theta = 1.0, t = 2,", "parameters.t: rename it"),
        ("high =", "x =", "report.x: is a state component"),
        ("mqtt://127.0.0.1:1883", "http://a", "mqtt.url: must look like"),
        ("[mqtt]", '[mqtt]\npassword = "hunter2"', "use password_file or password_env"),
        ('"samples"', "\u201csamples\u201d", "use straight quotes"),
    ],
)
def test_a_mistake_is_one_line_with_the_file_the_key_and_the_fix(old, new, message):
    with pytest.raises(ConfigError) as caught:
        parse_config(GOOD.replace(old, new), source="my.toml")
    text = str(caught.value)
    assert text.startswith("my.toml: ") and message in text and "\n" not in text and "hunter2" not in text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_as_windows_editors_save_it(tmp_path, encoding, ending):
    text = GOOD + 'fields.y = "Température (°C)"\n'
    (tmp_path / "a.toml").write_bytes(text.replace("\n", ending).encode(encoding))
    assert load_config(tmp_path / "a.toml").stream() == parse_config(text).stream()


def test_lists_share_brownian_motions_and_expressions_own_theirs():
    state = load_config(CONFIGS / "lorenz.toml").stream().models[0].state
    assert [[entry != 0.0 for entry in part.diffusion] for part in state.values()] == [[1, 0, 0], [1, 1, 0], [0, 0, 1]]


@examples(250)
@given(
    st.sampled_from([at for at, line in enumerate(GOOD.splitlines()) if " = " in line and line[0] != "#"]),
    st.sampled_from(
        [
            '""',
            "[]",
            "{}",
            "true",
            "inf",
            "-1",
            "1" + "0" * 400,
            "[[1]]",
            "{a=1}",
            "2020-01-01",
            '"\\u0000"',
            '["x", 1]',
        ]
    ),
)
def test_any_value_anywhere_loads_or_is_refused(index, value):
    lines = GOOD.splitlines()
    lines[index] = lines[index].split(" = ")[0] + " = " + value
    try:
        assert parse_config("\n".join(lines)).stream().unit > 0
    except ConfigError as error:
        assert "\n" not in str(error)
