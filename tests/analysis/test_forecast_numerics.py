"""The tail integrals and the random numbers behind forecasts, against SciPy and known values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsv.analysis import tails
from jaxsv.numerics import splitmix

SEED = np.array([1234567, 0], np.uint32)


def densities_of(log_density):
    return lambda rows, start, step, nodes: log_density(start[:, None] + step[:, None] * nodes)


@pytest.mark.parametrize("distribution", [stats.norm(), stats.t(3), stats.t(12), stats.logistic()])
def test_tails_are_accurate_near_the_centre_and_far_out(distribution):
    points = -distribution.std() * np.array([0, 0.3, 1, 1.6, 1.9, 3, 8, 30])
    ones, rows = np.ones(len(points)), np.arange(len(points))
    found = tails.tail(
        densities_of(distribution.logpdf), rows, points, -ones, distribution.std() * ones
    )
    np.testing.assert_allclose(found.log_mass, distribution.logcdf(points), atol=1e-6)
    np.testing.assert_array_equal(found.log_density, distribution.logpdf(points))


def test_mass_beyond_a_gap_is_never_dropped_in_silence():
    def log_density(x):
        return np.logaddexp(stats.norm.logpdf(x, 0, 0.02), stats.norm.logpdf(x, 15, 1)) - np.log(2)

    one = np.ones(1)
    found = tails.tail(densities_of(log_density), np.arange(1), 0 * one, one, 7.5 * one)
    assert np.isnan(found.log_mass[0]) or np.exp(found.log_mass[0]) == pytest.approx(0.75, 0.01)


def test_splitmix_gives_the_numbers_of_the_plain_recursion(x64):
    state, want = int(SEED[0]), []
    for _ in range(5):
        z = state = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        want.append(z ^ z >> 31)
    bits = jax.jit(lambda seed: jax.random.bits(splitmix.key(seed), (5,), jnp.uint64))(SEED)
    assert bits.tolist() == want


def test_chi_squared_draws_have_their_distributions_and_are_independent(x64):
    draw = jax.jit(lambda seed, dfs: splitmix.chisquares(splitmix.key(seed), dfs, (100_000,)))
    dfs = tuple(np.array([2.01, 3.01, 1000.0]))
    draws = np.array(draw(SEED, dfs))
    chances = stats.chi2.cdf(draws, np.array(dfs)[:, None])
    assert stats.kstest(chances, "uniform", axis=1).pvalue.min() > 1e-3
    correlations = np.corrcoef(np.vstack([chances[:, 1:], chances[:, :-1]]))
    assert np.abs(correlations - np.eye(6)).max() < 4.5 / 100_000**0.5
    assert np.isnan(draw(SEED, (np.float64("nan"), *dfs[1:]))[0]).all()
