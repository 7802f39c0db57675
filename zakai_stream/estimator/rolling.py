"""The rolling estimator for one model: carriers that run for ever, and overlapping windows that correct them.

`docs/method.md` gives the method, and what is unbiased.
"""

import hashlib
import math
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..config import Stream
from ..model.compiled import CompiledModel
from ..model.definition import Model
from ..units import Unit
from . import outlook, recovery
from .approximation import NO_GUIDE, POOL, Approximation, approximate, particle_misfit
from .bank import Bank, Group, Order
from .calibration import calibrate, first_survey
from .carriers import ASTRAY, redraw
from .combination import Run, combine
from .laws import Cloud, Gaussian, Law
from .pace import Survey, survey
from .points import Points, weigh
from .report import Verdict, is_trustworthy
from .state import State
from .summary import Summary, blocks
from .surprise import LOST_ABOVE, Misfit
from .trials import Roughness, choose_guide
from .tuning import Tuning


class RollingEstimator:
    def __init__(self, stream: Stream, model: Model, bank: Bank) -> None:
        self.stream, self.bank = stream, bank
        self.model = CompiledModel(model)
        self.stepper = CompiledModel(model, euler=True) if stream.estimator.scheme == "paper" else self.model
        self.state: State | None = None
        self._columns = stream.columns_of(model)
        self._name = repr((stream.estimator.seed, stream.name, model.name))
        self._sample = outlook.SAMPLE if stream.quantiles or stream.forecast else 0
        mean, sd = model.initial_law()
        self.initial = Gaussian(mean, np.diag(sd**2))

    def weigh(self, unit: Unit) -> Points:
        return weigh(unit, self._columns, self.model.noise, increments=self.stream.kind == "increments")

    def _key(self, tick: int, purpose: str) -> int:
        return int.from_bytes(hashlib.blake2b(f"{self._name}{tick}{purpose}".encode(), digest_size=8).digest()) >> 2

    def survey(self, points: Points) -> Survey:
        start = self.state.moments if self.state else self.initial
        return first_survey(self.model, points, start, np.random.default_rng(self._key(0, "survey")))

    def begin(self, points: Points, window: int, found: Survey) -> None:
        """Get ready for a first unit, from the initial law or from what `resume` left."""
        tuning = Tuning.start(self.stream.estimator, self.model.model, window, found, points)
        if self.state is None:
            law: Law = self.initial
            self.state = State(tuning, law, self.initial, np.zeros(0), points.start)
        else:
            law = recovery.cross_gap(self.model, self.state, points, self.initial, self._key(0, "resume"))
        self.state.tuning = tuning
        self._restart(self.state, law, points.start)
        if not tuning.paper:
            calibrate(self.model, tuning, points, self.state.moments, np.random.default_rng(self._key(0, "calibrate")))

    def resume(self, state: State, groups: dict[int, Group]) -> bool:
        """Take up a saved state. False if the settings have changed so much that `begin` must be called again."""
        self.state, settings, old = state, self.stream.estimator, state.tuning.settings
        for number, group in groups.items():
            self.bank.add(number, group)
        if len(state.centre) != self.model.states + self.model.reports:
            state.centre = self._centre(state.moments.mean, state.time)
        state.tuning.reports_jump = self.model.model.reports_jump
        same_unit = math.isclose(state.tuning.length, self.stream.unit, rel_tol=1e-3)
        if same_unit and replace(old, budget=settings.budget, seed=settings.seed) == settings:
            state.tuning.settings = settings
            return True
        if state.carriers is not None:
            drawn = redraw(groups[state.carriers.number], 0, POOL, state.donors, np.random.default_rng(state.groups))
            state.law = Cloud(np.hstack([drawn.rows(index)[:-1] for index in range(len(drawn.table))]))
        return False

    def _centre(self, mean: Floats, time: float) -> Floats:
        return np.nan_to_num(self.model.functions(mean[:, None], time)[:, 0], posinf=0, neginf=0)

    def _restart(self, state: State, law: Law, time: float, points: Points | None = None) -> None:
        """Forget every ensemble, and carry on from `law`. Given `points`, take a new pace from there too."""
        state.clear(self.bank)
        state.law, state.moments, state.time = law, Gaussian(law.mean, law.covariance), time
        state.centre = self._centre(law.mean, time)
        if points is not None:
            state.tuning.restart(survey(self.model, law.draw(64, np.random.default_rng(state.groups))[:-1], points))

    def advance(self, points: Points, tick: int, *, jumped: bool) -> Verdict:
        """Filter one unit. `tick` counts the stream's units, so that all its models open their windows together."""
        state = self.state
        assert state is not None
        if jumped:
            law = recovery.cross_gap(self.model, state, points, self.initial, self._key(tick, "gap"))
            self._restart(state, law, points.start, points)
        random = np.random.default_rng(self._key(tick, "draws"))
        nodes = state.with_lag(state.tuning.nodes(points, len(state.lag)))
        guiding, judge = self._approximate(state, points, nodes)
        law = (
            guiding.tilted(state.law)
            if guiding and len(guiding.guide) and isinstance(state.law, Gaussian)
            else state.law
        )
        carriers = state.staff(self.bank, law, points.start, tick, random)
        run = self._run_bank(state, points, nodes, guiding, law, tick, random)

        found = combine(state, points, run)

        excess = found.by_carriers - judge.log_likelihood if judge else 0.0
        misfit = self._misfit(judge, found.by_carriers, points, law, tick, random) if points.count else None
        trusted = is_trustworthy(found.estimate.summary, found.carriers, self.model.states)
        lost = not found.sound.any() or (misfit is not None and misfit.contradiction() > LOST_ABOVE)
        predictive = found.by_window if trusted and math.isfinite(found.by_window) else found.by_carriers
        state.total_log_likelihood += predictive if math.isfinite(predictive) else 0.0
        verdict = Verdict(
            status="lost" if lost else "ok" if trusted else "uncertain",
            window=found.estimate,
            fallback=found.carriers,
            predictive=predictive,
            total_log_likelihood=state.total_log_likelihood,
            surprise=misfit.surprise() if misfit else math.nan,
            died=run.died,
            steps=state.cost() * (len(nodes) - 1),
            base_steps=len(nodes) - 1,
            guided=run.guided,
            sample=run.final[carriers.number].draws[:, found.sound].reshape(self.model.states, -1),
        )
        if lost or (excess < -ASTRAY and not trusted and not state.tuning.paper):
            return self._recover(state, points, judge, verdict, random)
        self._carry_on(state, points, run, verdict, found.kept, found.sound)
        return verdict

    def _approximate(
        self, state: State, points: Points, nodes: Floats
    ) -> tuple[Approximation | None, Approximation | None]:
        """The Gaussian filter on the base grid, for the guide; and on a grid fine enough to judge the data by."""
        tuning = state.tuning
        guiding = (
            None if tuning.paper else approximate(self.model, points, nodes, state.moments, guided=points.count > 0)
        )
        if not tuning.adaptive:
            natural = state.with_lag(tuning.natural.nodes(points))
            if tuning.paper or len(natural) > len(nodes):
                return guiding, approximate(self.model, points, natural, state.moments)
        return guiding, guiding

    def _run_bank(
        self,
        state: State,
        points: Points,
        nodes: Floats,
        guiding: Approximation | None,
        law: Law,
        tick: int,
        random: np.random.Generator,
    ) -> Run:
        """With a sharp sensor the particles stop at the unit's last reading, and copies go on to its end.

        The next unit then guides them all the way to its first reading, which otherwise few would happen to be near.
        """
        tuning, carriers = state.tuning, state.carriers
        assert carriers is not None
        stop = len(nodes) - 1
        if not tuning.paper and (tuning.natural.is_sharp(points) if points.count else len(state.lag)):
            stop = min(max(int(np.searchsorted(nodes, points.times.max(initial=0.0) - 1e-7 * points.length)), 1), stop)
        wanted = POOL
        if tuning.opens(tick + 1):
            wanted = max(
                wanted, min(int(state.windows[-1].design.shapes[:, 0].sum()), 2**18 if tuning.paper else 2**12)
            )

        def draws(total: int) -> dict[int, int]:
            return {carriers.number: -(-total // len(carriers.log_masses))}

        constants, key = self.model.constants(points.reference), self._key(tick, "scouts")
        order = Order(self.stepper.shape, constants, points, nodes[: stop + 1], NO_GUIDE, state.centre, key, {})
        order = replace(choose_guide(self.model, order, guiding, law, random), key=self._key(tick, "bank"))
        if stop == len(nodes) - 1:
            kept = self.bank.advance(replace(order, draws=draws(max(wanted, self._sample))))
            return Run(kept, kept, np.empty(0), len(order.guide) > 0)
        kept = self.bank.advance(replace(order, draws=draws(wanted)))
        rest = replace(
            order, points=points.without_data(), nodes=nodes[stop:], guide=NO_GUIDE, key=self._key(tick, "rest")
        )
        final = self.bank.advance(replace(rest, draws=draws(self._sample), preview=True))
        return Run(kept, final, nodes[stop:-1] - points.length, len(order.guide) > 0)

    def _misfit(
        self,
        judge: Approximation | None,
        by_carriers: float,
        points: Points,
        law: Law,
        tick: int,
        random: np.random.Generator,
    ) -> Misfit | None:
        if judge is None:
            return Misfit.at_least(by_carriers, points)
        if self.model.model.linear:
            return judge.misfit
        rough, key = judge.misfit.relieved(by_carriers - judge.log_likelihood), self._key(tick, "innovations")
        return particle_misfit(self.model, points, judge.nodes, law.draw(POOL, random), key, rough) or rough

    def _carry_on(
        self, state: State, points: Points, run: Run, verdict: Verdict, kept: Summary, sound: np.ndarray
    ) -> None:
        tuning, window, carriers, size = state.tuning, state.windows[0], state.carriers, self.model.states
        assert carriers is not None
        state.time, state.lag = points.start + points.length, run.lag
        state.law = Cloud(run.kept[carriers.number].draws[:, sound].reshape(size, -1))
        state.moments = Gaussian(kept.mean[:size].copy(), kept.covariance(state.centre, size))
        state.centre = np.where(np.isfinite(kept.mean), kept.mean, state.centre)
        if verdict.status == "ok":
            state.usual = np.maximum(verdict.fallback.variance[:size], 0.0)
        if not sound.all():
            healthy = np.flatnonzero(sound)
            state.donors = [index if ok else int(healthy[index % len(healthy)]) for index, ok in enumerate(sound)]
        closing, roughness = window.age == tuning.window, None
        if closing and len(window.scales) and not tuning.paper:
            results, shapes = run.final[window.number].results, window.design.shapes
            roughness = Roughness.of(results[shapes[:, 2] == 1], int(shapes[0, 0]), verdict.fallback.variance[:size])
            fine, coarse = blocks(results)
            tuning.record_levels(shapes[:, 2], shapes[:, 0] * (fine[:, 0] / coarse[:, 0] - 1) ** 2)
        due = tuning.record(verdict.window.summary.error_shares(size), roughness, len(sound) * carriers.particles)
        if due and tuning.review(survey(self.model, state.law.states, points)):
            state.close_windows(self.bank)
        elif closing:
            state.close_windows(self.bank, 1)

    def _recover(
        self, state: State, points: Points, judge: Approximation | None, verdict: Verdict, random: np.random.Generator
    ) -> Verdict:
        """If the data fits the model and only the particles have missed it, the Gaussian filter knows where it is."""
        fits = judge is not None and verdict.status != "lost"
        law = judge.end if judge and fits else recovery.find_state(self.model, state, points, judge, self.initial)
        self._restart(state, law, points.start + points.length, points)
        sample = law.draw(self._sample or 2 * POOL, random)[:-1]
        return replace(verdict, fallback=recovery.summary_of(self.model, law, sample, state.time), sample=sample)

    def forecast(self, sample: Floats, tick: int) -> list[dict[str, object]]:
        assert self.state is not None
        tuning, stream = self.state.tuning, self.stream
        step, key = tuning.length / (2 * tuning.natural.steps), self._key(tick, "forecast")
        return outlook.forecast(self.model, sample, self.state.time, stream.forecast, stream.quantiles, step, key)
