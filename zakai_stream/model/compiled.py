"""A model's compiled functions, with its parameter values, for use from Python."""

import functools

import numpy as np

from ..arrays import Floats, Integers
from ..kernels import paths
from ..kernels.cache import load_module, native
from ..kernels.lanes import WIDTH
from .definition import Model
from .source import Shape, shape_of, write_source


def row_length(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


@functools.cache
def _shared(shape: Shape) -> Shape:
    """The first of its equals, so that looking it up never has to compare expressions."""
    return shape


@functools.cache
def compile_shape(shape: Shape) -> tuple[Integers, int]:
    """The fields of `records.Code`, and the address of the function that gives the drift and diffusion."""
    module = load_module(repr(shape), lambda: write_source(shape))
    addresses = [module.move.address, module.observe.address, module.report.address if shape.report else 0]
    sizes = [len(shape.drift), len(shape.diffusion[0]), len(shape.observe), len(shape.report)]
    return np.array([*addresses, *sizes, shape.commuting, shape.curved], dtype=np.int64), module.coefficients.address


class CompiledModel:
    """States are arrays with a row for each component and a column for each particle."""

    def __init__(self, model: Model, *, euler: bool = False) -> None:
        self.model = model
        self.shape = _shared(shape_of(model, euler=euler))
        self.code, self.coefficients_address = compile_shape(self.shape)
        self.states, self.noises, self.channels, self.reports = map(int, self.code[3:7])
        self.parameters = np.array([model.parameters[name] for name in sorted(model.parameters)], dtype=float)
        self.noise = model.noise()
        self.constants = np.concatenate([self.parameters, np.zeros(self.channels)])  # With nothing taken from h.
        # The row and the column of each entry of sigma that is not always zero.
        self.sigma_entries = np.argwhere([[entry != 0.0 for entry in row] for row in self.shape.diffusion]).copy()

    def _leg(self, states: Floats) -> Floats:
        rows = np.zeros((self.states + 1, row_length(states.shape[1])))
        rows[:-1, : states.shape[1]] = states
        return rows

    def _evaluate(self, address: int, size: int, states: Floats, t: float) -> Floats:
        rows = self._leg(states)
        out = np.empty((size, rows.shape[1]))
        if size:
            native(paths.evaluate)(int(address), self.constants, float(t), rows, out)
        return out[:, : states.shape[1]]

    def observe(self, states: Floats, t: float) -> Floats:
        return self._evaluate(self.code[1], self.channels, states, t)

    def functions(self, states: Floats, t: float) -> Floats:
        """The state's components, then the `report` functions."""
        return np.vstack([states, self._evaluate(self.code[2], self.reports, states, t)])

    def coefficients(self, states: Floats, t: float) -> tuple[Floats, Floats]:
        """The drift by (component, particle), and sigma by (component, noise, particle)."""
        values = self._evaluate(self.coefficients_address, self.states + len(self.sigma_entries), states, t)
        sigma = np.zeros((self.states, self.noises, states.shape[1]))
        sigma[*self.sigma_entries.T] = values[self.states :]
        return values[: self.states], sigma

    def propagate(self, states: Floats, start: float, end: float, longest_step: float, key: int) -> Floats:
        """Move particles on without data. Those that leave the model's domain are dropped."""
        rows = self._leg(states)
        times = np.array([start, end], dtype=float)
        native(paths.propagate)(self.code, self.constants, times, float(longest_step), key, rows, np.empty((0, 0)))
        rows = rows[:, : states.shape[1]]
        return np.compress(np.isfinite(rows[-1]), rows[:-1], axis=1)

    def path(self, state: Floats, times: Floats, longest_step: float, key: int) -> tuple[Floats, Floats]:
        """One path from `state` at `times[0]`: the state and h, with a row for each time."""
        record = np.empty((len(times), self.states + self.channels))
        rows = self._leg(state[:, None])
        native(paths.propagate)(self.code, self.constants, times, float(longest_step), key, rows, record)
        return record[:, : self.states], record[:, self.states :]
