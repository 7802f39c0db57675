"""The terms of a Gaussian sum, and how they are split and merged.

A term is a matrix: the rows of its covariance, then its mean, then each component's *strain*. That is how far, in
sds, the component's spread has bent the term from a Gaussian since it was last split. The components are the state,
then 1 or 0 for each regime, then any that are only carried along.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Integers
from ..gaussian.hypotheses import blend
from ..gaussian.matrices import copy_scaled
from ..model.records import Code
from ..runtime.lanes import allocating, kernel
from ..runtime.pointers import variable

_ROOM = 8  # For each term that is kept: splitting may fill half, and events or a heavy tail then double that.
_MOST_PARTS = 7  # To either side of a term that is split.
_NEGLIGIBLE = 1e-16  # A share of a regime's weight.
_ALIKE = 3e-3  # A merge that costs less is made even if there is room.
# Merging goes by this power of the weights. By the weights themselves, a rare fault would be merged away at birth.
_TEMPER, _TEMPER_OF_RARE = 0.9, 0.25


class Terms(NamedTuple):
    laws: Floats  # The last is scratch.
    weights: Floats
    held: Integers  # How many there are.
    most: int  # That each regime keeps.
    members: Integers  # Scratch: those of one regime.
    costs: Floats  # Scratch: of merging each two of those; then a row of tempered weights, and one of log volumes.
    floors: Floats  # Scratch: by component, a variance too small to tell terms apart by.


@allocating
def make_terms(code: Code, weights: Floats, laws: Floats, most: int) -> Terms:
    room, size = _ROOM * max(most * max(code.regimes, 1), len(weights)), laws.shape[2]
    terms = Terms(
        np.empty((room + 1, size + 2, size)), np.empty(room), np.empty(1, dtype=np.int64), most,
        np.empty(room, dtype=np.int64), np.empty((room + 2, room)), np.empty(size),
    )  # fmt: skip
    terms.held[0] = len(weights)
    copy_terms(len(weights), weights, laws, terms.weights, terms.laws)
    return terms


@kernel
def copy_terms(count: int, weights: Floats, laws: Floats, new_weights: Floats, new_laws: Floats) -> None:
    for index in range(count):
        new_weights[index] = weights[index]
        copy_scaled(laws[index], 1.0, new_laws[index])


@kernel
def add_copy(terms: Terms, source: int, weight: float) -> int:
    """Return the place of the new term."""
    index = int(terms.held[0])
    copy_scaled(terms.laws[source], 1.0, terms.laws[index])
    terms.weights[index], terms.held[0] = weight, index + 1
    return index


@kernel
def regime_of(code: Code, law: Floats) -> int:
    regime = 0
    for kind in range(code.regimes):
        regime += kind * (law[law.shape[1], code.states - code.regimes + kind] > 0.5)
    return regime


@kernel
def normalise(terms: Terms) -> float:
    """Return what the weights came to."""
    total = 0.0
    for index in range(terms.held[0]):
        total += terms.weights[index]
    for index in range(terms.held[0] if total > 0.0 else 0):
        terms.weights[index] /= total
    return total


@kernel
def split(terms: Terms, index: int, root: Floats, direction: Floats, narrowing: float, share: float) -> None:
    """Put an even row of narrower terms, with the same mean and covariance in all, in the place of one.

    They lie along `root` times `direction`, where each is to have about `narrowing` times less variance. They take
    about a `share` of the room that is left.
    """
    law, size, axis = terms.laws[index], terms.laws.shape[2], terms.floors
    spare = len(terms.weights) // 2 - terms.held[0]
    parts = min(int(min(narrowing, 100.0) ** 0.75), _MOST_PARTS, max(int(0.5 * share * spare), 1), spare // 2)
    length = 0.0
    for j in range(len(direction)):
        length += direction[j] * direction[j]
    if parts < 1 or not length > 0.0:
        return
    between = 1.0 / (1.0 + parts ** (-4.0 / 3.0))  # The share of the variance that goes between the new terms.
    spacing, mass, squares = 1.66 * parts ** (-2.0 / 3.0), 0.0, 0.0  # Close enough for their sum to have no ripple.
    for part in range(-parts, parts + 1):
        density = math.exp(-0.5 * (part * spacing) ** 2)
        mass, squares = mass + density, squares + density * part * part
    for i in range(size):
        axis[i] = 0.0
        for j in range(min(i + 1, len(direction))):
            axis[i] += root[i, j] * direction[j] * math.sqrt(between / length)
    for i in range(size):
        law[size + 1, i] = 0.0
        for j in range(size):
            law[i, j] -= axis[i] * axis[j]
    terms.weights[index] /= mass
    for part in range(-parts, parts + 1):
        if part:
            new = terms.laws[add_copy(terms, index, terms.weights[index] * math.exp(-0.5 * (part * spacing) ** 2))]
            for i in range(size):
                new[size, i] += part * math.sqrt(mass / squares) * axis[i]


@kernel
def _log_volume(moving: int, law: Floats, other: Floats, share: float, floors: Floats, work: Floats) -> float:
    """Half the log of the determinant of the state's covariance, in a mixture of two terms."""
    size, total, product = law.shape[1], 0.0, 1.0
    for i in range(moving):
        apart = share * (1.0 - share) * (other[size, i] - law[size, i])
        for j in range(i + 1):
            value = law[i, j] + share * (other[i, j] - law[i, j]) + apart * (other[size, j] - law[size, j])
            for k in range(j):
                value -= work[i, k] * work[j, k]
            work[i, j] = value / work[j, j] if j < i else math.sqrt(max(value, 0.0) + floors[i])
        product *= work[i, i]
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@kernel
def _price(moving: int, terms: Terms, member: int, count: int, tempered: float) -> None:
    """Runnalls's bound on the information that is lost by merging one member with each of the first `count`."""
    laws, members, costs, work = terms.laws, terms.members, terms.costs, terms.laws[len(terms.laws) - 1]
    weights, volumes, law = costs[len(costs) - 2], costs[len(costs) - 1], laws[members[member]]
    weights[member], volumes[member] = tempered, _log_volume(moving, law, law, 0.0, terms.floors, work)
    for other in range(count):
        cost = math.inf
        if other != member and members[other] >= 0:
            both = tempered + weights[other]
            merged = _log_volume(moving, law, laws[members[other]], weights[other] / both, terms.floors, work)
            cost = both * merged - tempered * volumes[member] - weights[other] * volumes[other]
        costs[member, other] = costs[other, member] = cost


@kernel
def _reduce_regime(code: Code, terms: Terms, regime: int) -> None:
    """Merge the two that are most alike, for as long as there are too many or that loses next to nothing."""
    laws, weights, members, size = terms.laws, terms.weights, terms.members, terms.laws.shape[2]
    moving, count, total = code.states - code.regimes, variable(0), 0.0
    for index in range(terms.held[0]):
        if weights[index] > 0.0 and regime_of(code, laws[index]) == regime:
            members[count], count, total = index, count + 1, total + weights[index]
    if count < 2:
        return
    for i in range(moving):
        terms.floors[i] = 1e-200
        for member in range(count):
            law = laws[members[member]]
            terms.floors[i] += weights[members[member]] / total * (1e-9 * law[i, i] + (1e-12 * law[size, i]) ** 2)
    temper, left = _TEMPER_OF_RARE if code.cautious else _TEMPER, count
    for member in range(count):
        if weights[members[member]] < _NEGLIGIBLE * total:
            weights[members[member]], members[member], left = 0.0, -1, left - 1
        else:
            _price(moving, terms, member, member, (weights[members[member]] / total) ** temper)
    while left > 1:
        kept, gone, least = variable(-1), -1, math.inf
        for member in range(count):
            for other in range(member if members[member] >= 0 else 0):
                if members[other] >= 0 and (kept < 0 or terms.costs[member, other] < least):
                    kept, gone, least = other, member, terms.costs[member, other]
        if left <= terms.most and least > _ALIKE:
            return
        target, source = members[kept], members[gone]
        weights[target] += weights[source]
        blend(laws[target], laws[source], weights[source] / weights[target])
        weights[source], members[gone], left = 0.0, -1, left - 1
        _price(moving, terms, kept, count, (weights[target] / total) ** temper)


@kernel
def reduce(code: Code, terms: Terms) -> None:
    """Leave each regime with no more terms than it needs or may keep, and drop those of no weight."""
    for regime in range(max(code.regimes, 1) if terms.held[0] > 1 else 0):
        _reduce_regime(code, terms, regime)
    count, terms.held[0] = terms.held[0], 0
    for index in range(count):
        if terms.weights[index] > 0.0:
            add_copy(terms, index, terms.weights[index])


@kernel
def collapse(count: int, weights: Floats, laws: Floats, out: Floats) -> float:
    """Write the moments of the terms that have any weight, and return their weight."""
    total = 0.0
    for index in range(count):
        if weights[index] > 0.0:
            if total == 0.0:
                copy_scaled(laws[index], 1.0, out)
            total += weights[index]
            blend(out, laws[index], weights[index] / total)
    return total
