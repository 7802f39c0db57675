"""Try the first unit with throwaway ensembles, to refine the base grid and size a default budget."""

import numpy as np

from ..kernels.records import WEIGHT_VARIANCE
from ..model.compiled import CompiledModel
from .approximation import NO_GUIDE, approximate
from .bank import Order
from .laws import Gaussian
from .pace import Survey, survey
from .points import Points
from .summary import Part, blocks, summarise
from .trials import Roughness, choose_guide, run_trial
from .tuning import Tuning

_ENSEMBLES, _PARTICLES = 8, 128


def first_survey(model: CompiledModel, points: Points, initial: Gaussian, random: np.random.Generator) -> Survey:
    """Survey where the state starts and where the first unit takes it: a fixed start alone may be a quiet spot."""
    start = initial.draw(64, random)[:-1]
    found = survey(model, start, points)
    for _ in range(2):
        rough = approximate(model, points, found.pace.nodes(points), initial)
        if rough is not None:
            found = survey(model, rough.end.draw(64, random)[:-1], points)
    return found


def calibrate(
    model: CompiledModel, tuning: Tuning, points: Points, initial: Gaussian, random: np.random.Generator
) -> None:
    repeats = tuning.window or 16
    # Particles lost early are never made good if no noise stirs them; and with a curved h, one unit says little.
    margin = 128 if model.model.unstirred else 1 if model.model.linear_sensor else 16
    while True:
        nodes = tuning.pace.nodes(points)
        tuning.steps = len(nodes) - 1
        rough = approximate(model, points, nodes, initial, guided=True)
        if rough is not None and rough.misfit.contradiction() > 6:
            return  # Data that does not fit the model says nothing of the grid.
        law, end = (rough.tilted(initial), rough.end) if rough else (initial, initial)
        centre = np.concatenate([end.mean, np.zeros(model.reports)])
        constants, key = model.constants(points.reference), int(random.integers(2**62))
        order = Order(model.shape, constants, points, nodes, NO_GUIDE, centre, key, {})
        order = choose_guide(model, order, rough, law, random)
        results = run_trial(order, [(_PARTICLES, 3, 1)] * _ENSEMBLES, law.draw(_ENSEMBLES * _PARTICLES, random))
        weight_variance = float(results[:, WEIGHT_VARIANCE].mean())
        tuning.expect(weight_variance, margin)
        if model.model.unstirred:
            tuning.fewest_particles = tuning.wanted_particles
        spread = summarise([Part(blocks(results)[0])], centre).variance[: model.states]
        roughness = Roughness.of(results, _PARTICLES, spread, repeats)
        strain = roughness.strain(tuning.steps * (1 + weight_variance) / tuning.budget, 1 + weight_variance * repeats)
        if not (strain > 1 and tuning.settings.base_level is None and tuning.may_refine()):
            return
        tuning.pace = tuning.pace.boosted(1)
