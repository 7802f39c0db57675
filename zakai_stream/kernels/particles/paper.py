"""One unit of the paper's particle filter (Algorithm 1, one leg) or coupled particle filter (Algorithm 4, two)."""

import math

from ..model.records import BLOCK, DIED, RESAMPLINGS, WEIGHT_VARIANCE, Code, Ensemble, Scratch, UnitData
from ..runtime.generator import fill_normals
from ..runtime.lanes import WIDTH, Pointer, kernel, load, store
from ..runtime.pointers import call_move, shifted
from .resampling import EXACT, exponentiate, highest, inherit, maximal_coupling

_RESAMPLE_BELOW = 0.25  # Of the particles, as the smaller of the legs' effective sample sizes.


@kernel
def _resample_if_due(code: Code, ensemble: Ensemble, scratch: Scratch, result: Pointer) -> None:
    stride, count = ensemble.stride, ensemble.particles
    leg_size = (code.states + 1) * stride
    fraction = 1.0
    for leg in range(ensemble.legs):
        log_weights = shifted(ensemble.rows, leg * leg_size + code.states * stride)
        weights = shifted(scratch.weights, leg * stride)
        top = highest(log_weights, stride)
        mass, squares = exponentiate(log_weights, stride, top, weights, EXACT)
        if mass > 0.0:
            fraction = min(fraction, mass * mass / (squares * count))
        for particle in range(count):
            weights[particle] = weights[particle] / mass if mass > 0.0 else 1.0 / count
        scratch.noise[leg] = top + math.log(mass / count) if mass > 0.0 else -math.inf
    if fraction >= _RESAMPLE_BELOW:
        return
    result[WEIGHT_VARIANCE] += 1.0 / fraction - 1.0
    result[RESAMPLINGS] += 1.0
    last = shifted(scratch.weights, (ensemble.legs - 1) * stride)
    maximal_coupling(scratch.weights, last, count, scratch.generator, scratch.spare, scratch.ancestors)
    for leg in range(ensemble.legs):
        rows = shifted(ensemble.rows, leg * leg_size)
        inherit(rows, code.states, stride, count, shifted(scratch.ancestors, leg * count), scratch.spare)
        for particle in range(count):
            rows[code.states * stride + particle] = scratch.noise[leg]


@kernel
def _coupled_euler(code: Code, ensemble: Ensemble, unit: UnitData, first: int, count: int, scratch: Scratch) -> float:
    """Algorithm 2 on a block of particles: the coarse leg takes the sum of each pair of the fine leg's increments."""
    stride, constants = ensemble.stride, unit.constants
    fine = shifted(ensemble.rows, first)
    coarse = shifted(fine, (code.states + 1) * stride)
    size, width = code.noises * count, code.width
    steps = (len(unit.nodes) - 1) << ensemble.depth
    dt = unit.nodes[len(unit.nodes) - 1] / steps
    died = 0.0
    for step in range(steps):
        noise = shifted(scratch.noise, step % 2 * size)
        fill_normals(scratch.generator, noise, size)
        t, sums = unit.start + step * dt, shifted(unit.sums, step * width)
        died += call_move(code.move, (fine, stride, count, noise, count, sums, constants, t, dt))
        if ensemble.legs == 2 and step % 2 == 1:
            for index in range(0, size, WIDTH):
                store(noise, index, (load(scratch.noise, index) + load(noise, index)) * math.sqrt(0.5))
            sums = shifted(unit.coarse_sums, step // 2 * width)
            died += call_move(code.move, (coarse, stride, count, noise, count, sums, constants, t - dt, 2.0 * dt))
    return died


@kernel
def run_paper(code: Code, ensemble: Ensemble, unit: UnitData, scratch: Scratch, result: Pointer) -> None:
    _resample_if_due(code, ensemble, scratch, result)
    for first in range(0, ensemble.stride, BLOCK):
        result[DIED] += _coupled_euler(code, ensemble, unit, first, min(BLOCK, ensemble.stride - first), scratch)
