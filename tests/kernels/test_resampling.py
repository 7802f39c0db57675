import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit
from scipy import stats

from zakai_stream.kernels.particles import resampling
from zakai_stream.kernels.runtime import generator
from zakai_stream.kernels.runtime.compiler import EntryCompiler
from zakai_stream.kernels.runtime.pointers import data


@njit(pipeline_class=EntryCompiler)
def _draw(weights, count, mass, draws, offset, thinly):
    ancestors = np.zeros(draws + 1, np.int64)
    if thinly:
        resampling.thin(data(weights), len(weights), mass, draws, offset, data(ancestors))
    else:
        resampling.systematic(data(weights), count, mass, draws, offset, data(ancestors))
    return ancestors[:draws]


def draw(weights, draws, offset, thinly, slack=1.0):
    padded = np.append(weights, np.zeros(-len(weights) % 16))
    return _draw(padded, len(weights), float(np.sum(weights)) * slack, draws, offset, thinly)


@given(
    st.lists(st.sampled_from([0.0, 0.0, 1e-30, 0.1, 1 / 3, 1.0, 7.0]), min_size=1, max_size=70).filter(any),
    st.integers(1, 90),
    st.sampled_from([0.0, 0.5, 1 - 2**-53]),
    st.booleans(),
    st.sampled_from([1.0, 1 + 1e-15, 1 - 1e-15]),
)
def test_each_particle_gets_its_share_and_zero_weights_get_nothing(weights, draws, offset, thinly, slack):
    counts = np.bincount(draw(weights, draws, offset, thinly, slack), minlength=len(weights))
    assert len(counts) == len(weights)
    assert not counts[np.array(weights) == 0].any()
    assert (abs(counts - draws * np.array(weights) / sum(weights)) < 1 + 1e-9).all()


@pytest.mark.parametrize("thinly", [False, True])
def test_expected_offspring_is_the_weight(thinly):
    weights = np.random.default_rng(0).exponential(size=40)
    offsets = (np.arange(2000) + 0.5) / 2000
    mean = np.mean([np.bincount(draw(weights, 25, offset, thinly), minlength=40) for offset in offsets], axis=0)
    np.testing.assert_allclose(mean, 25 * weights / weights.sum(), atol=1e-3)


def test_maximal_coupling_has_both_marginals_and_meets_as_often_as_possible():
    @njit(pipeline_class=EntryCompiler)
    def couple(first, second, repeats):
        state, shared, pairs = np.empty(generator.STATE_SIZE), np.empty(5), np.empty((repeats, 10), np.int64)
        generator.seed(data(state), 1, 2)
        for repeat in range(repeats):
            a, b = first.copy(), second.copy()
            resampling.maximal_coupling(data(a), data(b), 5, data(state), data(shared), data(pairs[repeat]))
            shared[0] = a[0] + b[0] + state[0]
        return pairs[:, :5].ravel(), pairs[:, 5:].ravel()

    first, second = np.array([0.5, 0.0, 0.2, 0.25, 0.05]), np.array([0.1, 0.3, 0.2, 0.0, 0.4])
    left, right = couple(first, second, 20_000)
    for drawn, law in ((left, first), (right, second)):
        counts = np.bincount(drawn, minlength=5)
        assert not counts[law == 0].any()
        assert stats.chisquare(counts[law > 0], len(drawn) * law[law > 0]).pvalue > 1e-3
    assert stats.binomtest(int(np.sum(left == right)), len(left), np.minimum(first, second).sum()).pvalue > 1e-3


@pytest.mark.parametrize(("exact", "tolerance"), [(resampling.EXACT, 1e-12), (resampling.ROUGH, 1e-3)])
def test_weights_are_as_exact_as_is_said(exact, tolerance):
    @njit(pipeline_class=EntryCompiler)
    def exponentiate(logs, weights, exact):
        return resampling.exponentiate(data(logs), len(logs), 0.0, data(weights), exact)[0]

    logs, weights = np.append(-np.geomspace(1e-3, 700, 4095), -np.inf), np.empty(4096)
    assert exponentiate(logs, weights, exact) == pytest.approx(weights.sum())
    np.testing.assert_allclose(weights, np.exp(logs), rtol=tolerance)
