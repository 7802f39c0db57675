"""What the particle filter carries from unit to unit, and the bookkeeping of its ensembles in the bank."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ....arrays import Floats
from ...distributions import Cloud, Gaussian, Law
from ...grid import NO_LAG
from ...inputs import joined
from ...observations import Observations
from ...randomness import LEVELS, WINDOW, Randomness
from ...windows import Window
from .bank.ensembles import Bank, Group, Output
from .carriers import Carriers, redraw
from .combination import Combined
from .corrections import Corrections
from .schemes.levels import Design
from .schemes.scheme import Sizes
from .tuning.tuner import Tuner, Tuning

_RESIZE_EVERY = 8  # Units, if no window opens sooner.
_SAME_SIZE = 0.12  # A smaller relative change is not worth resampling the carriers for.


@dataclass
class State:
    """With the bank's groups, what a checkpoint holds of the engine.

    The particles, `law` and `moments` stand at the first node of `lag` if it has any, and otherwise at `time`.
    """

    tuning: Tuning
    law: Law  # What a window that opened now would start from.
    moments: Gaussian
    centre: Floats  # By reported function: a value near its mean, which the kernels take moments about.
    time: float  # The end of the last unit.
    lag: Floats = field(default_factory=lambda: NO_LAG)  # Base nodes still to be run, in seconds from `time`.
    carriers: Carriers | None = None  # None: draw them from `law`.
    ancestors: list[int] = field(default_factory=list)  # If any carrier has fallen behind: the one each is to copy.
    groups: int = 0  # How many have been made. Each has its number for a name.
    inputs: Floats | None = None  # The pieces of the last unit's inputs, from `time`, for the steps of `lag`.

    @property
    def law_time(self) -> float:
        return self.time + float(self.lag.min(initial=0.0))

    def with_earlier_inputs(self, data: Observations) -> Observations:
        if self.inputs is None or not len(self.lag):
            return data
        return replace(data, inputs=joined([self.inputs, data.inputs], [0.0, 0.0]))

    def clear(self, bank: Bank) -> None:
        if self.carriers is not None:
            bank.drop(self.carriers.number)
        self.carriers, self.ancestors, self.lag = None, [], NO_LAG

    def populate(self, bank: Bank, tuner: Tuner, law: Law, newest: Window, tick: int, random: Randomness) -> Carriers:
        """Bring the carriers to size, and give a new window its ensembles. New particles come from `law`."""
        carriers, opening = self.carriers, newest.corrections is None
        if carriers is None or opening or self.ancestors or tick % _RESIZE_EVERY == 0:
            levels = tuner.level_law()
            sizes = tuner.sizes(levels, None if carriers is None else len(carriers.log_masses))
            self._resize_carriers(bank, sizes, law, random)
            if opening:
                design = levels.draw(sizes.replicates, sizes.particles, random.key(LEVELS))
                newest.corrections = self._correct(bank, design, tuner.scheme.corrects_carriers(design), law, random)
        assert self.carriers is not None
        return self.carriers

    def move_on(self, data: Observations, output: Output, lag: Floats, combined: Combined) -> None:
        """Take the healthy carriers for the posterior, and mark the others to be replaced."""
        assert self.carriers is not None
        kept, healthy, count = combined.kept, combined.healthy, len(self.carriers.log_masses)
        self.time, self.lag = data.start + data.length, lag
        if len(data.last_inputs):
            needed = data.inputs[:, 0].searchsorted(data.length + self.lag.min(initial=0.0), side="right") - 1
            self.inputs = joined([np.vstack([data.inputs[:1], data.inputs[max(needed, 1) :]])], [-data.length])
        self.law = Cloud(output.states(healthy))
        self.moments, self.centre = kept.gaussian(), kept.centre
        if len(healthy) < count:
            ancestors = np.resize(healthy, count)
            ancestors[healthy] = healthy
            self.ancestors = ancestors.tolist()

    def _resize_carriers(self, bank: Bank, sizes: Sizes, law: Law, random: Randomness) -> None:
        old, count, particles = self.carriers, sizes.carriers, sizes.carrier_particles
        if old is not None and not self.ancestors and math.isclose(old.particles, particles, rel_tol=_SAME_SIZE):
            return
        self.groups += 1
        if old is None:
            shapes = np.tile([particles, 1, self.tuning.grid.carrier_depth], (count, 1))
            group = Group.start(self.groups, shapes, law.draw(count * particles, random()))
        else:
            group = redraw(bank.export()[old.number], self.groups, particles, self.ancestors, random())
            bank.drop(old.number)
        bank.add(self.groups, group)
        self.carriers, self.ancestors = Carriers(self.groups, particles, np.zeros(count)), []

    def _correct(self, bank: Bank, design: Design, with_carriers: bool, law: Law, random: Randomness) -> Corrections:
        assert self.carriers is not None
        self.groups += 1
        if len(design.shapes):
            count = design.particles
            drawn = law.scattered(count, random.key(WINDOW)) if isinstance(law, Cloud) else law.draw(count, random())
            bank.add(self.groups, Group.start(self.groups, design.shapes, drawn))
        logs, scales = np.zeros(len(self.carriers.log_masses)), np.zeros(len(design.shapes))
        return Corrections(self.groups, design, with_carriers, logs, scales)
