"""How fast a model moves where its particles are, and the base grid that this calls for."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..model.compiled import CompiledModel
from ..model.expressions import names
from .grid import ALWAYS_ALIGN, MAX_STEPS, STEP_FRACTION, GridRule
from .observations import Observations

PROBE_PARTICLES = 64  # Enough of a law to take its time scales from.
_FEWEST_STEPS = 4


@dataclass(frozen=True)
class TimeScales:
    """Rates, in reciprocal seconds, where the particles are."""

    drift_rate: float
    signal_rate: float  # The drift's, the diffusion's, and that of any forcing in `t`.
    filter_rate: float  # How fast the filter follows the data, and so how fast it forgets.
    rule: GridRule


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
def time_scales(model: CompiledModel, cloud: Floats, data: Observations) -> TimeScales:
    """Linearise the model at a few of the particles."""
    sample = cloud[:, :: max(1, cloud.shape[1] // 32)][:, :32]
    size, count, length = model.states, sample.shape[1], data.length
    nudges = np.maximum(0.05 * cloud.std(axis=1), 1e-7 * abs(sample).max(axis=1) + 1e-9)
    shifts = np.hstack([np.zeros((size, 1)), np.diag(nudges)])
    probes = (sample[:, None, :] + shifts[:, :, None]).reshape(size, -1)
    drift, sigma = model.coefficients(probes, data.start + length / 2)

    def slopes(values: Floats) -> Floats:
        """By (particle, ..., component)."""
        grid = values.reshape(*values.shape[:-1], size + 1, count)
        slope = (grid[..., 1:, :] - grid[..., :1, :]) / nudges[:, None]
        return np.asarray(np.nan_to_num(np.moveaxis(slope, -1, 0), posinf=0, neginf=0))

    jacobian, gradient = slopes(drift), slopes(model.observe(probes, data.start + length / 2))
    drift_rate = float(np.quantile(_radius(jacobian), 0.9))
    noise_rate = float(np.median((_radius(np.moveaxis(slopes(sigma), 2, 1)) ** 2).sum(axis=1)))
    signal_rate = max(drift_rate, 4 * noise_rate, _forcing_rate(model, sample[:, :1], data.start, length))

    # The Kalman-Bucy filter's rates are the eigenvalues of its Hamiltonian, here for one channel at a time.
    at_sample = np.moveaxis(sigma[..., :count], -1, 0)
    diffusion = at_sample @ at_sample.transpose(0, 2, 1)
    weights = np.where(data.weight > 0, data.weight, model.noise**-2.0)
    rates = []
    for channel, weight in enumerate(weights):
        information = gradient[:, channel, :, None] * gradient[:, channel, None, :] * (weight / length)
        hamiltonian = np.block([[jacobian, diffusion], [information, -jacobian.transpose(0, 2, 1)]])
        rates.append(float(np.quantile(_radius(hamiltonian), 0.75)))
    added = np.sqrt(np.maximum(np.square(rates) - drift_rate**2, 0.0))
    steps = max(_FEWEST_STEPS, math.ceil(min(signal_rate * length / STEP_FRACTION, MAX_STEPS)))
    sharpness = np.nan_to_num(added * length / STEP_FRACTION / np.sqrt(weights))
    align = ALWAYS_ALIGN if model.model.linear_sensor else 4 * ALWAYS_ALIGN  # A curved h can turn sharp at any time.
    return TimeScales(
        drift_rate, signal_rate, max(rates), GridRule(steps, tuple(sharpness.tolist()), align_up_to=align)
    )
