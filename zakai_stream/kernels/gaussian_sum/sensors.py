"""The readings of one instant, and their sensors fitted across a term."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ..gaussian.sites import typical_precision
from ..model.records import PERIOD, Code, channel_keys
from ..runtime.elementary import BOUND
from ..runtime.lanes import Pointer, allocating, kernel
from ..runtime.pointers import call_evaluate, data
from ..runtime.special import Special
from .probes import (
    Probes,
    fit_quadratic,
    make_fits,
    place,
)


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
def fit_sensors(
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
def variance_of(fit: Floats, moving: int) -> float:
    variance = fit[moving + 1]
    for j in range(moving):
        variance += fit[j] * fit[j]
    return float(variance)


@kernel
def precision_of(code: Code, constants: Pointer, now: Instant, channel: int, moving: int, fits: Floats) -> float:
    keys, weight = channel_keys(code, constants, channel), now.w[channel]
    location, scale = fits[channel, moving], fits[code.channels + channel, moving]
    return typical_precision(keys, now.a[channel] / weight, weight, location, scale)
