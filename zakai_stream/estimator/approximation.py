"""The Gaussian filters of `kernels.gaussian.central` and `kernels.gaussian.mixture`, as the estimator uses them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ..arrays import Floats
from ..kernels.gaussian import central as gaussian
from ..kernels.gaussian import mixture
from ..kernels.particles import innovations
from ..kernels.proposals.foresight import foresee_jumps
from ..kernels.proposals.guide import build_guide
from ..kernels.runtime.cache import native
from ..kernels.runtime.special import special_addresses
from ..model.compiled import CompiledModel
from .distributions import POOL, Gaussian, Law, gaussian_for, initial_law
from .engines.particles.bank.ensembles import NO_GUIDE
from .engines.particles.guidance.alerts import alerts
from .engines.particles.guidance.straightness import straight_steps
from .innovations import Innovations, empty_tally, step_scores
from .observations import Observations, no_readings
from .outliers import TAMED
from .randomness import INNOVATIONS, Randomness
from .time_scales import PROBE_PARTICLES, TimeScales, time_scales

_NO_TRACE, _NO_SCORES = np.empty((0, 0, 0, 0)), np.empty((0, 0))
_MIXTURE_ERROR = 2.0  # Nats by which the mixture filter's likelihood of a unit can be out, with its scores still right.


@dataclass
class Approximation:
    model: CompiledModel
    start: float
    nodes: Floats
    end: Gaussian
    log_likelihood: float
    information: float  # Twice the nats that the data is expected to tell of the state.
    innovations: Innovations
    trace: Floats  # By regime, each step's linear model, if a guide may be wanted.
    scores: Floats  # Each reading's normal score, by channel. A plain model has each step's, if asked.
    alerts: Floats | None = None  # By step, if the model has events.

    @cached_property
    def _guides(self) -> list[Floats]:
        """By regime. Unless the model is plain, each starts with a step of no length."""
        model, size = self.model, self.model.states + self.model.noises + 1
        if len(self.trace) and not (model.model.linear_sensor or model.model.cautious):
            laws = self.trace[0, 1:, size + model.states : -1][..., [*range(model.states), -1]]
            laws = np.concatenate([laws, np.column_stack([self.end.root(), self.end.mean])[None]])
            bent = ~straight_steps(model, self.start, laws)
            self.trace[0, bent, :size] = 0.0  # The guide passes over those readings.
        return [native(build_guide)(model.code, trace, model.shape.cautious) for trace in self.trace]

    @cached_property
    def guide(self) -> Floats:
        """With no rows if there is none."""
        if not len(self.trace):
            return NO_GUIDE
        guide = (np.hstack(self._guides) if len(self.trace) > 1 else self._guides[0])[1 - len(self.nodes) :]
        if self.alerts is not None:
            guide[:, -1] = self.alerts
        if self.model.sizes.jumps and not self.model.sizes.regimes:
            self._foresee_jumps(guide)
        return guide if math.isfinite(guide.sum()) else NO_GUIDE

    def _foresee_jumps(self, guide: Floats) -> None:
        code, trace = self.model.code, self.trace[0, 1:]
        native(foresee_jumps)(code, self.model.constants, trace, native(build_guide)(code, trace, False), guide)

    def tilted(self, start: Gaussian) -> Gaussian:
        """As the likeliest regime would have it."""
        size, moving = len(start.mean), len(self.model.model.state)
        first = self._guides[int(self.end.mean[moving:].argmax()) if moving < size else 0][0]
        slope, curvature = first[size : 2 * size].copy(), first[2 * size : size * (size + 2)].reshape(size, size).copy()
        slope[moving:] = curvature[moving:] = curvature[:, moving:] = 0.0
        return replace(start, tilt=(slope, curvature)) if math.isfinite(first.sum()) else start


def approximate(
    model: CompiledModel, data: Observations, nodes: Floats, start: Gaussian, *, guided: bool = False,
    scored: bool = False,
) -> Approximation | None:  # fmt: skip
    """Filter one unit. None if that takes the Gaussian filter out of the model's domain."""
    if not model.model.plain:
        return approximate_by_mixture(model, data, nodes, start, np.zeros(model.states), guided=guided)
    end, tally = start.copy(), empty_tally(model.channels)
    trace = np.zeros((1, len(nodes) - 1, *model.trace_shape)) if guided else _NO_TRACE
    running = np.zeros((len(nodes) - 1, len(tally))) if scored else _NO_SCORES
    run, sums = native(gaussian.filter_forward), data.sums(model.code, nodes)
    if not run(model.code, data.constants, data.start, nodes, sums, end.mean, end.covariance, tally, trace, running):
        return None
    innovations, information = Innovations.of(tally, data), tally.item(gaussian.LOG_SPREAD)
    log_likelihood = -0.5 * (innovations.squares + information + data.log_variances)
    scores = step_scores(running) if scored else _NO_SCORES
    return Approximation(model, data.start, nodes, end, log_likelihood, information, innovations, trace, scores)


def approximate_by_mixture(
    model: CompiledModel, data: Observations, nodes: Floats, start: Gaussian, wander: Floats, *, guided: bool = False
) -> Approximation | None:
    """As `approximate`, for a model that is not plain. Each component's variance also grows by `wander` a second."""
    end, constants = gaussian_for(model, start).copy(), data.constants
    code = model.guiding_code if guided else model.code
    trace = np.zeros((max(model.sizes.regimes, 1) * guided, len(nodes), *model.trace_shape))
    table = data.without_data().sums(code, nodes) if not model.sizes.accumulators else data.sums(code, nodes)
    log_likelihood, information, scores, steps = native(mixture.filter_mixture)(
        code, special_addresses(), constants, data.start, nodes, table, data.times, data.a, data.w, data.inputs,
        wander, end.mean, end.covariance, trace,
    )  # fmt: skip
    if not math.isfinite(log_likelihood):
        return None

    def innovations_up_to(limit: float) -> Innovations:
        tally = empty_tally(model.channels)
        tally[gaussian.EXPLAINED] = data.squares  # Every reading has had an update of its own.
        native(mixture.tally_scores)(code, constants, scores, steps, limit, tally)
        return Innovations.of(tally, data)

    innovations = innovations_up_to(math.inf)
    innovations.tamed = innovations_up_to(TAMED) if model.model.heavy_tailed else None
    hints = alerts(scores, steps, len(nodes) - 1) if guided and model.model.has_events else None
    log_likelihood += data.log_constant - 0.5 * data.log_variances
    return Approximation(model, data.start, nodes, end, log_likelihood, information, innovations, trace, scores, hints)


def is_steady(model: CompiledModel) -> bool:
    """Whether its time scales depend on nothing but the weight of the readings."""
    return model.model.linear and model.model.autonomous and not model.model.inputs


def initial_time_scales(model: CompiledModel, data: Observations) -> TimeScales:
    """From the model's initial law."""
    return steady_time_scales(model, data) if is_steady(model) else first_time_scales(model, data, initial_law(model))


def steady_time_scales(model: CompiledModel, data: Observations) -> TimeScales:
    """Units, and the devices of a fleet, share the answer."""
    return _steady_time_scales(model, data.length, tuple(data.weight.tolist()))


@lru_cache(maxsize=256)
def _steady_time_scales(model: CompiledModel, length: float, weights: tuple[float, ...]) -> TimeScales:
    return first_time_scales(
        model, replace(no_readings(model, 0.0, length), weight=np.array(weights)), initial_law(model)
    )


def first_time_scales(model: CompiledModel, data: Observations, law: Law) -> TimeScales:
    """Where the state starts, and then where the first unit takes it: a fixed start alone may be a quiet spot."""
    initial, random = gaussian_for(model, law), np.random.default_rng(0)
    scales = time_scales(model, initial.draw(PROBE_PARTICLES, random)[:-1], data)
    for _ in range(0 if model.model.linear else 2):
        if (rough := approximate(model, data, scales.rule.nodes(data), initial)) is not None:
            scales = time_scales(model, rough.end.draw(PROBE_PARTICLES, random)[:-1], data)
    return scales


def innovations_of(
    model: CompiledModel, data: Observations, reference: Approximation | None, log_predictive: float, law: Law,
    random: Randomness,
) -> Innovations | None:  # fmt: skip
    """The best that can be had. `law` is the posterior before the unit, and `log_predictive` is the particles'."""
    if not data.readings:
        return None
    if reference is None:
        return None if data.log_constant else Innovations.at_least(log_predictive, data)
    if model.model.linear:
        return reference.innovations
    if not model.model.plain:
        return reference.innovations.relieved(log_predictive - reference.log_likelihood - _MIXTURE_ERROR)
    rough = reference.innovations.relieved(log_predictive - reference.log_likelihood)
    particles = law.draw(POOL, random())
    return _particle_innovations(model, data, reference.nodes, particles, random.key(INNOVATIONS), rough) or rough


def _particle_innovations(
    model: CompiledModel, data: Observations, nodes: Floats, particles: Floats, key: int, rough: Innovations
) -> Innovations | None:
    """`rough` with the state's part judged by particles. None where the data is too sharp or too odd for them."""
    tally = empty_tally(model.channels)
    scratch = innovations.innovation_scratch(model.sizes, particles.shape[1])
    run, sums = native(innovations.tally_innovations), data.sums(model.code, nodes)
    if not run(model.code, data.constants, data.start, nodes, sums, key, particles, tally, *scratch):
        return None
    found = Innovations.of(tally, data)
    found.scatter = rough.scatter
    return found
