"""Every ensemble of one model, advanced a unit at a time on local threads."""

import functools
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Floats, Integers
from ...kernels import ensembles
from ...kernels.cache import native
from ...kernels.records import DIED
from ...model.compiled import compile_shape
from ...model.shape import Shape
from .ensembles import NO_DRAWS, Group, Job, Output

_WORTH_A_THREAD = 150_000  # Particle-steps: below this, waking a thread costs more than it saves.
_NO_ROWS = slice(0, 0)
_scratch = threading.local()


@functools.cache
def _helpers(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads - 1, thread_name_prefix="zakai-kernel")


def _work(kernel: Any, arguments: tuple[Any, ...], floats: int, integers: int) -> float:
    """Run a kernel with this thread's scratch memory, which starts on a cache line."""
    held: tuple[Floats, Integers] | None = getattr(_scratch, "arrays", None)
    if held is None or len(held[0]) < floats or len(held[1]) < integers:
        memory = np.empty(floats + 8)
        held = _scratch.arrays = memory[-memory.ctypes.data % 64 // 8 :], np.empty(integers, dtype=np.int64)
    return float(kernel(*arguments, *held))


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
        self.table = np.concatenate([group.table for group in groups.values()])
        self.order = np.concatenate([group.costs for group in groups.values()]).argsort()  # Threads start from its end.
        self.rows: dict[int, slice] = {}
        self.cost, self.depths, self.stride, self.largest, first = 0.0, 0, 0, 0, 0
        for number, group in groups.items():
            self.rows[number] = slice(first, first := first + len(group.table))
            self.cost, self.depths = self.cost + group.cost, self.depths | group.depths
            self.stride, self.largest = max(self.stride, group.stride), max(self.largest, group.largest)


class LocalBank:
    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        self._groups: dict[int, Group] = {}
        self._layout: _Layout | None = None
        self._stepper: _Stepper | None = None

    def add(self, number: int, group: Group) -> None:
        self._groups[number], self._layout = group, None

    def drop(self, number: int) -> None:
        del self._groups[number]
        self._layout = None

    def export(self) -> dict[int, Group]:
        return dict(self._groups)

    def cost(self) -> float:
        return self._laid_out().cost if self._groups else 0.0

    def _laid_out(self) -> _Layout:
        self._layout = self._layout or _Layout(self._groups)
        return self._layout

    def close(self) -> None:
        self._groups, self._layout = {}, None

    def advance(self, job: Job) -> dict[int, Output]:
        if self._stepper is None or self._stepper.shape is not job.shape:
            self._stepper = _stepper(job.shape)
        layout, stepper, data, (source, each) = self._laid_out(), self._stepper, job.data, job.draws
        drawing = layout.rows.get(source, _NO_ROWS)
        draws = np.empty((stepper.states, drawing.stop - drawing.start, each))
        results = np.zeros((len(layout.table), stepper.result_size))
        sums = data.sums(stepper.code, job.nodes, layout.depths, job.shape.euler)
        copied = layout.largest if job.preview else 0
        arguments = (
            stepper.code, data.constants, data.start, job.nodes, sums, job.guide, job.calm,
            ensembles.boost_of(stepper.plain, job.nodes), job.centre, job.key, copied, layout.table, layout.order,
            np.zeros(1, np.int64), results, drawing.start, draws,
        )  # fmt: skip
        floats, integers = stepper.least_scratch + 4 * layout.stride + copied, 2 * layout.stride + each + 1
        helpers = min(self.threads - 1, int(layout.cost * len(job.nodes)) // _WORTH_A_THREAD)
        died = self._share(helpers, stepper.kernel, arguments, floats, integers)
        outputs = {}
        for number, rows in layout.rows.items():
            own = results[rows]
            outputs[number] = Output(own, draws if rows is drawing else NO_DRAWS, died and int(own[:, DIED].sum()))
        return outputs

    def _share(self, helpers: int, *work: Any) -> int:
        """Do `_work` here and on so many other threads."""
        futures = [_helpers(self.threads).submit(_work, *work) for _ in range(helpers)]
        try:
            died = _work(*work)
        finally:
            others = [future.result() for future in futures if not future.cancel()]
        return int(sum(others, died))


def run_trial(job: Job, shapes: Integers, particles: Floats) -> Floats:
    """The results of some throwaway ensembles."""
    bank = LocalBank()
    bank.add(0, Group.start(0, shapes, particles))
    return bank.advance(job)[0].results
