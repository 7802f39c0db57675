"""Condition a Gaussian sum on the readings of one instant.

A term is first split where a sensor bends across it. Then the sensors are fitted about its posterior, again and again
until that settles (iterated posterior linearisation). At a heavy-tailed channel it branches, into a term for which the
reading is sound and one for which it is wild.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ..gaussian.central import SPREAD
from ..gaussian.conditioning import belief_in, match, scale_after
from ..gaussian.matrices import copy_scaled
from ..gaussian.sites import Band, site_of, typical_precision
from ..model.records import GAMMA, KNOWN_NOISE, LAW, PERIOD, STUDENT, Code, channel_keys
from ..runtime.elementary import BOUND
from ..runtime.lanes import Pointer, allocating, kernel
from ..runtime.pointers import call_evaluate, data, variable
from ..runtime.special import Special, add_logs, normal_score
from .probes import (
    DRAWINGS,
    DRAWN_IN,
    Probes,
    add_blame,
    add_strain,
    find_axes,
    fit_quadratic,
    make_fits,
    place,
    point_along,
    relieve,
    second_derivative,
    standardise,
    worst_axis,
)
from .terms import Terms, add_copy, normalise, split

# What a term that holds all the weight may have unsplit: a sensor's bend across it, in noises; a skew of the reading's
# likelihood; a variance of the log of the noise; and an sd of an angle's reading, in periods.
_BEND, _SKEW, _SCALE_VARIANCE, _TURNS = 0.04, 0.3, 0.05, 0.1
_SPLITTINGS, _ITERATIONS = 3, 30
_FAR_OUT = 3.0  # In sd. Its parts would have lighter tails than a term, so a reading beyond this does not split it.
_SETTLED = 0.02  # A squared change of the posterior, in its own sd.
_STILL_BENT = 4.0  # The variance that the last fit leaves out, in the noise's, above which the update is in doubt.
_FIRST_ORDER = 0.5  # The most that a correction for bends may move the posterior, in its sd.
_DULL = 0.05  # A reading's precision times the variance before it. Below this, even a heavy tail leaves one Gaussian.
_WILD_ABOVE = 4.0  # The least variance of a wild reading, over the typical one.
_EVIDENCE, _BELOW, _ABOVE = range(3)


class Instant(NamedTuple):
    """The readings that are taken together. The weight of any other channel is 0."""

    time: float
    a: Floats
    w: Floats
    scores: Floats  # Until its score is known, each has the chance that randomises a count.


class Sensors(NamedTuple):
    special: Special
    values: Floats  # At the points: each channel's location, and then the log of each one's noise.
    fits: Floats
    posterior: Floats  # In the term's axes.
    vectors: Floats
    stand_ins: Floats  # By channel: the value and the precision of a normal reading that would tell the same.
    change: Floats  # Of the posterior's covariance and then its mean, in the coordinates of the points.
    found: Floats  # By term and channel: the evidence and the two tails.
    doubtful: Floats  # By term: 1 or 0.


@allocating
def make_sensors(code: Code, special: Special, probes: Probes, room: int) -> Sensors:
    values, posterior = np.zeros((2 * code.channels, probes.points.shape[1])), np.zeros(probes.about.shape)
    vectors, found = np.zeros((2, probes.moving)), np.empty((room, code.channels, 3))
    fits, stand_ins, change = make_fits(probes, len(values)), np.zeros((code.channels, 2)), np.zeros(probes.about.shape)
    return Sensors(special, values, fits, posterior, vectors, stand_ins, change, found, np.empty(room))


@kernel
def _fit(
    code: Code, constants: Pointer, now: Instant, law: Floats, spread: float, probes: Probes, sensors: Sensors
) -> bool:
    """False if any point is outside a law's range."""
    place(law, spread, probes)
    stride, values, inside = probes.points.shape[1], sensors.values, True
    address = code.sense if code.sense else code.observe
    call_evaluate(address, (data(probes.points), stride, stride, constants, now.time, data(values), stride))
    for channel in range(code.channels):
        if now.w[channel] > 0.0:
            period, row = channel_keys(code, constants, channel)[PERIOD], values[channel]
            for point in range(stride if code.curved else 0):
                row[point] -= period * np.rint((row[point] - row[0]) / period) if period > 0.0 else 0.0
                inside &= abs(row[point]) != BOUND
            for signal in (channel, code.channels + channel):
                inside &= fit_quadratic(values[signal], spread, probes.moving, probes.paired, sensors.fits[signal])
    return inside


@kernel
def _variance(fit: Floats, moving: int) -> float:
    variance = fit[moving + 1]
    for j in range(moving):
        variance += fit[j] * fit[j]
    return float(variance)


@kernel
def _precision(code: Code, constants: Pointer, now: Instant, channel: int, moving: int, fits: Floats) -> float:
    keys, weight = channel_keys(code, constants, channel), now.w[channel]
    location, scale = fits[channel, moving], fits[code.channels + channel, moving]
    return typical_precision(keys, now.a[channel] / weight, weight, location, scale)


@kernel
def _need(code: Code, constants: Pointer, now: Instant, law: Floats, probes: Probes, sensors: Sensors) -> float:
    """How many times too wide a term is for these readings, in variance. The first vector takes the direction."""
    moving, fits, direction, bent, most = probes.moving, sensors.fits, sensors.vectors[0], 0.0, 0.0
    find_axes(law, probes)
    _fit(code, constants, now, law, SPREAD, probes, sensors)
    for channel in range(code.channels):
        if now.w[channel] > 0.0:
            keys, precision = (
                channel_keys(code, constants, channel),
                _precision(code, constants, now, channel, moving, fits),
            )
            for signal, weight in ((channel, precision), (code.channels + channel, 2.0)):
                variance, need = _variance(fits[signal], moving), 0.0
                if signal != channel:
                    need = variance / _SCALE_VARIANCE
                elif keys[PERIOD] > 0.0:
                    need = variance / (_TURNS * keys[PERIOD]) ** 2
                elif keys[LAW] >= GAMMA:
                    need = precision * (variance / (1.0 + precision * variance)) ** 1.5 / _SKEW
                for j in range(moving if need > most else 0):
                    direction[j] = fits[signal, j]
                bent, most = bent + weight * fits[signal, moving + 1], need if need > most else most
                add_blame(fits[signal], weight, probes)
    bent, axis = math.sqrt(bent) / _BEND if math.isfinite(bent) else 16.0, worst_axis(probes.blame)
    if bent > most:
        point_along(axis, direction)
    return max(bent, most)


@kernel
def _misfit(code: Code, constants: Pointer, now: Instant, moving: int, fits: Floats) -> tuple[float, float]:
    """Roughly, by the fits: the largest square of a normal reading's score, and the log-likelihood of them all."""
    largest = total = 0.0
    for channel in range(code.channels):
        keys = channel_keys(code, constants, channel)
        if now.w[channel] > 0.0 and keys[LAW] < STUDENT and keys[PERIOD] == 0.0:
            variance = _variance(fits[channel], moving) + 1.0 / _precision(code, constants, now, channel, moving, fits)
            square = (now.a[channel] / now.w[channel] - fits[channel, moving]) ** 2 / variance
            if math.isfinite(square + variance):
                largest, total = max(largest, square), total - 0.5 * (square + math.log(variance))
    return largest, total


@kernel
def refine(code: Code, constants: Pointer, now: Instant, probes: Probes, sensors: Sensors, terms: Terms) -> None:
    """Split the terms that are too wide for these readings and likely to explain them, and their parts in turn."""
    needed, needs, shares = code.curved != 0, terms.costs[0], terms.costs[1]
    for channel in range(code.channels):
        needed |= now.w[channel] > 0.0 and channel_keys(code, constants, channel)[LAW] != KNOWN_NOISE
    for _ in range(_SPLITTINGS if needed and probes.moving else 0):
        count, total = terms.held[0], -math.inf
        for index in range(count):
            need = _need(code, constants, now, terms.laws[index], probes, sensors)
            square, likelihood = _misfit(code, constants, now, probes.moving, sensors.fits)
            needs[index], shares[index] = (
                need if square < _FAR_OUT**2 else 0.0,
                math.log(terms.weights[index]) + likelihood,
            )
            total = add_logs(total, shares[index])
        for index in range(count):
            share = 0.5 * (terms.weights[index] + math.exp(shares[index] - total))  # The likelihood is only rough.
            if needs[index] * math.sqrt(share) > 1.0:
                _need(code, constants, now, terms.laws[index], probes, sensors)
                split(terms, index, probes.root, sensors.vectors[0], needs[index], share)
        if terms.held[0] == count:
            return


@kernel
def _absorb(
    code: Code, constants: Pointer, now: Instant, band: Band, probes: Probes, sensors: Sensors, found: Floats
) -> float:
    """Condition the prior on each reading, by the fits. Return the most variance that a fit leaves out, in noises."""
    moving, about, posterior, projected, bent = probes.moving, probes.about, sensors.posterior, sensors.vectors, 0.0
    standardise(posterior)
    for channel in range(code.channels):
        weight, location, noise = now.w[channel], sensors.fits[channel], sensors.fits[code.channels + channel]
        if not weight > 0.0:
            continue
        for fit in (location, noise):  # From the coordinates of the points to the term's axes.
            for j in range(moving - 1, -1, -1):
                for k in range(j + 1, moving):
                    fit[j] -= about[k, j] * fit[k]
                fit[j] /= about[j, j]
                fit[moving] -= fit[j] * about[moving, j]
        at, scale = belief_in(posterior, location, projected[0]), belief_in(posterior, noise, projected[1])
        keys, value = channel_keys(code, constants, channel), now.a[channel] / weight
        site = site_of(sensors.special, keys, value, weight, now.scores[channel], variable(False), at, scale, band)
        found[channel, _EVIDENCE], found[channel, _BELOW], found[channel, _ABOVE] = (
            site.evidence,
            site.below,
            site.above,
        )
        if site.evidence > -math.inf:
            match(posterior, location, projected[0], at, site.posterior)
        if site.scale_precision > 0.0:
            scale = belief_in(posterior, noise, projected[1])
            match(posterior, noise, projected[1], scale, scale_after(site, scale))
        sensors.stand_ins[channel, 0] = site.value
        sensors.stand_ins[channel, 1] = site.precision / (1.0 + site.precision * location[moving + 1])
        bent = max(bent, site.precision * location[moving + 1])
    return bent


@kernel
def _recentre(posterior: Floats, share: float, about: Floats, shift: Floats) -> float:
    """Have the points stand for the posterior, or go a `share` of the way there. Return the square of the change."""
    moving, change = about.shape[1], 0.0
    for i in range(moving):
        shift[i] = posterior[moving, i] - about[moving, i]
        about[moving, i] += share * shift[i]
        for j in range(i + 1):
            value = 0.0
            for k in range(moving):
                value += posterior[i, k] * posterior[j, k] - (about[i, k] * about[j, k] if k < j else 0.0)
            if j < i:
                about[i, j] = value / about[j, j]
                shift[i] -= about[i, j] * shift[j]
            else:
                before, about[i, i] = about[i, i], math.sqrt(max(value, 1e-14))
                shift[i] /= about[i, i]
                change += shift[i] ** 2 + 0.25 * (before / about[i, i] - 1.0) ** 2
    return change


@kernel
def _allow_for_bends(w: Floats, probes: Probes, sensors: Sensors) -> None:
    """A straight fit misses what a bend tells of the spread, and how it skews the mean. Add both, to first order."""
    moving, about, posterior, change, slopes = (
        probes.moving,
        probes.about,
        sensors.posterior,
        sensors.change,
        sensors.vectors[0],
    )
    copy_scaled(about, 0.0, change)
    for channel in range(len(w)):
        if w[channel] > 0.0:
            fit, precision = sensors.fits[channel], sensors.stand_ins[channel, 1]
            surplus, squares = sensors.stand_ins[channel, 0] - fit[moving], fit[moving + 1]
            for j in range(moving):
                surplus, slopes[j] = surplus - fit[j] * posterior[moving, j], 0.0
                for k in range(j, moving):
                    slopes[j] += about[k, j] * fit[k]
                squares += slopes[j] * slopes[j]
            for i in range(moving):
                for j in range(moving):
                    bend = precision * second_derivative(fit, i, j, probes)
                    change[i, j], change[moving, i] = (
                        change[i, j] + bend * surplus,
                        change[moving, i] - bend * slopes[j],
                    )
            add_blame(fit, 0.5 * precision * precision * squares, probes)
    size = 0.0
    for i in range(moving + 1):
        for j in range(moving):
            size += change[i, j] * change[i, j]
    trust = 1.0 / math.sqrt(1.0 + size / _FIRST_ORDER**2)
    for i in range(moving if size < math.inf else 0):
        for j in range(moving):
            posterior[i, j] = about[i, j]
            for k in range(i + 1):
                posterior[i, j] += 0.5 * trust * about[i, k] * change[k, j]
            posterior[moving, i] += trust * about[i, j] * change[moving, j]


@kernel
def _commit(posterior: Floats, probes: Probes, law: Floats) -> None:
    """From the term's axes back to its components."""
    moving, root, size, row = probes.moving, probes.root, law.shape[1], probes.about[0]
    for i in range(size):
        for j in range(moving):
            row[j] = 0.0
            for k in range(min(i + 1, moving)):
                row[j] += root[i, k] * posterior[k, j]
            law[size, i] += root[i, j] * posterior[moving, j] if j <= i else 0.0
        for j in range(moving):
            root[i, j] = row[j]
        before = law[i, i]
        for j in range(i + 1):
            value = root[i, j] if j >= moving else 0.0
            for k in range(moving):
                value += root[i, k] * root[j, k]
            law[i, j] = law[j, i] = value
        relieve(law, i, before)


@kernel
def _condition(
    code: Code, constants: Pointer, now: Instant, band: Band, probes: Probes, sensors: Sensors, law: Floats, index: int
) -> None:
    find_axes(law, probes)
    bent, change, last, share, spread = 0.0, math.inf, math.inf, 1.0, SPREAD
    for iteration in range(_ITERATIONS):
        spread = SPREAD
        for attempt in range(DRAWINGS):
            if _fit(code, constants, now, law, spread, probes, sensors) or attempt == DRAWINGS - 1:
                break
            spread *= DRAWN_IN
        bent = _absorb(code, constants, now, band, probes, sensors, sensors.found[index])
        last, change = (
            change,
            _recentre(sensors.posterior, share, probes.about, sensors.vectors[0]) if code.curved else 0.0,
        )
        if not change > _SETTLED:
            break
        share *= 0.5 if change > last and iteration > 1 and share > 0.1 else 1.0
    sensors.doubtful[index] = change > 1.0 or bent > _STILL_BENT
    if math.isnan(change):
        for channel in range(code.channels):
            sensors.found[index, channel, _EVIDENCE] = -math.inf
    elif code.curved:
        _allow_for_bends(now.w, probes, sensors)
    _commit(sensors.posterior, probes, law)
    add_strain(probes.blame, law)


@kernel
def _reweigh(channel: int, sensors: Sensors, terms: Terms, scores: Floats) -> float:
    """Weigh the terms by one reading, and write its normal score. Return its log-likelihood."""
    top, below, above, weights = -math.inf, 0.0, 0.0, terms.weights
    for index in range(terms.held[0]):
        found = sensors.found[index, channel]
        if weights[index] > 0.0 and found[_EVIDENCE] > -math.inf:
            top = max(top, found[_EVIDENCE])
            below, above = (
                below + weights[index] * max(found[_BELOW], 0.0),
                above + weights[index] * max(found[_ABOVE], 0.0),
            )
        else:
            weights[index] = 0.0
    for index in range(terms.held[0]):
        if weights[index] > 0.0:
            weights[index] *= math.exp(sensors.found[index, channel, _EVIDENCE] - top)
    scores[channel] = normal_score(sensors.special, below / (below + above), above / (below + above))
    return top + math.log(normalise(terms))


@kernel
def update(
    code: Code, constants: Pointer, now: Instant, heavy: int, probes: Probes, sensors: Sensors, terms: Terms
) -> tuple[float, float]:
    """Return the readings' log-likelihood, and the weight in doubt. `heavy` is the one heavy-tailed channel, or -1."""
    for index in range(terms.held[0]):
        law, limit, branch = terms.laws[index], math.inf, index
        if heavy >= 0:
            find_axes(law, probes)
            _fit(code, constants, now, law, SPREAD, probes, sensors)
            sharpness = _variance(sensors.fits[heavy], probes.moving)
            sharpness *= _precision(code, constants, now, heavy, probes.moving, sensors.fits)
            if _DULL < sharpness < math.inf:
                limit, branch = max(sharpness, _WILD_ABOVE), add_copy(terms, index, terms.weights[index])
                _condition(code, constants, now, (limit, math.inf), probes, sensors, terms.laws[branch], branch)
        _condition(code, constants, now, (0.0, limit), probes, sensors, law, index)
    total = doubt = 0.0
    for channel in range(code.channels):
        total += _reweigh(channel, sensors, terms, now.scores) if now.w[channel] > 0.0 else 0.0
    for index in range(terms.held[0]):
        doubt += terms.weights[index] * sensors.doubtful[index]
    return total, doubt
