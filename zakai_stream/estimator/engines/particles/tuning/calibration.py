"""Try the first unit with throwaway ensembles, to refine the base grid and size a default budget."""

import numpy as np

from .....kernels.model.records import LOG_GROWTH, WEIGHT_VARIANCE
from .....kernels.particles.summaries import offset_and_variance
from .....kernels.runtime.cache import native
from .....model.compiled import CompiledModel
from .....model.definition import Model
from ....distributions import Gaussian, Law
from ....observations import Observations
from ..bank.ensembles import NO_GUIDE, Job, blocks
from ..bank.local import run_trial
from ..guidance.guides import look_through
from ..guidance.proposals import choose_guide, starting_law
from .budget import thrift
from .level_difference import LevelDifference
from .tuner import Tuner

_COUPLED, _PLAIN = np.array([[128, 3, 1]] * 8), np.array([[128, 1, 0]] * 8)  # Ensembles: particles, legs and depth.
_MISFIT = 6.0  # Data that contradicts the model this much says nothing of the grid.
_COLLAPSED = 1.0  # Nor do ensembles whose log-likelihoods have this standard deviation.
# Factors on the particles that the trial calls for. Those lost early are never made good if no noise stirs them; and
# one unit says little of a curved h or a rough model, and less than usual of other laws or of events.
_UNSTIRRED_MARGIN, _CURVED_MARGIN, _UNUSUAL_MARGIN = 128, 16, 4


def _margin(model: Model, anchored: bool) -> int:
    if anchored:
        return 1
    if model.unstirred:
        return _UNSTIRRED_MARGIN
    return _CURVED_MARGIN if model.rough or not model.linear_sensor else 1 if model.plain else _UNUSUAL_MARGIN


def _collapses(job: Job, law: Law, random: np.random.Generator) -> bool:
    """Whether plain filters at the base level collapse too. That, not the step, is then why levels differ."""
    results = run_trial(job, _PLAIN, law.draw(int(_PLAIN[:, 0].sum()), random))
    return bool(np.std(results[:, LOG_GROWTH] + np.log(blocks(results)[0][:, 0])) > _COLLAPSED)


def calibrate(
    model: CompiledModel,
    tuner: Tuner,
    data: Observations,
    initial: Gaussian,
    random: np.random.Generator,
    anchored: bool,
) -> None:
    definition, window = model.model, tuner.tuning.window
    grid, budget, repeats = tuner.tuning.grid, tuner.tuning.budget, window or 16
    saving = thrift(definition)
    margin = _margin(definition, anchored) / saving
    while tuner.scheme.self_tuning:
        nodes = grid.rule.nodes(data)
        grid.steps = len(nodes) - 1
        guiding = look_through(model, data, nodes, initial)
        if guiding is not None and guiding.rough.innovations.contradiction() > _MISFIT:
            return
        law = starting_law(initial, guiding)
        centre = np.concatenate([(guiding.rough.end if guiding else initial).mean, np.zeros(model.reports)])
        key = int(random.integers(2**62))
        job = Job(model.shape, data, nodes, NO_GUIDE, centre, key)
        choose_guide(model, job, guiding, law, lambda: random)
        results = run_trial(job, _COUPLED, law.draw(int(_COUPLED[:, 0].sum()), random))
        weight_variance = float(results[:, WEIGHT_VARIANCE].mean())
        budget.expect(weight_variance, window or 8, margin)
        if definition.unstirred and not anchored:
            budget.fewest_particles = budget.particles
        moments = blocks(results)[0].mean(axis=0)
        spread = np.array([native(offset_and_variance)(moments, 0, at)[1] for at in range(model.states)])
        difference = LevelDifference.of(definition, results, _COUPLED, spread, repeats)
        mean_variance = grid.steps * (1 + weight_variance) / tuner.budget
        coarse = difference.coarseness(mean_variance / saving, (1 + weight_variance * repeats) / saving) > 1
        if not (coarse and tuner.scheme.settings.base_level is None and grid.may_refine(tuner.most_budget)):
            return
        if _collapses(job, law, random):
            return
        grid.rule = grid.rule.refined(1)
