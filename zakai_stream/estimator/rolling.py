"""The rolling estimator for one model: carriers that run for ever, and overlapping windows that correct them.

`docs/method.md` gives the method, and what is unbiased.
"""

import hashlib
import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Floats
from ..config import Stream
from ..kernels.records import DIED
from ..model.compiled import CompiledModel
from ..model.definition import Model
from ..units import VALUES, Unit
from . import outlook
from .approximation import NO_GUIDE, POOL, Approximation, approximate, particle_misfit, reacquire
from .bank import Bank, Group, Order, Outcome, relative_cost
from .calibration import calibrate, first_survey
from .carriers import Carriers, redraw
from .laws import Cloud, Gaussian, Law
from .pace import STEP_FRACTION, Survey, survey
from .points import Points, weigh
from .report import Verdict, is_trustworthy
from .summary import Part, Summary, blocks, summarise
from .surprise import LOST_ABOVE
from .trials import SCOUTS, Roughness, choose_guide
from .tuning import Tuning
from .windows import Window, WindowEstimate, log_mean_exp

_ASTRAY = 20.0  # Particles whose log-likelihood is this far below that of their peers have lost the state.
_GAP_STEPS = 4096


@dataclass
class State:
    """With the bank's groups, exactly what a checkpoint holds."""

    tuning: Tuning
    law: Law  # What a window that opened now would start from.
    moments: Gaussian
    centre: Floats
    usual: Floats | None = None  # The state's posterior variance when last the filter was in order.
    carriers: Carriers | None = None  # None: draw them from `law`.
    windows: list[Window] = field(default_factory=list)
    donors: list[int] = field(default_factory=list)  # If any carrier has gone astray: the one that each is to copy.
    groups: int = 0
    time: float = math.nan
    total_log_likelihood: float = 0.0


class RollingEstimator:
    def __init__(self, stream: Stream, model: Model, bank: Bank) -> None:
        self.stream, self.bank = stream, bank
        self.model = CompiledModel(model)
        self.stepper = CompiledModel(model, euler=True) if stream.estimator.scheme == "paper" else self.model
        self.state: State | None = None
        self._columns = [VALUES + stream.channels.index(channel) for channel in model.observe]
        self._name = repr((stream.estimator.seed, stream.name, model.name))
        mean, sd = model.initial_law()
        self.initial = Gaussian(mean, np.diag(sd**2))

    def weigh(self, unit: Unit) -> Points:
        return weigh(unit, self._columns, self.model.noise, increments=self.stream.kind == "increments")

    def _key(self, tick: int, purpose: str) -> int:
        return int.from_bytes(hashlib.blake2b(f"{self._name}{tick}{purpose}".encode(), digest_size=8).digest()) >> 2

    def survey(self, points: Points) -> Survey:
        return first_survey(self.model, points, self.initial, np.random.default_rng(self._key(0, "survey")))

    def begin(self, points: Points, window: int, found: Survey) -> None:
        """Get ready for a first unit, from the initial law or from what `resume` left."""
        tuning = Tuning.start(self.stream.estimator, self.model.model.constant_diffusion, window, found, points)
        start = self.state.moments if self.state else self.initial
        if not tuning.paper:
            calibrate(self.model, tuning, points, start, np.random.default_rng(self._key(0, "calibrate")))
        if self.state is None:
            self.state = State(tuning, start, start, np.zeros(0), time=points.start)
        self.state.tuning = tuning
        self._restart(self.state, self.state.law, None)

    def resume(self, state: State, groups: dict[int, Group]) -> bool:
        """Take up a saved state. False if the settings have changed so much that `begin` must be called again."""
        self.state, settings, old = state, self.stream.estimator, state.tuning.settings
        for number, group in groups.items():
            self.bank.add(number, group)
        if len(state.centre) != self.model.states + self.model.reports:
            state.centre = self._centre(state.moments.mean, state.time)
        if replace(old, budget=settings.budget, seed=settings.seed) == settings and math.isclose(
            state.tuning.length, self.stream.unit, rel_tol=1e-3
        ):
            state.tuning.settings = settings
            return True
        if state.carriers is not None:
            donors = state.donors or list(range(len(state.carriers.log_masses)))
            drawn = redraw(groups[state.carriers.number], 0, 512, donors, np.random.default_rng(state.groups))
            state.law = Cloud(np.hstack([drawn.rows(index)[:-1] for index in range(len(donors))]))
        return False

    def _centre(self, mean: Floats, time: float) -> Floats:
        return np.nan_to_num(self.model.functions(mean[:, None], time)[:, 0], posinf=0, neginf=0)

    def _restart(self, state: State, law: Law, points: Points | None) -> None:
        """Forget every ensemble, and carry on from `law`."""
        self._close_windows(state, state.windows)
        if state.carriers is not None:
            self.bank.drop(state.carriers.number)
        state.law, state.carriers, state.donors = law, None, []
        state.moments = Gaussian(law.mean, law.covariance)
        state.centre = self._centre(law.mean, state.time)
        if points is not None:
            state.tuning.restart(survey(self.model, law.draw(64, np.random.default_rng(state.groups))[:-1], points))

    def _close_windows(self, state: State, closing: list[Window]) -> None:
        for window in closing:
            if len(window.scales):
                self.bank.drop(window.number)
        state.windows = [window for window in state.windows if all(window is not other for other in closing)]

    def _cross_gap(self, state: State, points: Points, tick: int) -> None:
        """Run a sample through a long gap, or through as much of its end as takes a few thousand steps."""
        cloud = state.law.draw(4096, np.random.default_rng(self._key(tick, "gap")))[:-1]
        gap = points.start - state.time
        if gap > 0:
            step = min(gap / 64, STEP_FRACTION / max(survey(self.model, cloud, points).signal_rate, 1e-300))
            start = points.start - min(gap, _GAP_STEPS * step)
            cloud = self.model.propagate(cloud, start, points.start, step, self._key(tick, "cross"))
        state.time = points.start
        self._restart(state, Cloud(cloud) if cloud.shape[1] >= SCOUTS else self.initial, points)

    def _staff(self, state: State, law: Law, points: Points, tick: int, random: np.random.Generator) -> Carriers:
        """Bring the carriers to size, and open a window if one is due."""
        tuning, carriers = state.tuning, state.carriers
        opening = not state.windows or (tuning.window > 0 and tick % tuning.stride == 0)
        if carriers is not None and not (opening or state.donors or tick % 8 == 0):
            return carriers
        sizes = tuning.sizes(None if carriers is None else len(carriers.log_masses))
        count, particles = sizes.carriers, sizes.carrier_particles
        if carriers is None or state.donors or not 0.8 < carriers.particles / particles < 1.1:
            state.groups += 1
            if carriers is None:
                shapes = np.tile([particles, 1, tuning.carrier_depth], (count, 1))
                group = Group.start(state.groups, shapes, law.draw(count * particles, random))
            else:
                old = self.bank.export()[carriers.number]
                group = redraw(old, state.groups, particles, state.donors or list(range(count)), random)
                self.bank.drop(carriers.number)
            self.bank.add(state.groups, group)
            carriers = state.carriers = Carriers(state.groups, particles, np.zeros(count))
            state.donors = []
        if opening:
            state.groups += 1
            design = tuning.law().draw(sizes.replicates, sizes.particles, random)
            if len(design.shapes):
                drawn = law.draw(int(design.shapes[:, 0].sum()), random)
                self.bank.add(state.groups, Group.start(state.groups, design.shapes, drawn))
            with_carriers = not (tuning.paper and len(design.shapes))
            logs, scales = np.zeros(count), np.zeros(len(design.shapes))
            state.windows.append(Window(state.groups, points.start, design, with_carriers, logs, scales))
        return carriers

    def _approximate(self, state: State, points: Points, nodes: Floats) -> tuple[Approximation | None, Approximation | None]:
        """The Gaussian filter on the base grid, for the guide; and on a grid fine enough to judge the data by."""
        tuning = state.tuning
        guiding = None if tuning.paper else approximate(self.model, points, nodes, state.moments, guided=points.count > 0)
        if not tuning.adaptive and (len(natural := tuning.natural.nodes(points)) > len(nodes) or tuning.paper):
            return guiding, approximate(self.model, points, natural, state.moments)
        return guiding, guiding

    def _draws(self, state: State, tick: int) -> int:
        """How many states to take from the carriers at the end of this unit."""
        tuning = state.tuning
        wanted = outlook.SAMPLE if self.stream.quantiles or self.stream.forecast else POOL
        if tuning.window and (tick + 1) % tuning.stride == 0:
            wanted = max(wanted, min(int(state.windows[-1].design.shapes[:, 0].sum()), 2**18 if tuning.paper else 2**12))
        return wanted

    def advance(self, points: Points, tick: int, *, jumped: bool) -> Verdict:
        """Filter one unit. `tick` counts the stream's units, so that all its models open their windows together."""
        state = self.state
        assert state is not None
        if jumped:
            self._cross_gap(state, points, tick)
        random = np.random.default_rng(self._key(tick, "draws"))
        nodes = state.tuning.nodes(points)
        guiding, judge = self._approximate(state, points, nodes)
        law = state.law
        if isinstance(law, Gaussian) and guiding is not None and len(guiding.guide):
            law = guiding.tilted(law)
        carriers = self._staff(state, law, points, tick, random)
        count = len(carriers.log_masses)

        constants, guide = self.model.constants(points.reference), guiding.guide if guiding else NO_GUIDE
        order = Order(self.stepper.shape, constants, points, nodes, guide, state.centre, self._key(tick, "scouts"), {})
        order = choose_guide(self.model, order, law, random)
        draws = {carriers.number: -(-self._draws(state, tick) // count)}
        outcomes = self.bank.advance(replace(order, key=self._key(tick, "bank"), draws=draws))

        growth, moments = carriers.absorb(outcomes[carriers.number])
        published = state.windows[0]
        before, carriers_before = published.log_mass, log_mean_exp(published.carrier_logs)
        absorbed = [
            window.absorb(points, growth, moments, outcomes[window.number].results if len(window.scales) else None)
            for window in state.windows
        ]
        estimate = WindowEstimate.of(published, *absorbed[0], state.centre)
        by_carriers = log_mean_exp(published.carrier_logs) - carriers_before
        by_carriers = by_carriers if math.isfinite(by_carriers) else log_mean_exp(growth)
        logs = state.windows[-1].carrier_logs
        sound = (moments[:, 0] > 0) & ~(logs < logs.max() - _ASTRAY) & ~(growth < growth.max() - _ASTRAY)
        sound = sound if sound.any() else moments[:, 0] > 0
        fallback = summarise([Part(moments[sound] if sound.any() else moments)], state.centre)

        excess = by_carriers + points.likelihood_offset - judge.log_likelihood if judge else 0.0
        misfit = judge.misfit.relieved(0.0 if self.model.model.linear else excess) if judge else None
        if misfit is not None and points.count and not self.model.model.linear:
            sample, key = law.draw(POOL, random), self._key(tick, "innovations")
            misfit = particle_misfit(self.model, points, judge.nodes, sample, key, misfit) or misfit
        trusted = is_trustworthy(estimate.summary, fallback, self.model.states)
        lost = not sound.any() or (misfit is not None and misfit.contradiction() > LOST_ABOVE)
        adrift = judge is not None and excess < -_ASTRAY and not trusted and not state.tuning.paper
        predictive = published.log_mass - before if trusted and math.isfinite(before) else by_carriers
        predictive += points.likelihood_offset
        state.total_log_likelihood += predictive if math.isfinite(predictive) else 0.0
        verdict = Verdict(
            status="lost" if lost else "ok" if trusted else "uncertain",
            window=estimate,
            fallback=fallback,
            predictive=predictive,
            total_log_likelihood=state.total_log_likelihood,
            surprise=misfit.surprise() if misfit and points.count else math.nan,
            died=int(sum(outcome.results[:, DIED].sum() for outcome in outcomes.values())),
            steps=self._steps(state, carriers) * (len(nodes) - 1),
            base_steps=len(nodes) - 1,
            guided=len(order.guide) > 0,
            sample=outcomes[carriers.number].draws[:, sound].reshape(self.model.states, -1),
        )
        state.time = points.start + points.length
        if lost or adrift:
            verdict = self._recover(state, points, judge, verdict, random)
        else:
            self._carry_on(state, points, verdict, sound, outcomes)
        return verdict

    def _steps(self, state: State, carriers: Carriers) -> int:
        shapes = np.vstack([window.design.shapes for window in state.windows])
        cohorts = shapes[:, 0] @ relative_cost(shapes[:, 1], shapes[:, 2])
        return int(cohorts) + (len(carriers.log_masses) * carriers.particles << state.tuning.carrier_depth)

    def _carry_on(
        self, state: State, points: Points, verdict: Verdict, sound: np.ndarray, outcomes: dict[int, Outcome]
    ) -> None:
        tuning, window, size, cloud = state.tuning, state.windows[0], self.model.states, verdict.fallback
        assert state.carriers is not None
        state.law = Cloud(verdict.sample)
        state.moments = Gaussian(cloud.mean[:size].copy(), cloud.covariance(state.centre, size))
        if verdict.status == "ok":
            state.usual = np.maximum(cloud.variance[:size], 0.0)
        if not sound.all():
            healthy = np.flatnonzero(sound)
            state.donors = [index if ok else int(healthy[index % len(healthy)]) for index, ok in enumerate(sound)]
        closing = window.age == tuning.window
        roughness = None
        if closing and len(window.scales) and not tuning.paper:
            results, shapes = outcomes[window.number].results, window.design.shapes
            roughness = Roughness.of(results[shapes[:, 2] == 1], int(shapes[0, 0]), cloud.variance[:size])
            fine, coarse = blocks(results)
            tuning.record_levels(shapes[:, 2].astype(float), shapes[:, 0] * (fine[:, 0] / coarse[:, 0] - 1) ** 2)
        state.centre = np.where(np.isfinite(cloud.mean), cloud.mean, state.centre)
        due = tuning.record(verdict.window.summary.error_shares(size), roughness, len(sound) * state.carriers.particles)
        if due and tuning.review(survey(self.model, verdict.sample, points)):
            self._close_windows(state, state.windows)
        elif closing:
            self._close_windows(state, [window])

    def _recover(
        self, state: State, points: Points, judge: Approximation | None, verdict: Verdict, random: np.random.Generator
    ) -> Verdict:
        """Find the state again from this unit's data, or failing that from the initial law."""
        found = judge.end if judge and verdict.status != "lost" else None
        for start in (state.moments, self.initial):
            if found is None:
                usual = state.usual if state.usual is not None else (judge.end if judge else start).covariance.diagonal()
                found = reacquire(self.model, points, state.tuning.natural.nodes(points), start, usual.copy())
        law = found or self.initial
        self._restart(state, law, points)
        sample = law.draw(outlook.SAMPLE if self.stream.quantiles or self.stream.forecast else 1024, random)[:-1]
        values = [outlook.describe(row, ()) for row in self.model.functions(sample, state.time)]
        mean, sd = (np.array([value[key] for value in values], dtype=float) for key in ("mean", "sd"))
        mean[: len(sample)], sd[: len(sample)] = law.mean, np.sqrt(np.maximum(law.covariance.diagonal(), 0.0))
        # These come from an approximation, so their error is as large as their spread.
        return replace(verdict, fallback=Summary(1.0, mean, sd**2, np.append(1.0, sd**2)[None], mean), sample=sample)

    def forecast(self, sample: Floats, tick: int) -> list[dict[str, object]]:
        assert self.state is not None
        tuning, stream = self.state.tuning, self.stream
        step = tuning.length / (tuning.natural.steps << 1)
        key = self._key(tick, "forecast")
        return outlook.forecast(self.model, sample, self.state.time, stream.forecast, stream.quantiles, step, key)
