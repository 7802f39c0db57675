"""How finely to cut a unit into base steps, and a survey of the model's time scales to decide it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..model.compiled import CompiledModel
from ..model.expressions import names
from .points import Points

STEP_FRACTION = 0.26  # Of the fastest time scale.
MAX_STEPS = 2**16
_FEWEST_STEPS = 4
_FORGETTING = 0.98  # For each review.
_ALWAYS_ALIGN = 16  # With so few readings in a unit, a node at each costs next to nothing.


@dataclass(frozen=True)
class Pace:
    """A rule that gives a unit's base grid from its observation times alone."""

    steps: int  # The least in a unit: what the signal's own dynamics need.
    sharpness: tuple[float, ...] = ()  # By channel: steps a unit, for each root of the data's weight, that h needs.
    boost: int = 0  # Every step is halved this many times more.
    align_up_to: int = _ALWAYS_ALIGN

    @property
    def level(self) -> int:
        """No step is longer than 2^-level units."""
        return self.steps.bit_length() - 1 + self.boost

    def _data_steps(self, points: Points) -> float:
        return math.sqrt(sum(s * s * w for s, w in zip(self.sharpness, points.weight.tolist(), strict=False)))

    def even_steps(self, points: Points) -> int:
        return max(self.steps, math.ceil(min(self._data_steps(points), MAX_STEPS)))

    def is_sharp(self, points: Points) -> bool:
        """Whether, between two readings, the signal moves by more than the sensor can resolve."""
        return self._data_steps(points) * STEP_FRACTION > len(points.times)

    def nodes(self, points: Points) -> Floats:
        """Even steps; or, where those would be about as many as the readings, a node at every reading."""
        even, length = self.even_steps(points), points.length
        limit = max(self.align_up_to, 2 * even if self.sharpness else 0)
        if 0 < len(points.times) <= limit * 2 * points.a.shape[1]:
            marks = np.concatenate([[0.0], points.times, [length]])
            apart = np.diff(marks) > 1e-7 * length
            starts = marks[:-1][apart]
            if len(starts) <= limit + 1:
                starts[0] = 0.0
                spans = np.diff(starts, append=length)
                parts = np.ceil(spans * (self.steps / length) - 1e-3).clip(1).astype(np.int64) << self.boost
                ends = np.concatenate([[0], parts.cumsum()])
                return np.asarray(np.interp(np.arange(ends[-1] + 1), ends, np.append(starts, length)))
        steps = even << self.boost
        return np.arange(steps + 1, dtype=np.float64) * (length / steps)

    def differs(self, other: "Pace") -> bool:
        ratios = [(a + 1e-12) / (b + 1e-12) for a, b in zip(self.sharpness, other.sharpness, strict=True)]
        return self.boost != other.boost or any(not 0.7 < ratio < 1.3 for ratio in [self.steps / other.steps, *ratios])

    def mindful_of(self, earlier: "Pace") -> "Pace":
        """No coarser than nearly `earlier`: a signal that has left a steep place will come back to it."""
        sharpness = tuple(max(a, _FORGETTING * b) for a, b in zip(self.sharpness, earlier.sharpness, strict=True))
        return replace(self, steps=max(self.steps, int(_FORGETTING * earlier.steps)), sharpness=sharpness)

    def boosted(self, change: int) -> "Pace":
        return replace(self, boost=max(0, self.boost + change))


@dataclass(frozen=True)
class Survey:
    """Rates, in reciprocal seconds, where the particles are."""

    drift_rate: float
    signal_rate: float  # The drift's, the diffusion's, and that of any forcing in `t`.
    filter_rate: float  # How fast the filter follows the data, and so how fast it forgets.
    pace: Pace


def _forcing_rate(model: CompiledModel, state: Floats, start: float, length: float) -> float:
    shape = model.shape
    if not any("t" in names(part) for part in (*shape.drift, *shape.observe, *sum(shape.diffusion, ()))):
        return 0.0

    def values(t: float) -> Floats:
        return np.concatenate([part.ravel() for part in (*model.coefficients(state, t), model.observe(state, t))])

    nudge = max(length * 2.0**-14, 64 * math.ulp(start))
    times = start + length * (np.arange(24) * (math.sqrt(5) - 1) / 2 % 1)
    here, there = (np.array([values(t + shift) for t in times]) for shift in (0.0, nudge))
    rates = np.sqrt(np.mean((there - here) ** 2, axis=0)) / nudge / here.std(axis=0)
    return float(np.max(rates[np.isfinite(rates) & (np.ptp(here, axis=0) > 1e-12 * abs(here[0]))], initial=0.0))


def _radius(matrices: Floats) -> Floats:
    return np.asarray(abs(np.linalg.eigvals(np.nan_to_num(matrices, posinf=0, neginf=0))).max(axis=-1))


@np.errstate(all="ignore")
def survey(model: CompiledModel, cloud: Floats, points: Points) -> Survey:
    """Linearise the model at a few of the particles."""
    sample = cloud[:, :: max(1, cloud.shape[1] // 32)][:, :32]
    size, count, length = model.states, sample.shape[1], points.length
    nudges = np.maximum(0.05 * cloud.std(axis=1), 1e-7 * abs(sample).max(axis=1) + 1e-9)
    shifts = np.hstack([np.zeros((size, 1)), np.diag(nudges)])
    probes = (sample[:, None, :] + shifts[:, :, None]).reshape(size, -1)
    drift, sigma = model.coefficients(probes, points.start + length / 2)

    def slopes(values: Floats) -> Floats:
        """By (particle, ..., component)."""
        grid = values.reshape(*values.shape[:-1], size + 1, count)
        slope = (grid[..., 1:, :] - grid[..., :1, :]) / nudges[:, None]
        return np.asarray(np.nan_to_num(np.moveaxis(slope, -1, 0), posinf=0, neginf=0))

    jacobian, gradient = slopes(drift), slopes(model.observe(probes, points.start + length / 2))
    drift_rate = float(np.quantile(_radius(jacobian), 0.9))
    noise_rate = float(np.median((_radius(np.moveaxis(slopes(sigma), 2, 1)) ** 2).sum(axis=1)))
    signal_rate = max(drift_rate, 4 * noise_rate, _forcing_rate(model, sample[:, :1], points.start, length))

    # The Kalman-Bucy filter's rates are the eigenvalues of its Hamiltonian, here for one channel at a time.
    at_sample = np.moveaxis(sigma[..., :count], -1, 0)
    diffusion = at_sample @ at_sample.transpose(0, 2, 1)
    weights = np.where(points.weight > 0, points.weight, model.noise**-2.0)
    rates = []
    for channel, weight in enumerate(weights):
        information = gradient[:, channel, :, None] * gradient[:, channel, None, :] * (weight / length)
        hamiltonian = np.block([[jacobian, diffusion], [information, -jacobian.transpose(0, 2, 1)]])
        rates.append(float(np.quantile(_radius(hamiltonian), 0.75)))
    added = np.sqrt(np.maximum(np.square(rates) - drift_rate**2, 0.0))
    steps = max(_FEWEST_STEPS, math.ceil(min(signal_rate * length / STEP_FRACTION, MAX_STEPS)))
    sharpness = np.nan_to_num(added * length / STEP_FRACTION / np.sqrt(weights))
    align = _ALWAYS_ALIGN if model.model.linear_sensor else 4 * _ALWAYS_ALIGN  # A curved h can turn sharp at any time.
    return Survey(drift_rate, signal_rate, max(rates), Pace(steps, tuple(sharpness.tolist()), align_up_to=align))
