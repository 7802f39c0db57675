"""Laws, inputs, jumps, regimes and ranges that have no meaning are refused by name."""

import pytest

from tests.menagerie import OU, Written
from zakai_stream import ConfigError
from zakai_stream.stored.identity import identity_of

NORMAL, STATE = 'observe.y = { mean = "x", noise = 1 }\n', f"state.x = {{ {OU} }}\n"
REGIMES = "parameters = { k = 2 }\nregimes.a = { to = { b = 1 } }\n"


def sensor(keys):
    return f'{STATE}observe.y = {{ mean = "x", {keys} }}\n'


def component(keys):
    return f"{NORMAL}state.x = {{ {OU}, {keys} }}\n"


@pytest.mark.parametrize(
    ("model", "kind", "estimator", "said"),
    [
        (sensor('law = "poison"'), "samples", "", 'law: must be one of .*"poisson"'),
        (sensor('law = "poisson", noise = 1'), "samples", "", "noise: has no meaning under the law 'poisson'"),
        (sensor('law = "gamma", shape = 1, wrap = 360'), "samples", "", "wrap: has no meaning"),
        (sensor('law = "student", noise = 1'), "samples", "", "dof: is missing"),
        (sensor('law = "student", noise = 1, dof = "x"'), "samples", "", "dof: unknown name 'x'"),
        (sensor('law = "binomial", trials = 2.5'), "samples", "", "trials: must be a whole number"),
        (sensor("noise = 0"), "samples", "", "noise: is 0"),
        (sensor('law = "gamma", shape = 1'), "increments", "", "'gamma', which has no increments"),
        (sensor("noise = 1, wrap = 360"), "increments", "", "an angle has no increments"),
        (component("range = [1, 0]"), "samples", "", "range: must be .* low under high"),
        (component("range = [nan, 1]"), "samples", "", "range: must be finite"),
        (component("range = [0, 1], wrap = 1"), "samples", "", "an angle can have no `range`"),
        (component("jumps = { rate = -1, sd = 1 }"), "samples", "", "jumps.rate: is -1"),
        (component("jumps = { rate = 1 }"), "samples", "", "jumps.sd: is missing"),
        (component("jumps = { rate = 1, sd = 1 }"), "samples", 'scheme = "paper"', "scheme: .* has `jumps`"),
        (component("reset = true"), "samples", 'scheme = "paper"', "scheme: .* has `reset`"),
        (NORMAL + STATE + f"state.d = {{ {OU}, reset = true }}", "samples", "", "d.reset: no channel uses"),
        (NORMAL + STATE + "inputs.x = {}", "samples", "", "inputs.x: is also a parameter or a state"),
        (NORMAL + STATE + "inputs.y = {}", "samples", "", "'y' is both observed and an input"),
        (NORMAL + STATE + 'inputs.u = { between = "cubic" }', "samples", "", "between: must be one of"),
        (NORMAL + STATE + REGIMES, "samples", "", "to.b: unknown other regime"),
        (NORMAL + STATE + REGIMES + "regimes.b = {}", "samples", 'scheme = "paper"', "has `regimes`"),
        (NORMAL + STATE + REGIMES + "regimes.b.parameters.q = 1", "samples", "", "q: unknown parameter"),
        (NORMAL + STATE + REGIMES + "regimes.b.initial = 0", "samples", "", "every `initial` is 0"),
        (sensor('noise = "k"') + REGIMES + "regimes.b.parameters.k = 0", "samples", "", "a noise.* is not positive"),
        (sensor('law = "gamma", shape = "k"') + REGIMES + "regimes.b.parameters.k = 1", "samples", "", "sets `shape`"),
    ],
)
def test_refusals(model, kind, estimator, said):
    with pytest.raises(ConfigError, match=said):
        Written(model, None, 1, kind).config(estimator)


def test_each_new_key_is_part_of_a_models_identity():
    texts = [NORMAL + STATE, sensor('noise = 1, law = "lognormal"'), sensor("noise = 1, wrap = 1")]
    texts += map(component, ("range = [0, 1]", "wrap = 1", "reset = true", "jumps = { rate = 1, sd = 1 }"))
    texts += [NORMAL + STATE + more for more in ("inputs.u = {}", "inputs.u.initial = 1", "regimes.a = {}")]
    assert len({repr(identity_of(Written(text, None, 1).config().stream().models[0])) for text in texts}) == len(texts)
