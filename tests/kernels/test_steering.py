"""For one step of a linear model the guide is the best proposal: a particle's weight depends only on where it began."""

import numpy as np
import pytest
from numba import njit
from scipy import stats

from zakai_stream import parse_config
from zakai_stream.estimator.distributions import Gaussian
from zakai_stream.estimator.engines.particles.guidance.guides import look_through
from zakai_stream.estimator.observations import weigh
from zakai_stream.kernels.model.records import unpack_code
from zakai_stream.kernels.proposals.steering import DIGEST, FIRST_GAIN, GAINS_END, ROOTS, guide_layout, steer
from zakai_stream.kernels.runtime.compiler import EntryCompiler
from zakai_stream.kernels.runtime.pointers import data
from zakai_stream.model.compiled import CompiledModel
from zakai_stream.units import Unit

READING, NOISE = np.array([0.3, -0.2, 0.5]), 0.1
START = Gaussian(np.array([0.1, 0.2, -0.3]), np.eye(3) + 0.3)


@njit(pipeline_class=EntryCompiler)
def _steer(model, guide, rows, noise):
    steer(unpack_code(model), data(guide), data(rows), rows.shape[1], rows.shape[1], data(noise), data(noise))


def guide_for(mixing):
    """Three random walks. Each sensor also reads `mixing` times the next one."""
    text = f'[streams.s]\nmodels = ["m"]\ntopic = "in"\nkind = "samples"\n[models.m]\nparameters.c = {mixing}\n'
    for at in range(3):
        text += f"state.x{at} = {{ drift = 0, diffusion = 1, initial = 0 }}\n"
        text += f'observe.y{at} = {{ mean = "x{at} + c * x{(at + 1) % 3}", noise = {NOISE} }}\n'
    stream = parse_config(text).stream()
    model, unit = CompiledModel(stream.models[0]), Unit(0, 0.0, 2.0, np.array([[1.0, 0.0, *READING]]))
    readings = weigh(unit, stream.columns_of(model.model), model, increments=False)
    return model, look_through(model, readings, np.array([0.0, 1.0]), START).guide[0]


def worst_weight(mixing, believed, count):
    model, guide = guide_for(believed)
    before, noise = np.random.default_rng(count).standard_normal((2, 3, count))
    rows, sensor = np.vstack([before, np.zeros(count)]), np.eye(3) + mixing * np.roll(np.eye(3), 1, axis=1)
    _steer(model.code, guide, rows, noise)
    found = rows[-1] + stats.norm(0, NOISE).logpdf(READING - (sensor @ (before + noise)).T).sum(axis=1)
    exact = stats.multivariate_normal(READING, sensor @ sensor.T + NOISE**2 * np.eye(3)).logpdf((sensor @ before).T)
    return abs(found - exact).max()


@pytest.mark.parametrize("count", [16, 48, 64, 112])
@pytest.mark.parametrize("mixing", [0.0, 1e-4, 0.5])
def test_weights_are_the_predictive_density(mixing, count):
    assert worst_weight(mixing, mixing, count) < 1e-8


def test_a_guide_that_leaves_out_a_faint_tie_fails():
    assert worst_weight(1e-4, 0.0, 48) > 1e-4


def test_independent_components_are_steered_apart_though_they_start_correlated():
    model, guide = guide_for(0.0)
    end = guide_layout.py_func(model.sizes).log_determinant
    digests = guide[end - 3 * DIGEST : end].reshape(3, DIGEST)
    assert digests[:, [FIRST_GAIN, GAINS_END, ROOTS]].tolist() == [[0, 1, 1], [1, 2, 1], [2, 3, 1]]
