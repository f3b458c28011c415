"""Sums that do not depend on the order of their terms, and the thin SVD, as a GPU runs them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsv.functional import parallel_in_time
from jaxsv.numerics import sums
from jaxsv.numerics.sums import gather, group_sums
from jaxsv.numerics.thin_svd import thin_svd

pytestmark = pytest.mark.usefixtures("x64", "parallel")


@pytest.fixture
def parallel():
    with parallel_in_time(True):
        yield


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_group_sums_are_accurate_and_the_same_in_any_order(monkeypatch, dtype, scale):
    rng = np.random.default_rng(0)
    groups = rng.integers(0, 6, 4000)
    weights = (scale * rng.exponential(size=4000) * 1e-2**groups).astype(dtype)
    found = jax.jit(lambda w: group_sums(w, groups, 4))(weights)
    exact = [math.fsum(weights[groups == k]) for k in range(4)]
    np.testing.assert_allclose(found, exact, rtol=3 * np.finfo(dtype).eps)

    # Only the scatter-add may change its order, so the sum that sets the scale keeps its own.
    order, scatter = rng.permutation(len(groups)), sums._scatter
    monkeypatch.setattr(sums, "_scatter", lambda x, at, n: scatter(x[order], at[order], n))
    np.testing.assert_array_equal(jax.jit(lambda w: group_sums(w, groups, 4))(weights), found)


def test_group_sums_of_zeros_and_of_nan():
    groups = jnp.array([0, 0, 2])
    np.testing.assert_array_equal(group_sums(jnp.zeros(3), groups, 3), [0, 0, 0])
    np.testing.assert_array_equal(group_sums(jnp.array([1, 3, np.nan]), groups, 3), [4, 0, np.nan])


@pytest.mark.parametrize(
    ("function", "plain"),
    [
        (gather, lambda x, at: x[:, at]),
        (lambda x, at: group_sums(x[0], at, 5), lambda x, at: x[0] @ jax.nn.one_hot(at, 5)),
    ],
)
def test_derivatives_are_those_of_plain_indexing(function, plain):
    rng = np.random.default_rng(0)
    values, indices = rng.normal(size=(3, 2, 5)), rng.integers(0, 5, (3, 5))

    def derivatives(f):
        def total(x, at):
            return jnp.sin(f(x, at)).sum()

        kinds = total, jax.grad(total), jax.jacfwd(total), jax.hessian(total)
        return jax.jit(jax.vmap(lambda *args: [kind(*args) for kind in kinds]))(values, indices)

    for got, want in zip(derivatives(function), derivatives(plain), strict=True):
        np.testing.assert_allclose(got, want, rtol=1e-13, atol=1e-14)


def test_the_gradient_of_resampling_keeps_a_term_that_a_scatter_add_loses():
    at, cotangent = jnp.zeros(3, int), jnp.array([2.0**60, 1, -(2.0**60)])
    gradient = jax.grad(lambda x: gather(x, at) @ cotangent)(jnp.ones(3))
    np.testing.assert_allclose(gradient, [1, 0, 0], rtol=1e-12)


@pytest.mark.parametrize("kind", ["full", "nearly dependent", "dependent", "constant"])
def test_the_thin_svd_is_that_of_numpy(kind):
    matrix = np.random.default_rng(0).normal(size=(200, 4))
    if kind == "nearly dependent":
        matrix[:, 2] = matrix[:, 0] + 1e-8 * matrix[:, 2]
    elif kind == "dependent":
        matrix[:, 1], matrix[:, 2] = 0, 0.3 * matrix[:, 0]
    elif kind == "constant":
        matrix[:, :3] = 0.1, 0.7, 0.3
    left, values, right = map(np.asarray, jax.jit(thin_svd)(matrix))
    np.testing.assert_allclose(values, np.linalg.svd(matrix, compute_uv=False), atol=1e-13)
    np.testing.assert_allclose(left * values @ right, matrix, atol=1e-13)
    kept = left[:, values > 1e-10]
    np.testing.assert_allclose(kept.T @ kept, np.eye(kept.shape[1]), atol=1e-13)
