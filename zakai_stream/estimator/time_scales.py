"""How fast a model moves where its state is, and the base grid that this calls for."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..model.compiled import CompiledModel
from .distributions import GOLDEN
from .grid import ALWAYS_ALIGN, MAX_STEPS, STEP_FRACTION, GridRule
from .observations import Observations

PROBE_DRAWS = 64  # Enough of a law to take its time scales from.
_PROBES = 32
_EIGENVALUE_WORK = 2**21  # Channels times matrix size cubed. A large model gets fewer probes, to stay within this.
_FEWEST_STEPS = 4


@dataclass(frozen=True)
class TimeScales:
    """Rates, in reciprocal seconds, where the state is."""

    drift_rate: float
    signal_rate: float  # The drift's, the diffusion's, that of any forcing in `t`, and that of events.
    filter_rate: float  # How fast the filter follows the data, and so how fast it forgets.
    rule: GridRule


def _forcing_rate(model: CompiledModel, state: Floats, start: float, length: float) -> float:
    if model.model.autonomous:
        return 0.0

    def values(t: float) -> Floats:
        return np.concatenate([part.ravel() for part in (*model.coefficients(state, t), model.observe(state, t))])

    nudge = max(length * 2.0**-14, 64 * math.ulp(start))
    times = start + length * (np.arange(24) * GOLDEN % 1)
    here, there = (np.array([values(t + shift) for t in times]) for shift in (0.0, nudge))
    rates = np.sqrt(np.mean((there - here) ** 2, axis=0)) / nudge / here.std(axis=0)
    return float(np.max(rates[np.isfinite(rates) & (np.ptp(here, axis=0) > 1e-12 * abs(here[0]))], initial=0.0))


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


def _radius(matrices: Floats) -> Floats:
    """The spectral radius of each of a stack."""
    return np.asarray(abs(np.linalg.eigvals(_finite(matrices))).max(axis=-1))


def _quantile(values: Floats, level: float) -> Floats:
    """Along the first axis. NumPy's own takes longer than all the rest of this module."""
    ordered, (part, whole) = np.sort(values, axis=0), math.modf(level * (len(values) - 1))
    return np.asarray((1 - part) * ordered[int(whole)] + part * ordered[min(int(whole) + 1, len(values) - 1)])


def _filter_rates(jacobian: Floats, sigma: Floats, gradient: Floats, precision: Floats) -> Floats:
    """The Kalman-Bucy filter's rates are the eigenvalues of its Hamiltonian, here for one channel at a time."""
    count, channels, size = gradient.shape
    count = min(count, max(_EIGENVALUE_WORK // (channels * (2 * size) ** 3), 2))
    jacobian, sigma, gradient = jacobian[:count, None], sigma[:count, None], gradient[:count]
    hamiltonian = np.empty((count, channels, 2 * size, 2 * size))
    hamiltonian[..., :size, :size], hamiltonian[..., size:, size:] = jacobian, -jacobian.swapaxes(2, 3)
    hamiltonian[..., :size, size:] = sigma @ sigma.swapaxes(2, 3)
    hamiltonian[..., size:, :size] = gradient[..., None] * gradient[..., None, :] * precision[:, None, None]
    return _quantile(_radius(hamiltonian), 0.75)


def _sensitivities(
    model: CompiledModel, probes: Floats, count: int, time: float, slopes: Callable[[Floats], Floats]
) -> list[Floats]:
    """How much a reading of weight 1 tells of each component: through its mean; and through its noise, if it can."""
    if model.known_noise.all():
        return [slopes(model.observe(probes, time))]
    (locations, log_noises), definition = model.sense(probes, time), model.model
    information = np.ones((model.channels, count))
    for index, channel in enumerate(definition.observe.values()):
        information[index] = channel.law.information(locations[index, :count], definition.value(channel.shape))
    roots = _finite(np.sqrt(information) * np.exp(-log_noises[:, :count])).T[..., None]
    return [slopes(locations) * roots, slopes(log_noises) * math.sqrt(2)]


@np.errstate(all="ignore")
def time_scales(model: CompiledModel, cloud: Floats, data: Observations) -> TimeScales:
    """Linearise the model at a few states of the `cloud`; at one, if it is the same everywhere."""
    model, wanted = model.holding(data.last_inputs), 1 if model.model.linear else _PROBES
    sample = cloud[:, :: max(1, cloud.shape[1] // wanted)][:, :wanted]
    size, count, length = model.states, sample.shape[1], data.length
    nudges = np.maximum(0.05 * cloud.std(axis=1), 1e-7 * abs(sample).max(axis=1) + 1e-9)
    probes = (sample[:, None, :] + (np.eye(size, size + 1, 1) * nudges[:, None])[:, :, None]).reshape(size, -1)
    drift, sigma = model.coefficients(probes, data.start + length / 2)

    def slopes(values: Floats) -> Floats:
        """By (probe, function, component)."""
        grid = values.reshape(-1, size + 1, count)
        return _finite((grid[:, 1:] - grid[:, :1]) / nudges[:, None]).transpose(2, 0, 1)

    jacobian, gradients = slopes(drift), _sensitivities(model, probes, count, data.start + length / 2, slopes)
    drift_rate, noise_rate = float(_quantile(_radius(jacobian), 0.9)), 0.0
    if not model.model.constant_diffusion:
        by_noise = slopes(sigma).reshape(count, size, -1, size).swapaxes(1, 2)
        rates = (_radius(by_noise) ** 2).sum(axis=1)
        # A root's slope grows without limit towards 0, where no step is short enough. Go by the probes far from it.
        rates, level = (rates[rates > 0], 0.1) if model.model.rooted and rates.any() else (rates, 0.5)
        noise_rate = float(_quantile(rates, level))
        if model.model.rooted:  # They may all be at 0.
            noise_rate = min(noise_rate, max(2 * drift_rate, 1 / length))
    signal_rate = max(
        drift_rate, 4 * noise_rate, _forcing_rate(model, sample[:, :1], data.start, length), model.event_rate
    )

    weights = np.where(data.weight > 0, data.weight, np.where(model.known_noise, model.noise**-2.0, 1.0))
    sigma = sigma[..., :count].transpose(2, 0, 1)
    rates = np.max([_filter_rates(jacobian, sigma, gradient, weights / length) for gradient in gradients], axis=0)
    added = np.sqrt(np.maximum(rates**2 - drift_rate**2, 0.0))
    steps = max(_FEWEST_STEPS, math.ceil(min(signal_rate * length / STEP_FRACTION, MAX_STEPS)))
    sharpness = _finite(added * length / STEP_FRACTION / np.sqrt(weights))
    align = ALWAYS_ALIGN if model.model.linear_sensor else 4 * ALWAYS_ALIGN  # A curved h can turn sharp at any time.
    graded = model.model.cautious and (model.model.rough or model.model.has_events)
    rule = GridRule(steps, tuple(sharpness.tolist()), align_up_to=align, graded=graded)
    return TimeScales(drift_rate, signal_rate, float(rates.max()), rule)
