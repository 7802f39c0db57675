"""Advance many ensembles through one unit. Several threads may share one call's table, taking rows in turn."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Floats, IntegerMatrix, IntegerVector, Matrix, Stack, Vector
from ..data.binning import first_step
from ..model.records import (
    ADDRESS,
    BLOCK,
    COUNT,
    DEPTH,
    DIED,
    IDENTITY,
    LEGS,
    MOMENTS,
    Code,
    Ensemble,
    Scratch,
    UnitData,
    unpack_code,
)
from ..proposals.proposing import noise_rows
from ..runtime.generator import STATE_SIZE, seed, uniform
from ..runtime.lanes import WIDTH, Pointer, kernel, load, long_running, nearest, padded, store
from ..runtime.pointers import data, from_address, shifted, take_ticket
from .antithetic import run_antithetic
from .moments import moments_size, summarise
from .paper import run_paper
from .resampling import systematic, thin

_FEWEST_BOOSTS = 200  # Each particle is offered one extra event in a unit, or in this many steps if it has fewer.


def boost_of(nodes: Floats) -> float:
    """A plain model has None instead. Numba then leaves events, defences and ordering out, and compiles much sooner."""
    return 1.0 / max(len(nodes), _FEWEST_BOOSTS)


def result_size(code: Code) -> int:
    return MOMENTS + 2 * moments_size(code)


def least_scratch(code: Code) -> int:
    """The floats that one thread needs, beside four for each particle of the widest ensemble and room for a copy."""
    return STATE_SIZE + (noise_rows(code) + code.reports + 1) * BLOCK


@kernel
def _turn_angles(code: Code, ensemble: Ensemble, constants: Pointer, centre: Pointer) -> None:
    """Bring each angle within half a turn of its mean, so that a guide can take the cloud for a Gaussian."""
    for leg in range(ensemble.legs):
        for i in range(code.states):
            period = constants[code.periods_at + i]
            row = shifted(ensemble.rows, (leg * (code.states + 1) + i) * ensemble.stride)
            for index in range(0, ensemble.stride if period else 0, WIDTH):
                store(row, index, load(row, index) - period * nearest((load(row, index) - centre[i]) / period))


def _build(run: Any) -> Callable[..., float]:
    @long_running
    def advance(
        model: IntegerVector, constants: Vector, start: float, nodes: Vector, sums: Matrix, guide: Matrix, calm: bool,
        boost: float | None, centre: Vector, key: int, copied: int, table: IntegerMatrix, order: IntegerVector,
        ticket: IntegerVector, results: Matrix, drawing: int, draws: Stack, floats: Vector, integers: IntegerVector,
    ) -> float:  # fmt: skip
        """`sums` is from `steps.tabulate`. `draws` takes equally weighted states from the rows `drawing` on.

        Rows are taken in `order`, unless that is empty.
        If `copied` is not 0, each ensemble is first copied to that many floats of scratch, and only the copy is run.
        Return how many particles left the model's domain.
        """
        code, died = unpack_code(model), 0.0
        while True:
            turn = take_ticket(data(ticket))
            if turn >= len(table):
                return died
            row = order[turn] if len(order) else turn
            count, depth = table[row, COUNT], table[row, DEPTH]
            stride = padded(count)
            rows, generator = from_address(table[row, ADDRESS]), shifted(data(floats), copied)
            if copied:
                for index in range(0, table[row, LEGS] * (code.states + 1) * stride, WIDTH):
                    store(data(floats), index, load(rows, index))
                rows = data(floats)
            ensemble = Ensemble(rows, count, stride, table[row, LEGS], depth)
            weights = shifted(generator, STATE_SIZE)
            spare = shifted(weights, 3 * stride)
            scratch = Scratch(generator, shifted(spare, stride), weights, spare, data(integers))
            fine = shifted(data(sums), first_step(len(nodes) - 1, depth) * code.width)
            coarse = shifted(data(sums), first_step(len(nodes) - 1, max(depth - 1, 0)) * code.width)
            unit = UnitData(start, nodes, data(constants), fine, coarse, data(guide), len(guide) > 0, calm, boost)
            result = shifted(data(results), row * results.shape[1])
            seed(scratch.generator, key, table[row, IDENTITY])
            if code.periods_at:
                _turn_angles(code, ensemble, unit.constants, data(centre))
            run(code, ensemble, unit, scratch, result)
            died += result[DIED]
            mass = summarise(code, ensemble, unit, data(centre), scratch, result)
            wanted = draws.shape[2] if 0 <= row - drawing < draws.shape[1] else 0
            if WIDTH * wanted > count and mass > 0.0:
                systematic(weights, count, mass, wanted, uniform(scratch.generator), scratch.ancestors)
            elif wanted > 0 and mass > 0.0:
                thin(weights, stride, mass, wanted, uniform(scratch.generator), scratch.ancestors)
            for i in range(code.states if wanted else 0):
                out = shifted(data(draws), (i * draws.shape[1] + row - drawing) * wanted)
                for draw in range(wanted):
                    out[draw] = ensemble.rows[i * stride + scratch.ancestors[draw]] if mass > 0.0 else np.nan

    return advance


advance_antithetic = _build(run_antithetic)
advance_paper = _build(run_paper)
