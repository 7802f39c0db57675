"""What a bank holds, what it is asked to do with it, and what it gives back."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...arrays import Floats, Integers
from ...kernels.lanes import WIDTH
from ...kernels.records import ADDRESS, COUNT, DEPTH, IDENTITY, LEGS, MOMENTS
from ...model.source import Shape
from ..observations import Observations

NO_GUIDE = np.empty((0, 0))


def aligned(size: int) -> Floats:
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
        self.storage = aligned(int(self.starts[-1]))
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
class Job:
    """Everything needed to take the bank through a unit."""

    shape: Shape
    constants: Floats
    data: Observations
    nodes: Floats
    guide: Floats  # With no rows, particles follow the model blindly.
    centre: Floats
    key: int
    draws: Mapping[int, int]  # By group: equally weighted states wanted from each ensemble.
    preview: bool = False  # Run copies, and leave the ensembles as they are.


@dataclass(frozen=True)
class Output:
    results: Floats  # A row for each ensemble, with the columns of `kernels.records`.
    draws: Floats  # By (component, ensemble, draw).


def blocks(results: Floats) -> tuple[Floats, Floats]:
    """The moments of the fine legs, and of the coarse. `kernels.moments` has their layout."""
    size = (results.shape[1] - MOMENTS) // 2
    return results[:, MOMENTS : MOMENTS + size], results[:, MOMENTS + size :]


class Bank(Protocol):
    def add(self, number: int, group: Group) -> None: ...
    def drop(self, number: int) -> None: ...
    def advance(self, job: Job) -> dict[int, Output]: ...
    def export(self) -> dict[int, Group]: ...
    def close(self) -> None: ...
