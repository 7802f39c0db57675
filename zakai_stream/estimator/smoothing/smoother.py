"""One model's smoother. It follows the model's engine a unit at a time, and never changes it."""

from bisect import bisect_left
from dataclasses import replace
from itertools import islice
from typing import Any

from ...arrays import Floats
from ...config import Stream
from ...units import TIME, Unit
from ..distributions import Law
from ..engine import Engine
from ..observations import Observations, weigh
from ..samples import Described
from .marks import Mark, Method, Place, SmoothingState, place_of


def _unknown(functions: list[str]) -> Described:
    return {name: {"mean": None, "sd": None} for name in functions}


def _order(mark: Mark) -> Place:
    return mark.place[0], -mark.place[1]


class Smoother:
    def __init__(self, stream: Stream, source: Engine, *, hindsight: bool) -> None:
        self._stream, self._source, self._columns = stream, source, stream.columns_of(source.model.model)
        self._model = source.model
        self._chosen: Method | None = None
        places = [place_of(lag, stream.unit) for lag in stream.smooth]
        self._lags = list(zip(stream.smooth, places, strict=True))
        self._shares = sorted({0.0, *(share for _, share in places)}, reverse=True)
        self._reach, self._hindsight = min((index for index, _ in places), default=0), hindsight
        self._ends: list[int] = []  # For hindsight: the key of the mark at each unit's end.

    def _method(self, state: SmoothingState) -> Method:
        self._chosen = self._chosen or self._source.smoothing(state, keeping=self._hindsight)
        return self._chosen

    def _mark(self, state: SmoothingState, place: Place, time: float, inputs: Floats) -> Mark:
        marks = state.marks
        marks.append(mark := Mark(marks[-1].key + 1 if marks else 0, place, time, inputs))
        return mark

    def _piece(self, unit: Unit, whole: Observations, start: float, end: float) -> Observations:
        if (start, end) == (unit.start, unit.end):
            return whole
        hair = 1e-9 * self._stream.unit + 5e-16 * abs(end)  # As a reading at a unit's end is the next unit's.
        first, last = unit.rows[:, TIME].searchsorted([start - hair, end - hair]).tolist()
        rows = unit.rows[first * (start != unit.start) : len(unit.rows) if end == unit.end else last]
        piece = replace(unit, start=start, end=end, rows=rows)
        return weigh(piece, self._columns, self._model, increments=self._stream.kind == "increments")

    def advance(
        self, state: SmoothingState, unit: Unit, data: Observations, before: Law, tick: int, *, lost: bool
    ) -> None:
        """The filter has taken `data`, from the law `before`. Nothing is smoothed across a gap or a `lost` unit."""
        method, start = self._method(state), unit.start
        if self._model.model.learn:
            self._model = self._source.model
            method.follow(self._model)
        if state.next_index != unit.index:
            if state.marks and unit.index <= state.marks[-1].place[0]:
                state.since = state.marks[-1].key + 1
            method.start(state, self._mark(state, (unit.index - 1, 0.0), start, data.earlier_inputs), before, tick)
        for share in () if lost else self._shares:
            end = unit.end - share * self._stream.unit
            piece = self._piece(unit, data, start, end)
            mark = self._mark(state, (unit.index, share), end, piece.last_inputs)
            if lost := not method.step(state, mark, piece, tick):
                state.marks.pop()
                break
            start = end
        if lost:
            method.start(
                state, self._mark(state, (unit.index, 0.0), unit.end, data.last_inputs), self._source.law, tick
            )
        state.next_index = unit.index + 1
        if self._hindsight:
            self._ends.append(state.marks[-1].key)
        spent = 0
        for mark in islice(state.marks, len(state.marks) - 1):
            wanted = mark.key >= state.since and mark.place[0] >= unit.index + self._reach
            if wanted or (self._hindsight and mark.values is not None):
                break
            spent += 1
        method.forget(state, spent)
        del state.marks[:spent]

    def lagged(self, state: SmoothingState, index: int) -> list[dict[str, Any]]:
        """The message's `smoothed`, after the unit of that index."""
        found, marks = [], state.marks
        first = max(state.since - marks[0].key, 0)
        for lag, (back, share) in self._lags:
            whole = index + back
            at = bisect_left(marks, (whole, -share), first, key=_order)
            known = at < len(marks) and marks[at].place == (whole, share)
            described = self._method(state).describe(state, at) if known else _unknown(state.functions)
            found.append({"lag": lag, "filter": described})
        return found

    def hindsight(self, state: SmoothingState) -> list[Described]:
        """For each unit so far, at its end."""
        found = self._method(state).hindsight(state)
        return [found[key] for key in self._ends]
