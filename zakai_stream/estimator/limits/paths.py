"""Simulate paths to a limit, for any model. The steps grow with the time gone by, as far as the dynamics allow."""

import math

import numpy as np

from ...arrays import Floats
from ...errors import ConfigError
from ...kernels.crossing import PARTS, run_to_limit
from ...kernels.model.records import BLOCK
from ...kernels.runtime.cache import native
from ...model.compiled import CompiledModel
from ..observations import no_readings
from ..time_scales import PROBE_DRAWS, time_scales
from .outset import GROUP, Outset, Passing

BRIDGED = True  # The tests show what comes of leaving out the crossings between steps.
_PATHS, _FEWEST_PATHS = 2048, 512
_WORK, _MOST_STEPS = 2**18, 2048  # Paths times steps, that it is cut down to; and steps, past which it gives up.
_GROWTH, _OF_A_TIME_SCALE, _AT_A_TIME = 0.12, 0.1, 48  # A step, over the time so far and the dynamics'; and steps.
_SHORTEST = 1e-7  # Of the reach.
_NONE_LEFT = 2e-3  # Of the paths.
_FOR_A_HAZARD = 25  # Crossings.


def _first_step(margin: Floats, variance: Floats, drift: Floats, reach: float) -> float:
    """Few paths cross within it."""
    times = np.fmin(margin**2 / (9 * variance), -0.5 * margin / np.maximum(drift, 0.0))[margin <= 0]
    return float(np.clip(np.sort(np.nan_to_num(times, nan=reach))[len(times) // 25], _SHORTEST * reach, reach / 24))


def _constants(watcher: CompiledModel, outset: Outset, centres: Floats) -> Floats:
    """A row for each group of paths. Values that the model does not allow give way to the learnt ones."""
    if outset.learner is None:
        return np.tile(watcher.constants, (centres.shape[1], 1))
    rows = []
    for centre in centres.T:
        try:
            rows.append(watcher.with_parameters(outset.learner.state.belief.values(centre)).constants)
        except ConfigError:
            rows.append(watcher.constants)
    return np.array(rows)


def _carried_on(times: Floats, chances: Floats, reach: float) -> Passing:
    """At the hazard of the second half."""
    middle = len(times) // 2
    hazard = math.log((1 - chances[middle]) / (1 - chances[-1])) / (times[-1] - times[middle])
    later = np.geomspace(times[-1], reach, 512)[1:]
    return Passing(
        np.append(times, later), np.append(chances, 1 - (1 - chances[-1]) * np.exp(hazard * (times[-1] - later)))
    )


def _has_settled(chances: Floats, middle: Floats, last: Floats) -> bool:
    """Whether the paths that are left look as they did half-way, and enough have crossed since to give a hazard."""
    if not last.size or chances[-1] - chances[len(chances) // 2] < _FOR_A_HAZARD / _FEWEST_PATHS:
        return False
    sds = middle.std(axis=1)
    apart = np.maximum(abs(last.mean(axis=1) - middle.mean(axis=1)), abs(last.std(axis=1) - sds))
    return bool((apart <= 4 / math.sqrt(last.shape[1]) * sds + 1e-9 * abs(middle[:, 0])).all())


class Paths:
    def __init__(self, watcher: CompiledModel, steady: bool) -> None:
        """`watcher` reports the margin, its variance a second and its drift. If it is `steady`, none depends on `t`."""
        self._watcher, self._steady = watcher, steady

    def _longest_step(self, watcher: CompiledModel, states: Floats, time: float, span: float) -> float:
        states = states[:, np.isfinite(states).all(axis=0)]
        probes = states[:, :: max(states.shape[1] // PROBE_DRAWS, 1)]
        rate = time_scales(watcher, probes, no_readings(watcher, time, span)).signal_rate if probes.size else 0.0
        return _OF_A_TIME_SCALE / max(rate, 1e-300)

    def passing(self, outset: Outset, reach: float) -> Passing:
        """The same random numbers serve every unit, so that the answer does not jitter."""
        own, start = outset.model, outset.time
        watcher = self._watcher.with_parameters(own.model.parameters) if outset.learner else self._watcher
        watcher = watcher.holding(own.constants[own.input_places])
        longest = self._longest_step(watcher, outset.states, start, reach)
        count = _PATHS >> min(max(math.ceil(math.log2(_PATHS * reach / longest / _WORK + 1e-9)), 0), 2)
        states, centres = outset.with_parameters(count, min(GROUP if outset.learner else BLOCK, count))
        rows, constants = np.zeros((len(states) + 1, count)), _constants(watcher, outset, centres)
        rows[:-1] = states  # The kernel needs C order, which picked columns do not have.
        margin, variance, drift = watcher.functions(states, start)[watcher.states :][:3]
        left = (~(margin > 0)).astype(float)
        times, chances, clouds = [np.zeros(1)], [np.array([1 - left.mean()])], list[Floats]()
        shortest, elapsed = _first_step(margin, variance, drift, reach) if (margin <= 0).any() else reach, 0.0
        while elapsed < reach and left.mean() > _NONE_LEFT and len(clouds) * _AT_A_TIME < _MOST_STEPS:
            nodes = [elapsed]
            while len(nodes) <= _AT_A_TIME and nodes[-1] < reach:
                nodes.append(
                    min(nodes[-1] + min(max(_GROWTH * nodes[-1], shortest / (4 if nodes[-1] else 1)), longest), reach)
                )
            grid, elapsed = np.array(nodes), nodes[-1]
            crossed = native(run_to_limit)(
                watcher.code, constants, watcher.held_inputs, start + grid, len(times), BRIDGED, rows, left
            )
            times.append((grid[:-1, None] + np.diff(grid)[:, None] * np.arange(1, PARTS + 1) / PARTS).ravel())
            chances.append(
                chances[-1][-1] + (crossed + (crossed[:, -1].cumsum() - crossed[:, -1])[:, None]).ravel() / count
            )
            clouds.append(alive := rows[:-1, left > 0.1])
            if elapsed < reach and not watcher.model.linear:
                longest = self._longest_step(watcher, alive, start + elapsed, reach)
        found = np.concatenate(times), np.minimum(np.concatenate(chances), 1.0)
        if elapsed >= reach or left.mean() <= _NONE_LEFT:
            return Passing(
                np.append(found[0][found[0] < reach], reach), np.append(found[1][found[0] < reach], found[1][-1])
            )
        settled = self._steady and _has_settled(found[1], clouds[len(clouds) // 2], clouds[-1])
        return _carried_on(*found, reach) if settled else Passing(*found)
