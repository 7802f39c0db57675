"""What the units since the last review have shown."""

import math
from dataclasses import dataclass, field

from ....innovations import Innovations, oddity
from ..summary import Summary

_ODD_UNIT, _ODD_RUN = 4.0, 3.5  # Oddities that a right model gives in about one review of 500 each.
_NEVER_ODD = 12.0  # A sum of squares below this is not that odd, however few its degrees of freedom.
_STARVED, _SHORT = 0.2, 0.07  # Of the carriers' own relative error in gamma(1).


@dataclass
class Evidence:
    units: int = 0
    errors: list[float] = field(default_factory=lambda: [0.0] * 4)  # Sums of a `Summary`'s four, in its order.
    coarseness: list[float] = field(default_factory=list)  # For each window that closed.
    starved_units: int = 0
    odd_unit: bool = False
    squares: float = 0.0  # Of the innovations that are down to the state,
    freedom: float = 0.0  # and their number.
    shifts: list[float] = field(default_factory=list)  # By channel, the sum over the units.
    lasting_bias: float = 0.0  # As a coarseness: what the step's bias will come to over the filter's whole memory.

    def add_errors(self, summary: Summary) -> bool:
        """False if they are unknown."""
        mass, mean = summary.carriers_mass_error, summary.carriers_mean_error
        added_mass, added_mean, sums = summary.corrections_mass_error, summary.corrections_mean_error, self.errors
        if not mass + mean + added_mass + added_mean < math.inf:
            return False
        self.errors = [sums[0] + mass, sums[1] + mean, sums[2] + added_mass, sums[3] + added_mean]
        self.units += 1
        self.starved_units += mass > _STARVED * _STARVED
        return True

    def add_innovations(self, found: Innovations) -> None:
        found = found.tamed or found
        squares = found.shift[0] + found.movement[0]
        self.squares += squares
        self.freedom += found.shift[1] + found.movement[1]
        if squares > _NEVER_ODD and found.contradiction() > _ODD_UNIT:
            self.odd_unit = True
        self.shifts = self.shifts or [0.0] * len(found.shifts)
        for channel, shift in enumerate(found.shifts):
            self.shifts[channel] += shift

    @property
    def starved(self) -> bool:
        """Whether the carriers' weights mostly collapse. Only more particles cure that; corrections only take them."""
        return 2 * self.starved_units > self.units

    @property
    def short(self) -> bool:
        """Whether the carriers are short of particles, so that a finer base could only be had at their cost."""
        return self.errors[0] > self.units * _SHORT**2

    @property
    def misfit(self) -> bool:
        """Whether the data was not the model's: in one unit, in its spread, or by a lasting shift."""
        lasting = sum(shift * shift for shift in self.shifts) / self.units, len(self.shifts)
        return self.odd_unit or oddity((self.squares, self.freedom), lasting) > _ODD_RUN
