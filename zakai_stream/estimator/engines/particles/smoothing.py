"""Smoothing by ancestry: one more particle filter, whose particles know their ancestors.

Ancestors grow fewer at every resampling. So a past time is settled as soon as the present state has forgotten it, or
nearly: later data then has nothing more to tell of it, and waiting would only add noise.
"""

import math
from dataclasses import replace
from typing import Protocol

import numpy as np

from ....arrays import Floats
from ....kernels.particles.ancestry import inherited_direction, inherited_moments, kinship
from ....kernels.runtime.cache import native
from ....model.compiled import CompiledModel
from ...angles import circular_moments
from ...distributions import Cloud, Gaussian, Law, gaussian_for
from ...lag import Lag
from ...observations import Observations
from ...randomness import Randomness
from ...result import finite
from ...samples import Described
from ...smoothing.marks import Mark, SmoothingState
from .bank.ensembles import NO_GUIDE, Group, Job
from .bank.local import LocalBank
from .guidance.guides import look_through
from .guidance.proposals import starting_law
from .state import State

_SHARE, _FEWEST, _MOST = 0.2, 2**12, 2**15  # Of the filter's carriers; and particles.
_SHARE_IN_ORDER = 0.15  # Particles that are kept in order cost more; and but for a cautious model, fewer are needed.
_SAME_SIZE = (0.8, 1.5)  # Within these ratios, a change of the filter's size is not followed.
_FOR_REGIMES_ALONE = 2**16  # Their steps are cheap, and a probability needs many.
_FORGOTTEN = 0.04  # A correlation between then and now; or twice its own error, if that is more.
_TOO_FEW = 200  # Effective ancestors.
_FOR_A_GUIDE = 2048  # Particles whose moments it starts from.
_VERY_SHARP = 4.0  # Short of this, enough blind particles come near a reading, and their weights are more even.
_MOST_OPEN = 512  # Marks.


class Source(Protocol):
    """The filter that it follows."""

    model: CompiledModel
    advice: dict[str, str]
    state: State
    guided: bool


class Ancestry:
    def __init__(self, source: Source, random: Randomness, *, keeping: bool) -> None:
        self._source, self._model, self._random, self._tick = source, source.model, random, -1
        self._tagging, self._tag = source.model.variant(carried=1), len(source.model.model.state)
        self._kept: dict[int, Described] | None = {} if keeping else None

    def follow(self, model: CompiledModel) -> None:
        self._model, self._tagging = model, model.variant(carried=1)

    def _generator(self, tick: int) -> np.random.Generator:
        if tick != self._tick:
            self._random.turn_to(tick)
        self._tick = tick
        return self._random()

    def _open(self, mark: Mark, states: Floats) -> None:
        values = self._model.holding(mark.inputs).functions(states, mark.time)
        mark.values, mark.ancestors = (
            np.ascontiguousarray(values[: len(self._model.model.functions)]),
            np.arange(states.shape[1]),
        )

    def _settle(self, state: SmoothingState, at: int) -> None:
        mark = state.marks[at]
        mark.settled, mark.values, mark.ancestors = self.describe(state, at), None, None
        if self._kept is not None:
            self._kept[mark.key] = mark.settled

    def start(self, state: SmoothingState, mark: Mark, law: Law, tick: int) -> None:
        for at, old in enumerate(state.marks):
            if old.values is not None:
                self._settle(state, at)
        state.law = law if isinstance(law, Cloud) else gaussian_for(self._model, law)
        state.own, state.lag = False, Lag()
        self._open(mark, state.law.draw(_FEWEST, self._generator(tick))[:-1])

    def _tagged(self, law: Law) -> Law:
        """With a tag of 0, which keeps it out of the guide."""
        if isinstance(law, Cloud):
            return Cloud(np.concatenate([law.states[: self._tag], 0.0 * law.states[:1], law.states[self._tag :]]))
        covariance = np.insert(np.insert(law.covariance, self._tag, 0.0, axis=0), self._tag, 0.0, axis=1)
        return gaussian_for(self._tagging, Gaussian(np.insert(law.mean, self._tag, 0.0), covariance))

    def _size(self) -> int:
        carriers = self._source.state.carriers
        share = _SHARE_IN_ORDER if self._model.model.ordered_by and not self._model.model.cautious else _SHARE
        size = int(share * (carriers.total if carriers else _MOST)) // 16 * 16
        return min(max(size, _FEWEST), _MOST) if self._model.model.state else _FOR_REGIMES_ALONE

    def step(self, state: SmoothingState, mark: Mark, data: Observations, tick: int) -> bool:
        """With a sharp sensor the particles stop at the last reading, as the filter's do, and pass `mark` next time."""
        assert state.law is not None
        model, random, tag = self._tagging.holding(data.last_inputs), self._generator(tick), self._tag
        grid, wanted, passing = self._source.state.tuning.grid, self._size(), len(state.lag.nodes)
        known = model.sizes.keys_at  # The constants up to here are the unit's, and the same with a tag as without.
        data = state.lag.before(replace(data, constants=np.append(data.constants[:known], model.constants[known:])))
        nodes = reached = grid.natural.refined(min(grid.rule.halvings, 3)).nodes(data, state.lag.nodes)
        if self._source.guided and grid.natural.is_sharp(data, _VERY_SHARP):
            reached = nodes[: max(len(data.up_to_last_reading(nodes)), passing + 2)]
        particles, moments, guide = self._set_out(state, model, data, nodes, wanted, random)
        count = particles.shape[1]
        kept = count if _SAME_SIZE[0] < wanted / count < _SAME_SIZE[1] else wanted
        bank, group = LocalBank(), Group.start(0, np.array([[count, 1, 0]]), particles)
        bank.add(0, group)

        def run(first: int, last: int, part: Observations) -> Floats:
            centre, key = np.append(moments.mean, np.zeros(model.reports)), int(random.integers(2**62))
            job = Job(model.shape, part, nodes[first : last + 1], guide[first:last], centre, key, (0, kept))
            return bank.advance(job).draws[:, 0]

        early = int(data.times.searchsorted(1e-7 * data.length)) if passing else 0
        if passing:
            run(0, passing, data.readings_in(slice(early)))
            rows = group.rows(0)[:-1, :count]
            self._inherit(state, np.nan_to_num(rows[tag]))
            self._open(state.marks[-2], np.nan_to_num(np.delete(rows, tag, axis=0)))
            rows[tag] = np.arange(count)
        elif not state.own:
            self._open(state.marks[-2], np.delete(particles[:-1], tag, axis=0))
        drawn = run(passing, len(reached) - 1, data.readings_in(slice(early, None)))
        if not np.isfinite(drawn).all():
            return False
        states, waiting = np.delete(drawn, tag, axis=0), self._inherit(state, drawn[tag])
        state.law, state.own, state.lag = Cloud(states), True, Lag.after(data, nodes[len(reached) - 1 :])
        if len(reached) < len(nodes):  # Until then, the mark has copies that have gone on blindly.
            held, longest = self._model.holding(data.last_inputs), np.diff(nodes).max()
            moved, alive = held.moved(states, data.start + reached[-1], mark.time, longest, int(random.integers(2**62)))
            states = np.where(alive, moved, states)
        self._open(mark, states)
        for at in waiting:
            if len(state.marks) - at <= _MOST_OPEN and not self._is_forgotten(state.marks[at], mark):
                break
            self._settle(state, at)
        return True

    def _set_out(
        self, state: SmoothingState, model: CompiledModel, data: Observations, nodes: Floats, wanted: int,
        random: np.random.Generator,
    ) -> tuple[Floats, Gaussian, Floats]:  # fmt: skip
        """The particles, each tagged with its place; their moments; and their guide."""
        assert state.law is not None
        states, tag = state.law.states if isinstance(state.law, Cloud) and state.own else None, self._tag
        law = self._tagged(state.law if states is None else Cloud(states[:, :: -(-states.shape[1] // _FOR_A_GUIDE)]))
        moments = Gaussian(law.mean, law.covariance)
        rough = look_through(model, data, nodes, moments) if self._source.guided else None
        if states is None:
            particles = starting_law(law, rough).draw(wanted, random)
        else:
            blank = np.zeros((1, states.shape[1]))
            particles = np.concatenate([states[:tag], blank, states[tag:], blank])
        particles[tag] = np.arange(particles.shape[1])
        return particles, moments, rough.guide if rough else NO_GUIDE

    def _inherit(self, state: SmoothingState, parents: Floats) -> list[int]:
        """Return the places of the marks that are still open."""
        waiting, places = [at for at, old in enumerate(state.marks) if old.ancestors is not None], parents.astype(int)
        for old in map(state.marks.__getitem__, waiting):
            old.ancestors = old.ancestors.take(places)  # type: ignore[union-attr]
        return waiting

    def _is_forgotten(self, then: Mark, now: Mark) -> bool:
        assert then.values is not None and then.ancestors is not None and now.values is not None
        effective, correlation = native(kinship)(then.values, then.ancestors, now.values, self._model.states)
        if correlation > max(_FORGOTTEN, 2 / math.sqrt(effective)) and effective > _TOO_FEW / 4:
            return False
        if effective < _TOO_FEW:
            self._source.advice["lag"] = (
                f"after a lag of {now.time - then.time:g} s the smoother's particles had only {effective:.0f} "
                "ancestors left, so it takes no later data into account there; raise `budget`, or ask for a shorter lag"
            )
        return True

    def describe(self, state: SmoothingState, at: int) -> Described:
        mark, model = state.marks[at], self._model.model
        if mark.settled is not None:
            return {name: dict(entry) for name, entry in mark.settled.items()}
        assert mark.values is not None and mark.ancestors is not None
        found: Described = {}
        for name, row in zip(model.functions, mark.values, strict=True):
            if period := model.periods.get(name):
                mean, sd = circular_moments(native(inherited_direction)(row, mark.ancestors, period), period)
            else:
                mean, sd = native(inherited_moments)(row, mark.ancestors)
            found[name] = {"mean": finite(mean), "sd": finite(sd)}
        return found

    def forget(self, state: SmoothingState, count: int) -> None:
        """Nothing is kept apart from the marks."""

    def hindsight(self, state: SmoothingState) -> dict[int, Described]:
        return (self._kept or {}) | {mark.key: self.describe(state, at) for at, mark in enumerate(state.marks)}
