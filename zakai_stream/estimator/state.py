"""What the rolling estimator carries from unit to unit, and the bookkeeping of its ensembles in the bank."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Floats
from .bank import Bank, Group, relative_cost
from .carriers import Carriers, redraw
from .laws import Gaussian, Law
from .tuning import Tuning
from .windows import Window


@dataclass
class State:
    """With the bank's groups, exactly what a checkpoint holds.

    The particles, `law` and `moments` stand at the first node of `lag` if it has any, and otherwise at `time`.
    """

    tuning: Tuning
    law: Law  # What a window that opened now would start from.
    moments: Gaussian
    centre: Floats
    time: float  # The end of the last unit.
    lag: Floats = field(default_factory=lambda: np.empty(0))  # Base nodes still to be run, in seconds from `time`.
    usual: Floats | None = None  # The state's posterior variance when last the filter was in order.
    carriers: Carriers | None = None  # None: draw them from `law`.
    windows: list[Window] = field(default_factory=list)
    donors: list[int] = field(default_factory=list)  # If any carrier has gone astray: the one that each is to copy.
    groups: int = 0
    total_log_likelihood: float = 0.0

    def with_lag(self, nodes: Floats) -> Floats:
        return np.concatenate([self.lag, nodes]) if len(self.lag) else nodes

    def cost(self) -> int:
        """Particle-steps for one base step."""
        assert self.carriers is not None
        shapes = np.vstack([window.design.shapes for window in self.windows])
        cohorts = shapes[:, 0] @ relative_cost(shapes[:, 1], shapes[:, 2])
        return int(cohorts) + (len(self.carriers.log_masses) * self.carriers.particles << self.tuning.carrier_depth)

    def close_windows(self, bank: Bank, count: int | None = None) -> None:
        """The oldest `count`, or all."""
        for window in self.windows[:count]:
            if len(window.scales):
                bank.drop(window.number)
        del self.windows[:count]

    def clear(self, bank: Bank) -> None:
        self.close_windows(bank)
        if self.carriers is not None:
            bank.drop(self.carriers.number)
        self.carriers, self.donors, self.lag = None, [], np.empty(0)

    def staff(self, bank: Bank, law: Law, start: float, tick: int, random: np.random.Generator) -> Carriers:
        """Bring the carriers to size, and open a window if one is due."""
        tuning, carriers = self.tuning, self.carriers
        opening = not self.windows or tuning.opens(tick)
        if carriers is not None and not (opening or self.donors or tick % 8 == 0):
            return carriers
        sizes = tuning.sizes(None if carriers is None else len(carriers.log_masses))
        count, particles = sizes.carriers, sizes.carrier_particles
        if carriers is None or self.donors or not math.isclose(carriers.particles, particles, rel_tol=0.12):
            self.groups += 1
            if carriers is None:
                shapes = np.tile([particles, 1, tuning.carrier_depth], (count, 1))
                group = Group.start(self.groups, shapes, law.draw(count * particles, random))
            else:
                group = redraw(bank.export()[carriers.number], self.groups, particles, self.donors, random)
                bank.drop(carriers.number)
            bank.add(self.groups, group)
            carriers, self.donors = Carriers(self.groups, particles, np.zeros(count)), []
            self.carriers = carriers
        if opening:
            self.groups += 1
            design = tuning.law().draw(sizes.replicates, sizes.particles, random)
            if len(design.shapes):
                drawn = law.draw(int(design.shapes[:, 0].sum()), random)
                bank.add(self.groups, Group.start(self.groups, design.shapes, drawn))
            with_carriers = not (tuning.paper and len(design.shapes))
            logs, scales = np.zeros(count), np.zeros(len(design.shapes))
            self.windows.append(Window(self.groups, start, design, with_carriers, logs, scales))
        return carriers
