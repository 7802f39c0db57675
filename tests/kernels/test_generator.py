import numpy as np
import pytest
from numba import njit
from scipy import stats

from zakai_stream.kernels.runtime.compiler import EntryCompiler
from zakai_stream.kernels.runtime.generator import STATE_SIZE, fill_mirrored, fill_normals, seed, uniform
from zakai_stream.kernels.runtime.pointers import data


@njit(pipeline_class=EntryCompiler)
def _fill(state, out, key, identity):
    seed(data(state), key, identity)
    fill_normals(data(state), data(out), len(out))


def normals(count, key=1, identity=0):
    out = np.empty(count)
    _fill(np.empty(STATE_SIZE), out, key, identity)
    return out


@pytest.fixture(scope="module")
def sample():
    return normals(2**25)


def test_distribution(sample):
    assert stats.kstest(sample[: 2**21], "norm").pvalue > 1e-3
    for power, exact, variance in ((1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)):
        assert abs(np.mean(sample**power) - exact) < 4 * np.sqrt(variance / len(sample))


def test_a_slightly_wrong_distribution_would_fail(sample):
    assert stats.kstest(1.01 * sample[: 2**21], "norm").pvalue < 1e-3


@pytest.mark.parametrize("edge", [3.0, 4.0, 4.5, 5.0])
def test_both_tails(sample, edge):
    expected = len(sample) * stats.norm.sf(edge)
    for count in (np.sum(sample > edge), np.sum(sample < -edge)):
        assert abs(count - expected) < 4 * np.sqrt(expected)


@pytest.mark.parametrize("lag", [1, 2, 8, 16, 32, 64])
def test_independence_across_lanes_pairs_and_time(sample, lag):
    early, late = sample[: 2**22], sample[lag : 2**22 + lag]
    for a, b in ((early, late), (early**2, late**2), (early, late**2)):
        assert abs(np.corrcoef(a, b)[0, 1]) < 4 / 2**11


def test_neighbouring_keys_are_independent_from_the_first_draw():
    firsts = np.array([[normals(32, key, identity) for identity in range(64)] for key in range(64)])
    assert stats.kstest(firsts.ravel(), "norm").pvalue > 1e-3
    for a, b in ((firsts[1:], firsts[:-1]), (firsts[:, 1:], firsts[:, :-1])):
        assert abs(np.mean(a * b)) < 4 / np.sqrt(a.size)
    assert len(np.unique(firsts[..., 0])) > 4090


def test_uniforms():
    @njit(pipeline_class=EntryCompiler)
    def draw(state):
        seed(data(state), 3, 4)
        return np.array([uniform(data(state)) for _ in range(100_000)])

    assert stats.kstest(draw(np.empty(STATE_SIZE)), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("count", [16, 48, 208, 512])
def test_mirrored_rows_cancel_between_new_partners_and_are_independent(count):
    @njit(pipeline_class=EntryCompiler)
    def draw(state, out, count):
        seed(data(state), 5, 6)
        for repeat in range(len(out)):
            fill_mirrored(data(state), data(out[repeat]), 2, count)

    out = np.zeros((4000, 2 * count + 32))
    draw(np.empty(STATE_SIZE), out, count)
    assert abs(out[:, : 2 * count].std(axis=0) - 1).max() < 0.06
    assert abs(out[:, :count].T @ out[:, count : 2 * count]).max() / len(out) < 0.09
    partners = (out[:, :count] == -out[:, :1]).sum(axis=0)
    assert np.count_nonzero(partners) == (count // 64 * 2 or count // 32)
    assert count % 32 or abs(out[:, :count].sum(axis=1)).max() < 1e-9
