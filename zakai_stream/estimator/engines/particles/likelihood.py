"""The likelihood of whole recordings, on the bank.

Each run is one window that never closes. Its carriers are an island filter: they keep their weights, and are resampled
as wholes when those grow uneven, which leaves their estimate unbiased at the base level. Coupled ensembles at random
finer levels add the rest. Runs are independent, so their estimates multiply.
"""

import math
from dataclasses import replace

import numpy as np

from ....arrays import Floats
from ....config import EstimatorSettings
from ....kernels.model.records import LOG_GROWTH
from ....model.compiled import CompiledModel
from ...angles import about_mean
from ...course import Course, Passage
from ...distributions import POOL, Cloud, Gaussian, Law, initial_law, systematic
from ...engine import IMPOSSIBLE, Effort, Estimate
from ...observations import Observations
from ...time_scales import PROBE_DRAWS, time_scales
from .bank.ensembles import NO_GUIDE, Group, Job, Output, blocks
from .bank.local import LocalBank
from .carriers import shapes_of
from .guidance.guides import look_through
from .guidance.proposals import choose_guide, starting_law
from .schemes.antithetic import Antithetic
from .schemes.levels import Design
from .schemes.scheme import whole_vectors
from .skipping import cross_gap
from .tuning.levels import ROUGH_DEPTH, LevelDecay

_CARRIERS, _CORRECTIONS = 1, 2  # The groups' numbers.
_FEWEST_CARRIERS, _MOST_CARRIERS, _ROOMY = 8, 32, 256  # More are added while each keeps so many particles.
_TO_PREVIEW = 4096  # Particles.
_UNEVEN = 0.5  # The variance of the carriers' weights, over their mean squared.
_DEEPEST, _LARGEST_TABLE = 10, 22  # Levels below the base; and the log of the steps in one stretch, in base 2.
_COUPLED_VARIANCE = 1.5  # Of the log of one coupled ensemble's weight. Far more would hide its mean in a rare tail.
_LEAST_SHARE, _MOST_SHARE, _ALL_SHARE = 1 / 32, 1 / 2, 1 / 8  # Of the carriers' particles: in one; and in all, if room.


def _design(model: CompiledModel, course: Course, effort: Effort, key: int) -> Design | None:
    settings: EstimatorSettings = course.stream.estimator
    if effort.variance is None or course.grids is None:
        return None
    depth = min(
        ROUGH_DEPTH if model.model.rough else _DEEPEST, _LARGEST_TABLE - max(map(len, course.grids)).bit_length()
    )
    if settings.max_level is not None and settings.base_level is not None:
        depth = min(depth, settings.max_level - settings.base_level)
    depth = min(depth, ROUGH_DEPTH) if settings.method == "multilevel" else depth  # That runs every level always.
    law = Antithetic(settings, model.model).level_law(depth, LevelDecay.exponent)
    law = replace(law, systematic=False)  # A few replicates tell their own variance only if they are independent.
    share = min(max(effort.variance / _COUPLED_VARIANCE, _LEAST_SHARE), _MOST_SHARE)
    replicates = settings.replicates or max(round(_ALL_SHARE / share), 1)
    particles = settings.particles or whole_vectors(share * effort.draws)
    return law.draw(replicates, particles, key) if len(law.depths) and model.model.state else None


def _variance(weights: Floats) -> float:
    """Of the log of their mean. Once one holds nearly all, only its lead over the rest shows how far off it may be."""
    logs, plain = np.log(np.maximum(weights, 1e-30)), weights.var(ddof=1) / len(weights)
    lead = (logs.max() - np.median(logs)) ** 2 / (2 * math.log(len(weights))) ** 2
    return float(max(plain, lead) if plain > _UNEVEN else plain)


class _Run:
    def __init__(self, model: CompiledModel, law: Law, design: Design | None, effort: Effort, pool: int = POOL) -> None:
        self.pool = pool  # Draws of the posterior, after each stretch.
        self.model, self.law, self.design, self.bank = model, law, design, LocalBank(effort.threads)
        fewest = _FEWEST_CARRIERS // (1 if effort.variance else 2)  # Where `se` is only a guide, larger ones do better.
        self.count = min(max(effort.draws // _ROOMY, fewest), _MOST_CARRIERS)
        self.each = whole_vectors(effort.draws / self.count)
        self.output: Output | None = None
        self.offset = 0.0  # From the kernels' weights to the density of the data.
        self.settled = self.variance = 0.0  # The carriers' log weight, and its variance, up to their last resampling.
        self.scales = np.zeros(self.count)  # The log of the factor taken out of each carrier's weights since.
        self.coupled_scales = np.zeros(len(design.shapes) if design else 0)

    def _populate(self, law: Law, random: np.random.Generator) -> None:
        draw = law.draw_sparing if isinstance(law, Gaussian) else law.draw
        self._take_carriers(draw(self.count * self.each, random))
        if self.design:
            self.bank.add(
                _CORRECTIONS, Group.start(_CORRECTIONS, self.design.shapes, draw(self.design.particles, random))
            )

    def _take_carriers(self, particles: Floats) -> None:
        self.bank.add(_CARRIERS, Group.start(_CARRIERS, shapes_of(self.count, self.each, 0), particles))

    def _weights(self) -> tuple[float, Floats, Floats]:
        """The log of the carriers' mean weight, each one's over that, and the part of each that its particles hold."""
        assert self.output is not None
        masses = blocks(self.output.of(_CARRIERS))[0][:, 0]
        logs = self.scales + np.log(masses)
        weights = np.exp(logs - logs.max())
        return float(logs.max() + np.log(weights.mean())), weights / weights.mean(), masses

    def _resample(self, random: np.random.Generator) -> None:
        gain, weights, masses = self._weights()
        if weights.var() > _UNEVEN or not weights.all():
            group, ancestors = self.bank.export()[_CARRIERS], systematic(weights, self.count, random)
            self._take_carriers(np.hstack([group.rows(index)[:, : self.each] for index in ancestors]))
            self.settled, self.scales = self.settled + gain, -np.log(masses[ancestors])
            self.variance += _variance(weights)

    def advance(self, data: Observations, nodes: Floats, random: np.random.Generator) -> bool:
        """False if no carrier is left."""
        model, moments = self.model, Gaussian(self.law.mean, self.law.covariance)
        guiding = look_through(model, data, nodes, moments)
        law = starting_law(self.law, guiding)
        if self.output is None:
            self._populate(law, random)
        else:
            self._resample(random)
        centre, draws = np.append(moments.mean, np.zeros(model.reports)), (_CARRIERS, self.pool // self.count)
        job = Job(model.shape, data, nodes, NO_GUIDE, centre, int(random.integers(2**62)))
        choose_guide(model.holding(data.last_inputs), job, guiding, law, lambda: random)
        self.output = output = self.bank.advance(replace(job, draws=draws))
        self.offset += data.likelihood_offset
        self.scales += output.of(_CARRIERS)[:, LOG_GROWTH]
        self.coupled_scales += output.of(_CORRECTIONS)[:, LOG_GROWTH] if self.design else 0.0
        gain, weights, _ = self._weights()
        if not math.isfinite(gain):
            return False
        states = output.states(systematic(weights, self.count, random)).copy()
        for name, period in model.model.periods.items():
            row = model.model.components.index(name)
            states[row] = about_mean(states[row], period)[0]
        self.law = Cloud(states)
        return True

    def estimate(self) -> Estimate:
        assert self.output is not None
        gain, weights, _ = self._weights()
        base, variance = self.settled + gain, self.variance + _variance(weights)
        if self.design is None:
            return Estimate(self.offset + base, 1, math.sqrt(variance))
        fine, coarse = (block[:, 0] for block in blocks(self.output.of(_CORRECTIONS)))
        top = max(base, self.coupled_scales.max())
        terms = self.design.coefficients * np.exp(self.coupled_scales - top) * (fine - coarse)
        sums, carried = np.bincount(self.design.replicate, terms, self.design.replicates), math.exp(base - top)
        total, spread = carried + sums.mean(), sums.var(ddof=1) / len(sums) if len(sums) > 1 else sums[0] ** 2
        if not total:
            return IMPOSSIBLE
        error = math.sqrt(variance * carried**2 + spread) / abs(total)
        return Estimate(self.offset + top + math.log(abs(total)), 1 if total > 0 else -1, error)


@np.errstate(all="ignore")
def estimate(model: CompiledModel, course: Course, effort: Effort, random: np.random.Generator) -> Estimate:
    found: list[Estimate] = []
    run, since = None, 0.0
    for stretch, data, nodes in course.weighed(model):
        if not len(nodes):
            continue
        if run is None or stretch.opens or data.start != since:
            found += [] if run is None else [run.estimate()]
            law = initial_law(model) if run is None or stretch.opens else cross_gap(model, run.law, since, data, random)
            if law is None:
                return IMPOSSIBLE
            run = _Run(model, law, _design(model, course, effort, int(random.integers(2**62))), effort)
        if not run.advance(data, nodes, random):
            return IMPOSSIBLE
        since = stretch.unit.end
    logs, signs, errors = zip(*found, run.estimate() if run else Estimate(0.0, 1, 0.0), strict=True)
    return Estimate(float(sum(logs)), math.prod(signs), math.hypot(*errors))


def preview(model: CompiledModel, law: Law, data: Observations) -> Passage | None:
    """By throwaway carriers, with no corrections."""
    random, run = np.random.default_rng(0), _Run(model, law, None, Effort(_TO_PREVIEW), _TO_PREVIEW)
    rule = time_scales(model, law.draw(PROBE_DRAWS, random)[:-1], data).rule
    return Passage(run.law, run.estimate().log) if run.advance(data, rule.refined(1).nodes(data), random) else None
