"""A recording's log-likelihood as a function of a model's parameters: by the Gaussian filter, and by particles."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from ..arrays import Floats
from ..config import Stream
from ..errors import ConfigError
from ..estimator.approximation import approximate
from ..estimator.distributions import Cloud, Gaussian, Law, initial_law
from ..estimator.engines.exact.kalman import filter_exactly
from ..estimator.engines.particles.bank.ensembles import NO_GUIDE, Group, Job, blocks
from ..estimator.engines.particles.bank.local import LocalBank
from ..estimator.engines.particles.guidance.proposals import choose_guide, starting_law
from ..estimator.inputs import input_pieces, joined
from ..estimator.observations import Observations, weigh
from ..estimator.time_scales import PROBE_PARTICLES, time_scales
from ..kernels.model.records import LOG_GROWTH, WEIGHT_VARIANCE
from ..model.compiled import CompiledModel
from ..model.constants import check_values
from ..model.definition import Model
from ..units import TIME, Unit
from .series import Series

_ENSEMBLES = 4
_MOST_STEPS = 2**21  # In one pass. A guess far too stiff must not stall the search.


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
        self.model, self._threads = model, threads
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
            rule = time_scales(model, law.draw(PROBE_PARTICLES, random)[:-1], data).rule
            if rough := approximate(model, data, rule.nodes(data), law):
                law = rough.end
                later = time_scales(model, law.draw(PROBE_PARTICLES, random)[:-1], data).rule
                rule = later if later.steps > rule.steps else rule
            rules.append(rule)
        for halvings in range(7):
            grids = [rule.refined(halvings).nodes(data) for rule, data in zip(rules, stretches, strict=True)]
            self._coarser, self._grids = self._grids if halvings == 1 and exactly else grids, grids
            # After one halving, the Gaussian filter's own error outweighs the grid's.
            if (math.isfinite(self.gaussian(values)) and (halvings or not exactly)) or 2 * self.steps > _MOST_STEPS:
                return

    def fastest_rate(self, values: dict[str, float]) -> float:
        """Of the drift where the state starts, and of events. A particle filter's steps must be shorter than this."""
        try:
            model = self._compiled(values)
        except ConfigError:
            return 0.0
        mean = model.model.initial_law()[0]
        nudges = 1e-4 * (abs(mean) + 1e-3)
        drift = model.coefficients(np.column_stack([mean, *(mean + np.diag(nudges))]), self._stretches[0].start)[0]
        jacobian = np.nan_to_num((drift[:, 1:] - drift[:, :1]) / nudges, posinf=0, neginf=0)
        return max(float(abs(np.linalg.eigvals(jacobian)).max()), model.event_rate)

    def scores(self, values: dict[str, float]) -> list[Series]:
        """By channel, the Gaussian filter's normalised innovations, as far as it gets."""
        model, initial, stretches = self._set_up(values)
        law, times, blocks = initial, [], []
        for index, (unit, data) in enumerate(zip(self._stretches, stretches, strict=True)):
            law, stamps = initial if unit.index < 0 else law, data.times
            scores: Floats = np.full(data.a.shape, np.nan)
            if self.model.linear and (exact := filter_exactly(model, data, law, scores=scores)):
                law = exact.end
            elif not self.model.linear and (rough := approximate(model, data, self._grids[index], law, scored=True)):
                law, scores, stamps = rough.end, rough.scores, rough.nodes[1:] if self.model.plain else stamps
            times.append(data.start + stamps)
            blocks.append(scores)
        every = np.concatenate(times)
        return [Series(every[np.isfinite(own)], own[np.isfinite(own)]) for own in np.concatenate(blocks).T]

    def readings(self) -> list[Series]:
        """By channel."""
        rows = np.concatenate([unit.rows for unit in self._stretches])
        return [Series(rows[~np.isnan(own), TIME], own[~np.isnan(own)]) for own in rows.T[self._columns]]

    def gaussian(self, values: dict[str, float]) -> float:
        """Exact for a linear model."""
        try:
            model, initial, stretches = self._set_up(values)
        except ConfigError:
            return -math.inf
        total, law = 0.0, initial
        for index, (unit, data) in enumerate(zip(self._stretches, stretches, strict=True)):
            law = initial if unit.index < 0 else law
            linear = self.model.linear
            found = filter_exactly(model, data, law) if linear else approximate(model, data, self._grids[index], law)
            if found is None:
                return -math.inf
            total, law = total + found.log_likelihood, found.end
        return total

    def particle(
        self, values: dict[str, float], particles: int, seed: int, *, rough: bool = False
    ) -> tuple[float, float]:
        """An estimate of the log-likelihood, and of its variance. A `rough` one may take steps twice as long."""
        try:
            model, initial, stretches = self._set_up(values)
        except ConfigError:
            return -math.inf, math.inf
        random, each = np.random.default_rng(seed), max(particles // _ENSEMBLES // 16, 1) * 16
        law: Law = initial
        total = variance = 0.0
        for unit, data, nodes in zip(self._stretches, stretches, self._coarser if rough else self._grids, strict=True):
            law = initial if unit.index < 0 else law
            guiding = approximate(model, data, nodes, Gaussian(law.mean, law.covariance), guided=True)
            law = starting_law(law, guiding)
            centre, key = np.zeros(model.states + model.reports), int(random.integers(2**62))
            job = Job(model.shape, data, nodes, NO_GUIDE, centre, key)
            choose_guide(model.holding(data.last_inputs), job, guiding, law, lambda: random)
            bank = LocalBank(self._threads)
            bank.add(1, Group.start(1, np.tile([each, 1, 0], (_ENSEMBLES, 1)), law.draw(each * _ENSEMBLES, random)))
            output = bank.advance(replace(job, draws=(1, each)))
            logs = output.results[:, LOG_GROWTH] + np.log(blocks(output.results)[0][:, 0])
            if not math.isfinite(gained := float(logsumexp(logs) - math.log(len(logs)))):
                return -math.inf, math.inf
            total += gained + data.likelihood_offset
            variance += float(output.results[:, WEIGHT_VARIANCE].mean()) / (each * _ENSEMBLES)
            shares = np.rint(np.exp(logs - gained) * each).astype(int)
            law = Cloud(
                np.hstack(
                    [output.draws[:, at, np.resize(random.permutation(each), share)] for at, share in enumerate(shares)]
                )
            )
        return total, variance
