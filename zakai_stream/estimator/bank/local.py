"""Every ensemble of one model, advanced a unit at a time on local threads."""

import functools
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ...arrays import Floats, Integers
from ...kernels import ensembles
from ...kernels.cache import native
from ...kernels.lanes import WIDTH
from ...kernels.records import COUNT, DEPTH, DRAW_COUNT, DRAW_START, LEGS, MOMENTS
from ...model.compiled import compile_shape
from .ensembles import Group, Job, Output, aligned

_WORTH_A_THREAD = 150_000  # Particle-steps: below this, waking a thread costs more than it saves.
_scratch = threading.local()


@functools.cache
def _helpers(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads - 1, thread_name_prefix="zakai-kernel")


def _thread_scratch(floats: int, integers: int) -> tuple[Floats, Integers]:
    held: tuple[Floats, Integers] | None = getattr(_scratch, "arrays", None)
    if held is None or len(held[0]) < floats or len(held[1]) < integers:
        held = _scratch.arrays = aligned(floats), np.empty(integers, dtype=np.int64)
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

    def advance(self, job: Job) -> dict[int, Output]:
        code, _ = compile_shape(job.shape)
        states, noises, _, reports = code[3:7].tolist()
        table = np.concatenate([group.table for group in self._groups.values()])
        costs = np.concatenate([group.costs for group in self._groups.values()])
        sizes = [len(group.table) for group in self._groups.values()]
        wanted = [job.draws.get(number, 0) for number in self._groups]
        table[:, DRAW_COUNT] = np.repeat(wanted, sizes)
        table[:, DRAW_START] = table[:, DRAW_COUNT].cumsum() - table[:, DRAW_COUNT]
        draws = np.empty((states, sum(size * each for size, each in zip(sizes, wanted, strict=True))))
        results = np.zeros((len(table), MOMENTS + 2 * (1 + 3 * (states + reports) + states * (states - 1) // 2)))

        # Each depth is binned from the data, not from a finer depth: the sums are then the same on every worker.
        depths = sorted({*table[:, DEPTH].tolist(), *(table[table[:, LEGS] > 1, DEPTH] - 1).tolist()})
        sums = [job.data.sums(job.nodes, depth, left_point=job.shape.euler).ravel() for depth in depths]
        sum_starts = np.zeros(max(depths, default=0) + 1, dtype=np.int64)
        sum_starts[depths[1:]] = np.cumsum([len(part) for part in sums[:-1]])

        name = "advance_paper" if job.shape.euler else "advance_antithetic"
        kernel = native(getattr(ensembles, name), name)
        copied = max(int(np.diff(group.starts).max()) for group in self._groups.values()) if job.preview else 0
        needs = ensembles.scratch_sizes(
            noises, reports, int(table[:, COUNT].max(initial=0)) + WIDTH, max(wanted), copied
        )
        arguments = (
            code, job.constants, job.data.start, job.nodes, np.concatenate([np.empty(0), *sums]), sum_starts,
            job.guide, job.centre, job.key, copied, table, np.argsort(-costs),
            np.zeros(1, dtype=np.int64), results, draws,
        )  # fmt: skip

        def work() -> None:
            kernel(*arguments, *_thread_scratch(*needs))

        extra = min(self.threads - 1, int(costs.sum() * len(job.nodes) // _WORTH_A_THREAD))
        helpers = [_helpers(self.threads).submit(work) for _ in range(extra)]
        try:
            work()
        finally:
            for helper in helpers:
                if not helper.cancel():
                    helper.result()

        outputs, row, column = {}, 0, 0
        for number, size, each in zip(self._groups, sizes, wanted, strict=True):
            drawn = draws[:, column : column + size * each].reshape(states, size, each)
            outputs[number] = Output(results[row : row + size], drawn)
            row, column = row + size, column + size * each
        return outputs


def run_trial(job: Job, shapes: list[tuple[int, int, int]], particles: Floats) -> Floats:
    """The results of some throwaway ensembles."""
    bank = LocalBank()
    bank.add(0, Group.start(0, np.array(shapes), particles))
    return bank.advance(job)[0].results
