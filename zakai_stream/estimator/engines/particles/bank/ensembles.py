"""What a bank holds, what it is asked to do with it, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .....arrays import Floats, Integers
from .....kernels.model.records import ADDRESS, COUNT, DEPTH, IDENTITY, LEGS, MOMENTS
from .....kernels.particles import groups
from .....kernels.runtime.cache import native
from .....model.compiled import row_length
from .....model.shape import Shape
from ....observations import Observations

NO_GUIDE = _NO_PARTICLES = np.empty((0, 0))


class Group:
    """Ensembles that start and end together. `table` has the columns of `kernels.model.records`."""

    def __init__(self, shapes: Integers, states: int, number: int = 0, particles: Floats = _NO_PARTICLES) -> None:
        """`shapes` has rows of (count, legs, depth). Without `particles`, the storage is for the caller to fill."""
        self.states, laid_out = states, native(groups.lay_out)(shapes, states, number, particles)
        # The last three are a bit for each depth that some leg runs at, room for any row, and the most floats in one.
        self.table, self.storage, self.costs, self.cost, self.depths, self.stride, self.largest = laid_out

    @classmethod
    def start(cls, number: int, shapes: Integers, particles: Floats) -> "Group":
        """`particles` has the states, then a row of log-weights."""
        return cls(shapes, len(particles) - 1, number, np.ascontiguousarray(particles))

    @classmethod
    def restore(cls, table: Integers, states: int, storage: Floats) -> "Group":
        group = cls(table[:, COUNT : DEPTH + 1].copy(), states)
        group.table[:, IDENTITY], group.storage[:] = table[:, IDENTITY], storage
        return group

    def __reduce__(self) -> tuple[Callable[..., "Group"], tuple[Integers, int, Floats]]:
        return Group.restore, (self.portable_table(), self.states, self.storage)

    def portable_table(self) -> Integers:
        table = self.table.copy()
        table[:, ADDRESS] = 0
        return table

    def rows(self, index: int) -> Floats:
        """One ensemble's memory, as rows."""
        address, count, legs = self.table[index, : LEGS + 1].tolist()
        first, stride = (address - self.table[0, ADDRESS]) // 8, row_length(count)
        return self.storage[first : first + legs * (self.states + 1) * stride].reshape(-1, stride)

    def select(self, indices: Integers) -> "Group":
        storage = np.concatenate([np.empty(0), *(self.rows(index).ravel() for index in indices)])
        return Group.restore(self.table[indices], self.states, storage)


@dataclass(slots=True)
class Job:
    """Everything needed to take the bank through a unit."""

    shape: Shape
    data: Observations
    nodes: Floats
    guide: Floats  # With no rows, particles follow the model blindly.
    centre: Floats
    key: int
    draws: tuple[int, int] = (-1, 0)  # A group, and the equally weighted states wanted from each of its ensembles.
    preview: bool = False  # Run copies, and leave the ensembles as they are.
    calm: bool = False  # The data says so little that one test of the weights will do.


@dataclass(slots=True)
class Output:
    results: Floats  # A row for each ensemble, with the columns of `kernels.model.records`.
    rows: dict[int, slice]  # By group.
    draws: Floats  # Of the group that the job named, by (component, ensemble, draw).
    died: int  # Particles that left the model's domain.
    cost: float  # Particle-steps for one base step.

    def of(self, group: int) -> Floats:
        return self.results[self.rows[group], :]

    def states(self, ensembles: Integers) -> Floats:
        """The draws of some of the ensembles, as one sample."""
        chosen = self.draws if len(ensembles) == self.draws.shape[1] else self.draws.take(ensembles, axis=1)
        return chosen.reshape(len(chosen), -1)


def blocks(results: Floats) -> tuple[Floats, Floats]:
    """The moments of the fine legs, and of the coarse. `kernels.particles.moments` has their layout."""
    size = (results.shape[1] - MOMENTS) // 2
    return results[:, MOMENTS : MOMENTS + size], results[:, MOMENTS + size :]


class Bank(Protocol):
    def add(self, number: int, group: Group) -> None: ...
    def drop(self, number: int) -> None: ...
    def advance(self, job: Job) -> Output: ...
    def export(self) -> dict[int, Group]: ...
    def close(self) -> None: ...
