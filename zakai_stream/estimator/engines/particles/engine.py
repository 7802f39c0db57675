"""The rolling particle filter. `step` is the whole of a unit.

Carriers are independent particle filters at the base level, which run for ever. A window starts coupled ensembles at
random finer levels from the carriers' posterior, and adds their differences to the carriers' estimate of gamma since
then. That removes the bias of the base level's time step. `docs/method.md` says what is unbiased.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....arrays import Floats
from ....compute import Compute
from ....config import Stream
from ....kernels.model.records import DIED
from ....kernels.runtime.ahead import kernel_name
from ....model.compiled import CompiledModel, shared_model
from ....model.definition import Model
from ...approximation import Approximation, is_steady, steady_time_scales
from ...course import NO_GRID, Course, Passage
from ...distributions import POOL, Cloud, Gaussian, Law
from ...engine import Effort, Engine, Estimate, Rejected
from ...forgetting import TOLERATED, carry_over
from ...grid import NO_LAG
from ...limits.outset import POINTS
from ...observations import Observations
from ...randomness import SWEEP, Randomness
from ...result import Step
from ...samples import SAMPLE
from ...smoothing.marks import Method, SmoothingState
from ...smoothing.regression import Regression
from ...time_scales import PROBE_DRAWS, TimeScales, time_scales
from ...windows import Window, window_opens
from ..exact.engine import ExactEngine
from . import describing, likelihood, skipping
from .anchoring import advance_anchor, review_anchor, start_anchor
from .anchors import kalman
from .anchors.choice import LONG_MEMORY
from .bank.ensembles import NO_GUIDE, Bank, Group, Job, Output
from .bank.local import LocalBank
from .combination import Combined, combine
from .guidance.proposals import choose_guide, starting_law
from .innovations import innovations_of
from .remembering import note_collapse, remember, widened
from .schemes import SCHEMES
from .smoothing import Ancestry
from .state import State
from .stored import RECORDS, Saved, SavedGroup
from .sweep import sweep
from .tuning.calibration import calibrate
from .tuning.stability import steps_to_survive
from .tuning.tuner import REVIEW_AFTER, Tuner, Tuning

_STEADY_UNITS = 128  # Between two looks at time scales that hardly move.
_LARGE_BUDGET, _LARGE_ENSEMBLE = 2e7, 2**15  # For a cluster.


@dataclass(slots=True)
class _Unit:
    """What `step` leaves for `accept` or `reject`."""

    data: Observations
    tick: int
    kept: Output
    final: Output
    lag: Floats
    combined: Combined
    reference: Approximation | None
    doubt: Floats | None  # As it was before any collapse in this unit.


def _bank_on(compute: Compute) -> Bank:
    if compute.cluster is None:
        return LocalBank(compute.threads)
    from .bank.cluster import ClusterBank  # Dask is an extra.

    return ClusterBank(compute.cluster.client)


class ParticleEngine(Engine):
    title, records, gridded = "particle filter", RECORDS, True
    unmeasured = 1.0  # Only a re-acquired state's is, and that is a guess.
    state: State
    tuner: Tuner
    guided: bool  # Whether the last unit was.

    def __init__(self, stream: Stream, model: Model, compute: Compute) -> None:
        super().__init__(stream, model, compute)
        self.scheme, self.bank = SCHEMES[stream.estimator.scheme](stream.estimator, model), _bank_on(compute)
        self._shape = shared_model(model, euler=self.scheme.euler).shape
        self._sample_size = SAMPLE if stream.quantiles or stream.forecast else POINTS if model.limits else 0
        self._sample: Floats | None = None  # Of the last posterior.

    def start(self, law: Law, data: Observations, window: int, scales: TimeScales) -> None:
        tuning, moments = Tuning.start(self.scheme, window, scales, data), Gaussian(law.mean, law.covariance)
        self.state = State(tuning, law, moments, self._centre(law.mean, data.start), data.start)
        self.tuner = Tuner(self.scheme, tuning, self.advice)
        self.tuner.check_stiffness(scales)
        start_anchor(self.model, self.state, data, self.random)
        calibrate(self.model, self.tuner, data, moments, self.random(), self.state.anchor is not None)

    def step(self, data: Observations, tick: int, windows: list[Window]) -> Step | None:
        model, state, tuner, proposal, random = self.model, self.state, self.tuner, self.scheme.proposal, self.random
        data, grid, window = state.with_earlier_inputs(data), state.tuning.grid, state.tuning.window

        if state.renewing and windows[-1].corrections is None:
            state.renew(self.bank, random())

        # Discretise the unit, and let a Gaussian filter look through its data.
        nodes = grid.next_nodes(data, state.lag, window)
        tuner.note_readings(data)
        natural_nodes = nodes if tuner.adapts_grid else grid.natural.nodes(data, state.lag)
        guiding, reference = proposal.preview(model, data, state.moments, nodes, natural_nodes)
        reached = proposal.reach(model, data, nodes, grid.natural, len(state.lag) > 0)
        rough = guiding.rough if guiding else None
        resting = state.anchor is None and state.memory.rests(tick)
        slopes = None if resting else carry_over(rough, model.states, len(reached) - 1)

        # Draw any new particles, and choose the proposal.
        law = starting_law(state.law, guiding)
        carriers = state.populate(self.bank, tuner, law, windows, tick, random)
        draws = carriers.draws(self._pool_size(tick, windows[-1]))
        job = Job(self._shape, data, reached, NO_GUIDE, state.centre, random.key(SWEEP), draws)
        choose_guide(model, job, guiding, law, random)

        # Resample, propagate and reweight every ensemble. Then add the corrections to the carriers, and normalise.
        kept, final, lag = sweep(self.bank, job, nodes, carriers, self._sample_size, random)
        if self._needs_shorter_steps(data, nodes, kept, final):
            return None
        settling = windows[0].age == window or state.anchor is not None
        combined = combine(model.model, carriers, windows, settling, state.centre, data, kept, final)

        # Add the errors that have come from before the window.
        advance_anchor(model, state, data, reached, random)
        innovations = innovations_of(model, data, reference, combined.by_carriers, law, random)
        carried = remember(model, state, data, reached, rough, slopes, combined, innovations)
        self._unit = _Unit(data, tick, kept, final, lag, combined, reference, state.memory.doubt)
        if combined.collapsed:
            note_collapse(state, rough, combined, stopped=len(lag) > 0)

        corrected = combined.precise and math.isfinite(combined.by_window)
        missed = not (combined.precise or state.anchor) and proposal.has_missed(reference, combined.by_carriers)
        steps, died = len(nodes) - 1, kept.died + (0 if final is kept else final.died)
        self.guided = guided = len(job.guide) > 0
        return Step(
            log_predictive=combined.by_window if corrected else combined.by_carriers,
            innovations=innovations,
            scores=None if reference is None else reference.scores,
            variances=combined.variances,
            precise=combined.precise and not combined.collapsed and max(carried) < TOLERATED,
            alive=len(combined.healthy) > 0,
            diagnostics={
                "particle_steps": int(kept.cost) * steps,
                "base_steps": steps,
                "guided": guided,
                "left_domain": died,
            },
            moments=widened(model.model, state, combined.moments, carried),
            gamma=combined.gamma,
            fallback=reference.end if missed and reference else None,
        )

    def _needs_shorter_steps(self, data: Observations, nodes: Floats, kept: Output, final: Output) -> bool:
        """If so, get ready to take the unit again, from the sample of the last posterior."""
        state, model = self.state, self.model
        if not ((kept.died or final.died) and model.model.curved_drift and self.tuner.adapts_grid):
            return False
        assert state.carriers is not None
        share = max(output.of(state.carriers.number)[:, DIED].sum() for output in (kept, final)) / state.carriers.total
        if (steps := steps_to_survive(model, state.law, data.start, nodes, share, self.random)) is None:
            return False
        state.tuning.grid.require(steps)
        state.drop_carriers(self.bank)
        state.memory.add_doubt(state.moments.covariance / POOL)
        return True

    def _pool_size(self, tick: int, newest: Window) -> int:
        """How many states to draw from the carriers. A window that opens next needs one for each of its particles."""
        opening = window_opens(self.state.tuning.window, tick + 1)
        needed = min(newest.corrections.design.particles, self.scheme.largest_pool) if opening else 0
        return max(POOL, needed, self._sample_size)

    def accept(self, step: Step, closing: Window | None) -> bool:
        unit, state, tuner, difference = self._unit, self.state, self.tuner, None
        state.move_on(unit.data, unit.kept, unit.lag, unit.combined)
        self._sample = unit.final.states(unit.combined.healthy) if self._sample_size else None
        if closing is not None and len((corrections := closing.corrections).scales):
            difference = tuner.record_window(corrections.design, unit.final.of(corrections.number), step.variances)
        assert state.carriers is not None
        due = tuner.record_unit(unit.combined.corrected, step.innovations, difference, state.carriers.total)
        if (memory := state.memory).bias is not None:
            bias = memory.present_bias(state.moments.covariance.diagonal())
            tuner.note_bias(bias, max(memory.age, 1) / memory.span, math.sqrt(unit.combined.kept.carriers_mean_error))
        failed = unit.combined.collapsed or not unit.combined.precise
        state.renewing = state.anchor is not None and (state.renewing or not step.precise or memory.span > LONG_MEMORY)
        if unit.tick % REVIEW_AFTER == REVIEW_AFTER - 1 and not failed:
            review_anchor(self.model, state, unit.data, unit.combined.kept.carriers_mean_error, self.random)
        return (due and tuner.review(self._present_scales(unit))) or (failed and state.renewing)

    def _present_scales(self, unit: _Unit) -> TimeScales | None:
        """Those of a steady model move only with the rate of the readings, so most reviews do without."""
        if is_steady(self.model):
            return steady_time_scales(self.model, unit.data) if unit.tick % _STEADY_UNITS < REVIEW_AFTER else None
        assert isinstance(self.state.law, Cloud)
        return time_scales(self.model, self.state.law.states, unit.data)

    def release(self, window: Window) -> None:
        window.corrections.release(self.bank)

    def reject(self, *, contradicted: bool) -> Rejected:
        state, data, reference = self.state, self._unit.data, self._unit.reference
        if contradicted:  # It is the model that has failed, and not the particles.
            self.tuner.note_lost()
            state.memory.doubt = self._unit.doubt
        else:
            state.memory.add_doubt(state.moments.covariance)
        variances = None if reference is None else reference.end.covariance.diagonal()
        return Rejected(data, state.tuning.grid.natural.nodes(data, state.lag), state.moments, variances)

    def restart(self, law: Law, time: float, data: Observations) -> None:
        state = self.state
        state.drop_carriers(self.bank)
        state.law, state.moments, state.time = law, Gaussian(law.mean, law.covariance), time
        state.centre, state.lag, self._sample = self._centre(law.mean, time), NO_LAG, None
        probes = law.draw(PROBE_DRAWS, np.random.default_rng(state.groups))[:-1]
        self.tuner.restart(time_scales(self.model, probes, data))
        start_anchor(self.model, state, data, self.random)

    def _centre(self, mean: Floats, time: float) -> Floats:
        return np.nan_to_num(self.model.functions(mean[:, None], time)[:, 0], posinf=0, neginf=0)

    @property
    def law(self) -> Law:
        return self.state.law

    @property
    def law_time(self) -> float:
        return self.state.law_time

    @property
    def posterior(self) -> Law:
        """A sample of the carriers, which is consistent at the base level but not unbiased."""
        if self._sample is None:
            self._sample = self.state.law.draw(SAMPLE, self.random())[:-1]
        return Cloud(self._sample)

    def predict(self, model: CompiledModel, law: Law, start: float, end: float, key: int) -> Law:
        assert isinstance(law, Cloud)
        tuning = self.state.tuning
        return Cloud(model.propagate(law.states, start, end, tuning.length / (2 * tuning.grid.natural.steps), key))

    def cross_gap(self, law: Law, time: float, data: Observations, key: int) -> Law | None:
        return skipping.cross_gap(self.model, law, time, data, np.random.default_rng(key))

    def skip_to(self, data: Observations, key: int, otherwise: Law) -> None:
        law, carriers = skipping.skip_to(self.model, self.state, self.bank, data, otherwise, np.random.default_rng(key))
        self.restart(law, data.start, data)
        if carriers is not None:
            self.state.take_carriers(self.bank, *carriers)

    @classmethod
    def likelihood(cls, model: CompiledModel, course: Course, effort: Effort, seed: int) -> Estimate:
        return likelihood.estimate(model, course, effort, np.random.default_rng(seed))

    def preview(self, law: Law, data: Observations) -> Passage | None:
        if not self.model.model.linear:
            return likelihood.preview(self.model, law, data)
        own = hasattr(self, "state") and law is self.state.law  # Its moments are finer than its sample.
        return ExactEngine.advance(self.model, self.state.moments if own else law, data, NO_GRID)

    def smoothing(self, past: SmoothingState, *, keeping: bool) -> Method:
        if self.model.model.conjugate and (past.moments or not past.marks):  # Unless it was stored by ancestry.
            return Regression(self.model, kalman.carry, keeping=keeping)
        random = Randomness(self.stream.estimator.seed, self.stream.name, f"{self.model.model.name} smoothed")
        return Ancestry(self, random, keeping=keeping)

    def save(self) -> Saved:
        groups = self.bank.export().items()
        return Saved(
            self.state, {at: SavedGroup(item.portable_table(), item.states, item.storage) for at, item in groups}
        )

    def resume(self, state: Any) -> bool:
        (own, groups), settings = state, self.stream.estimator
        if replace(own.tuning.settings, budget=settings.budget, seed=settings.seed, exact=settings.exact) != settings:
            return False
        self.state, self.tuner, own.tuning.settings = own, Tuner(self.scheme, own.tuning, self.advice), settings
        for number, group in groups.items():
            self.bank.add(number, Group.restore(*group))
        if len(own.centre) != self.model.states + self.model.reports:
            own.centre = self._centre(own.moments.mean, own.time)
        return True

    def describe(self) -> list[str]:
        return describing.describe(self.tuner, self.state.anchor)

    def close(self) -> None:
        self.bank.close()

    @classmethod
    def slow_kernels(cls, stream: Stream, model: Model) -> list[str]:
        loop = kernel_name(f"particles.ensembles.advance_{stream.estimator.scheme}", optional=not model.plain)
        tuned = SCHEMES[stream.estimator.scheme].self_tuning
        combining = ("particles.combining.absorb_carriers", "particles.combining.estimate_window")
        smaller = ("particles.groups.draw_levels", "gaussian.sensitivity.sensitivity", "paths.scatter")
        return [loop, *combining, *smaller] + ["particles.differences.first_difference"] * tuned

    @classmethod
    def spans_cluster(cls, stream: Stream) -> bool:
        return (stream.estimator.budget or 0) >= _LARGE_BUDGET or (stream.estimator.particles or 0) >= _LARGE_ENSEMBLE

    @classmethod
    def too_heavy(cls, stream: Stream) -> str | None:
        return describing.too_heavy(stream.estimator)


ENGINE = ParticleEngine
