import dataclasses
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from jaxsv.core.spec import Count, Spec
from jaxsv.distributions.errors import LAWS
from jaxsv.domains.scalar import Interval, LogVariance, Positive, Real
from jaxsv.numerics import small
from jaxsv.numerics.recurrence import recur
from jaxsv.numerics.special import fast_exp, fast_log, log_chi_mgf
from jaxsv.optimize.quasi_newton import Point, finish, minimize, unstarted

pytestmark = pytest.mark.usefixtures("x64")


def test_fast_exp_and_log_match_numpy():
    x = np.linspace(-700, 700, 200_001)
    np.testing.assert_allclose(jax.jit(fast_exp)(x), np.exp(x), rtol=1e-10)
    np.testing.assert_allclose(jax.jit(fast_log)(np.exp(x)), x, rtol=1e-15, atol=2e-15)
    np.testing.assert_array_equal(fast_exp(jnp.array([-np.inf, -800, np.nan])), [0, 0, np.nan])
    assert np.isnan(fast_log(jnp.array(np.nan)))


@pytest.mark.parametrize("dof", [3.0, 4.5, 11.0, 300.0])
def test_chi_mgf_and_its_derivatives_match_integration(dof):
    def exact(dof, x):
        density = lambda s: np.exp(x * s + stats.chi.logpdf(s, dof))  # noqa: E731
        return np.log(integrate.quad(density, 0, 60, points=[0.1, 1, 3, 10, 25], epsabs=0)[0])

    for x in (-40.0, -6.0, -1.0, 0.0, 0.5, 3.0, 10.0):
        value, gradient = jax.value_and_grad(log_chi_mgf, (0, 1))(dof, x)
        slopes = [exact(dof + a, x + b) - exact(dof - a, x - b) for a, b in 1e-3 * np.eye(2)]
        assert value == pytest.approx(exact(dof, x), abs=1e-6)
        np.testing.assert_allclose(gradient, np.array(slopes) / 2e-3, atol=2e-5)


@pytest.mark.parametrize("name", ["normal", "t"])
def test_each_law_is_standardised_and_draws_from_its_density(name):
    law, params = LAWS[name], {"nu": jnp.array(7.0)}
    e = np.sinh(np.linspace(-9, 9, 20_001))
    density = np.exp(law.log_density(params, e))
    moments = [np.trapezoid(density * e**k, e) for k in range(3)]
    np.testing.assert_allclose(moments, [1, 0, 1], atol=1e-6)

    # With z drawn from N(0.8, 0.5), the draws follow the tilted density.
    keys = jax.random.split(jax.random.key(0))
    z, noise = jax.random.normal(keys[0], (50_000,)), law.draw_noise(params, keys[1], (50_000,))
    tilted = np.exp(law.log_density(params, e) + law.log_tilt(params, e, 0.8, 0.5))
    cdf = integrate.cumulative_trapezoid(tilted, e, initial=0)
    draws = law.from_normal(params, 0.8 + np.sqrt(0.5) * z, noise)
    assert stats.kstest(draws, lambda x: np.interp(x, e, cdf)).pvalue > 1e-3

    # Going back from e gives a standard normal z again.
    back = law.to_normal(params, law.from_normal(params, z, noise), noise)
    assert stats.kstest(back, "norm").pvalue > 1e-3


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


def test_small_linear_algebra_matches_numpy():
    a = np.random.default_rng(0).normal(size=(3, 3))
    lower = np.linalg.cholesky(a @ a.T)
    np.testing.assert_allclose(small.cholesky(small.mul(jnp.array(a), a.T)), lower, atol=1e-12)
    np.testing.assert_allclose(small.invert_lower(jnp.array(lower)) @ lower, np.eye(3), atol=1e-12)
    assert np.isnan(small.cholesky(jnp.array([[1.0, 2.0], [2.0, 1.0]]))).any()
    for matrix in np.array([[[1, 2], [2, 1]], [[2, 1], [1, 3]], [[-1, 0], [0, -1.0]]]):
        values, vectors = np.linalg.eigh(matrix)
        want = vectors * np.maximum(values, 0) @ vectors.T
        np.testing.assert_allclose(small.positive_part(jnp.array(matrix)), want, atol=1e-12)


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


def _minimum(function, x, free=(True, True)):
    measure = jax.jit(jax.value_and_grad(function))
    free = jnp.array(free)

    def objective(x, notes, request):
        value, gradient = measure(x)
        return Point(x, value, gradient * free, jnp.bool_(True), 0 * value), notes

    found, _ = minimize(objective, unstarted(jnp.array(x)), None, free, 1e-6)
    return found._replace(point=finish(found, free))


def _rosenbrock(x):
    return 100 * ((1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2)


def test_minimize_finds_the_minimum_and_its_hessian():
    found = _minimum(_rosenbrock, [-1.2, 1.0])
    assert found.converged
    np.testing.assert_allclose(found.point.x, [1, 1], atol=1e-5)
    np.testing.assert_allclose(found.hessian, jax.hessian(_rosenbrock)(jnp.ones(2)), rtol=1e-3)
    held = _minimum(_rosenbrock, [2.0, 1.0], free=(False, True))
    np.testing.assert_allclose(held.point.x, [2, 4], atol=1e-6)


def test_minimize_steps_back_from_nan():
    found = _minimum(lambda x: jnp.sum(500 * x - jnp.log(x)), [0.5, 0.9])
    assert found.converged
    np.testing.assert_allclose(found.point.x, 0.002, rtol=1e-3)


@pytest.mark.parametrize(
    "function",
    [lambda x: jnp.nan * x.sum(), lambda x: x.sum() - jnp.inf, lambda x: x.sum()],
    ids=["nan", "minus infinity", "unbounded"],
)
def test_minimize_does_not_call_a_failure_converged(function):
    assert not _minimum(function, [0.5, 0.9]).converged


def test_a_specification_is_frozen_and_equal_to_its_like_alone():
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
