"""The rolling particle filter for one model. `update` is its step.

Carriers are independent particle filters at the base level, which run for ever. A window starts coupled ensembles at
random finer levels from the carriers' posterior, and adds their differences to the carriers' estimate of gamma since
then. That removes the bias of the base level's time step. `docs/method.md` says what is unbiased.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....arrays import Floats
from ....config import Stream
from ....model.compiled import shared_model
from ...approximation import Approximation, innovations_of, is_steady, steady_time_scales
from ...distributions import POOL, Cloud, Gaussian, Law, gaussian_for, initial_law
from ...innovations import Innovations
from ...observations import Observations
from ...outliers import extend_run
from ...randomness import BANK, FORECAST, GAP, Randomness
from ...reacquisition import find_state
from ...result import Posterior, Result
from ...samples import SAMPLE, describe_all
from ...time_scales import PROBE_PARTICLES, TimeScales, time_scales
from ...windows import window_opens
from . import gaps, sampling
from .bank.ensembles import NO_GUIDE, Bank, Group, Job, Output
from .combination import Combined, combine
from .guidance.proposals import choose_guide, starting_law
from .schemes.scheme import Scheme
from .state import State
from .sweep import sweep
from .tuning.calibration import calibrate
from .tuning.tuner import REVIEW_AFTER, Tuner, Tuning

_STEADY_UNITS = 128  # Between two looks at time scales that hardly move.


@dataclass(slots=True)
class _Step:
    """What `update` leaves for `accept` or `reacquire`."""

    data: Observations
    tick: int
    kept: Output
    final: Output
    lag: Floats
    combined: Combined
    reference: Approximation | None


class RollingFilter:
    state: State
    tuner: Tuner
    guided: bool  # Whether the last unit was.

    def __init__(self, stream: Stream, scheme: Scheme, bank: Bank) -> None:
        self.stream, self.scheme, self.bank = stream, scheme, bank
        self.model = shared_model(scheme.model)
        self.advice: dict[str, str] = {}
        self._shape = shared_model(scheme.model, euler=scheme.euler).shape
        self._initial = initial_law(self.model)
        self._random = Randomness(stream.estimator.seed, stream.name, scheme.model.name)
        self._sample_size = SAMPLE if stream.quantiles or stream.forecast else 0
        self._sample = np.empty((self.model.states, 0))  # Of the last posterior.

    @property
    def law(self) -> Law:
        return self.state.law

    def update(self, data: Observations, tick: int) -> Result:
        self.model, data = self.model.holding(data.last_inputs), self.state.with_earlier_inputs(data)
        model, state, tuner, proposal, random = self.model, self.state, self.tuner, self.scheme.proposal, self._random
        grid, window = state.tuning.grid, state.tuning.window
        random.turn_to(tick)

        # Discretise the unit, and let a Gaussian filter look through its data.
        nodes = grid.next_nodes(data, state.lag, window)
        tuner.note_readings(data)
        natural_nodes = nodes if tuner.adapts_grid else grid.natural.nodes(data, state.lag)
        guiding, reference = proposal.preview(model, data, state.moments, nodes, natural_nodes)

        # Draw any new particles, and choose the proposal.
        law = starting_law(state.law, guiding)
        carriers = state.populate(self.bank, tuner, law, data.start, tick, random)
        reached = proposal.reach(model, data, nodes, grid.natural, len(state.lag) > 0)
        draws = carriers.draws(self._pool_size(tick))
        job = Job(self._shape, data, reached, NO_GUIDE, state.centre, random.key(BANK), draws)
        choose_guide(model, job, guiding, law, random)

        # Resample, propagate and reweight every ensemble. Then add the corrections to the carriers, and normalise.
        kept, final, lag = sweep(self.bank, job, nodes, carriers, self._sample_size, random)
        combined = combine(model.model, carriers, state.windows, window, state.centre, data, kept, final)

        corrected = combined.precise and math.isfinite(combined.by_window)
        log_predictive = combined.by_window if corrected else combined.by_carriers
        state.total_log_likelihood += log_predictive if math.isfinite(log_predictive) else 0.0
        self._step, steps = _Step(data, tick, kept, final, lag, combined, reference), len(nodes) - 1
        cost, died = int(kept.cost) * steps, kept.died + (0 if final is kept else final.died)
        self.guided = guided = len(job.guide) > 0
        return Result(
            moments=combined.moments,
            gamma=combined.gamma,
            log_predictive=log_predictive,
            total_log_likelihood=state.total_log_likelihood,
            innovations=self._with_runs(innovations_of(model, data, reference, combined.by_carriers, law, random)),
            precise=combined.precise,
            alive=len(combined.healthy) > 0,
            diagnostics={"particle_steps": cost, "base_steps": steps, "guided": guided, "left_domain": died},
        )

    def _with_runs(self, innovations: Innovations | None) -> Innovations | None:
        """A run of wild readings may go on from unit to unit."""
        state, reference, channels = self.state, self._step.reference, self.model.model.heavy_tailed
        if not channels or innovations is None or reference is None:
            return innovations
        runs = zip(state.wild_runs or [0.0] * len(channels), channels, strict=True)
        state.wild_runs = [extend_run(run, reference.scores[:, channel]) for run, channel in runs]
        innovations.wild_run = max(map(abs, state.wild_runs))
        return innovations

    def _pool_size(self, tick: int) -> int:
        """How many states to draw from the carriers. A window that opens next needs one for each of its particles."""
        opening = window_opens(self.state.tuning.window, tick + 1)
        needed = min(self.state.windows[-1].design.particles, self.scheme.largest_pool) if opening else 0
        return max(POOL, needed, self._sample_size)

    def accept(self, result: Result) -> Result:
        step, state = self._step, self.state
        if not result.precise and self.scheme.proposal.has_missed(step.reference, step.combined.by_carriers):
            assert step.reference is not None
            return self._go_on_from(step.reference.end, result)
        state.move_on(step.data, step.kept, step.lag, step.combined)
        if self._sample_size:
            self._sample = step.final.states(step.combined.healthy)
        self._adapt(step, result.innovations)
        return result

    def _adapt(self, step: _Step, innovations: Innovations | None) -> None:
        """Learn from the unit, and close the oldest window if it has run its length."""
        state, tuner = self.state, self.tuner
        assert state.carriers is not None
        oldest, difference = state.windows[0], None
        closing = oldest.age == state.tuning.window
        if closing and len(oldest.scales):
            difference = tuner.record_window(oldest.design, step.final.of(oldest.number), step.combined.variances)
        due = tuner.record_unit(step.combined.corrected, innovations, difference, state.carriers.total)
        if due and tuner.review(self._present_scales(step)):
            state.close_windows(self.bank)
        elif closing:
            state.close_windows(self.bank, 1)

    def _present_scales(self, step: _Step) -> TimeScales | None:
        """Those of a steady model move only with the rate of the readings, so most reviews do without."""
        if is_steady(self.model):
            return steady_time_scales(self.model, step.data) if step.tick % _STEADY_UNITS < REVIEW_AFTER else None
        assert isinstance(self.state.law, Cloud)
        return time_scales(self.model, self.state.law.states, step.data)

    def reacquire(self, result: Result) -> Result:
        state, data, reference = self.state, self._step.data, self._step.reference
        self.tuner.note_lost()
        nodes, usual = state.tuning.grid.natural.nodes(data, state.lag), state.usual_variance
        if usual is None and reference is not None:
            usual = reference.end.covariance.diagonal()
        return self._go_on_from(find_state(self.model, data, nodes, (state.moments, self._initial), usual), result)

    def _go_on_from(self, law: Gaussian, result: Result) -> Result:
        data, law = self._step.data, gaussian_for(self.model, law)
        self._restart(law, data.start + data.length, data)
        self._sample = law.draw(self._sample_size or 2 * POOL, self._random())[:-1]
        return replace(result, moments=sampling.moments_of(self.model, law, self._sample, self.state.time))

    def cross_gap(self, data: Observations, tick: int) -> None:
        self._random.turn_to(tick)
        law = gaps.cross_gap(self.model, self.state.law, self.state.law_time, data, self._random.key(GAP))
        self._restart(law or self._initial, data.start, data)

    def _restart(self, law: Law, time: float, data: Observations | None = None) -> None:
        """Forget every ensemble, and carry on from `law`. Given `data`, take a new grid from there too."""
        state = self.state
        state.clear(self.bank)
        state.law, state.moments, state.time = law, Gaussian(law.mean, law.covariance), time
        state.centre = self._centre(law.mean, time)
        if data is not None:
            probes = law.draw(PROBE_PARTICLES, np.random.default_rng(state.groups))[:-1]
            self.tuner.restart(time_scales(self.model, probes, data))

    def _centre(self, mean: Floats, time: float) -> Floats:
        return np.nan_to_num(self.model.functions(mean[:, None], time)[:, 0], posinf=0, neginf=0)

    def start(self, data: Observations, window: int, scales: TimeScales, origin: Posterior | None) -> None:
        self._random.turn_to(-1)
        tuning, initial = Tuning.start(self.scheme, window, scales, data), self._initial
        state = self.state = State(tuning, initial, initial, np.zeros(0), data.start)
        self.tuner, law = Tuner(self.scheme, tuning, self.advice), state.law
        if origin is not None:
            law = gaps.cross_gap(self.model, origin.law, origin.time, data, self._random.key(GAP)) or law
            state.usual_variance, state.total_log_likelihood = origin.usual_variance, origin.total_log_likelihood
        self._restart(law, data.start)
        self.tuner.check_stiffness(scales)
        calibrate(self.model, self.tuner, data, self.state.moments, self._random())

    def save(self) -> tuple[State, dict[int, Group]]:
        return self.state, self.bank.export()

    def resume(self, state: object, groups: dict[int, Group]) -> bool:
        settings = self.stream.estimator
        if not isinstance(state, State) or not math.isclose(state.tuning.length, self.stream.unit, rel_tol=1e-3):
            return False
        if replace(state.tuning.settings, budget=settings.budget, seed=settings.seed, exact=settings.exact) != settings:
            return False
        self.state, self.tuner, state.tuning.settings = state, Tuner(self.scheme, state.tuning, self.advice), settings
        for number, group in groups.items():
            self.bank.add(number, group)
        if len(state.centre) != self.model.states + self.model.reports:
            state.centre = self._centre(state.moments.mean, state.time)
        return True

    def quantiles(self, levels: tuple[float, ...]) -> list[dict[str, float | None]]:
        return [
            found["quantiles"] for found in describe_all(self.model, self._sample, self.state.time, levels).values()
        ]

    def forecast(self, horizons: tuple[float, ...], levels: tuple[float, ...], tick: int) -> list[dict[str, Any]]:
        tuning, key = self.state.tuning, self._random.key(FORECAST)
        step = tuning.length / (2 * tuning.grid.natural.steps)
        return sampling.forecast(self.model, self._sample, self.state.time, horizons, levels, step, key)

    def close(self) -> None:
        self.bank.close()
