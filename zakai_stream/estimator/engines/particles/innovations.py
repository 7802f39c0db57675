"""A unit's innovations: the Gaussian filter's, put right by the particles where they know better."""

from ....arrays import Floats
from ....kernels.particles import innovations
from ....kernels.runtime.cache import native
from ....model.compiled import CompiledModel
from ...approximation import Approximation
from ...distributions import POOL, Law
from ...innovations import Innovations, empty_tally
from ...observations import Observations
from ...randomness import INNOVATIONS, Randomness

_MIXTURE_ERROR = 2.0  # Nats by which the mixture filter's likelihood of a unit can be out, with its scores still right.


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
