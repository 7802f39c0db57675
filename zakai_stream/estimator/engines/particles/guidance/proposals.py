"""How particles are proposed: blindly by the model (bootstrap), or steered towards the data with exact weights."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from .....arrays import Floats
from .....kernels.model.records import LOG_GROWTH, OPENING_VARIANCE, WEIGHT_VARIANCE
from .....model.compiled import CompiledModel
from ....approximation import Approximation, approximate
from ....distributions import POOL, Gaussian, Law
from ....grid import GridRule
from ....observations import Observations
from ..bank.ensembles import Job
from ..bank.local import run_trial
from .guides import Guiding, look_through
from .straightness import is_monotone, may_wind

_MISSED = 20.0  # Nats by which the particles find a unit less likely than the Gaussian filter does.
_TRIAL_PARTICLES = 64
_GUIDE_COST = 1.5  # A guided step, in blind ones.
_EVEN_WEIGHTS = 0.25  # A relative variance of the weights that is not worth improving on.
_COLLAPSED = 6.0  # And one that leaves few of a trial's particles any weight.
# The information in a unit's data, below which a guide is not tried; and above which a linear model needs no trial.
_LITTLE_INFORMATION, _AMPLE_INFORMATION = 0.3, 0.8
# The information in each reading, above which a guide with bounded weights needs no trial; and above which only about
# one blind particle in ten is of use.
_SHARP_INFORMATION, _HOPELESS_BLIND = 2.0, 5.0


# A Gaussian filter's passes through a unit, before the particles': on the base grid, to guide them; and on a grid fine
# enough to judge the data by. Either is None if it cannot be had.
Preview = tuple[Guiding | None, Approximation | None]


class Proposal(Protocol):
    def preview(
        self, model: CompiledModel, data: Observations, start: Gaussian, nodes: Floats, natural_nodes: Floats
    ) -> Preview: ...

    def reach(
        self, model: CompiledModel, data: Observations, nodes: Floats, natural: GridRule, lagging: bool
    ) -> Floats:
        """The nodes, up to where the particles stop in this unit."""

    def has_missed(self, reference: Approximation | None, log_predictive: float) -> bool:
        """Whether the particles have missed data that fits the model, so that the Gaussian filter should take over."""


class Bootstrap:
    def preview(
        self, model: CompiledModel, data: Observations, start: Gaussian, nodes: Floats, natural_nodes: Floats
    ) -> Preview:
        return None, approximate(model, data, natural_nodes, start)

    def reach(
        self, model: CompiledModel, data: Observations, nodes: Floats, natural: GridRule, lagging: bool
    ) -> Floats:
        return nodes

    def has_missed(self, reference: Approximation | None, log_predictive: float) -> bool:
        return False


class Guided:
    def preview(
        self, model: CompiledModel, data: Observations, start: Gaussian, nodes: Floats, natural_nodes: Floats
    ) -> Preview:
        guiding = look_through(model, data, nodes, start)
        unfit = len(natural_nodes) > len(nodes) or model.model.walled  # It is too coarse, or blind to the walls.
        if unfit:
            return guiding, approximate(model, data, natural_nodes, start)
        return guiding, None if guiding is None else guiding.rough

    def reach(
        self, model: CompiledModel, data: Observations, nodes: Floats, natural: GridRule, lagging: bool
    ) -> Floats:
        """With a sharp sensor, or a state that events can take far, they stop at the last reading.

        The next unit then guides them all the way to its first reading, which otherwise few would happen to be near.
        """
        if not (natural.is_sharp(data) or model.model.has_events if data.readings else lagging):
            return nodes
        return data.up_to_last_reading(nodes)

    def has_missed(self, reference: Approximation | None, log_predictive: float) -> bool:
        return reference is not None and log_predictive - reference.log_likelihood < -_MISSED


def starting_law(law: Law, guiding: Guiding | None) -> Law:
    """Draws from a Gaussian go where the unit's data will put the state."""
    return guiding.tilted(law) if guiding and isinstance(law, Gaussian) and len(guiding.guide) else law


def choose_guide(
    model: CompiledModel, job: Job, guiding: Guiding | None, law: Law, random: Callable[[], np.random.Generator]
) -> None:
    """Mark a blind job as calm if its data says little; or give it a guide, if that pays for itself."""
    if guiding is None:
        return
    information, definition = guiding.rough.information * (1 + guiding.rough.innovations.shift[0]), model.model
    least = 0.0 if definition.has_events else _AMPLE_INFORMATION if definition.linear else _LITTLE_INFORMATION
    job.calm = information < _LITTLE_INFORMATION and definition.plain and not definition.unstirred
    if not information < least and len(guiding.guide):
        guide = guiding.guide[: len(job.nodes) - 1]
        if _pays(model, job, guide, guiding.rough.information / max(job.data.readings, 1), law, random):
            job.guide = guide


def _pays(
    model: CompiledModel, blind: Job, guide: Floats, each: float, law: Law, random: Callable[[], np.random.Generator]
) -> bool:
    """Whether a guide evens out the weights by more than it costs. `each` is the information in a reading."""
    events, even = model.model.has_events, model.model.constant_diffusion
    if not (even or events or model.model.plain) and each < _HOPELESS_BLIND:
        return False  # One gain would oversteer the particles whose diffusion is large, and a small trial misses that.
    if any(channel.wrap != 0.0 for channel in model.model.observe.values()):
        cloud = (law.copy() if isinstance(law, Gaussian) else law).draw(POOL, random())[:-1]
        if may_wind(model, blind.data, blind.nodes, cloud, int(random().integers(2**62))):
            return False
    needed = events or (model.model.cautious and even and each > _SHARP_INFORMATION)  # A trial would miss a rare event.
    if model.model.linear or (needed and model.model.linear_sensor):
        return True
    key = int(random().integers(2**62))  # A trial must share no noise with the job itself.
    if not model.model.linear_sensor:
        cloud = law.draw(POOL, random())[:-1]
        if not is_monotone(model, blind.data, blind.nodes, cloud, key):
            return False
    if needed:
        return True
    particles = law.draw(_TRIAL_PARTICLES, random())

    def weight_variance(tried: Floats) -> tuple[float, float]:
        """In all, and the part from before the first step."""
        result = run_trial(replace(blind, guide=tried, key=key), np.array([[_TRIAL_PARTICLES, 1, 0]]), particles)[0]
        return (result[WEIGHT_VARIANCE], result[OPENING_VARIANCE]) if result[LOG_GROWTH] > -math.inf else (math.inf, 0)

    if (unguided := weight_variance(blind.guide)[0]) < _EVEN_WEIGHTS:
        return False
    guided, opening = weight_variance(guide)
    # A guide pays at once for what the data says of where the particles start. Blind ones pay bit by bit, and where
    # their weights collapse, the sum of the bits is far too low. Elsewhere a costly opening may be a mode being lost.
    if unguided > _COLLAPSED and even and model.model.plain and model.model.linear_sensor:
        guided -= opening
    return bool(_GUIDE_COST * guided + _EVEN_WEIGHTS < unguided)
