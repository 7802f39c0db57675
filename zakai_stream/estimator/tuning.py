"""Choose what the user left open: base grid, levels, budget and its split. Revise them from what is measured.

Nothing here reads the clock. Sizes and level laws may depend on the past freely. The base grid may not: gamma at a
grid that depends on a window's own particles is not what its corrections correct. So a new pace waits until every
window that was open when it was chosen has closed.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Floats, Integers
from ..config import EstimatorSettings
from ..model.definition import Model
from .levels import LevelLaw
from .pace import MAX_STEPS, Pace, Survey
from .points import Points
from .sizing import Sizes, split
from .trials import Roughness

MAX_BOOST = 6
_USUAL_PARTICLES = 2**15
_FEWEST_PARTICLES = 2**11  # A finer base is no gain once the budget leaves fewer than this.
_LEAST_BUDGET = 500_000
_PAPER_BUDGET = 16_000_000
_STEPS_A_SECOND = 2e8  # What a default budget may ask of the machine, so that it keeps up with the feed.
_TARGETS = np.array([0.025, 0.01]) ** 2  # For a default budget: gamma(1), relative; the mean, in posterior sd.
_DECAY_WITH_JUMPS = 1.15  # Swapping increments cancels nothing in a comparison: its level variance falls at rate 1.
_REVIEW_AFTER = 16
_URGENT_STRAIN = 100.0


def window_stride(window: int) -> int:
    """Units between the openings of two windows."""
    return (window + 1) // 2


def window_opens(window: int, tick: int) -> bool:
    return window > 0 and tick % window_stride(window) == 0


def suggest_window(found: Survey, length: float) -> int:
    """Long enough to forget where it opened; no longer, since the error of gamma grows with the information in it."""
    forgetting = found.filter_rate * length
    return 8 if forgetting < 2 else 4 if forgetting < 8 else 2


@dataclass
class Evidence:
    """Sums over the units since the last review."""

    units: int = 0
    errors: Floats = field(default_factory=lambda: np.zeros((2, 2)))  # Of `Summary.error_shares`.
    strains: list[float] = field(default_factory=list)


@dataclass
class Tuning:
    settings: EstimatorSettings
    constant_diffusion: bool
    reports_jump: bool
    window: int
    length: float
    natural: Pace  # What the model and the data call for, whatever the user has fixed.
    pace: Pace
    max_level: int | None = None
    carrier_depth: int = 0
    steps: float = 1.0  # A running mean of the base steps in a unit.
    wanted_particles: float = _USUAL_PARTICLES
    share: float = 0.15
    decay: float = 1.5
    level_squares: Floats = field(default_factory=lambda: np.zeros((2, 4)))  # By depth 1 to 4: log Psi^2, and counts.
    evidence: Evidence = field(default_factory=Evidence)
    pending: Pace | None = None
    wait: int = 0
    reviewed: Pace | None = None  # `natural` as of the last review, when the filter was in order.
    fewest_particles: float = _USUAL_PARTICLES

    @classmethod
    def start(cls, settings: EstimatorSettings, model: Model, window: int, found: Survey, points: Points) -> "Tuning":
        tuning = cls(
            settings, model.constant_diffusion, model.reports_jump, window, points.length, found.pace, found.pace
        )
        tuning.max_level, tuning.reviewed = settings.max_level, found.pace
        even = (found.pace.even_steps(points) - 1).bit_length()
        ceiling = 20 if settings.max_level is None else settings.max_level
        if settings.scheme == "paper":
            stable = max(0, math.ceil(math.log2(max(found.drift_rate * points.length / 1.5, 1e-9))))
            default = (settings.max_level or even + 2) if settings.method == "particle" else min(stable, 16)
            base = min(default, ceiling) if settings.base_level is None else settings.base_level
            tuning.pace = Pace(2**base, align_up_to=-1)
            if settings.max_level is None:
                tuning.max_level = max(base + 3, even + 2, min(len(points.times) - 1, 1023).bit_length())
            if settings.method != "particle":
                tuning.carrier_depth = max(0, min(even + 1, tuning.max_level or 0) - base)
        elif settings.base_level is not None:
            tuning.pace = Pace(2**settings.base_level, align_up_to=2**settings.base_level)
        elif settings.max_level is not None:
            aligned = min(max(found.pace.align_up_to, 2 ** (even + 1)), 2**ceiling)
            level = (found.pace.steps - 1).bit_length() if len(points.times) <= aligned else even
            tuning.pace = Pace(2 ** min(level, ceiling), align_up_to=aligned)
        tuning.steps = len(tuning.pace.nodes(points)) - 1
        return tuning

    @property
    def paper(self) -> bool:
        return self.settings.scheme == "paper"

    @property
    def adaptive(self) -> bool:
        """Whether the base grid is ours to change as the stream goes on."""
        return not self.paper and self.settings.base_level is None and self.settings.max_level is None

    def opens(self, tick: int) -> bool:
        return window_opens(self.window, tick)

    @property
    def cohorts(self) -> float:
        return self.window / window_stride(self.window) if self.window else 1.0

    @property
    def most_budget(self) -> float:
        return self.settings.budget or min(max(_STEPS_A_SECOND * self.length, 4e6), 6.4e7)

    @property
    def budget(self) -> float:
        wanted = max(
            self.wanted_particles * self.steps / (1 - self.share), _PAPER_BUDGET if self.paper else _LEAST_BUDGET
        )
        return self.settings.budget or min(wanted, self.most_budget)

    def may_refine(self) -> bool:
        room = self.max_level is None or self.pace.level + 1 < self.max_level
        affordable = 2 * self.steps <= min(self.most_budget / _FEWEST_PARTICLES, MAX_STEPS)
        return room and affordable and self.pace.boost < MAX_BOOST

    def law(self) -> LevelLaw:
        if self.max_level is not None:
            depth = self.max_level - self.pace.level
        elif self.settings.method == "multilevel":  # It runs every level always, so it cannot afford as many.
            depth = min(max(int(math.log2(self.budget / self.steps / 2048)), 2), 8)
        else:  # Deep enough to pass the data's resolution; the finest draw costs some tens of ordinary units.
            depth = min(max(int(math.log2(self.budget / self.steps / 4)), 6), 10, 22 - int(self.steps).bit_length())
        decay = min(self.decay, _DECAY_WITH_JUMPS) if self.reports_jump else self.decay
        return LevelLaw(self.settings.method, self.paper, depth, self.constant_diffusion, decay)

    def sizes(self, carriers: int | None = None) -> Sizes:
        allowance, cost = self.budget / self.steps, 2.0**self.carrier_depth
        return split(self.settings, self.law(), allowance, self.share, self.cohorts, cost, carriers)

    def expected_steps(self, sizes: Sizes) -> float:
        cohort = sizes.replicates * self.law().cost(sizes.particles) if sizes.replicates else 0.0
        return self.steps * (sizes.carriers * sizes.carrier_particles * 2.0**self.carrier_depth + self.cohorts * cohort)

    def expect(self, weight_variance: float, margin: float) -> None:
        """Size a default budget from a trial's variance of gamma(1), for one particle and one unit."""
        self.wanted_particles = margin * max(_USUAL_PARTICLES, weight_variance * (self.window or 8) / _TARGETS[0])

    def nodes(self, points: Points, lagging: int) -> Floats:
        """Give the next unit its base grid. So many steps are `lagging` from the last, and count against the budget."""
        self.wait = max(self.wait - 1, 0)
        if self.pending is not None and self.wait < self.window:
            self.pace, self.pending, self.steps = self.pending, None, 0.0
        nodes = self.pace.nodes(points)
        steps = len(nodes) - 1 + lagging
        self.steps = steps if steps > 1.5 * self.steps else self.steps + 0.1 * (steps - self.steps)
        return nodes

    def record(self, shares: Floats, roughness: Roughness | None, particles: int) -> bool:
        """Note a unit's errors. True if it is time for a `review`."""
        if self.wait or not np.isfinite(shares).all():
            return False
        evidence = self.evidence
        evidence.units += 1
        evidence.errors[: len(shares)] += shares
        if roughness is not None:
            evidence.strains.append(
                roughness.strain(max(shares[0, 1], 1 / particles), particles * float(shares[0].sum()))
            )
        return evidence.units >= _REVIEW_AFTER or sum(strain > _URGENT_STRAIN for strain in evidence.strains) >= 2

    def record_levels(self, depths: Integers, squares: Floats) -> None:
        """Note a closing window's squared corrections, to learn how fast they fall with depth."""
        usable = (depths <= 4) & (squares > 0) & np.isfinite(squares)
        if (first := squares[usable & (depths == 1)]).size:
            self.level_squares *= 0.98
            index = depths[usable] - 1
            np.add.at(self.level_squares[0], index, np.log2(squares[usable]) - np.log2(first).mean())
            np.add.at(self.level_squares[1], index, 1.0)

    def review(self, found: Survey) -> bool:
        """Act on the evidence. True if the base is so coarse that the windows should start again at once."""
        evidence, self.evidence = self.evidence, Evidence()
        errors = evidence.errors / evidence.units
        self.natural = self.reviewed = found.pace.mindful_of(self.reviewed or found.pace)
        if self.paper:
            return False
        excess = float(np.max(errors.sum(axis=0) / _TARGETS))
        if self.window and (excess > 1.5 or excess < 0.25):
            wanted = self.budget * (1 - self.share) / self.steps * min(max(excess, 0.5), 4.0)
            self.wanted_particles = max(self.fewest_particles, wanted)
        carriers, corrections = np.sqrt(errors.sum(axis=1) * [1 - self.share, self.share])
        if carriers > 0:  # Neyman's allocation, approached by halves.
            best = min(max(corrections / (carriers + corrections), 0.04), 0.5)
            self.share = math.sqrt(self.share * best)
        logs, counts = self.level_squares
        if counts[2] >= 10:  # Variance falling at rate b and cost rising at rate 1 call for (b + 1) / 2.
            rate = -float(logs @ np.arange(4)) / float(counts @ np.arange(4) ** 2)
            self.decay = min(max((rate + 1) / 2, 1.05), 1.5)
        if not self.adaptive or not self.window:
            return False
        strain = float(np.mean(evidence.strains)) if evidence.strains else 0.5
        change = 1 if strain > 1.5 and self.may_refine() else -1 if strain < 0.04 else 0
        pace = replace(self.natural, boost=self.pace.boost).boosted(change)
        if pace.differs(self.pace):
            urgent = (strain > _URGENT_STRAIN and change > 0) or pace.steps > 4 * self.pace.steps << self.pace.boost
            self.pending, self.wait = pace, self.window if urgent else 2 * self.window
            return urgent
        return False

    def restart(self, found: Survey) -> None:
        """No window is open, so a new pace can start at once."""
        self.natural, self.evidence = found.pace.mindful_of(self.reviewed or found.pace), Evidence()
        if self.adaptive:
            self.pace = replace(self.natural, boost=(self.pending or self.pace).boost)
            self.pending, self.wait = None, 0
