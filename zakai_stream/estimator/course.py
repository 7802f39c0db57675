"""Whole recordings as one model goes through them, on a grid that stays put while its parameters change."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Integers
from ..config import Stream
from ..model.compiled import CompiledModel
from ..model.definition import Model
from ..units import Unit
from .approximation import approximate
from .distributions import Gaussian, Law, initial_law
from .grid import RICHARDSON, GridRule
from .observations import Observations, weigh
from .stretches import Stretch, stretches_of
from .time_scales import PROBE_DRAWS, time_scales

NO_GRID = np.empty(0)  # For an engine that needs none; and for a gap that is too long to be stepped through.
_LONGEST_GAP = 2**14  # Steps.
_MOST_STEPS = 2**21  # In all, before a further halving. A guess far too stiff must not stall a search.
_MOST_HALVINGS, _MOST_TO_SURVIVE = 4, 7
_SHORTEST_PART = 512  # Readings, of one run.


class Passage(NamedTuple):
    end: Law
    log_likelihood: float
    times: Floats | None = None  # From the start, of the `scores`.
    scores: Floats | None = None  # Normal scores, by channel.


# Filter a stretch on these nodes, drawing nothing. None if the state leaves the model's domain.
Advance = Callable[[CompiledModel, Law, Observations, Floats], Passage | None]


def advance_roughly(
    model: CompiledModel, law: Law, data: Observations, nodes: Floats, *, scored: bool = False
) -> Passage | None:
    """By the filter of `approximation`. A gap with no grid starts the model again."""
    assert isinstance(law, Gaussian)
    if not len(nodes):
        return Passage(initial_law(model), 0.0)
    rough = approximate(model, data, nodes, law, scored=scored)
    times = nodes[1:] if model.model.plain else data.times
    return None if rough is None else Passage(rough.end, rough.log_likelihood, times, rough.scores)


@dataclass(frozen=True)
class Course:
    stream: Stream
    columns: Integers
    stretches: list[Stretch]  # Of every run, end to end.
    grids: list[Floats] | None = None
    finer: "Course | None" = None  # With every step halved, if `regridded` has made that.

    @classmethod
    def of(cls, stream: Stream, model: Model, devices: Iterable[list[Unit]], size: int) -> "Course":
        columns = stream.columns_of(model)
        return cls(stream, columns, [item for units in devices for item in stretches_of(units, model, columns, size)])

    @cached_property
    def rows(self) -> int:
        return sum(len(item.unit.rows) for item in self.stretches)

    @cached_property
    def steps(self) -> int:
        return sum(len(nodes[1:]) for nodes in self.grids or ())

    def part(self, rows: int) -> "Course":
        """About so many rows, with no grid: the starts of some runs, evenly chosen."""
        runs = sum(item.opens for item in self.stretches)
        each, kept, run, held = max(rows / runs, _SHORTEST_PART), [], -1, 0
        skip = max(int(min(each, self.rows / runs) * runs / rows), 1)
        for item in self.stretches:
            run, held = (run + 1, 0) if item.opens else (run, held)
            if run % skip == 0 and held < each:
                kept.append(item)
                held += len(item.unit.rows)
        return Course(self.stream, self.columns, kept)

    def runs(self) -> list["Course"]:
        """Each by itself, with no grid."""
        firsts = [at for at, item in enumerate(self.stretches) if item.opens]
        spans = zip(firsts, [*firsts[1:], len(self.stretches)], strict=True)
        return [Course(self.stream, self.columns, self.stretches[first:last]) for first, last in spans]

    def weighed(self, model: CompiledModel) -> Iterator[tuple[Stretch, Observations, Floats]]:
        increments = self.stream.kind == "increments"
        for item, nodes in zip(self.stretches, self.grids or repeat(NO_GRID), strict=False):
            yield item, weigh(item.unit, self.columns, model, increments=increments, pieces=item.pieces), nodes

    def passages(self, model: CompiledModel, advance: Advance) -> Iterator[tuple[Observations, Passage | None]]:
        """Through each stretch in turn. One that fails leaves the law as it was."""
        law: Law
        law = initial = initial_law(model)
        for item, data, nodes in self.weighed(model):
            law = initial if item.opens else law
            yield data, (found := advance(model, law, data, nodes))
            law = law if found is None else found.end

    def log_likelihood(self, model: CompiledModel, advance: Advance = advance_roughly) -> float:
        total = 0.0
        for _, found in self.passages(model, advance):
            if found is None:
                return -math.inf
            total += found.log_likelihood
        return total

    def step_bias(self, model: CompiledModel) -> float:
        """What the rough filter's log-likelihood would gain from steps of no length, if that can be told."""
        gain = self.finer.log_likelihood(model) - self.log_likelihood(model) if self.finer else 0.0
        return RICHARDSON * gain if math.isfinite(gain) else 0.0

    def _on(self, rules: list[GridRule], weighed: list[Observations], halvings: int) -> "Course":
        grids = [
            NO_GRID if item.is_gap and rule.steps > _LONGEST_GAP else rule.refined(halvings).nodes(data)
            for item, rule, data in zip(self.stretches, rules, weighed, strict=True)
        ]
        return Course(self.stream, self.columns, self.stretches, grids)

    def at_level(self, model: CompiledModel, level: int) -> "Course":
        """With no step longer than 2^-level units."""
        weighed = [data for _, data, _ in self.weighed(model)]
        counts = (math.ceil(2**level * data.length / self.stream.unit - 1e-9) for data in weighed)
        return self._on([GridRule(max(count, 1), align_up_to=count + 1) for count in counts], weighed, 0)

    def regridded(self, model: CompiledModel, tolerance: float) -> "Course":
        """On the grid that the model's time scales call for, halved as often as need be.

        A step's bias adds up over the whole recording. So the halving goes on until one more would change the rough
        filter's log-likelihood by less than the `tolerance`.
        """
        random, rules, weighed = np.random.default_rng(0), [], []
        law = initial = initial_law(model)
        for item, data, _ in self.weighed(model):
            law = initial if item.opens else law
            rule = time_scales(model, law.draw(PROBE_DRAWS, random)[:-1], data).rule
            if item.is_gap and rule.steps > _LONGEST_GAP:
                law = initial
            elif not model.model.linear and (rough := approximate(model, data, rule.nodes(data), law)):
                law = rough.end
                later = time_scales(model, law.draw(PROBE_DRAWS, random)[:-1], data).rule
                rule = later if later.steps > rule.steps else rule
            rules.append(rule)
            weighed.append(data)
        course = self._on(rules, weighed, 0)
        value = course.log_likelihood(model)
        for halvings in range(_MOST_TO_SURVIVE):
            if course.steps > _MOST_STEPS or (math.isfinite(value) and tolerance == math.inf):
                return course
            finer = self._on(rules, weighed, halvings + 1)
            finer_value = finer.log_likelihood(model)
            if math.isfinite(value) and (abs(finer_value - value) < tolerance or halvings >= _MOST_HALVINGS):
                return replace(course, finer=finer)
            course, value = finer, finer_value
        return course if math.isfinite(value) else self._on(rules, weighed, 1)
