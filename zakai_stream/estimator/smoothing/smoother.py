"""One model's smoother. It follows the model's filter a unit at a time, and never changes it."""

from bisect import bisect_left
from dataclasses import replace
from typing import Any

from ...arrays import Floats
from ...config import Stream
from ...model.compiled import CompiledModel
from ...units import TIME, Unit
from ..laws import Law
from ..observations import Observations, weigh
from ..randomness import Randomness
from ..result import ModelFilter
from .exact import ExactSmoothing
from .marks import Described, Mark, Place, SmoothingState, place_of
from .particles import ParticleSmoothing

_UNKNOWN = {"mean": None, "sd": None}


class Smoother:
    def __init__(self, stream: Stream, source: ModelFilter, *, hindsight: bool) -> None:
        model: CompiledModel = source.model
        self._stream, self._source, self._columns = stream, source, stream.columns_of(model.model)
        self._random = Randomness(stream.estimator.seed, stream.name, f"{model.model.name} smoothed")
        self._method: ExactSmoothing | ParticleSmoothing = (
            ExactSmoothing(model, keeping=hindsight)
            if model.model.linear
            else ParticleSmoothing(model, self._random, source.advice, keeping=hindsight)
        )
        places = [place_of(0, lag, stream.unit) for lag in stream.smooth]
        self._shares = sorted({0.0, *(share for _, share in places)}, reverse=True)
        self._reach, self._hindsight = min((index for index, _ in places), default=0), hindsight
        self._ends: list[int] = []  # For hindsight: the key of the mark at each unit's end.

    def _mark(self, state: SmoothingState, place: Place, time: float, inputs: Floats) -> Mark:
        state.marks.append(Mark(state.marks[-1].key + 1 if state.marks else 0, place, time, inputs))
        return state.marks[-1]

    def _piece(self, unit: Unit, start: float, end: float) -> Observations:
        if (start, end) != (unit.start, unit.end):
            hair = 1e-9 * self._stream.unit + 5e-16 * abs(end)  # As a reading at a unit's end is the next unit's.
            first, last = unit.rows[:, TIME].searchsorted([start - hair, end - hair]).tolist()
            rows = unit.rows[first * (start != unit.start) : len(unit.rows) if end == unit.end else last]
            unit = replace(unit, start=start, end=end, rows=rows)
        return weigh(unit, self._columns, self._method.stepping, increments=self._stream.kind == "increments")

    def advance(
        self, state: SmoothingState, unit: Unit, data: Observations, before: Law, tick: int, *, lost: bool
    ) -> None:
        """The filter has taken `data`, from the law `before`. Nothing is smoothed across a gap or a `lost` unit."""
        method, start = self._method, unit.start
        self._random.turn_to(tick)
        if state.next_index != unit.index:
            if state.marks and unit.index <= state.marks[-1].place[0]:
                state.since = state.marks[-1].key + 1
            method.start(state, self._mark(state, (unit.index - 1, 0.0), start, data.earlier_inputs), before)
        for share in () if lost else self._shares:
            end = unit.end - share * self._stream.unit
            piece = self._piece(unit, start, end)
            mark = self._mark(state, (unit.index, share), end, piece.last_inputs)
            if lost := not method.step(state, mark, piece, self._source):
                state.marks.pop()
                break
            start = end
        if lost:
            method.start(state, self._mark(state, (unit.index, 0.0), unit.end, data.last_inputs), self._source.law)
        state.next_index = unit.index + 1
        self._ends += [state.marks[-1].key] * self._hindsight
        spent = 0
        for mark in state.marks[:-1]:
            wanted = mark.key >= state.since and mark.place[0] >= unit.index + self._reach
            if wanted or (self._hindsight and mark.values is not None):
                break
            spent += 1
        method.forget(state, spent)
        del state.marks[:spent]

    def lagged(self, state: SmoothingState, index: int) -> list[dict[str, Any]]:
        """The message's `smoothed`, after the unit of that index."""
        found, marks = [], state.marks
        first = bisect_left(marks, state.since, key=lambda mark: mark.key)
        for lag in self._stream.smooth:
            whole, share = place_of(index, lag, self._stream.unit)
            at = bisect_left(marks, (whole, -share), first, key=lambda mark: (mark.place[0], -mark.place[1]))
            known = at < len(marks) and marks[at].place == (whole, share)
            described = self._method.describe(state, at) if known else {}
            found.append(
                {"lag": lag, "filter": {name: dict(described.get(name, _UNKNOWN)) for name in state.functions}}
            )
        return found

    def hindsight(self, state: SmoothingState) -> list[Described]:
        """For each unit so far, at its end."""
        found = self._method.hindsight(state)
        return [found[key] for key in self._ends]
