"""The bank: every ensemble of one model, advanced a unit at a time on local threads."""

import functools
import threading
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Floats, Integers
from ..kernels import ensembles
from ..kernels.cache import native
from ..kernels.lanes import WIDTH
from ..kernels.records import ADDRESS, COUNT, DEPTH, DRAW_COUNT, DRAW_START, IDENTITY, LEGS, MOMENTS
from ..model.compiled import compile_shape
from ..model.source import Shape
from .points import Points

_WORTH_A_THREAD = 150_000  # Particle-steps: below this, waking a thread costs more than it saves.
_scratch = threading.local()


def _aligned(size: int) -> Floats:
    """Memory that starts on a cache line. A vector that straddles two costs double."""
    memory = np.empty(size + 8)
    skip = -memory.ctypes.data % 64 // 8
    return memory[skip : skip + size]


def relative_cost(legs: Integers, depths: Integers) -> Floats:
    """Particle-steps for one particle and one base step, all legs counted."""
    return np.asarray(2.0**depths * np.where(legs == 1, 1.0, legs - 0.5))


class Group:
    """Ensembles that start and end together. `table` has the columns of `kernels.records`."""

    def __init__(self, table: Integers, states: int, storage: Floats | None = None) -> None:
        self.states = states
        self.strides = -(-table[:, COUNT] // WIDTH) * WIDTH
        self.starts = np.concatenate([[0], np.cumsum(self.strides * table[:, LEGS] * (states + 1))])
        self.storage = _aligned(int(self.starts[-1]))
        if storage is not None:
            self.storage[:] = storage
        self.table = table.copy()
        self.table[:, ADDRESS] = self.storage.ctypes.data + 8 * self.starts[:-1]
        self.costs = table[:, COUNT] * relative_cost(table[:, LEGS], table[:, DEPTH])

    def __reduce__(self) -> tuple[type["Group"], tuple[Integers, int, Floats]]:
        return Group, (self.portable_table(), self.states, self.storage)

    def portable_table(self) -> Integers:
        table = self.table.copy()
        table[:, ADDRESS] = 0
        return table

    @classmethod
    def start(cls, number: int, shapes: Integers, particles: Floats) -> "Group":
        """`shapes` has rows of (count, legs, depth). `particles` has the states, then a row of log-weights."""
        table = np.zeros((len(shapes), 7), dtype=np.int64)
        table[:, [COUNT, LEGS, DEPTH]] = shapes
        table[:, IDENTITY] = (number << 26) + np.arange(len(shapes))
        group = cls(table, len(particles) - 1)
        changes = np.flatnonzero((shapes[1:, :2] != shapes[:-1, :2]).any(axis=1)) + 1
        taken = 0
        for first, last in zip([0, *changes], [*changes, len(shapes)], strict=True):
            count, legs, _ = shapes[first]
            run = group.storage[group.starts[first] : group.starts[last]].reshape(
                last - first, legs, len(particles), -1
            )
            source = particles[:, taken : taken + (last - first) * count].reshape(len(particles), -1, count)
            run[..., :count] = source.transpose(1, 0, 2)[:, None]
            run[..., :-1, count:], run[..., -1, count:] = 0.0, -np.inf
            taken += (last - first) * count
        return group

    def rows(self, index: int) -> Floats:
        """One ensemble's memory, as rows."""
        return self.storage[self.starts[index] : self.starts[index + 1]].reshape(-1, self.strides[index])

    def select(self, indices: Integers) -> "Group":
        storage = np.concatenate([np.empty(0), *(self.rows(index).ravel() for index in indices)])
        return Group(self.table[indices], self.states, storage)


@dataclass(frozen=True)
class Order:
    """Everything needed to take the bank through a unit."""

    shape: Shape
    constants: Floats
    points: Points
    nodes: Floats
    guide: Floats  # With no rows, particles follow the model blindly.
    centre: Floats
    key: int
    draws: Mapping[int, int]  # By group: equally weighted states wanted from each ensemble.
    preview: bool = False  # Run copies, and leave the ensembles as they are.


@dataclass(frozen=True)
class Outcome:
    results: Floats  # A row for each ensemble, with the columns of `kernels.records`.
    draws: Floats  # By (component, ensemble, draw).


class Bank(Protocol):
    def add(self, number: int, group: Group) -> None: ...
    def drop(self, number: int) -> None: ...
    def advance(self, order: Order) -> dict[int, Outcome]: ...
    def export(self) -> dict[int, Group]: ...
    def close(self) -> None: ...


@functools.cache
def _helpers(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads - 1, thread_name_prefix="zakai-kernel")


def _thread_scratch(floats: int, integers: int) -> tuple[Floats, Integers]:
    held: tuple[Floats, Integers] | None = getattr(_scratch, "arrays", None)
    if held is None or len(held[0]) < floats or len(held[1]) < integers:
        held = _scratch.arrays = _aligned(floats), np.empty(integers, dtype=np.int64)
    return held


class LocalBank:
    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        self._groups: dict[int, Group] = {}

    def add(self, number: int, group: Group) -> None:
        self._groups[number] = group

    def drop(self, number: int) -> None:
        del self._groups[number]

    def export(self) -> dict[int, Group]:
        return dict(self._groups)

    def close(self) -> None:
        self._groups.clear()

    def advance(self, order: Order) -> dict[int, Outcome]:
        code, _ = compile_shape(order.shape)
        states, noises, _, reports = code[3:7].tolist()
        table = np.concatenate([group.table for group in self._groups.values()])
        costs = np.concatenate([group.costs for group in self._groups.values()])
        sizes = [len(group.table) for group in self._groups.values()]
        wanted = [order.draws.get(number, 0) for number in self._groups]
        table[:, DRAW_COUNT] = np.repeat(wanted, sizes)
        table[:, DRAW_START] = table[:, DRAW_COUNT].cumsum() - table[:, DRAW_COUNT]
        draws = np.empty((states, sum(size * each for size, each in zip(sizes, wanted, strict=True))))
        results = np.zeros((len(table), MOMENTS + 2 * (1 + 3 * (states + reports) + states * (states - 1) // 2)))

        # Each depth is binned from the points, not from a finer depth: the sums are then the same on every worker.
        depths = sorted({*table[:, DEPTH].tolist(), *(table[table[:, LEGS] > 1, DEPTH] - 1).tolist()})
        sums = [order.points.sums(order.nodes, depth, left_point=order.shape.euler).ravel() for depth in depths]
        sum_starts = np.zeros(max(depths, default=0) + 1, dtype=np.int64)
        sum_starts[depths[1:]] = np.cumsum([len(part) for part in sums[:-1]])

        name = "advance_paper" if order.shape.euler else "advance_antithetic"
        kernel = native(getattr(ensembles, name), name)
        copied = max(int(np.diff(group.starts).max()) for group in self._groups.values()) if order.preview else 0
        needs = ensembles.scratch_sizes(
            noises, reports, int(table[:, COUNT].max(initial=0)) + WIDTH, max(wanted), copied
        )
        arguments = (
            code, order.constants, order.points.start, order.nodes, np.concatenate([np.empty(0), *sums]), sum_starts,
            order.guide, order.centre, order.key, copied, table, np.argsort(-costs),
            np.zeros(1, dtype=np.int64), results, draws,
        )  # fmt: skip

        def work() -> None:
            kernel(*arguments, *_thread_scratch(*needs))

        extra = min(self.threads - 1, int(costs.sum() * len(order.nodes) // _WORTH_A_THREAD))
        helpers = [_helpers(self.threads).submit(work) for _ in range(extra)]
        try:
            work()
        finally:
            for helper in helpers:
                if not helper.cancel():
                    helper.result()

        outcomes, row, column = {}, 0, 0
        for number, size, each in zip(self._groups, sizes, wanted, strict=True):
            drawn = draws[:, column : column + size * each].reshape(states, size, each)
            outcomes[number] = Outcome(results[row : row + size], drawn)
            row, column = row + size, column + size * each
        return outcomes
