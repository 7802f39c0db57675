"""Starting configurations, with values taken from a series. The statistics are robust: a recording has accidents."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.signal import welch

from ..arrays import Floats


@dataclass(frozen=True)
class Series:
    times: Floats
    values: Floats  # In the units of h.

    @property
    def period(self) -> float:
        steps = np.diff(self.times)
        return float(np.median(steps[steps > 0]))

    def change(self, lag: int, order: int = 1) -> float:
        """The variance of differences over `lag` readings."""
        values = self.values
        for _ in range(order):
            values = values[lag:] - values[:-lag]
        return spread(values) ** 2

    @property
    def lags(self) -> list[int]:
        return [2**power for power in range(1, max(2, int(math.log2(len(self.values) / 5)) + 1))]

    def noise_and_rate(self) -> tuple[float, float]:
        """The sd of a reading's noise, and the variance that the signal gains in a second: from the variogram."""
        near = max(self.change(1), 1e-18 * max(float(np.median(self.values)) ** 2, 1e-12))
        lag = next((lag for lag in self.lags if self.change(lag) > 1.5 * near), self.lags[-1])
        gain = max(self.change(lag) - near, 0.1 * near) / (lag - 1)
        return math.sqrt(max(near - gain, 0.1 * near) / 2), gain / self.period


def spread(values: Floats) -> float:
    """A standard deviation that a few wild values cannot move, and that coarse rounding does not make zero."""
    distances = abs(values - np.median(values))
    return float(min(np.quantile(distances, 0.75) / 1.15 or math.inf, np.sqrt(np.mean(distances**2))))


@dataclass(frozen=True)
class Draft:
    about: str
    parameters: dict[str, tuple[float, str]]  # With what each means.
    state: dict[str, tuple[str, str, str]]  # The drift, then the diffusion and the initial law in TOML.
    positive: tuple[str, ...] = ()


def _law(mean: float, sd: float) -> str:
    return f"{{ mean = {_number(mean, sd)}, sd = {_number(sd, sd)} }}"


def _first(series: Series, noise: float) -> str:
    return _law(float(np.median(series.values[:5])), max(spread(series.values), 3 * noise))


def _mean_reverting(series: Series) -> Draft:
    noise, rate = series.noise_and_rate()
    variance = max(spread(series.values) ** 2 - noise**2, 0.1 * noise**2)
    parameters = {
        "theta": (min(rate / (2 * variance), 1 / series.period), "how fast x returns to its level, per second"),
        "level": (float(np.median(series.values)), "where x settles"),
        "s": (math.sqrt(rate), "how far x wanders in one second"),
    }
    state = {"x": ("theta * (level - x)", '"s"', '{ mean = "level", sd = "s / sqrt(2 * theta)" }')}
    return Draft("wanders about a level and is pulled back to it", parameters, state, ("theta",))


def _random_walk(series: Series) -> Draft:
    noise, rate = series.noise_and_rate()
    parameters = {"s": (math.sqrt(rate), "how far x wanders in one second")}
    return Draft("wanders freely", parameters, {"x": ("0", '"s"', _first(series, noise))})


def _trend(series: Series) -> Draft:
    noise, rate = series.noise_and_rate()
    lag = next((lag for lag in series.lags if series.change(lag, 2) > 24 * noise**2), series.lags[-1])
    span = lag * series.period
    parameters = {
        "s": (0.3 * math.sqrt(rate), "how far x wanders off its trend in one second"),
        "q": (
            math.sqrt(1.5 * max(series.change(lag, 2), noise**2) / span**3),
            "how far the slope wanders in one second",
        ),
    }
    slopes = (series.values[lag:] - series.values[:-lag]) / span
    state = {
        "x": ("slope", '"s"', _first(series, noise)),
        "slope": ("0", '"q"', _law(float(slopes[0]), max(spread(slopes), noise / span))),
    }
    return Draft("follows a slope that itself wanders", parameters, state)


def _oscillator(series: Series) -> Draft:
    level, size = float(np.median(series.values)), max(spread(series.values), series.noise_and_rate()[0])
    even = np.interp(series.times[0] + series.period * np.arange(len(series.times)), series.times, series.values)
    frequencies, power = welch(even, 1 / series.period, nperseg=max(len(even) // 4, 8))
    omega = 2 * math.pi * float(frequencies[1 + power[1:].argmax()])
    parameters = {
        "omega": (omega, "the angular frequency, in radians a second"),
        "damping": (0.1, "the damping ratio: 0 rings for ever, 1 does not ring"),
        "level": (level, "where x swings about"),
        "s": (size * math.sqrt(0.4 * omega**3), "how hard random forces push the velocity"),
    }
    state = {
        "x": ("v", "0", _law(level, 2 * size)),
        "v": ("-omega**2 * (x - level) - 2 * damping * omega * v", '"s"', _law(0.0, 2 * size * omega)),
    }
    return Draft("swings about a level, driven by random forces", parameters, state, ("omega", "damping"))


TEMPLATES: dict[str, Callable[[Series], Draft]] = {
    "mean-reverting": _mean_reverting, "random-walk": _random_walk, "trend": _trend, "oscillator": _oscillator,
}  # fmt: skip


def suggest_unit(series: Series) -> float:
    """A round length that holds 5 to 1,000 readings, and cuts the recording into a few hundred."""
    wanted = series.period * min(max(len(series.values) / 300, 5), 1000)
    power = 10.0 ** math.floor(math.log10(wanted))
    lengths = (
        [float(f"{step * power:.1g}") for step in (1, 2, 5, 10)]
        if wanted < 25
        else [30, 60, 300, 600, 1800, 3600, 21600, 86400]
    )
    return float(
        min(lengths, key=lambda length: abs(math.log(length / wanted)))
        if wanted < 2e5
        else round(wanted / 86400) * 86400
    )


def toml_value(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _number(value: float, scale: float) -> str:
    """To about three digits of `scale`."""
    return repr(round(value, 2 - math.floor(math.log10(scale or 1.0))))


def write_model(template: str, series: Series, noise_factor: float) -> str:
    """The `models` table. `noise_factor` turns a reading's sd into the model's `noise`."""
    draft, name = TEMPLATES[template](series), template.replace("-", "_")
    noise = series.noise_and_rate()[0]
    parameters = {**draft.parameters, "noise": (noise * noise_factor, "the sensor's own noise")}
    lines = [f"# The hidden signal x {draft.about}. Time is in seconds.", f"[models.{name}.parameters]"]
    for key, (value, meaning) in parameters.items():
        lines.append(f"{key} = {_number(value, noise if key == 'level' else value)}  # {meaning}")
    if draft.positive:
        lines += [
            "",
            "# Limits for `fit`.",
            f"[models.{name}.bounds]",
            *(f"{key} = [0, inf]" for key in draft.positive),
        ]
    for key, (drift, diffusion, initial) in draft.state.items():
        lines += [
            "",
            f"[models.{name}.state.{key}]",
            f'drift = "{drift}"',
            f"diffusion = {diffusion}",
            f"initial = {initial}",
        ]
    lines += ["", "# What the sensor reads.", f"[models.{name}.observe.y]", 'mean = "x"', 'noise = "noise"']
    return "\n".join(lines) + "\n"
