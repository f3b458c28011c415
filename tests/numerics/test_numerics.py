"""Special functions, small matrices, recursions, domains and specifications."""

import dataclasses
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special

from jaxsv.core.spec import Count, Spec
from jaxsv.domains.scalar import Interval, LogVariance, Positive, Real
from jaxsv.numerics import matrices, recurrence, small
from jaxsv.numerics.recurrence import recur
from jaxsv.numerics.special import fast_exp, fast_log, log_chi_mgf
from tests.support.cases import quick

pytestmark = pytest.mark.usefixtures("x64")


def test_fast_exp_and_log_match_numpy():
    x = np.linspace(-700, 700, 200_001)
    np.testing.assert_allclose(jax.jit(fast_exp)(x), np.exp(x), rtol=1e-10)
    np.testing.assert_allclose(jax.jit(fast_log)(np.exp(x)), x, rtol=1e-15, atol=2e-15)
    np.testing.assert_array_equal(fast_exp(jnp.array([-np.inf, -800, np.nan])), [0, 0, np.nan])
    assert np.isnan(fast_log(jnp.array(np.nan)))


chi_mgf_and_gradient = jax.value_and_grad(log_chi_mgf, (0, 1))


@pytest.mark.parametrize("dof", [3.0, 4.5, 11.0, 300.0])
def test_chi_mgf_and_its_derivatives_match_integration(dof):
    def exact(dof, x):
        constant = (dof / 2 - 1) * np.log(2) + special.gammaln(dof / 2)

        def integrand(s):
            return np.exp(x * s + (dof - 1) * np.log(s) - s**2 / 2 - constant)

        return np.log(integrate.quad(integrand, 0, 60, points=[0.1, 1, 3, 10, 25], epsabs=0)[0])

    for x in (-40.0, -6.0, -1.0, 0.0, 0.5, 3.0, 10.0):
        value, gradient = quick(chi_mgf_and_gradient)(dof, x)
        slopes = [exact(dof + a, x + b) - exact(dof - a, x - b) for a, b in 1e-3 * np.eye(2)]
        assert value == pytest.approx(exact(dof, x), abs=1e-6)
        np.testing.assert_allclose(gradient, np.array(slopes) / 2e-3, atol=2e-5)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from([Real(units=1), LogVariance(), Positive(floor=2, search=(3, 9)), Interval()]),
    st.floats(-6, 6),
    st.floats(1e-6, 1e6),
)
def test_domains_are_bijections_onto_their_ranges(domain, z, scale):
    with jax.enable_x64(True):
        value = domain.constrain(jnp.array([z]), jnp.array(scale))
        assert domain.contains(value)
        assert domain.unconstrain(value, jnp.array(scale))[0] == pytest.approx(z, abs=1e-9)


@pytest.mark.parametrize("n", [3, matrices.UNROLLED + 1, small.LARGE + 1])
def test_linear_algebra_matches_numpy_on_either_side_of_the_unrolling_limits(n):
    @quick
    def factorise(a, shift):
        lower = small.cholesky(small.mul(a, a.T) + shift * np.eye(n))
        covariance = matrices.product(a, a.T) + shift * np.eye(n)
        return lower, small.invert_lower(lower), matrices.whitener(covariance)

    a = np.random.default_rng(0).normal(size=(n, n))
    lower = np.linalg.cholesky(a @ a.T + np.eye(n))
    inverse = np.linalg.inv(lower)
    np.testing.assert_allclose(factorise(a, 1.0), [lower, inverse, inverse], atol=1e-12)
    assert all(np.isnan(result).any() for result in factorise(a, -1e3))


def test_the_positive_part_drops_negative_eigenvalues():
    for matrix in np.array([[[1, 2], [2, 1]], [[2, 1], [1, 3]], [[-1, 0], [0, -1.0]]]):
        values, vectors = np.linalg.eigh(matrix)
        want = vectors * np.maximum(values, 0) @ vectors.T
        np.testing.assert_allclose(quick(small.positive_part)(matrix), want, atol=1e-12)


def _step(shared, carry, x):
    return jnp.tanh(small.mul(shared, carry[0])) + x, carry[1] * carry[0][0]


@pytest.mark.parametrize("reverse", [False, True])
def test_recur_has_the_values_and_derivatives_of_scan(reverse):
    def plain(step, shared, first, xs, reverse):
        return jax.lax.scan(lambda c, x: (step(shared, c, x), c), first, xs, reverse=reverse)

    rng = np.random.default_rng(1)
    inputs = rng.normal(size=(2, 2)), rng.normal(size=(9, 2))

    def derivatives(scan):
        def f(shared, xs):
            last, carries = scan(_step, shared, (xs[0], xs[1, 0]), xs, reverse)
            return last[1] + (carries[0] ** 2).sum()

        return jax.jit(lambda *x: (jax.value_and_grad(f, (0, 1))(*x), jax.hessian(f)(*x)))(*inputs)

    chex.assert_trees_all_close(derivatives(recur), derivatives(plain), rtol=1e-9, atol=1e-12)


def test_recur_differentiates_a_large_carry_too():
    def last(rate, first):
        return recur(lambda rate, x, _: rate * x, rate, first, np.zeros(5), True)[0].sum()

    size = recurrence.LARGE + 1
    assert quick(jax.grad(last))(0.5, np.ones(size)) == pytest.approx(size * 5 * 0.5**4)


def test_a_specification_is_frozen_and_equal_only_to_one_with_its_class_and_fields():
    class Window(Spec):
        days: int = 5

    class Other(Window):
        pass

    one = Window(days=3)
    assert len({one, Window(days=3)}) == 1
    assert pickle.loads(pickle.dumps(Count(value=3))) == Count(value=3)
    assert one != Window() and one != Other(days=3) and one != Count(value=3)
    assert dataclasses.replace(one, days=5) == Window()
    for change in (
        lambda: setattr(one, "days", 4),
        lambda: setattr(Window(), "days", 4),
        lambda: setattr(one, "weeks", 4),
        lambda: delattr(one, "days"),
    ):
        with pytest.raises(dataclasses.FrozenInstanceError):
            change()
