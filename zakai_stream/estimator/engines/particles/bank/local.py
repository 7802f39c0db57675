"""Every ensemble of one model, advanced a unit at a time on local threads."""

import functools
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from .....arrays import Floats, Integers
from .....kernels.particles import ensembles
from .....kernels.runtime.cache import native
from .....model.compiled import compile_shape
from .....model.shape import Shape
from .ensembles import Group, Job, Output

_WORTH_A_THREAD = 150_000  # Particle-steps: below this, waking a thread costs more than it saves.
_NO_ROWS, _IN_TURN = slice(0, 0), np.empty(0, np.int64)
_scratch = threading.local()


@functools.cache
def _helpers(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads - 1, thread_name_prefix="zakai-kernel")


def _work(kernel: Any, arguments: tuple[Any, ...], floats: int, integers: int) -> int:
    """Run a kernel with this thread's scratch memory, which starts on a cache line."""
    held: tuple[Floats, Integers] | None = getattr(_scratch, "arrays", None)
    if held is None or len(held[0]) < floats or len(held[1]) < integers:
        memory = np.empty(floats + 8)
        held = _scratch.arrays = memory[-memory.ctypes.data % 64 // 8 :], np.empty(integers, dtype=np.int64)
    return int(kernel(*arguments, *held))


@dataclass(slots=True)
class _Stepper:
    """The kernel for a model, and the sizes that depend on the model alone."""

    shape: Shape
    kernel: Any
    code: Integers
    states: int
    plain: bool
    result_size: int
    least_scratch: int


@functools.cache
def _stepper(shape: Shape) -> _Stepper:
    (code, sizes, *_), name = compile_shape(shape), "advance_paper" if shape.euler else "advance_antithetic"
    kernel, results = native(getattr(ensembles, name), name), ensembles.result_size(sizes)
    return _Stepper(shape, kernel, code, sizes.states, shape.plain, results, ensembles.least_scratch(sizes))


class _Layout:
    """All the groups in one table. It holds until one is added or dropped."""

    def __init__(self, groups: dict[int, Group]) -> None:
        self._groups, tables = groups, []
        self.rows: dict[int, slice] = {}
        cost, depths, stride, largest, first = 0.0, 0, 0, 0, 0
        for number, group in groups.items():
            tables.append(group.table)
            self.rows[number] = slice(first, first := first + len(group.table))
            cost, depths = cost + group.cost, depths | group.depths
            stride, largest = max(stride, group.stride), max(largest, group.largest)
        self.table = np.concatenate(tables)
        self.cost, self.depths, self.stride, self.largest = cost, depths, stride, largest

    def dearest_first(self) -> Integers:
        """The order in which threads should take the rows, so that they finish together."""
        return (-np.concatenate([group.costs for group in self._groups.values()])).argsort()


class LocalBank:
    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        self._groups: dict[int, Group] = {}
        self._layout: _Layout | None = None
        self._stepper: _Stepper | None = None
        self._ticket = np.zeros(1, np.int64)  # The next turn that a thread may take.

    def add(self, number: int, group: Group) -> None:
        self._groups[number], self._layout = group, None

    def drop(self, number: int) -> None:
        del self._groups[number]
        self._layout = None

    def export(self) -> dict[int, Group]:
        return dict(self._groups)

    def close(self) -> None:
        self._groups, self._layout = {}, None

    def advance(self, job: Job) -> Output:
        if self._stepper is None or self._stepper.shape is not job.shape:
            self._stepper = _stepper(job.shape)
        layout = self._layout = self._layout or _Layout(self._groups)
        stepper, data, nodes, (source, each) = self._stepper, job.data, job.nodes, job.draws
        drawing, self._ticket[0] = layout.rows.get(source, _NO_ROWS), 0
        draws = np.empty((stepper.states, drawing.stop - drawing.start, each))
        results = np.zeros((len(layout.table), stepper.result_size))
        sums = data.sums(stepper.code, nodes, layout.depths, job.shape.euler)
        copied = layout.largest if job.preview else 0
        shared = self.threads > 1 and layout.cost * len(nodes) >= _WORTH_A_THREAD
        arguments = (
            stepper.code, data.constants, data.start, nodes, sums, job.guide, job.calm,
            None if stepper.plain else ensembles.boost_of(nodes), job.centre, job.key, copied, layout.table,
            layout.dearest_first() if shared else _IN_TURN, self._ticket, results, drawing.start, draws,
        )  # fmt: skip
        work = (
            stepper.kernel,
            arguments,
            stepper.least_scratch + 4 * layout.stride + copied,
            2 * layout.stride + each + 1,
        )
        died = self._share(layout.cost * len(nodes), work) if shared else _work(*work)
        return Output(results, layout.rows, draws, died, layout.cost)

    def _share(self, steps: float, work: tuple[Any, ...]) -> int:
        """Do `_work` here, and on as many other threads as so many particle-steps are worth."""
        helpers = min(self.threads - 1, int(steps) // _WORTH_A_THREAD)
        futures = [_helpers(self.threads).submit(_work, *work) for _ in range(helpers)]
        try:
            died = _work(*work)
        finally:
            others = [future.result() for future in futures if not future.cancel()]
        return sum(others, died)


def run_trial(job: Job, shapes: Integers, particles: Floats) -> Floats:
    """The results of some throwaway ensembles."""
    bank = LocalBank()
    bank.add(0, Group.start(0, shapes, particles))
    return bank.advance(job).results
