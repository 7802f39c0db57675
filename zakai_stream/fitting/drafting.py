"""Write the `models` tables of a starting configuration, with comments that say what was chosen and why."""

import json
import keyword
import math
import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Floats
from ..model.expressions import RESERVED
from .inspection import Sensor
from .series import Series, spread
from .templates import TEMPLATES, Draft, Parameter, driven, for_devices, number

# The names that a draft uses for itself, and the functions of expressions.
_TAKEN = {"x", "v", "s", "q", "slope", "theta", "level", "noise", "omega", "damping", "rate", "signal", "dispersion"}
_TAKEN |= {"y", "PULL", "sin", "cos", "exp", "sqrt", *RESERVED, *keyword.kwlist}
_NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*")


def toml_value(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def toml_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml_value(name)


def identifier(column: str, taken: Collection[str]) -> str:
    """A name for expressions, as near to a column's as may be."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", column).strip("_")[:40]
    name = name if name[:1].isalpha() else f"c{name}"
    while (
        name in _TAKEN or name in taken or (name.partition("_")[0] in _TAKEN - {"x", "y", "v", "t"} and name[-1] != "_")
    ):
        name += "_"
    return name


@dataclass
class _Model:
    """The lines of its tables."""

    about: list[str] = field(default_factory=list)
    parameters: list[str] = field(default_factory=list)
    bounds: list[str] = field(default_factory=list)
    tables: list[str] = field(default_factory=list)
    reports: list[str] = field(default_factory=list)


def _seasonal(sensor: Sensor) -> tuple[dict[str, Parameter], list[str]]:
    parameters, terms = {}, []
    for item in sensor.seasons:
        for wave, value in (("cos", item.cosine), ("sin", item.sine)):
            name, size = f"{item.season}_{wave}{item.order}", math.hypot(item.cosine, item.sine)
            meaning = f"the size of a wave of {item.period / 3600:g} hours"
            parameters[name] = Parameter(value or size / 100, meaning)
            terms.append(f"{name} * {wave}(2 * pi * t / {item.period})")
    return parameters, terms


def _sensing(sensor: Sensor, span: float) -> tuple[dict[str, Parameter], dict[str, str | float], list[str]]:
    """The parameters of the sensor's law, its keys, and the reasons for them. `span` is that of an increment, or 1."""
    reasons = [sensor.reason] * bool(sensor.reason)
    keys: dict[str, str | float] = {} if sensor.law == "normal" else {"law": sensor.law}
    if sensor.law == "poisson":
        return {}, keys, reasons
    if sensor.law == "negative-binomial":
        dispersion = Parameter(sensor.shape, "the variance of a count is mean + mean**2 / dispersion")
        return {"dispersion": dispersion}, keys | {"dispersion": "dispersion"}, reasons
    noise, least = (value * math.sqrt(span) for value in (sensor.signal.noise_and_rate()[0], sensor.signal.least_noise))
    keys["noise"] = "noise"
    if sensor.law == "student":
        keys["dof"] = sensor.shape
        reasons.append("Under Student's law a spike moves neither the estimate nor the fitted noise.")
    if sensor.turn:
        keys["wrap"] = sensor.turn
        reasons.append(f"They are angles, which start again at {sensor.turn:g}.")
    if sensor.constant:
        reasons.append("They never change, so the noise is a guess from their last digit.")
    elif least > noise / 10:
        reasons.append(f"They come in steps of {sensor.step:g}, so `fit` keeps the noise above what rounding gives.")
    return {"noise": Parameter(noise, "the sensor's own noise", float(number(least)) or None)}, keys, reasons


def _pull(draft: Draft, turn: float) -> str:
    """An angle is pulled the short way round."""
    radian = f"{turn / math.tau:.15g}"
    return f"{radian} * sin(({draft.level} - x) / {radian})" if turn else f"({draft.level} - x)"


def _add_channel(model: _Model, table: str, channel: str, own: str, sensor: Sensor, draft: Draft, span: float) -> None:
    """`own` is the name of its state, and ends those of its parameters. A lone channel has none."""
    seasonal, terms = _seasonal(sensor)
    law, keys, reasons = _sensing(sensor, span)
    parameters, counts = draft.parameters | seasonal | law, sensor.law in ("poisson", "negative-binomial")
    names = {name: f"{name}_{own}" for name in (*parameters, *draft.state, "signal")} | {"x": own} if own else {}

    def named(text: str) -> str:
        return _NAME.sub(lambda found: names.get(found[0], found[0]), text)

    signal = named("x") + (", the log of the expected count," if counts else "")
    model.about.append(f"# The hidden signal {signal} {draft.about}.")
    for name, item in parameters.items():
        meaning = re.sub(r"\bx\b", named("x"), item.meaning)
        model.parameters.append(f"{named(name)} = {number(item.value, item.scale)}  # {meaning}")
        model.bounds += [f"{named(name)} = [{item.least:g}, inf]"] if item.least is not None else []
    for name, (drift, diffusion, initial) in draft.state.items():
        drift = drift.replace("PULL", _pull(draft, sensor.turn))
        model.tables += ["", f"[{table}.state.{named(name)}]", f'drift = "{named(drift)}"']
        model.tables += [f"diffusion = {named(diffusion)}", f"initial = {named(initial)}"]
        model.tables += [f"wrap = {sensor.turn!r}"] * (name == "x" and sensor.turn != 0)
    mean = named(" + ".join(["x", *terms]))
    mean = f"exp({mean})" if counts else mean
    if seasons := dict.fromkeys(item.season for item in sensor.seasons):
        reasons.append(f"They rise and fall with the {' and the '.join(seasons)}, so waves are added to {named('x')}.")
    model.tables += ["", "# What the sensor reads.", *(f"# {reason}" for reason in reasons)]
    model.tables += [f"[{table}.observe.{toml_key(channel)}]", f'mean = "{mean}"']
    model.tables += [f"{key} = {named(toml_value(value))}" for key, value in keys.items()]
    model.reports += [f'{named("signal")} = "{mean}"'] * (mean != named("x") and not sensor.turn)


def _per_second(sensor: Sensor, span: float) -> Sensor:
    """From increments to their rate."""
    signal = sensor.signal
    if sensor.law == "poisson":
        return replace(sensor, signal=replace(signal, values=signal.values - math.log(span)))
    seasons = [item._replace(cosine=item.cosine / span, sine=item.sine / span) for item in sensor.seasons]
    return replace(
        sensor, signal=Series(signal.times, signal.values / span, signal.least_noise / span), seasons=seasons
    )


def _levels(sensor: Sensor, span: float) -> Floats:
    """The devices', on the scale of the state."""
    counts = sensor.law in ("poisson", "negative-binomial")
    return np.log((sensor.levels + 0.5) / span) if counts else sensor.levels / span


def write_models(
    template: str, sensors: dict[str, Sensor], inputs: dict[str, Series], span: float
) -> tuple[list[str], str]:
    """The models' names and their tables. `inputs` are by identifier.

    The channels that a Kalman filter can take share a model. Each other has its own, to keep its particles in few
    dimensions.
    """
    base, taken = template.replace("-", "_"), list(inputs)
    models: dict[str, _Model] = {}
    for channel, sensor in sorted(sensors.items(), key=lambda pair: pair[1].law != "normal" or pair[1].turn != 0):
        own, sensor = identifier(channel, taken) if len(sensors) > 1 else "", _per_second(sensor, span)
        name = base if not own or (sensor.law == "normal" and not sensor.turn) else f"{base}_{own}"
        draft = TEMPLATES[template](sensor.signal)
        draft = for_devices(draft, sensor.signal, _levels(sensor, span)) if len(sensor.levels) > 1 else draft
        draft = driven(draft, sensor.signal, inputs) if inputs else draft
        _add_channel(models.setdefault(name, _Model()), f"models.{name}", channel, own, sensor, draft, span)
        taken.append(own)
    held = [f"{key} = {{ initial = {number(item.values[0], spread(item.values))} }}" for key, item in inputs.items()]
    lines = []
    for name, model in models.items():
        lines += [*model.about, "# Time is in seconds.", f"[models.{name}.parameters]", *model.parameters]
        sections = (
            ("Limits for `fit`.", "bounds", model.bounds),
            ("Known inputs. Each value holds until the next.", "inputs", held),
            ("The expected reading, estimated beside the state.", "report", model.reports),
        )
        for remark, key, entries in sections:
            lines += ["", f"# {remark}", f"[models.{name}.{key}]", *entries] if entries else []
        lines += [*model.tables, ""]
    return list(models), "\n".join(lines)
