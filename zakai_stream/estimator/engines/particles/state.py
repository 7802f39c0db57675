"""What the particle filter carries from unit to unit, and the bookkeeping of its ensembles in the bank."""

import math
from dataclasses import dataclass, field

import numpy as np

from ....arrays import Floats
from ...distributions import Cloud, Gaussian, Law
from ...grid import NO_LAG
from ...lag import Lag, last_pieces
from ...observations import Observations
from ...randomness import LEVELS, WINDOW, Randomness
from ...windows import Window
from .anchors.choice import Anchor
from .bank.ensembles import Bank, Group, Output
from .carriers import Carriers, resampled, shapes_of
from .combination import Combined
from .corrections import Corrections
from .memory import Memory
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
    memory: Memory = field(default_factory=Memory)
    anchor: Anchor | None = None
    renewing: bool = False  # The carriers are to be drawn from the anchor when a window next opens.

    @property
    def law_time(self) -> float:
        return self.time + float(self.lag.min(initial=0.0))

    def with_earlier_inputs(self, data: Observations) -> Observations:
        return Lag(self.lag, self.inputs).before(data)

    def drop_carriers(self, bank: Bank) -> None:
        if self.carriers is not None:
            bank.drop(self.carriers.number)
        self.carriers, self.ancestors = None, []

    def take_carriers(self, bank: Bank, count: int, particles: Floats) -> None:
        """In place of any that there are. Their weights must have a mean of 1."""
        self.drop_carriers(bank)
        self.groups, each = self.groups + 1, particles.shape[1] // count
        bank.add(
            self.groups, Group.start(self.groups, shapes_of(count, each, self.tuning.grid.carrier_depth), particles)
        )
        self.carriers = Carriers(self.groups, each, np.zeros(count))

    def renew(self, bank: Bank, random: np.random.Generator) -> None:
        """Put the anchor's posterior in the place of the carriers'."""
        assert self.anchor is not None
        self.drop_carriers(bank)
        self.law, self.moments = self.anchor.law(random), self.anchor.moments()
        self.memory.doubt, self.memory.bias, self.memory.age = self.memory.anchor_doubt, None, 0

    def populate(
        self, bank: Bank, tuner: Tuner, law: Law, windows: list[Window], tick: int, random: Randomness
    ) -> Carriers:
        """Bring the carriers to size, and give a new window its ensembles. New particles come from `law`."""
        carriers, newest = self.carriers, windows[-1]
        if carriers is None or newest.corrections is None or self.ancestors or tick % _RESIZE_EVERY == 0:
            levels = tuner.level_law()
            sizes = tuner.sizes(levels, None if carriers is None else len(carriers.log_masses))
            self._resize_carriers(bank, sizes, law, random, sparing=tuner.scheme.model.has_events)
            if newest.corrections is None:
                design = levels.draw(sizes.replicates, sizes.particles, random.key(LEVELS))
                newest.corrections = self._correct(bank, design, tuner.scheme.corrects_carriers(design), law, random)
            for window in windows[:-1] if carriers is None else ():
                window.corrections.release(bank)
                window.corrections = window.corrections.continued_by(newest.corrections)
        assert self.carriers is not None
        return self.carriers

    def move_on(self, data: Observations, output: Output, lag: Floats, combined: Combined) -> None:
        """Take the healthy carriers for the posterior, and mark the others to be replaced."""
        assert self.carriers is not None
        kept, healthy, count = combined.kept, combined.healthy, len(self.carriers.log_masses)
        self.time, self.lag, self.inputs = data.start + data.length, lag, last_pieces(data, lag)
        self.law = Cloud(output.states(healthy))
        self.moments, self.centre = kept.gaussian(), kept.centre
        if len(healthy) < count:
            ancestors = np.resize(healthy, count)
            ancestors[healthy] = healthy
            self.ancestors = ancestors.tolist()

    def _resize_carriers(self, bank: Bank, sizes: Sizes, law: Law, random: Randomness, *, sparing: bool) -> None:
        old, count, particles = self.carriers, sizes.carriers, sizes.carrier_particles
        if old is None:
            draw = law.draw_sparing if isinstance(law, Gaussian) else law.draw
            self.take_carriers(bank, count, draw(count * particles, random()))
        elif self.ancestors or not math.isclose(old.particles, particles, rel_tol=_SAME_SIZE):
            drawn = resampled(bank.export()[old.number], particles, self.ancestors, random(), sparing=sparing)
            self.take_carriers(bank, count, drawn)

    def _correct(self, bank: Bank, design: Design, with_carriers: bool, law: Law, random: Randomness) -> Corrections:
        assert self.carriers is not None
        self.groups += 1
        if len(design.shapes):
            count = design.particles
            drawn = law.scattered(count, random.key(WINDOW)) if isinstance(law, Cloud) else law.draw(count, random())
            bank.add(self.groups, Group.start(self.groups, design.shapes, drawn))
        logs, scales = np.zeros(len(self.carriers.log_masses)), np.zeros(len(design.shapes))
        return Corrections(self.groups, design, with_carriers, logs, scales)
