"""A recording's log-likelihood as a function of a model's parameters: by a rough filter, and by an engine."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np

from ..arrays import Floats
from ..config import Stream
from ..errors import ConfigError
from ..estimator.approximation import approximate
from ..estimator.distributions import Gaussian, Law, initial_law
from ..estimator.engine import Effort, Passage
from ..estimator.engines import engine_named
from ..estimator.inputs import input_pieces, joined
from ..estimator.observations import Observations, weigh
from ..estimator.time_scales import PROBE_DRAWS, time_scales
from ..model.compiled import CompiledModel
from ..model.constants import check_values
from ..model.definition import Model
from ..units import TIME, Unit
from .series import Series

_MOST_STEPS = 2**21  # In one pass. A guess far too stiff must not stall the search.
_NO_GRID = np.empty(0)
Advance = Callable[[CompiledModel, Law, Observations, Effort], Passage | None]


def _advance_roughly(
    model: CompiledModel, law: Law, data: Observations, effort: Effort, *, scored: bool = False
) -> Passage | None:
    assert isinstance(law, Gaussian)
    rough = approximate(model, data, effort.nodes, law, scored=scored)
    return None if rough is None else Passage(rough.end, rough.log_likelihood, 0.0, rough.scores)


def join_units(units: Iterable[Unit], rows: int, model: Model) -> list[tuple[Unit, Floats]]:
    """Join neighbouring units into stretches of about so many rows, each with the pieces of its inputs.

    `index` is -1 for one that follows a gap.
    """
    stretches: list[list[Unit]] = []
    held = 0
    for unit in units:
        if not stretches or held >= rows or len(stretches[-1]) >= rows or unit.index != stretches[-1][-1].index + 1:
            stretches.append([])
            held = 0
        stretches[-1].append(unit)
        held += len(unit.rows)
    follows = [at > 0 and part[0].index == stretches[at - 1][-1].index + 1 for at, part in enumerate(stretches)]
    return [
        (
            Unit(0 if unbroken else -1, part[0].start, part[-1].end, np.concatenate([unit.rows for unit in part])),
            joined([input_pieces(model, unit) for unit in part], [unit.start - part[0].start for unit in part]),
        )
        for part, unbroken in zip(stretches, follows, strict=True)
    ]


class Likelihood:
    """The grid stays fixed between calls of `regrid`, so that the function is smooth. A long gap restarts the model."""

    def __init__(self, stream: Stream, model: Model, units: list[Unit], threads: int) -> None:
        self.model, self.engine, self._threads = model, engine_named(stream.engine_of(model)), threads
        self._first: Advance = engine_named("exact").advance if model.linear else _advance_roughly
        self._increments = stream.kind == "increments"
        self._columns = stream.columns_of(model)
        stretches = join_units(units, 8192 if model.linear else 256, model)
        self._stretches, self._pieces = [unit for unit, _ in stretches], [pieces for _, pieces in stretches]
        self._grids: list[Floats] = []
        self._coarser = self._grids
        filled = [unit.rows[~np.isnan(unit.rows[:, self._columns]).all(axis=1), TIME] for unit in self._stretches]
        gaps = np.diff(np.unique(np.concatenate(filled)))
        self.spacing = float(np.median(gaps)) if len(gaps) else stream.unit  # Between readings, as a rule.

    @property
    def steps(self) -> int:
        return sum(len(nodes) - 1 for nodes in self._grids)

    def _compiled(self, values: dict[str, float]) -> CompiledModel:
        definition = replace(self.model, parameters={**self.model.parameters, **values})
        check_values(definition)
        return CompiledModel(definition)

    def _set_up(self, values: dict[str, float]) -> tuple[CompiledModel, Gaussian, list[Observations]]:
        model = self._compiled(values)
        data = [
            weigh(unit, self._columns, model, increments=self._increments, pieces=pieces)
            for unit, pieces in zip(self._stretches, self._pieces, strict=True)
        ]
        return model, initial_law(model), data

    def regrid(self, values: dict[str, float], *, exactly: bool) -> None:
        """Fit the grid to these values; with `exactly`, a finer one. A linear model needs none."""
        if self.model.linear:
            return
        model, initial, stretches = self._set_up(values)
        random, law, rules = np.random.default_rng(0), initial, []
        for data in stretches:
            rule = time_scales(model, law.draw(PROBE_DRAWS, random)[:-1], data).rule
            if rough := approximate(model, data, rule.nodes(data), law):
                law = rough.end
                later = time_scales(model, law.draw(PROBE_DRAWS, random)[:-1], data).rule
                rule = later if later.steps > rule.steps else rule
            rules.append(rule)
        for halvings in range(7):
            grids = [rule.refined(halvings).nodes(data) for rule, data in zip(rules, stretches, strict=True)]
            self._coarser, self._grids = self._grids if halvings == 1 and exactly else grids, grids
            # After one halving, the Gaussian filter's own error outweighs the grid's.
            if (math.isfinite(self.gaussian(values)) and (halvings or not exactly)) or 2 * self.steps > _MOST_STEPS:
                return

    def fastest_rate(self, values: dict[str, float]) -> float:
        """Of the drift where the state starts, and of events. A filter's steps must be shorter than this."""
        try:
            model = self._compiled(values)
        except ConfigError:
            return 0.0
        mean = model.model.initial_law()[0]
        nudges = 1e-4 * (abs(mean) + 1e-3)
        drift = model.coefficients(np.column_stack([mean, *(mean + np.diag(nudges))]), self._stretches[0].start)[0]
        jacobian = np.nan_to_num((drift[:, 1:] - drift[:, :1]) / nudges, posinf=0, neginf=0)
        return max(float(abs(np.linalg.eigvals(jacobian)).max()), model.event_rate)

    def _passages(
        self, values: dict[str, float], advance: Advance, grids: list[Floats], draws: int = 0, seed: int = 0
    ) -> Iterator[tuple[Observations, Floats, Passage | None]]:
        """Through each stretch in turn, with its grid. One that fails leaves the law as it was."""
        model, initial, stretches = self._set_up(values)
        law: Law = initial
        random = np.random.default_rng(seed)
        for unit, data, nodes in zip(self._stretches, stretches, grids or repeat(_NO_GRID), strict=False):
            law = initial if unit.index < 0 else law
            found = advance(model, law, data, Effort(nodes, draws, random, self._threads))
            yield data, nodes, found
            law = law if found is None else found.end

    def _total(self, values: dict[str, float], advance: Advance, *effort: Any) -> tuple[float, float]:
        total = variance = 0.0
        try:
            for _, _, found in self._passages(values, advance, *effort):
                if found is None:
                    return -math.inf, math.inf
                total, variance = total + found.log_likelihood, variance + found.variance
        except ConfigError:
            return -math.inf, math.inf
        return total, variance

    def scores(self, values: dict[str, float]) -> list[Series]:
        """By channel, the Gaussian filter's normalised innovations, as far as it gets."""
        times, blocks = [], []
        advance = self._first if self.model.linear else partial(_advance_roughly, scored=True)
        for data, nodes, found in self._passages(values, advance, self._grids):
            if found is not None and found.scores is not None:
                times.append(data.start + (nodes[1:] if self.model.plain and not self.model.linear else data.times))
                blocks.append(found.scores)
        every, scores = np.concatenate([_NO_GRID, *times]), np.vstack([np.empty((0, len(self._columns))), *blocks])
        return [Series(every[np.isfinite(own)], own[np.isfinite(own)]) for own in scores.T]

    def readings(self) -> list[Series]:
        """By channel."""
        rows = np.concatenate([unit.rows for unit in self._stretches])
        return [Series(rows[~np.isnan(own), TIME], own[~np.isnan(own)]) for own in rows.T[self._columns]]

    def gaussian(self, values: dict[str, float]) -> float:
        """Smooth and quick, and exact for a linear model."""
        return self._total(values, self._first, self._grids)[0]

    def by_engine(self, values: dict[str, float], draws: int, seed: int, *, rough: bool = False) -> tuple[float, float]:
        """The stream's engine's estimate, and its variance. A `rough` one may take steps twice as long."""
        return self._total(values, self.engine.advance, self._coarser if rough else self._grids, draws, seed)
