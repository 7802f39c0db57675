"""The base grid, and when it may change.

gamma on a grid that depends on a window's own particles is not what its corrections correct. So a new rule waits until
every window that was open when it was chosen has closed.
"""

from dataclasses import dataclass, replace

from .....arrays import Floats
from ....grid import MAX_STEPS, GridRule
from ....observations import Observations

URGENTLY_COARSE = 100.0  # At this coarseness the open windows are worthless, and start again.
_TOO_COARSE, _TOO_FINE = 1.5, 0.04  # A halving cuts the coarseness about 16 times, so neither undoes the other.
_SUDDEN_NEED = 4  # A model that needs this many times the steps cannot wait either.
_MOST_HALVINGS = 6
_FEWEST_PARTICLES = 2**11  # A finer base is no gain once the budget leaves fewer than this.


@dataclass
class Grid:
    rule: GridRule  # In use.
    natural: GridRule  # What the model and the data call for, whatever the user has fixed.
    reviewed: GridRule  # `natural` as of the last review, when the filter was following the state.
    max_level: int | None
    carrier_depth: int
    steps: float  # A running mean of the base steps in a unit.
    pending: GridRule | None = None
    wait: int = 0  # Units until `pending` has been in use for a whole window.

    def next_nodes(self, data: Observations, lag: Floats, window: int) -> Floats:
        """Give the next unit its base grid. The steps of `lag`, left from the last, count against the budget."""
        self.wait = max(self.wait - 1, 0)
        if self.pending is not None and self.wait < window:
            self.rule, self.pending, self.steps = self.pending, None, 0.0
        nodes = self.rule.nodes(data, lag)
        steps = len(nodes) - 1
        # A rise counts at once, or the budget would be overspent; a fall counts slowly.
        self.steps = steps if steps > 1.5 * self.steps else self.steps + 0.1 * (steps - self.steps)
        return nodes

    def may_refine(self, most_budget: float) -> bool:
        room = self.max_level is None or self.rule.level + 1 < self.max_level
        affordable = 2 * self.steps <= min(most_budget / _FEWEST_PARTICLES, MAX_STEPS)
        return room and affordable and self.rule.halvings < _MOST_HALVINGS

    def note_need(self, needed: GridRule) -> None:
        self.natural = self.reviewed = needed.remembering(self.reviewed)

    def require(self, steps: int) -> None:
        """At once, so the open windows must close."""
        self.rule = self.natural = self.reviewed = replace(self.natural, steps=steps)
        self.pending, self.wait = None, 0

    def refine_soon(self, most_budget: float, window: int) -> None:
        if self.pending is None and self.may_refine(most_budget):
            self.pending, self.wait = self.rule.refined(1), 2 * window

    def review(self, coarseness: float, most_budget: float, window: int) -> bool:
        """Plan a change if one is due. True if it cannot wait for the open windows."""
        change = 1 if coarseness > _TOO_COARSE and self.may_refine(most_budget) else -1 if coarseness < _TOO_FINE else 0
        rule = replace(self.natural, halvings=max(self.rule.halvings + change, 0))
        if not rule.differs(self.rule):
            return False
        sudden = rule.steps > _SUDDEN_NEED * self.rule.steps << self.rule.halvings
        urgent = sudden or (coarseness > URGENTLY_COARSE and change > 0)
        self.pending, self.wait = rule, window if urgent else 2 * window
        return urgent

    def restart(self, needed: GridRule, adaptive: bool) -> None:
        """No window is open, so a new rule can start at once."""
        self.natural = needed.remembering(self.reviewed)
        if adaptive:
            self.rule = replace(self.natural, halvings=(self.pending or self.rule).halvings)
            self.pending, self.wait = None, 0
