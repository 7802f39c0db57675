"""Particles that are kept in order: each draw has its own law, each gets its share, and the variance falls."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit
from scipy import stats

from tests import menagerie
from tests.zoo import rms, score
from zakai_stream.kernels.model.records import Code, Ensemble, Scratch, unpack_code
from zakai_stream.kernels.particles.ordering import systematic_in_order
from zakai_stream.kernels.proposals import lattice
from zakai_stream.kernels.runtime import generator
from zakai_stream.kernels.runtime.compiler import EntryCompiler
from zakai_stream.kernels.runtime.pointers import data
from zakai_stream.model.definition import Model


@njit(pipeline_class=EntryCompiler)
def _fill(state, normals, uniforms, coordinate):
    generator.seed(data(state), 1, 2)
    for repeat in range(len(normals)):
        lattice.spread_normals(data(state), data(normals[repeat]), 2, uniforms.shape[1], coordinate)
        lattice.spread_uniforms(data(state), data(uniforms[repeat]), uniforms.shape[1], coordinate)


def draws(repeats, count, coordinate):
    """By repeat: two rows of normals, and one of uniforms."""
    normals, uniforms = np.zeros((repeats, 2 * count + 32)), np.zeros((repeats, count))
    _fill(np.empty(generator.STATE_SIZE), normals, uniforms, coordinate)
    return normals[:, :count], normals[:, count : 2 * count], uniforms


@pytest.mark.parametrize("coordinate", range(lattice.COORDINATES + 1))
def test_each_particle_has_independent_draws_of_the_right_law(coordinate):
    first, second, uniforms = (rows[:, [0, 21]] for rows in draws(100_000, 32, coordinate))
    for rows, law in ((first, "norm"), (second, "norm"), (uniforms, "uniform")):
        assert stats.kstest(rows, law).pvalue.min() > 1e-4
    assert stats.kstest(1.05 * first, "norm").pvalue.max() < 1e-4
    for a, b in ((first, second), (first**2, second**2), (first**2, uniforms)):
        assert abs(stats.pearsonr(a, b).statistic).max() < 4 / len(a) ** 0.5


def test_the_normals_are_the_quantiles_of_evenly_spread_points():
    """Random ones would be out by a thousand times as much."""
    normals = draws(1, 2**22, 0)[0][0]
    assert stats.kstest(normals, "norm").statistic < 3e-6
    for edge in (3.0, 4.0, 4.5):
        for count in (np.sum(normals > edge), np.sum(normals < -edge)):
            assert abs(count - len(normals) * stats.norm.sf(edge)) < 5


@njit(pipeline_class=EntryCompiler)
def _resample(code, rows, count, floats, offset):
    stride, ancestors = rows.shape[1], np.zeros(count + 1, np.int64)
    scratch = Scratch(data(floats), data(floats), data(floats), data(floats[3 * stride :]), data(ancestors))
    mass = 0.0
    for particle in range(count):
        mass += floats[particle]
    systematic_in_order(unpack_code(code), Ensemble(data(rows), count, stride, 1, 0), mass, offset, scratch)
    return ancestors[:count]


def resample(states, weights, offset):
    """`states` has the component, and then any regimes."""
    count, stride = len(weights), -(-len(weights) // 16) * 16
    code = Code(*[0] * len(Code._fields))._replace(states=len(states), regimes=len(states) - 1)
    rows, floats = np.pad(states, ((0, 0), (0, stride - count))), np.pad(weights, (0, 4 * stride - count))
    return _resample(np.array(code), rows, count, floats, offset)


PARTICLES = st.tuples(
    st.sampled_from([0.0, 1.0, -2.5, 1e9, -1e99]), st.sampled_from([0.0, 0.0, 1e-30, 0.1, 1 / 3, 1.0, 7.0])
)


@given(
    st.lists(PARTICLES, min_size=1, max_size=70).filter(lambda found: any(weight for _, weight in found)),
    st.sampled_from([0.0, 0.5, 1 - 2**-53]),
)
def test_each_particle_gets_its_share_and_the_dead_get_nothing(particles, offset):
    values, weights = np.transpose(particles)
    values[weights == 0] = np.nan
    counts = np.bincount(resample(values[None], weights, offset), minlength=len(weights))
    assert len(counts) == len(weights) and not counts[weights == 0].any()
    assert (abs(counts - len(weights) * weights / weights.sum()) < 1 + 1e-9).all()


def test_offspring_come_in_order_within_each_regime_and_are_right_on_average():
    random = np.random.default_rng(0)
    values, regime, weights = random.uniform(size=500), random.integers(2, size=500), random.exponential(size=500)
    states, offsets = np.array([values, 1 - regime, regime]), (np.arange(2000) + 0.5) / 2000
    found = [resample(states, weights, offset) for offset in offsets]
    assert np.diff((values + 2 * regime)[found[0]]).min() > -0.03
    np.testing.assert_allclose(np.bincount(np.ravel(found), minlength=500) / 2000, weights / weights.mean(), atol=1e-3)


def test_order_cuts_the_variance_and_the_standard_error_follows(monkeypatch):
    case = menagerie.poisson(3, 10)
    times, values = case.data(100, 3)
    answer = case.answer(times, values)
    ordered = score(case.run(times, values, "budget = 2e5"), answer)
    monkeypatch.setattr(Model, "ordered_by", None)
    unordered = score(case.run(times, values, "budget = 2e5"), answer)
    assert rms(ordered.mean_errors) < rms(unordered.mean_errors) / 2
    assert 0.87 < ordered.mean_covered.mean() < 1
