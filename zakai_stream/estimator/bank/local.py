"""Every ensemble of one model, advanced a unit at a time on local threads."""

import functools
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ...arrays import Floats, Integers
from ...kernels import ensembles
from ...kernels.cache import native
from ...kernels.records import MOMENTS
from ...model.compiled import compile_shape
from .ensembles import NO_DRAWS, Group, Job, Output

_WORTH_A_THREAD = 150_000  # Particle-steps: below this, waking a thread costs more than it saves.
_scratch = threading.local()


@functools.cache
def _helpers(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads - 1, thread_name_prefix="zakai-kernel")


def _work(kernel: Any, arguments: tuple[Any, ...], floats: int, integers: int) -> None:
    """Run a kernel with this thread's scratch memory, which starts on a cache line."""
    held: tuple[Floats, Integers] | None = getattr(_scratch, "arrays", None)
    if held is None or len(held[0]) < floats or len(held[1]) < integers:
        memory = np.empty(floats + 8)
        held = _scratch.arrays = memory[-memory.ctypes.data % 64 // 8 :], np.empty(integers, dtype=np.int64)
    kernel(*arguments, *held)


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

    def add(self, number: int, group: Group) -> None:
        self._groups[number], self._layout = group, None

    def drop(self, number: int) -> None:
        del self._groups[number]
        self._layout = None

    def export(self) -> dict[int, Group]:
        return dict(self._groups)

    def cost(self) -> float:
        return sum([group.cost for group in self._groups.values()])

    def close(self) -> None:
        self._groups, self._layout = {}, None

    def advance(self, job: Job) -> dict[int, Output]:
        layout = self._layout = self._layout or _Layout(self._groups)
        (code, sizes, *_), data, euler = compile_shape(job.shape), job.data, job.shape.euler
        states, reports = sizes.states, sizes.reports
        source, each = job.draws
        drawing = layout.rows.get(source, slice(0, 0))
        draws = np.empty((states, drawing.stop - drawing.start, each))
        results = np.zeros((len(layout.table), MOMENTS + 2 * (1 + 3 * (states + reports) + states * (states - 1) // 2)))
        sums = data.sums(code, job.nodes, layout.depths, euler)

        name = "advance_paper" if euler else "advance_antithetic"
        kernel, copied = native(getattr(ensembles, name), name), layout.largest if job.preview else 0
        needs = ensembles.scratch_sizes(sizes, layout.stride, each, copied)
        arguments = (
            code, data.constants, data.start, job.nodes, sums, job.guide, ensembles.boost_of(sizes, job.nodes),
            job.centre, job.key, copied, layout.table, layout.order, np.zeros(1, dtype=np.int64), results,
            drawing.start, draws,
        )  # fmt: skip

        extra = range(min(self.threads - 1, int(layout.cost * len(job.nodes) // _WORTH_A_THREAD)))
        helpers = [_helpers(self.threads).submit(_work, kernel, arguments, *needs) for _ in extra]
        try:
            _work(kernel, arguments, *needs)
        finally:
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
        return {
            number: Output(results[rows], draws if number == source else NO_DRAWS)
            for number, rows in layout.rows.items()
        }


def run_trial(job: Job, shapes: Integers, particles: Floats) -> Floats:
    """The results of some throwaway ensembles."""
    bank = LocalBank()
    bank.add(0, Group.start(0, shapes, particles))
    return bank.advance(job)[0].results
