"""Systematic resampling that takes the particles in order of their state, and leaves them so.

It then adds next to no noise, and the draws of `lattice` can follow. Any order is right, so a rough one will do: the
particles are dealt into narrow buckets, and never compared.
"""

from ..model.records import Code, Ensemble, Scratch
from ..runtime.lanes import WIDTH, Pointer, kernel, load, magnitude, padded, select, splat, store, total
from ..runtime.pointers import shifted

_REACH = 4.5  # Mean absolute deviations to each side. What is further out shares the last bucket.
_A_BUCKET = 2  # Particles, on average.


@kernel
def centre_and_spread(values: Pointer, weights: Pointer, size: int, mass: float) -> tuple[float, float]:
    """The weighted mean, and mean absolute deviation. A particle of no weight may have no value either."""
    sums, deviations = splat(0.0), splat(0.0)
    for index in range(0, size, WIDTH):
        sums += select(load(weights, index) > 0.0, load(weights, index) * load(values, index), 0.0)
    mean = total(sums) / mass
    for index in range(0, size, WIDTH):
        deviations += select(
            load(weights, index) > 0.0, load(weights, index) * magnitude(load(values, index) - mean), 0.0
        )
    return mean, total(deviations) / mass


@kernel
def _choose_buckets(code: Code, ensemble: Ensemble, weights: Pointer, mass: float, each: int, out: Pointer) -> None:
    """Each regime has so many buckets, one after the other."""
    values, stride = shifted(ensemble.rows, code.ordered_by * ensemble.stride), ensemble.stride
    mean, spread = centre_and_spread(values, weights, stride, mass)
    scale = each / (2.0 * _REACH * spread)
    for index in range(0, stride, WIDTH):
        bucket = (load(values, index) - mean) * scale + 0.5 * each
        bucket = select(bucket > 0.0, select(bucket < each - 1.0, bucket, each - 1.0), 0.0)
        for regime in range(1, code.regimes):
            inside = load(ensemble.rows, (code.states - code.regimes + regime) * stride + index) > 0.5
            bucket = select(inside, bucket + float(regime * each), bucket)
        store(out, index, select(bucket < float(each * max(code.regimes, 1)), bucket, 0.0))


@kernel
def systematic_in_order(code: Code, ensemble: Ensemble, mass: float, offset: float, scratch: Scratch) -> None:
    """As `resampling.systematic`, from the scratch's weights to its ancestors, for an ensemble of one leg.

    There must be no more regimes than particles.
    """
    weights, ancestors, buckets, count = scratch.weights, scratch.ancestors, scratch.spare, ensemble.particles
    before, totals = shifted(weights, ensemble.stride), shifted(weights, 2 * ensemble.stride)
    each = max(count // (_A_BUCKET * max(code.regimes, 1)), 1)
    size, scale = each * max(code.regimes, 1), count / mass
    _choose_buckets(code, ensemble, weights, mass, each, buckets)
    for index in range(0, padded(size), WIDTH):
        store(totals, index, 0.0)
    for particle in range(count):  # The weight that comes before each, within its bucket,
        bucket = int(buckets[particle])
        before[particle], ancestors[particle] = totals[bucket], -1
        totals[bucket] += weights[particle]
    passed = offset / scale
    for bucket in range(size):  # and before each bucket.
        totals[bucket], passed = passed, passed + totals[bucket]
    owner = 0
    for particle in range(count):  # One that has offspring marks the first of them.
        start = totals[int(buckets[particle])] + before[particle]
        first, end = int(start * scale), int((start + weights[particle]) * scale)
        ancestors[min(first, count) if end > first else count] = particle
    while weights[owner] == 0.0:  # In case rounding has left the first draw unmarked.
        owner += 1
    for draw in range(count):
        owner = ancestors[draw] if ancestors[draw] >= 0 else owner
        ancestors[draw] = owner
