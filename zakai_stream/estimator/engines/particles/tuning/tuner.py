"""Gather evidence from each unit, and now and then let the grid, the budget and the level law act on it."""

from dataclasses import dataclass, field

import numpy as np

from .....arrays import Floats
from .....config import EstimatorSettings
from ....innovations import Innovations
from ....observations import Observations
from ....time_scales import TimeScales
from ....windows import windows_open
from ..schemes.levels import Design, LevelLaw
from ..schemes.scheme import Allowance, Scheme, Sizes
from ..summary import Summary
from . import advice
from .budget import TARGETS, Budget, Errors, ceiling, thrift
from .evidence import Evidence
from .grid import URGENTLY_COARSE, Grid
from .level_difference import LevelDifference
from .levels import ROUGH_DEPTH, LevelDecay, affordable_depth
from .price import event_price, point_prices, step_price

REVIEW_AFTER = 16  # Units. Two windows that are urgently coarse bring it forward.
_STIFF_STEPS = 1000  # That the signal alone needs in a unit. It has then forgotten its past hundreds of times over.
_WORTH_ADVICE = 4.0  # A variance, over its target.
_NO_EVIDENCE = 0.5  # A coarseness that changes nothing.


@dataclass
class Tuning:
    settings: EstimatorSettings  # That it was made under.
    window: int
    length: float  # Of a unit.
    grid: Grid
    budget: Budget
    decay: LevelDecay = field(default_factory=LevelDecay)
    evidence: Evidence = field(default_factory=Evidence)

    @classmethod
    def start(cls, scheme: Scheme, window: int, scales: TimeScales, data: Observations) -> "Tuning":
        base = scheme.base_grid(scales, data)
        steps = len(base.rule.nodes(data)) - 1
        grid = Grid(base.rule, scales.rule, scales.rule, base.max_level, base.carrier_depth, steps)
        return cls(scheme.settings, window, data.length, grid, Budget.start(scheme.model))


class Tuner:
    """Reads and revises a `Tuning`, within what the scheme and the user's settings leave open."""

    def __init__(self, scheme: Scheme, tuning: Tuning, advice: dict[str, str]) -> None:
        self.scheme, self.tuning, settings = scheme, tuning, scheme.settings
        self.adapts_grid = scheme.self_tuning and settings.base_level is None and settings.max_level is None
        self.price = self._step_price = step_price(scheme.model)
        self._point_prices, self._event_price = point_prices(scheme.model), event_price(scheme.model)
        self.most_budget = settings.budget or ceiling(tuning.length, self.price)
        self._thrift = thrift(scheme.model) if scheme.self_tuning else 1
        self.advice = advice  # It adds to this, by kind.

    def note_readings(self, data: Observations) -> None:
        """Points add to the price of a step, and so do the events that happen in it."""
        if self._point_prices or self._event_price:
            counts, steps = list(map(np.count_nonzero, data.w.T)), self.tuning.grid.steps
            points = sum(price * min(counts[index] / steps, most) for index, price, most in self._point_prices)
            self.price = self._step_price + round(points + self._event_price * data.length / steps)
            self.most_budget = self.scheme.settings.budget or ceiling(self.tuning.length, self.price)

    @property
    def budget(self) -> float:
        wanted = max(self.tuning.budget.wanted(self.tuning.grid.steps), self.scheme.least_budget / self._thrift)
        return self.scheme.settings.budget or min(wanted, self.most_budget)

    def level_law(self) -> LevelLaw:
        scheme, grid, decay = self.scheme, self.tuning.grid, self.tuning.decay.exponent
        if grid.max_level is None:
            depth = affordable_depth(scheme.settings.method, self.budget / grid.steps, grid.steps)
            depth = min(depth, ROUGH_DEPTH) if scheme.model.rough else depth
        else:
            depth = grid.max_level - grid.rule.level
        return scheme.level_law(depth, decay)

    def sizes(self, law: LevelLaw, carriers: int | None = None) -> Sizes:
        """`carriers` is how many there are already."""
        tuning, grid = self.tuning, self.tuning.grid
        share, windows = tuning.budget.correction_share, windows_open(tuning.window)
        allowance = Allowance(self.budget / grid.steps, share, windows, 2.0**grid.carrier_depth, carriers)
        return self.scheme.sizes(law, allowance)

    def expected_steps(self, sizes: Sizes) -> float:
        grid = self.tuning.grid
        window = sizes.replicates * self.level_law().cost(sizes.particles) if sizes.replicates else 0.0
        carriers = sizes.carriers * sizes.carrier_particles * 2.0**grid.carrier_depth
        return grid.steps * (carriers + windows_open(self.tuning.window) * window)

    def record_window(self, design: Design, results: Floats, spread: Floats) -> LevelDifference | None:
        """Learn from the ensembles of a window that is closing. `spread` is the state's posterior variance."""
        if not self.scheme.self_tuning:
            return None
        self.tuning.decay.record(results, design.shapes)
        return LevelDifference.of(self.scheme.model, results, design.shapes, spread)

    def record_unit(
        self, summary: Summary, innovations: Innovations | None, difference: LevelDifference | None, particles: int
    ) -> bool:
        """Note a unit, filtered with so many carrier `particles`. True if it is time for a `review`."""
        evidence, mass, mean = self.tuning.evidence, summary.carriers_mass_error, summary.carriers_mean_error
        if self.tuning.grid.wait or not evidence.add_errors(summary):
            return False
        if innovations is not None:
            evidence.add_innovations(innovations)
        if difference is None:
            return evidence.units >= REVIEW_AFTER
        least = 1 / (self._thrift * particles)  # Of a variance that is believed.
        evidence.coarseness.append(difference.coarseness(max(mean, least), particles * max(mass + mean, least)))
        return evidence.units >= REVIEW_AFTER or sum(item > URGENTLY_COARSE for item in evidence.coarseness) >= 2

    def note_bias(self, bias: float, remembered: float, error: float) -> None:
        """The base step has left this `bias` in the mean, over a `remembered` share of the filter's memory.

        It and the mean's `error` are in sd. A bias may never fade, so this does not wait for a review.
        """
        grid, coarseness = self.tuning.grid, bias * bias / max(error * error, TARGETS[1])
        self.tuning.evidence.lasting_bias = coarseness / min(remembered, 1.0) ** 2
        if coarseness > 1 and self.adapts_grid and self.tuning.window:
            grid.refine_soon(self.most_budget, self.tuning.window)

    def review(self, scales: TimeScales | None) -> bool:
        """Act on the evidence. True if the base is so coarse that the windows should start again at once."""
        tuning, grid = self.tuning, self.tuning.grid
        evidence, tuning.evidence = tuning.evidence, Evidence()
        if scales is not None:
            grid.note_need(scales.rule)
            self.check_stiffness(scales)
        if not self.scheme.self_tuning:
            return False
        misfit = evidence.misfit
        self._review_budget(evidence, misfit)
        tuning.decay.review()
        if not self.adapts_grid or not tuning.window:
            return False
        coarseness = sum(evidence.coarseness) / len(evidence.coarseness) if evidence.coarseness else _NO_EVIDENCE
        if evidence.starved:  # The levels differ because their weights have collapsed. Steps are particles lost.
            coarseness = 0.0
        elif misfit or (evidence.short and self.budget >= self.most_budget):  # Or the data is far out in their tails.
            coarseness = min(coarseness, _NO_EVIDENCE)
        coarseness = max(coarseness, min(evidence.lasting_bias, _NO_EVIDENCE))
        return grid.review(coarseness, self.most_budget, tuning.window)

    def _review_budget(self, evidence: Evidence, misfit: bool) -> None:
        budget, steps, spent, model = self.tuning.budget, self.tuning.grid.steps, self.budget, self.scheme.model
        errors = Errors(*[total / evidence.units for total in evidence.errors])
        capped, lasting = spent >= self.most_budget, budget.doubt > 0
        # The error of a window that never closes grows without limit, whatever is spent.
        if self.tuning.window:
            budget.note_misfit(spent, steps) if misfit else budget.review_size(errors, spent, steps)
        if self.tuning.window and self.scheme.settings.budget is None and errors.excess > _WORTH_ADVICE:
            if misfit and lasting:  # A passing one may be chance, or the effect of too few particles.
                self.advice["misfit"] = advice.misfit(model, errors)
            elif capped and not misfit:
                self.advice["ceiling"] = advice.at_ceiling(model, errors, spent, self.price)
        if not misfit or evidence.starved:
            budget.review_split(errors, evidence.starved)

    def check_stiffness(self, scales: TimeScales) -> None:
        if scales.rule.steps > _STIFF_STEPS:
            rate, steps = scales.signal_rate, scales.rule.steps
            self.advice["stiff"] = advice.too_stiff(self.scheme.model, rate, self.tuning.length, steps)

    def restart(self, scales: TimeScales) -> None:
        self.tuning.evidence = Evidence()
        self.tuning.grid.restart(scales.rule, self.adapts_grid)

    def note_lost(self) -> None:
        """A stream that is often lost may never reach a review."""
        self.tuning.budget.note_misfit(self.budget, self.tuning.grid.steps)
