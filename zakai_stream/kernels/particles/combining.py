"""Combine ensembles' moments (see `moments`) into a window's estimate, and say which carriers are healthy."""

import math

import numpy as np

from ...arrays import (
    Floats,
    Integers,
    IntegerVector,
    Matrix,
    Vector,
)
from ..model.records import DIED, LOG_GROWTH, MOMENTS
from ..runtime.lanes import allocating, kernel
from ..runtime.pointers import variable
from .summaries import SummaryFields, summarise_terms

_FAR_BEHIND = 20.0  # A carrier whose log-likelihood is this far below the best has lost the state.


@kernel
def log_mean_exp(logs: Floats) -> float:
    top, total = _highest(logs), 0.0
    for value in logs:
        total += math.exp(value - top)
    return top + math.log(total / len(logs)) if math.isfinite(top) else -math.inf


@kernel
def _highest(values: Floats) -> float:
    top = -math.inf
    for index in range(len(values)):
        top = max(top, values[index])
    return top


@allocating
def _normalised(results: Floats, log_masses: Floats, growth: Floats) -> Floats:
    """Each carrier's normalised moments. This writes its log gain in weight, and updates the log of its mass."""
    moments = np.empty((len(results), (results.shape[1] - MOMENTS) // 2))
    for carrier in range(len(results)):
        mass = results[carrier, MOMENTS] if results[carrier, MOMENTS] > 0.0 else 1.0
        growth[carrier] = results[carrier, LOG_GROWTH] + math.log(mass) - log_masses[carrier]
        log_masses[carrier] = math.log(mass)
        for k in range(moments.shape[1]):
            moments[carrier, k] = results[carrier, MOMENTS + k] / mass
    return moments


@allocating
def _healthy(moments: Floats, growth: Floats, logs: Floats) -> Integers:
    """The carriers that have kept up with the best both in `growth` and in `logs`; or else all that are alive."""
    chosen, count = np.empty(len(moments), dtype=np.int64), 0
    best_growth, best_log = _highest(growth), _highest(logs)
    for lag in (_FAR_BEHIND, math.inf):
        for carrier in range(0 if count else len(moments)):
            behind = logs[carrier] < best_log - lag or growth[carrier] < best_growth - lag
            if moments[carrier, 0] > 0.0 and not behind:
                chosen[count], count = carrier, count + 1
    return chosen[:count]


@allocating
def _summarise_some(moments: Floats, chosen: Integers, centre: Floats, states: int) -> SummaryFields:
    rows = np.empty((len(chosen), moments.shape[1]))
    for row in range(len(chosen)):
        for k in range(moments.shape[1]):
            rows[row, k] = moments[chosen[row], k]
    return summarise_terms(rows, rows[:0], variable(False), 0.0, centre, states)


@allocating
def absorb_carriers(
    kept: Matrix, final: Matrix, previewed: bool, first: int, log_masses: Vector, recent_logs: Vector, centre: Vector,
    states: int,
) -> tuple[Floats, Floats, Integers, float, float, SummaryFields, SummaryFields | None]:  # fmt: skip
    """Take in the results where the particles were `kept`, and at the end of the unit. This updates `log_masses`.

    The carriers' rows start at `first`. Return each one's log gain in weight up to where it was kept and from there on,
    as two rows; their normalised moments at the end; which are healthy; how many particles died in those two parts;
    and a summary of the healthy at the end, and if `previewed`, where they were kept.
    """
    count, died, died_later = len(log_masses), 0.0, 0.0
    growth, scratch = np.zeros((2, count)), np.empty((2, count))
    at_stop = at_end = _normalised(kept[first : first + count], log_masses, growth[0])
    for carrier in range(count):
        scratch[0, carrier] = log_masses[carrier]
        scratch[1, carrier] = growth[0, carrier] + (recent_logs[carrier] if len(recent_logs) else 0.0)
        died, died_later = died + kept[first + carrier, DIED], died_later + previewed * final[first + carrier, DIED]
    if previewed:
        at_end = _normalised(final[first : first + count], scratch[0], growth[1])
    healthy = _healthy(at_end, growth[0], scratch[1])
    summary = _summarise_some(at_end, healthy, centre, states)
    stopped = _summarise_some(at_stop, healthy, centre, states) if previewed else None
    return growth, at_end, healthy, died, died_later, summary, stopped


@kernel
def absorb_window(carrier_logs: Floats, scales: Floats, growth: Floats, kept: Floats, first: int) -> None:
    """Add a unit's gains in log weight to a window's. Its ensembles' rows start at `first`."""
    for carrier in range(len(carrier_logs)):
        carrier_logs[carrier] += growth[0, carrier]
    for ensemble in range(len(scales)):
        scales[ensemble] += kept[first + ensemble, LOG_GROWTH]


@allocating
def estimate_window(
    carrier_logs: Vector, scales: Vector, growth: Matrix, kept: Matrix, first: int, final: Matrix, previewed: bool,
    moments: Matrix, coefficients: Vector, replicate: IntegerVector, replicates: int, ordered: bool, centre: Vector,
    states: int,
) -> tuple[float, SummaryFields]:  # fmt: skip
    """`absorb_window`; then return the carriers' gain in log gamma(1), and the estimate at the end of the unit.

    That is the mean of the carriers in `moments`, plus that of the replicates of the corrections.
    """
    before = log_mean_exp(carrier_logs)
    absorb_window(carrier_logs, scales, growth, kept, first)
    gain = log_mean_exp(carrier_logs) - before
    size, logs = moments.shape[1], np.empty(len(moments) + len(scales))
    for carrier in range(len(moments)):
        logs[carrier] = carrier_logs[carrier] + growth[1, carrier]
    for row in range(len(scales)):
        logs[len(moments) + row] = scales[row] + (final[first + row, LOG_GROWTH] if previewed else 0.0)
    top = _highest(logs) if math.isfinite(_highest(logs)) else 0.0
    carriers, corrections = np.empty((len(moments), size)), np.zeros((replicates if len(scales) else 0, size))
    for carrier in range(len(moments)):
        factor = math.exp(logs[carrier] - top)
        for k in range(size):
            carriers[carrier, k] = moments[carrier, k] * factor
    for row in range(len(scales)):
        factor, legs = coefficients[row] * math.exp(logs[len(moments) + row] - top), final[first + row]
        for k in range(size):
            corrections[replicate[row], k] += (legs[MOMENTS + k] - legs[MOMENTS + size + k]) * factor
    summary = summarise_terms(carriers, corrections, ordered, top, centre, states)
    return gain if math.isfinite(gain) else log_mean_exp(growth[0]), summary
