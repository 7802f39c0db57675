"""One reading against Gaussian beliefs about its location and the log of its noise. See `model.links` for the scales.

This gives the reading's predictive density and tails, the location's posterior moments, and a Gaussian reading that
can stand in for it in a guide. Densities leave out `Law.log_constant`, as those of `potentials` do.
"""

import math
from typing import NamedTuple

import numpy as np

from ..model.records import BINOMIAL, GAMMA, LAW, NEGATIVE_BINOMIAL, NO_FLOOR, PERIOD, POISSON, SHAPE, STUDENT
from ..runtime.lanes import Pointer, kernel
from ..runtime.pointers import call_with_three, call_with_two, variable
from ..runtime.special import Special, normal_score, normal_tail

_NODES, _WEIGHTS = (tuple(part.tolist()) for part in np.polynomial.hermite_e.hermegauss(7))
_MOST_SCALES = 1000  # In the mixture of normals that makes up Student's law.
_EVEN = 0.6  # A wrapped normal whose sd is this many periods is even.


# Student's law is a mixture of normals. Only those count whose variance, over the typical one, is between two bounds.
Band = tuple[float, float]


class Belief(NamedTuple):
    mean: float
    variance: float


class Site(NamedTuple):
    evidence: float  # The log of the predictive density.
    below: float
    above: float
    posterior: Belief  # Of the location, less its mean before.
    value: float  # The stand-in.
    precision: float
    core: float  # The evidence that the stand-in accounts for.
    floor: float  # And the evidence for a wild reading, where that is another matter.
    scale_value: float  # A stand-in reading of the log of the noise.
    scale_precision: float


@kernel
def _normal(residual: float, variance: float, period: float) -> tuple[float, float, Belief]:
    """The log density, but for its factor of 2 pi; the tail on the residual's side; and the unwrapped residual."""
    sd, distance = math.sqrt(variance), abs(residual)
    if period == 0.0 or sd < 0.05 * period:
        return -math.log(sd) - 0.5 * distance * distance / variance, normal_tail(distance / sd), Belief(residual, 0.0)
    if sd > _EVEN * period:
        return math.log(math.sqrt(math.tau) / period), 0.5 - distance / period, Belief(0.0, variance)
    density = tail = mean = square = 0.0
    for turn in range(-3, 4):
        unwrapped = distance + turn * period
        part = math.exp(-0.5 * unwrapped**2 / variance)
        density, mean, square = density + part, mean + part * unwrapped, square + part * unwrapped**2
        tail += normal_tail(unwrapped / sd) - normal_tail((turn + 0.5) * period / sd)
    mean /= density
    return math.log(density / sd), tail, Belief(mean if residual > 0.0 else -mean, square / density - mean * mean)


@kernel
def _precision_grid(dof: float, square: float) -> tuple[float, float, int, float]:
    """Even nodes in the log of Student's hidden precision: the top, the spacing, how many, and the log of a weight."""
    spread = math.sqrt(2.0 / (dof + 1.0))
    top, bottom = math.log1p(6.0 * spread + 12.0 / dof), math.log((dof + 1.0) / (dof + 1.0 + square))
    span = top - bottom + 5.0 * spread + 16.0 / dof
    spacing = max(0.9 * spread, span / _MOST_SCALES)
    log_weight = math.log(spacing) + 0.5 * dof * math.log(0.5 * dof) - math.lgamma(0.5 * dof)
    return top, spacing, int(span / spacing) + 1, log_weight


class _Mixed(NamedTuple):
    log_density: float
    tail: float
    outside: float  # The prior probability of what the band leaves out.
    posterior: Belief  # Of the location, less its mean before.
    precision: float  # The posterior mean of the reading's.
    lift: float  # How far the mean of the log of the noise moves.


@kernel
def _mix_normals(
    keys: Pointer, residual: float, typical: float, variance: float, scale_variance: float, band: Band
) -> _Mixed:
    """Sum over the noise where that is uncertain, and over Student's hidden precision. `typical` is its square."""
    dof, heavy, square = keys[SHAPE], keys[LAW] == STUDENT, min(residual * residual / typical, 1e250)
    highest, spacing, count, log_weight = _precision_grid(dof, square) if heavy else (0.0, 0.0, 1, 0.0)
    top, mass, tail, outside = -math.inf, 0.0, 0.0, 0.0
    shift = spread = precision = lift = 0.0  # Running means.
    for node in range(len(_NODES) if scale_variance > 0.0 else 1):
        offset = _NODES[node] * math.sqrt(scale_variance)
        log_share = math.log(_WEIGHTS[node] / math.sqrt(math.tau)) if scale_variance > 0.0 else 0.0
        for step in range(count):
            hidden = highest - step * spacing
            noise = typical * math.exp(2.0 * offset - hidden)
            prior = log_share + (log_weight + 0.5 * dof * (hidden - math.exp(hidden)) if heavy else 0.0)
            if not band[0] <= math.exp(-hidden) < band[1]:
                outside += math.exp(prior)
                continue
            density, beyond, gap = _normal(residual, variance + noise, keys[PERIOD])
            tail += math.exp(prior) * beyond
            if prior + density > top:
                mass, top = mass * math.exp(top - prior - density), prior + density
            part, gain = math.exp(prior + density - top), variance / (variance + noise)
            if part > 0.0:
                mass += part
                share, rest = part / mass, 1.0 - part / mass
                shift = rest * shift + share * gain * gap.mean
                spread = rest * spread + share * (gain * noise + gain * gain * (gap.mean**2 + gap.variance))
                precision, lift = rest * precision + share / noise, rest * lift + share * offset
    posterior = Belief(shift, max(spread - shift * shift, 0.0))
    return _Mixed(top + math.log(mass), tail, outside, posterior, precision, lift)


@kernel
def _with_noise(keys: Pointer, value: float, weight: float, alone: bool, at: Belief, scale: Belief, band: Band) -> Site:
    """For the laws that are a normal one, or a mixture of them."""
    period, dof, residual = keys[PERIOD], keys[SHAPE], value - at.mean
    residual -= period * np.rint(residual / period) if period > 0.0 else 0.0
    typical = math.exp(2.0 * scale.mean) / weight
    mixed, predicted = _mix_normals(keys, residual, typical, at.variance, scale.variance, band), at.variance + typical
    core = evidence = mixed.log_density - 0.5 * math.log(weight)
    precision, floor = mixed.precision, NO_FLOOR
    if keys[LAW] == STUDENT:
        core = evidence = evidence - math.lgamma(0.5 * (dof + 1.0)) + math.lgamma(0.5 * dof) + 0.5 * math.log(0.5 * dof)
        if alone:  # The guide heads for the reading however far out it is, and the floor says when to doubt it.
            precision, core = 1.0 / typical, -0.5 * (math.log(predicted) + residual * residual / predicted)
        if alone or at.variance > typical:
            square = min((residual * residual + at.variance) / typical, 1e250)
            floor = -scale.mean - 0.5 * (dof + 1.0) * math.log1p(square / dof)
    seen = 2.0 * (typical / predicted) ** 2 if scale.variance > 0.0 else 0.0
    lift = mixed.lift * (1.0 + 1.0 / (seen * scale.variance)) if seen * scale.variance > 0.0 else 0.0
    rest = 1.0 - mixed.outside - mixed.tail
    below, above = (mixed.tail, rest) if residual < 0.0 else (rest, mixed.tail)
    value, scale_value = at.mean + residual, scale.mean + lift
    return Site(evidence, below, above, mixed.posterior, value, precision, core, floor, scale_value, seen)


@kernel
def _slopes(keys: Pointer, y: float, weight: float, location: float) -> tuple[float, float, float]:
    """The potential of a count or a gamma reading, its slope, and minus its curvature."""
    k, mean = keys[SHAPE], math.exp(location)
    if keys[LAW] == POISSON:
        return weight * (y * location - mean), weight * (y - mean), weight * mean
    if keys[LAW] == GAMMA:
        return -k * (y / mean + location), k * (y / mean - 1.0), k * y / mean
    if keys[LAW] == NEGATIVE_BINOMIAL:
        share = mean / (mean + k)
        return y * location - (y + k) * math.log(mean + k), y - (y + k) * share, (y + k) * share * k / (mean + k)
    share = mean / (1.0 + mean)
    return y * location - k * (math.log1p(mean) - math.log(k)), y - k * share, k * share / (1.0 + mean)


@kernel
def _count_tail(special: Special, keys: Pointer, most: float, mean: float, upper: bool) -> float:
    """The probability of a count of at `most` so many; or, if `upper`, of more. A binomial's `mean` is its odds."""
    k = keys[SHAPE]
    if most < 0.0 or (keys[LAW] == BINOMIAL and most >= k):
        return 1.0 if upper == (most < 0.0) else 0.0
    if keys[LAW] == POISSON:
        return float(call_with_two(special.gammainc if upper else special.gammaincc, (most + 1.0, mean, 0)))
    rest, other = (k - most, 1.0) if keys[LAW] == BINOMIAL else (k, k)
    if upper:
        return float(call_with_three(special.betainc, (most + 1.0, rest, mean / (mean + other), 0)))
    return float(call_with_three(special.betainc, (rest, most + 1.0, other / (mean + other), 0)))


@kernel
def _tail(special: Special, keys: Pointer, y: float, mean: float, chance: float, upper: bool) -> float:
    """A count is taken to lie a `chance` of the way through its own probability, which makes its tails uniform."""
    if keys[LAW] == GAMMA:
        function = special.gammaincc if upper else special.gammainc
        return float(call_with_two(function, (keys[SHAPE], keys[SHAPE] * y / mean, 0)))
    less, up_to = _count_tail(special, keys, y - 1.0, mean, upper), _count_tail(special, keys, y, mean, upper)
    return less + chance * (up_to - less)


@kernel
def _score(special: Special, keys: Pointer, y: float, mean: float, chance: float) -> float:
    below = _tail(special, keys, y, mean, chance, variable(False))
    above = _tail(special, keys, y, mean, chance, variable(True)) if below > 0.999 else 1.0 - below
    return normal_score(special, below, above)


@kernel
def _log_concave(special: Special, keys: Pointer, value: float, weight: float, chance: float, at: Belief) -> Site:
    """Laplace's method. The reading's normal score is taken as linear in the location, about the mode."""
    mode, reach, last = at.mean, 2.0, 0.0
    for _ in range(300):
        potential, slope, bend = _slopes(keys, value, weight, mode)
        step = (at.variance * slope - (mode - at.mean)) / (1.0 + at.variance * bend)
        if not step * step * (1.0 + at.variance * bend) > 1e-12 * at.variance:
            break
        reach *= 0.5 if step * last < 0.0 else 1.0
        mode, last = mode + min(max(step, -reach), reach), step
    y, nudge = value if keys[LAW] == GAMMA else np.rint(value * weight), 0.01 / math.sqrt(1.0 + bend)
    score = _score(special, keys, y, weight * math.exp(mode), chance)
    fall = (score - _score(special, keys, y, weight * math.exp(mode + nudge), chance)) / nudge
    score = (score + fall * (mode - at.mean)) / math.sqrt(1.0 + fall * fall * at.variance)
    variance, bend = at.variance / (1.0 + at.variance * bend), max(bend, 1e-12)
    skew = (bend - _slopes(keys, value, weight, mode + nudge)[2]) / nudge * 0.5 * variance * variance
    shift = mode - at.mean + min(max(skew, -math.sqrt(variance)), math.sqrt(variance))
    evidence = potential - 0.5 * math.log1p(at.variance * bend)
    evidence -= 0.5 * (mode - at.mean) ** 2 / at.variance if at.variance > 0.0 else 0.0
    below, above, posterior = normal_tail(-score), normal_tail(score), Belief(shift, variance)
    return Site(evidence, below, above, posterior, mode + slope / bend, bend, evidence, NO_FLOOR, 0.0, 0.0)


@kernel
def typical_precision(keys: Pointer, value: float, weight: float, location: float, scale: float) -> float:
    """About how sharply a reading tells of its location, near there. `scale` is the log of its noise."""
    if keys[LAW] < GAMMA:
        return weight * math.exp(-2.0 * scale)
    _, slope, bend = _slopes(keys, value, weight, location)
    return max(bend, abs(slope))


@kernel
def site_of(
    special: Special, keys: Pointer, value: float, weight: float, chance: float, alone: bool, at: Belief, scale: Belief,
    band: Band,
) -> Site:  # fmt: skip
    """`value` and `weight` are as in a point. A reading is `alone` if its step has no other."""
    if keys[LAW] >= GAMMA:
        return _log_concave(special, keys, value, weight, chance, at)
    return _with_noise(keys, value, weight, alone, at, scale, band)
